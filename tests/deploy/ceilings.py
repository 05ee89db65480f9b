#!/usr/bin/env python3
"""Measures how many connections fit before descriptors or local ports run out: ceilings.py BINARY

It runs in a network namespace of its own, where it can make the range of ports small.
"""

import fcntl
import itertools
import json
import os
import resource
import socket
import struct
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from support import PATIENCE, eventually, passed, running

RANGE = 100
# Everything but the proxy's own connections takes its ports from here, below the range.
OTHER_PORTS = itertools.count(10_000)


@dataclass
class Proxy:
    pid: int
    port: int
    log: Path
    cleanup: ExitStack

    def connect(self, count: int) -> list[socket.socket]:
        """Each comes from an address of its own, so that they spread over the backends."""
        ports = itertools.islice(OTHER_PORTS, count)
        sources = [(f"127.1.{port // 256}.{port % 256}", port) for port in ports]
        clients = (socket.create_connection(("127.0.0.1", self.port), PATIENCE, source) for source in sources)
        return [self.cleanup.enter_context(client) for client in clients]

    def descriptors(self) -> int:
        return len(os.listdir(f"/proc/{self.pid}/fd"))


def main() -> None:
    if sys.argv[-1] != "--inside":
        os.execvp("unshare", ["unshare", "--net", "--map-root-user", sys.executable, *sys.argv, "--inside"])
    start_loopback()
    resource.setrlimit(resource.RLIMIT_NOFILE, (4096, 4096))
    binary = Path(sys.argv[1]).resolve()
    descriptors(binary)
    Path("/proc/sys/net/ipv4/ip_local_port_range").write_text(f"40000 {40_000 + RANGE - 1}")
    for backends, sources in [(1, 0), (2, 0), (1, 3), (2, 3)]:
        ports(binary, backends, sources)


def start_loopback() -> None:
    get_flags, set_flags, up, request = 0x8913, 0x8914, 1, struct.Struct("16sH22x")
    with socket.socket() as handle:
        _, flags = request.unpack(fcntl.ioctl(handle, get_flags, request.pack(b"lo", 0)))
        assert not flags & up, "this is not a new network namespace"
        fcntl.ioctl(handle, set_flags, request.pack(b"lo", flags | up))


def descriptors(binary: Path) -> None:
    with serving(binary, backends=1, sources=0, limit=1024) as proxy:
        idle = proxy.descriptors()
        assert all(map(is_greeted, proxy.connect(300)))
        assert proxy.descriptors() == idle + 2 * 300
        passed(f"{idle} descriptors at rest with two workers, and two more for each connection")
        proxy.connect(300)
        eventually("it is full", lambda: "not accepting" in proxy.log.read_text())
        eventually("463 connections are open", lambda: proxy.descriptors() == idle + 2 * 463)
        passed("463 connections under a limit of 1,024 descriptors")


def ports(binary: Path, backends: int, sources: int) -> None:
    expected = RANGE * backends * max(sources, 1)
    with serving(binary, backends, sources, limit=4096) as proxy:
        held = sum(map(is_greeted, proxy.connect(2 * expected)))
        assert held == expected, (held, expected)
        log = proxy.log.read_text()
        assert "lack of local descriptors, ports" in log and "backend is down" not in log, log
        passed(f"{held} connections on {RANGE} ports, with backends: {backends}, source_addresses: {sources}")


@contextmanager
def serving(binary: Path, backends: int, sources: int, limit: int) -> Iterator[Proxy]:
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        file, log, port = folder / "ringway.toml", folder / "log", next(OTHER_PORTS)
        addresses = [start_backend(cleanup) for _ in range(backends)]
        own = [f"127.2.0.{n + 1}" for n in range(sources)]
        file.write_text(
            f'[[service]]\nlisten = "127.0.0.1:{port}"\nbackends = {json.dumps(addresses)}\n'
            + (f"source_addresses = {json.dumps(own)}\n" if own else "")
            + 'health.active = false\ntimeouts.connect = "2s"\n[server]\nworkers = 2\n'
        )
        process = cleanup.enter_context(running("prlimit", f"--nofile={limit}", binary, "run", "-c", file, log=log))
        eventually("it is ready", lambda: "ready" in log.read_text())
        yield Proxy(process.pid, port, log, cleanup)


def start_backend(cleanup: ExitStack) -> str:
    """It greets each connection and keeps it."""
    port = next(OTHER_PORTS)
    listener = cleanup.enter_context(socket.create_server(("127.0.0.1", port), backlog=4096))
    cleanup.callback(listener.shutdown, socket.SHUT_RDWR)

    def accept() -> None:
        with ExitStack() as kept, suppress(OSError):
            while True:
                kept.enter_context(listener.accept()[0]).send(b"!")

    threading.Thread(target=accept, daemon=True).start()
    return f"127.0.0.1:{port}"


def is_greeted(client: socket.socket) -> bool:
    try:
        return client.recv(1) == b"!"
    except ConnectionResetError:
        return False


if __name__ == "__main__":
    main()
