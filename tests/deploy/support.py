"""What the deployment checks share."""

import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PATIENCE = 60.0


def run(*command: str | Path) -> str:
    """Returns standard output, and shows everything if the command fails."""
    done = subprocess.run(command, capture_output=True, text=True, check=False, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, f"{command} failed:\n{done.stdout}{done.stderr}"
    return done.stdout


def eventually(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.2)


def passed(what: str) -> None:
    print(f"ok: {what}", flush=True)


@contextmanager
def free_port() -> Iterator[int]:
    """A port that the kernel gives to nobody else, though a server may listen on it."""
    with socket.socket() as claim:
        claim.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        claim.bind(("127.0.0.1", 0))
        yield claim.getsockname()[1]


@contextmanager
def running(*command: str | Path, log: Path) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("a") as output, subprocess.Popen(command, stderr=output, cwd=log.parent) as process:
        try:
            yield process
        finally:
            process.kill()


def edit(file: Path, old: str, new: str) -> None:
    """Saves as most editors do, by renaming a new file over the old one."""
    text = file.read_text()
    assert old in text
    draft = file.with_suffix(".new")
    draft.write_text(text.replace(old, new))
    draft.replace(file)
