"""A Compose project that cleans up after itself, and what its clients say."""

import json
import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from support import eventually, run

VISIT = re.compile(
    r"^(?P<client>\S+) (?P<verb>starts|stays|MOVED|LOST).* (?P<backend>\S+), visit (?P<count>\d+)"
    r"(?:, through (?P<proxy>\S+):\d+)?$",
    re.MULTILINE,
)


@dataclass
class Visit:
    """A line of `ringway demo client`."""

    client: str
    verb: str
    backend: str
    count: int
    proxy: str | None


Visits = dict[str, list[Visit]]


class Project:
    def __init__(self, name: str, file: Path) -> None:
        program = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
        self.command = [*program, "--project-name", name, "--file", str(file)]
        self.name = name
        self.lines_read: dict[str, int] = {}

    def compose(self, *arguments: str) -> str:
        return run(*self.command, *arguments)

    def containers(self, service: str) -> list[str]:
        label = "label=com.docker.compose"
        filters = [f"--filter={label}.project={self.name}", f"--filter={label}.service={service}"]
        return run("docker", "ps", "--all", "--quiet", *filters).split()

    def inspect(self, service: str) -> Any:
        return json.loads(run("docker", "inspect", *self.containers(service)))

    def addresses(self, service: str) -> set[str]:
        networks = (container["NetworkSettings"]["Networks"] for container in self.inspect(service))
        return {network["IPAddress"] for each in networks for network in each.values()}

    def ringway(self, service: str, *arguments: str) -> str:
        return run("docker", "exec", *self.containers(service), "ringway", *arguments)

    def wait_for(self, service: str, text: str) -> None:
        eventually(f"{service} logs {text!r}", lambda: text in log(*self.containers(service)))

    def visits(self, *, staying: int = 1) -> Visits:
        """What each client has said since the last call, once it has stayed put that often from now on."""
        said: Visits = {}
        marks = {container: len(parse(log(container))) for container in self.containers("client")}
        for container, mark in marks.items():
            visits = once_staying(container, mark, staying)
            said[visits[0].client] = visits[self.lines_read.get(container, 0) :]
            self.lines_read[container] = len(visits)
        return said


@contextmanager
def project(name: str, file: Path) -> Iterator[Project]:
    made = Project(name, file)
    try:
        made.compose("up", "--detach")
        yield made
    except BaseException:
        subprocess.run([*made.command, "logs", "--no-color", "--tail=20"], check=False)
        raise
    finally:
        made.compose("down", "--timeout=0", "--rmi=local")


def once_staying(container: str, mark: int, times: int) -> list[Visit]:
    visits: list[Visit] = []

    def has_stayed() -> bool:
        visits[:] = parse(log(container))
        return [visit.verb for visit in visits[mark:][-times:]] == ["stays"] * times

    eventually(f"{container} stays put", has_stayed)
    return visits


def log(container: str) -> str:
    return subprocess.check_output(["docker", "logs", container], stderr=subprocess.STDOUT, text=True)


def parse(text: str) -> list[Visit]:
    return [Visit(m["client"], m["verb"], m["backend"], int(m["count"]), m["proxy"]) for m in VISIT.finditer(text)]


def owners(said: Visits) -> dict[str, str]:
    return {client: visits[-1].backend for client, visits in said.items()}


def disturbed(said: Visits) -> set[str]:
    """The clients that were moved or lost their count, however briefly."""
    return {client for client, visits in said.items() if any(v.verb in ("MOVED", "LOST") for v in visits)}
