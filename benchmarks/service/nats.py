"""A cluster of nats-server nodes on loopback, which speaks MQTT 3.1.1."""

import json
import sys
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from benchmarks.service.processes import HOST, Process, find_program, free_port, wait_for

NODE = """
server_name: node{number}
listen: "{host}:{client_port}"
http: "{host}:{monitor_port}"
jetstream {{ store_dir: "{folder}/node{number}" }}
mqtt {{ listen: "{host}:{mqtt_port}" }}
cluster {{ name: campus, listen: "{host}:{route_port}", routes: {routes} }}
"""


class NatsCluster:
    """Each node's `port` is its MQTT port."""

    def __init__(self, folder: Path, count: int = 3) -> None:
        if not (program := find_program("nats-server")):
            sys.exit("This benchmark needs nats-server. On Debian: apt install nats-server")
        route_ports = [free_port() for _ in range(count)]
        routes = json.dumps([f"nats://{HOST}:{port}" for port in route_ports])
        self._monitor_ports = [free_port() for _ in range(count)]
        self.nodes = []
        for number, (route_port, monitor_port) in enumerate(
            zip(route_ports, self._monitor_ports, strict=True)
        ):
            ports = {"client_port": free_port(), "mqtt_port": free_port(), "route_port": route_port}
            config = folder / f"node{number}.conf"
            config.write_text(
                NODE.format(
                    number=number, host=HOST, folder=folder, routes=routes, monitor_port=monitor_port, **ports
                )
            )
            self.nodes.append(
                Process([program, "-c", config], config.with_suffix(".log"), ports["mqtt_port"])
            )

    def hosts(self, first: int) -> str:
        """For `host` in `[mqtt]`. Sites that start at different nodes spread their load."""
        addresses = [f"{HOST}:{node.port}" for node in self.nodes]
        first %= len(addresses)
        return json.dumps(addresses[first:] + addresses[:first])

    def leader(self) -> Process | None:
        """The node that leads the cluster's storage. Its loss takes the longest to mend."""
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with suppress(OSError, KeyError), direct.open(f"http://{HOST}:{self._monitor_ports[0]}/jsz") as reply:
            return self.nodes[int(json.load(reply)["meta_cluster"]["leader"].removeprefix("node"))]
        return None

    def __enter__(self) -> Self:
        with ExitStack() as started:
            for node in self.nodes:
                started.enter_context(node)
            wait_for(self.leader, "the cluster to elect a leader")
            self._running = started.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._running.close()
