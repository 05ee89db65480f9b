#!/bin/sh
# Builds the Debian package and prints its path. It needs cargo-deb, which gets any arguments.
set -eu
cd "$(dirname "$0")/../.."

cargo build --locked --release
release=${CARGO_TARGET_DIR:-target}/release
generated=$release/generated
rm -rf "$generated"
"$release/ringway" man --out "$generated"
gzip -9n "$generated"/*.1
for shell in bash fish zsh; do
    "$release/ringway" completions "$shell" > "$generated/ringway.$shell"
done
cargo deb --no-build "$@"
