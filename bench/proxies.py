"""Each contender's configuration: one worker, hashing on the source address, no health checks."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from harness import PROXY_CPU, Bench, Process, tool

# From the port that a proxy listens on to its backend's.
Routes = dict[int, int]
Command = Callable[[Bench, Routes], list[str]]


def ringway_file(routes: Routes, server: str = "workers = 1", rest: str = "") -> str:
    services = (
        f'[[service]]\nname = "s{front}"\nlisten = "127.0.0.1:{front}"\nbackends = ["127.0.0.1:{back}"]\n'
        f"{rest or 'health.active = false'}\n"
        for front, back in routes.items()
    )
    return f"[server]\n{server}\n" + "".join(services)


def ringway(bench: Bench, routes: Routes, server: str = "workers = 1", rest: str = "") -> list[str]:
    return [tool("RINGWAY"), "run", "--config", bench.file(f"{min(routes)}.toml", ringway_file(routes, server, rest))]


def haproxy(bench: Bench, routes: Routes, options: str = "") -> list[str]:
    lines = ["global", "nbthread 1", "maxconn 9100", "maxpipes 64", "tune.pipesize 1048576", "defaults", "mode tcp"]
    lines += ["timeout connect 5s", "timeout client 10m", "timeout server 10m", "balance source"]
    lines += [
        "hash-type consistent",
        *(f"option {name}" for name in f"tcp-smart-accept tcp-smart-connect {options}".split()),
    ]
    for front, back in routes.items():
        lines += [f"listen s{front}", f"bind 127.0.0.1:{front}", f"server one 127.0.0.1:{back}"]
    return ["haproxy", "-db", "-f", bench.file(f"{min(routes)}.cfg", "\n".join(lines) + "\n")]


def nginx(bench: Bench, routes: Routes) -> list[str]:
    servers = "".join(
        f"upstream s{front} {{ hash $remote_addr consistent; server 127.0.0.1:{back}; }}"
        f"server {{ listen 127.0.0.1:{front} backlog=4096; proxy_pass s{front}; }}"
        for front, back in routes.items()
    )
    text = f"""load_module /usr/lib/nginx/modules/ngx_stream_module.so; daemon off; master_process off;
        pid {min(routes)}.pid; events {{ worker_connections 19500; }} stream {{ {servers} }}"""
    return ["nginx", "-p", ".", "-e", "stderr", "-c", bench.file(f"{min(routes)}.conf", text)]


def envoy(bench: Bench, routes: Routes) -> list[str]:
    def address(port: int) -> object:
        return {"socket_address": {"address": "127.0.0.1", "port_value": port}}

    def listener(front: int) -> object:
        kind = "type.googleapis.com/envoy.extensions.filters.network.tcp_proxy.v3.TcpProxy"
        proxy = {"@type": kind, "stat_prefix": "s", "cluster": f"s{front}", "hash_policy": [{"source_ip": {}}]}
        return {"address": address(front), "filter_chains": [{"filters": [{"name": "tcp", "typed_config": proxy}]}]}

    def cluster(front: int) -> object:
        endpoints = [{"lb_endpoints": [{"endpoint": {"address": address(routes[front])}}]}]
        return {
            "name": f"s{front}",
            "lb_policy": "RING_HASH",
            "circuit_breakers": {"thresholds": [{"max_connections": 10000, "max_pending_requests": 10000}]},
            "load_assignment": {"cluster_name": f"s{front}", "endpoints": endpoints},
        }

    resources = {"listeners": list(map(listener, routes)), "clusters": list(map(cluster, routes))}
    file = bench.file(f"{min(routes)}.json", json.dumps({"static_resources": resources}))
    return [tool("ENVOY"), "--concurrency", "1", "--disable-hot-restart", "--config-path", file]


CONTENDERS: dict[str, Command] = {
    "Ringway": ringway,
    "nginx": nginx,
    "HAProxy": haproxy,
    "HAProxy with splice": partial(haproxy, options="splice-request splice-response"),
    "Envoy": envoy,
}


@dataclass
class Proxy:
    process: Process
    ports: list[int]


def start(bench: Bench, command: Command, *backends: int, cpus: str = PROXY_CPU) -> Proxy:
    routes = {bench.port(): back for back in backends}
    return Proxy(bench.start(cpus, command(bench, routes), list(routes)), list(routes))
