"""Starting programs on a chosen CPU, and reading what they have used."""

import json
import os
import re
import socket
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

# Every proxy shares one CPU, so that the host's noise falls on all alike. The loads have the other.
PROXY_CPU = "0"
LOAD_CPU = "1"
ANY_CPU = "0,1"

Process = subprocess.Popen[str]


def tool(variable: str) -> str:
    """The path of a program that bench/run has built or installed."""
    return os.environ[variable]


def output(cpus: str, *command: object) -> str:
    words = ["taskset", "-c", cpus, *map(str, command)]
    return subprocess.run(words, capture_output=True, text=True, timeout=300, check=True).stdout


def load(*arguments: object) -> Any:
    return json.loads(output(LOAD_CPU, tool("LOAD"), *arguments))


def wait_until(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 30
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(what)
        time.sleep(0.02)


def is_listening(port: int) -> bool:
    """Asks the kernel, since iperf3 would take a trial connection for a test."""
    return bool(output(ANY_CPU, "ss", "-Hltn", f"sport = :{port}"))


def cpu_microseconds(process: Process) -> float:
    threads = Path(f"/proc/{process.pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e3


def private_bytes(process: Process) -> int:
    return 1024 * int(number(r"Anonymous:\s+(\d+)", Path(f"/proc/{process.pid}/smaps_rollup").read_text()))


def number(pattern: str, text: str) -> float:
    found = re.search(pattern, text)
    if not found:
        raise ValueError(f"no {pattern!r} in {text!r}")
    return float(found[1])


class Bench(ExitStack):
    """Owns the files, ports and processes of one measurement."""

    def __init__(self) -> None:
        super().__init__()
        self.folder = Path(self.enter_context(TemporaryDirectory()))

    def port(self) -> int:
        """A free loopback port, kept from other uses while it stays open to a listener."""
        claim = self.enter_context(socket.socket())
        claim.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        claim.bind(("127.0.0.1", 0))
        return int(claim.getsockname()[1])

    def file(self, name: str, text: str) -> str:
        draft = self.folder / "draft"
        draft.write_text(text)
        return str(draft.replace(self.folder / name))

    def start(self, cpus: str, command: Sequence[object], ports: Sequence[int] = (), talks: bool = False) -> Process:
        stream = subprocess.PIPE if talks else subprocess.DEVNULL
        words = ["taskset", "-c", cpus, *map(str, command)]
        process = subprocess.Popen(words, stdin=stream, stdout=stream, stderr=stream, text=True, cwd=self.folder)
        self.callback(process.wait)
        self.callback(process.kill)
        wait_until(f"{command[0]} did not listen", lambda: all(map(is_listening, ports)))
        return process

    def echo_server(self, cpus: str = LOAD_CPU) -> int:
        port = self.port()
        self.start(cpus, [tool("LOAD"), "echo", port], [port])
        return port

    def web_server(self) -> int:
        port = self.port()
        text = f"""daemon off; master_process off; pid {port}.pid; events {{ worker_connections 10000; }}
            http {{ access_log off; keepalive_requests 1000000000;
                server {{ listen 127.0.0.1:{port} backlog=4096; return 200 ok; }} }}"""
        self.start(LOAD_CPU, ["nginx", "-p", ".", "-e", "stderr", "-c", self.file(f"{port}.conf", text)], [port])
        return port

    def bulk_server(self, *prefix: str) -> int:
        port = self.port()
        self.start(LOAD_CPU, [*prefix, "iperf3", "--server", "--bind", "127.0.0.1", "--port", port], [port])
        return port
