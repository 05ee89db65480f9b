"""Round-trip times at a fixed rate: alone, beside bulk, and during reloads and upgrades."""

import json
import threading
import time
from collections import defaultdict
from functools import partial
from statistics import median

from harness import ANY_CPU, LOAD_CPU, Bench, Process, load, number, tool
from proxies import CONTENDERS, ringway, ringway_file, start

RATE = 250
SECONDS = 3
# The bulk stream's ends give way at once, so that what is measured is the proxy and not the load's CPU.
YIELDING = ("chrt", "--idle", "0")

Percentiles = dict[str, float]


def middle(rounds: list[Percentiles]) -> Percentiles:
    return {key: median(each[key] for each in rounds) for key in rounds[0]}


def against_peers(beside_bulk: bool, rounds: int) -> dict[str, Percentiles]:
    """Proxies take turns, since each would delay the others."""
    results = defaultdict(list)
    with Bench() as bench:
        echo = bench.echo_server()
        proxies = {
            name: start(bench, command, echo, bench.bulk_server(*YIELDING)) for name, command in CONTENDERS.items()
        }
        for _ in range(rounds):
            for name, proxy in proxies.items():
                stream = [*YIELDING, "iperf3", "-c", "127.0.0.1", "-p", proxy.ports[1], "-t", SECONDS + 1]
                bulk = bench.start(LOAD_CPU, stream) if beside_bulk else None
                time.sleep(0.3)
                results[name].append(load("latency", proxy.ports[0], RATE, SECONDS))
                if bulk and bulk.wait() != 0:
                    raise RuntimeError(f"the bulk stream through {name} failed")
    return {name: middle(each) for name, each in results.items()}


def during_reloads(backends: int, rounds: int) -> dict[str, Percentiles]:
    """Ten saves a second, each of which rebuilds the ring."""
    results = defaultdict(list)
    with Bench() as bench:
        front, echo = bench.port(), bench.echo_server()

        def save(count: int) -> str:
            entries = ",".join(f'{{ name = "b{nth}", address = "127.0.0.1:{echo}" }}' for nth in range(count))
            return bench.file("ringway.toml", ringway_file({front: echo}).replace(f'"127.0.0.1:{echo}"', entries))

        def edit() -> None:
            for nth in range(10 * SECONDS):
                save(backends + 1 - nth % 2)
                time.sleep(0.1)

        proxy = bench.start(ANY_CPU, [tool("RINGWAY"), "run", "--config", save(backends)], [front], talks=True)
        for _ in range(rounds):
            results["steady"].append(load("latency", front, RATE, SECONDS))
            editor = threading.Thread(target=edit)
            editor.start()
            results["reloading"].append(load("latency", front, RATE, SECONDS))
            editor.join()
            for _ in range(10 * SECONDS // 2):
                logged(proxy, "reloaded")
        time.sleep(0.5)
        for nth in range(rounds):
            began = time.monotonic()
            save(backends + 2 + nth)
            logged(proxy, f"added b{backends + 1 + nth}")
            results["save"].append({"ms": (time.monotonic() - began) * 1e3})
    return {name: middle(each) for name, each in results.items()}


def logged(process: Process, text: str) -> str:
    return next(line for line in process.stderr or [] if text in line)


def during_upgrades(connections: int, per_second: int, rounds: int) -> dict[str, list[float]]:
    results = defaultdict(list)
    with Bench() as bench:
        command = partial(ringway, server='control_socket = "control"')
        proxy = start(bench, command, bench.echo_server(ANY_CPU), cpus=ANY_CPU)
        clients = bench.start(ANY_CPU, [tool("LOAD"), "busy", proxy.ports[0], connections, per_second], talks=True)

        def longest_after(seconds: float) -> float:
            time.sleep(seconds)
            print(file=clients.stdin, flush=True)
            return float(json.loads(next(iter(clients.stdout or [])))["longest_ms"])

        longest_after(4)
        old = proxy.process
        for _ in range(rounds):
            results["longest_before"].append(longest_after(2))
            began = time.monotonic()
            new = bench.start(
                ANY_CPU, [tool("RINGWAY"), "run", "--takeover", "--config", f"{proxy.ports[0]}.toml"], talks=True
            )
            if number(r"connections=(\d+)", logged(new, "took over")) != connections or old.wait() != 0:
                raise RuntimeError("the upgrade lost connections")
            results["whole"].append((time.monotonic() - began) * 1e3)
            results["longest"].append(longest_after(2))
            old = new
    return results
