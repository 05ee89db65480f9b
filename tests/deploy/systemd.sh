#!/bin/bash
# Installs the .deb under a real systemd, in a container with no network, and takes the service through its life.
# shellcheck source=tests/deploy/tools.sh
source "$(dirname "$0")/tools.sh"

name=ringway-systemd-$$
trap 'rm -rf "$scratch"; docker rm --force "$name" &> /dev/null; docker rmi "$name" &> /dev/null' EXIT

need debootstrap debootstrap
build_package "$scratch/ringway.deb"
# The package depends on this machine's C library, so the container is of the same release.
release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
debootstrap --variant=minbase --include=systemd,dbus,adduser,procps "$release" "$scratch/root" > /dev/null
cp "$scratch/ringway.deb" tests/deploy/under-systemd.sh "$scratch/root"
tar --create --directory "$scratch/root" . | docker import - "$name" > /dev/null

# systemd needs to write to the container's own control groups, and to mount for the unit's sandbox.
docker run --detach --name "$name" --network none --cgroupns private --tmpfs /run --env container=docker \
    --cap-add SYS_ADMIN --security-opt apparmor=unconfined "$name" sh -c '
        for groups in $(findmnt -rn -t cgroup,cgroup2 -o TARGET | grep -E "/(cgroup|systemd|unified)$"); do
            mount -o remount,bind,rw "$groups"
        done
        exec /lib/systemd/systemd' > /dev/null
docker exec "$name" /under-systemd.sh
