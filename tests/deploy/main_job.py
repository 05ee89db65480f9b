#!/usr/bin/env python3
"""Has an installed binary do the main job in an empty folder: main_job.py BINARY"""

import socket
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from support import PATIENCE, edit, eventually, free_port, passed, run, running

NAMES = ["a", "b", "c", "d"]
CLIENTS = [f"127.1.0.{n}" for n in range(1, 201)]


def main(binary: Path) -> None:
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        file, log = folder / "ringway.toml", folder / "log"
        entries = []
        for name in NAMES:
            port = cleanup.enter_context(free_port())
            address = f"127.0.0.1:{port}"
            cleanup.enter_context(running(binary, "demo", "backend", "--name", name, "--listen", address, log=log))
            wait_for_listener(port)
            entries.append(f'{{ name = "{name}", address = "{address}" }},')
        port = cleanup.enter_context(free_port())
        file.write_text(
            f'[[service]]\nlisten = "127.0.0.1:{port}"\nbackends = [\n{"".join(entries[:3])}\n#{entries[3]}\n]\n'
        )
        proxy = cleanup.enter_context(running(binary, "run", "--config", file, log=log))
        eventually("it is ready", lambda: "ready" in log.read_text())

        before = visit(port)
        assert set(before) == set(NAMES[:3]) and visit(port) == before
        edit(file, "#", "")
        eventually("it has reloaded", lambda: "reloaded" in log.read_text())
        after = visit(port)
        moved = [new for old, new in zip(before, after, strict=True) if old != new]
        assert set(moved) == {"d"} and 35 < len(moved) < 65, moved
        assert run(binary, "locate", "--config", file, *CLIENTS).split()[1::2] == after
        proxy.terminate()
        assert proxy.wait(PATIENCE) == 0
    passed(f"{binary}: clients stay put, and a fourth backend takes {len(moved)} of {len(CLIENTS)}")


def wait_for_listener(port: int) -> None:
    def accepts() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    eventually(f"port {port} accepts", accepts)


def visit(port: int) -> list[str]:
    """The backend that answers each client."""
    names = []
    for client in CLIENTS:
        with socket.create_connection(("127.0.0.1", port), PATIENCE, (client, 0)) as connection:
            connection.sendall(b"GET / HTTP/1.0\r\n\r\n")
            connection.shutdown(socket.SHUT_WR)
            with connection.makefile() as response:
                names.append(response.readlines()[-1].split(":")[0])
    return names


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
