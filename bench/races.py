"""CPU and memory for each unit of work, beside the peers."""

import json
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial

from harness import LOAD_CPU, Bench, cpu_microseconds, number, output, private_bytes
from proxies import CONTENDERS, Command, Proxy, start

SECONDS = 3

# Each contender's cost in each round.
Costs = dict[str, list[float]]


def requests(port: int, *flags: str) -> float:
    report = output(LOAD_CPU, "wrk", "-t1", "-c64", f"-d{SECONDS}s", *flags, f"http://127.0.0.1:{port}/")
    if "Socket errors" in report:
        raise RuntimeError(report)
    return number(r"(\d+) requests in", report)


def connections(port: int) -> float:
    return requests(port, "-H", "Connection: close")


def mebibytes(port: int) -> float:
    report = json.loads(output(LOAD_CPU, "iperf3", "--json", "-c", "127.0.0.1", "-p", port, "-t", SECONDS))
    # The server needs a moment before it takes another test.
    time.sleep(0.3)
    return float(report["end"]["sum_received"]["bytes"]) / 2**20


def cpu_per_unit(work: Callable[[int], float], proxy: Proxy) -> float:
    before = cpu_microseconds(proxy.process)
    units = work(proxy.ports[0])
    return (cpu_microseconds(proxy.process) - before) / units


def race_started(proxies: dict[str, Proxy], work: Callable[[int], float], rounds: int) -> Costs:
    """Loads every proxy at the same moment. One after another, results swing by a quarter."""
    with ThreadPoolExecutor(len(proxies)) as pool:
        table = [list(pool.map(partial(cpu_per_unit, work), proxies.values())) for _ in range(rounds)]
    return {name: [row[column] for row in table] for column, name in enumerate(proxies)}


def race(work: Callable[[int], float], rounds: int) -> Costs:
    with Bench() as bench:
        server = bench.bulk_server if work is mebibytes else bench.web_server
        return race_started(
            {name: start(bench, command, server()) for name, command in CONTENDERS.items()}, work, rounds
        )


@contextmanager
def idle_connections(port: int, count: int) -> Iterator[None]:
    """Each has had one request answered."""
    with ExitStack() as held:
        for _ in range(count):
            connection = held.enter_context(socket.create_connection(("127.0.0.1", port), 10))
            connection.sendall(b"GET / HTTP/1.1\r\nHost: bench\r\n\r\n")
            if not connection.recv(1024):
                raise ConnectionError("no answer")
        yield


def idle_cost(command: Command, count: int) -> dict[str, float]:
    with Bench() as bench:
        proxy = start(bench, command, bench.echo_server())
        time.sleep(0.5)
        empty = private_bytes(proxy.process)
        with idle_connections(proxy.ports[0], count):
            time.sleep(2)
            before = cpu_microseconds(proxy.process)
            time.sleep(4)
            resting = (cpu_microseconds(proxy.process) - before) / 4
            total = private_bytes(proxy.process)
            return {"bytes": (total - empty) / count, "total": total, "cpu": resting}
