"""Divides a source into shares, and finds the nodes that can take them."""

import itertools
import logging
import os
import socket
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from beatgraph.device.address import Address, is_loopback, scheme_of
from beatgraph.device.errors import UserError
from beatgraph.device.gateway.cluster import cores_of, on_node
from beatgraph.device.gateway.protocols import part_for
from beatgraph.device.gateway.service import open_sinks
from beatgraph.device.settings import Settings
from beatgraph.device.sink import Sink
from beatgraph.device.source import Divisible, IndivisibleError, Share, Source

log = logging.getLogger(__name__)
#: These take many writers. Any other sink is one file, terminal or LSL outlet, which is the head's.
_SPREAD_SINKS = ("mqtt", "mqtts", "hl7")
_SECRETS = ("BEATGRAPH_MQTT_PASSWORD", "BEATGRAPH_KEY_PASSWORD")
_REACH_S = 3.0


class Orders(NamedTuple):
    """What every worker is told. Its `settings` name only the sinks that it writes to itself."""

    settings: Settings
    secrets: dict[str, str]
    gateway: str  # the name under which the head tells a broker that it is online
    #: What a worker's journal goes by, beside its name, source and share. None if no later run will look for it.
    journal_name: str | None = None


def orders_for(settings: Settings, sinks: Mapping[str, Sink]) -> Orders:
    paths: dict[str, Any] = {key: value.absolute() for key, value in vars(settings).items() if isinstance(value, Path)}
    own = replace(
        settings, to=[url for url in settings.to if scheme_of(url) in _SPREAD_SINKS], cluster=None, record=None, **paths
    )
    secrets = {name: os.environ[name] for name in _SECRETS if name in os.environ}
    names = (getattr(sink, "gateway", None) for sink in sinks.values())
    return Orders(own, secrets, next(filter(None, names), socket.gethostname()))


def _reaches(server: Address) -> bool:
    try:
        socket.create_connection((server.host, server.port), _REACH_S).close()
    except OSError:
        return False
    return True


def _obstacle(orders: Orders, servers: list[Address]) -> str:
    """Runs on a node: why it cannot take a share."""
    os.environ.update(orders.secrets)
    try:
        part_for(orders.settings.source, "source").Source(orders.settings)
        open_sinks(orders.settings)
    except UserError as problem:
        return str(problem)
    return next((f"it cannot reach {server}" for server in servers if not _reaches(server)), "")


def plan(ray: Any, orders: Orders, source: Source) -> list[tuple[Share, Any]]:
    """Each share, with where Ray should place it. Raises IndivisibleError with the reason if there can be none."""
    if not isinstance(source, Divisible):
        raise IndivisibleError("only MQTT and lsl://?all can be")
    source.shares(1)  # before any node is asked
    servers = [source.server, *(Address.parse(sink.name, 0) for sink in open_sinks(orders.settings).values())]
    nodes, here = [node for node in ray.nodes() if node["Alive"]], ray.util.get_node_ip_address()
    elsewhere = [
        node for node in nodes if node["NodeManagerAddress"] != here and not is_loopback(node["NodeManagerAddress"])
    ]
    if any(server is None or is_loopback(server.host) for server in servers):
        obstacles = ["LSL and localhost mean something else there"] * len(elsewhere)
    else:  # one that is down for the head too is only waited for
        up, ask = (
            [server for server in servers if elsewhere and server and _reaches(server)],
            ray.remote(num_cpus=0)(_obstacle),
        )
        obstacles = ray.get(
            [ask.options(scheduling_strategy=on_node(ray, node)).remote(orders, up) for node in elsewhere]
        )
    for node, obstacle in zip(elsewhere, obstacles, strict=True):
        if obstacle:
            log.warning("cluster: the node %s gets no share: %s", node["NodeManagerAddress"], obstacle)
            nodes.remove(node)
    if not nodes:
        raise IndivisibleError("no node can take a share")
    cores = cores_of(nodes)
    if len(shares := source.shares(len(cores))) < len(cores):
        log.info("cluster: this source gives shares to %d of %d cores; see --share", len(shares), len(cores))
    return [(share, on_node(ray, node)) for share, node in zip(shares, itertools.cycle(cores), strict=False)]
