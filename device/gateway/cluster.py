"""Joining Ray."""

import itertools
import logging
import os
from typing import Any

from beatgraph.device.errors import UserError, need

#: An actor's options. Ray places one that asks for nothing at random, whatever its strategy.
RESTARTING = {"max_restarts": -1, "num_cpus": 0, "memory": 2**20}


def keep_ray_at_home() -> None:
    """Keeps a Ray that this process starts on loopback, and from asking cloud metadata addresses where it runs."""
    os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")  # despite its name
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    os.environ.setdefault("RAY_worker_niceness", "0")  # at Ray's 15, any other busy process starves live streams
    # Its API server asks them even with the dashboard and usage statistics off. We need nothing of that server.
    need("ray._private.node", "cluster", "--cluster").Node.start_api_server = lambda *_, **__: None


def join(address: str) -> Any:
    """Gives the module `ray`."""
    if address == "local":
        keep_ray_at_home()
    ray = need("ray", "cluster", "--cluster")
    own = {"include_dashboard": False, "_node_ip_address": "127.0.0.1"} if address == "local" else {}
    try:
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False, ignore_reinit_error=True, **own)
    except (ConnectionError, ValueError, RuntimeError, ray.exceptions.RayError) as problem:
        raise UserError(f"cannot join the Ray cluster at {address}: {problem}") from None
    return ray


def losses_of(ray: Any) -> tuple[type[Exception], ...]:
    """A worker that Ray kills to free memory is not reported as a dead actor."""
    return ray.exceptions.RayActorError, ray.exceptions.OutOfMemoryError


def cores_of(nodes: list[Any]) -> list[Any]:
    """Each node as often as it has cores, in turns."""
    rounds = itertools.zip_longest(*([node] * int(node["Resources"].get("CPU", 0)) for node in nodes))
    return [node for each in rounds for node in each if node] or nodes[:1]


def on_node(ray: Any, node: Any) -> Any:
    """A lost node's actors may move."""
    return ray.util.scheduling_strategies.NodeAffinitySchedulingStrategy(node["NodeID"], soft=True)
