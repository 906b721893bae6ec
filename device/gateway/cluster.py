"""Joining Ray; and for a source that cannot be divided into `shares`, pipelines on actors that are sent its packets.

A stream stays on one actor, in order. We keep each one's last checkpoint and the jobs since, and when Ray brings it
back empty we hand it both. Pipelines are deterministic, so it ends up where it was.
"""

import asyncio
import itertools
import logging
import os
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from beatgraph.device.errors import UserError, need
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.jobs import Job, Outcome, Pipelines
from beatgraph.stream import Detector

log = logging.getLogger(__name__)
_CHECKPOINT_JOBS, _MOST_WAITING = 5_000, 2_000
_RETRY_S = 0.5
#: An actor's options. Ray places one that asks for nothing at random, whatever its strategy.
RESTARTING = {"max_restarts": -1, "num_cpus": 0, "memory": 2**20}


class Shard:
    """The actor. `number` counts calls, so that a restart between two of them is noticed."""

    def __init__(self, recipe: Recipe) -> None:
        Detector(250, recipe.graph).flush()  # compile before any samples wait
        self._pipelines, self._number = Pipelines(recipe), -1

    def resume(self, checkpoint: Pipelines, since: list[Job], number: int) -> int:
        self._pipelines, self._number = checkpoint, number
        for job in since:
            list(self._pipelines.steps(job))
        return os.getpid()

    def do(self, jobs: list[Job], number: int, save: bool) -> tuple[list[Outcome], Pipelines | None] | None:
        if number != self._number:
            return None
        self._number += 1
        return [outcome for job in jobs for outcome in self._pipelines.steps(job)], self._pipelines if save else None


class _Lane:
    def __init__(self, ray: Any, actor: Any, recipe: Recipe, on_outcome: Callable[[Outcome], None]) -> None:
        self._actor, self._on_outcome = actor, on_outcome
        self._failure = losses_of(ray)
        self._checkpoint, self._number = Pipelines(recipe), 0
        self._since: list[Job] = []
        self.waiting: deque[Job] = deque()
        self.wake, self.idle = asyncio.Event(), asyncio.Event()

    async def resume(self) -> None:
        while True:
            try:
                pid = await self._actor.resume.remote(self._checkpoint, self._since, self._number)
            except self._failure:
                await asyncio.sleep(_RETRY_S)
            else:
                log.info("cluster: a worker is ready, as process %d", pid)
                return

    async def run(self) -> None:
        while True:
            if not self.waiting:
                self.idle.set()
                await self.wake.wait()
                self.wake.clear()
                continue
            jobs = list(self.waiting)
            try:
                answer = await self._actor.do.remote(jobs, self._number, len(self._since) > _CHECKPOINT_JOBS)
            except self._failure:
                answer = None
            if answer is None:
                log.warning("cluster: a worker was lost; resuming it from its checkpoint")
                await self.resume()
                continue
            outcomes, checkpoint = answer
            self._number += 1
            self._checkpoint, self._since = (checkpoint, []) if checkpoint else (self._checkpoint, self._since + jobs)
            for _ in jobs:
                self.waiting.popleft()
            for outcome in outcomes:
                self._on_outcome(outcome)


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
    except (ConnectionError, ValueError, RuntimeError) as problem:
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


class RayWorkers:
    def __init__(self, address: str, recipe: Recipe, on_outcome: Callable[[Outcome], None]) -> None:
        self._ray = ray = join(address)
        self._on_outcome, shard = on_outcome, ray.remote(**RESTARTING)(Shard)
        cores = cores_of([node for node in ray.nodes() if node["Alive"]])
        actors = (shard.options(scheduling_strategy=on_node(ray, node)).remote(recipe) for node in cores)
        self._lanes = [_Lane(ray, actor, recipe, on_outcome) for actor in actors]
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        await asyncio.gather(*(lane.resume() for lane in self._lanes))
        self._tasks = [asyncio.create_task(lane.run()) for lane in self._lanes]

    def steps(self, job: Job) -> Iterator[None]:
        lane = self._lanes[zlib.crc32(job.stream.encode(errors="replace")) % len(self._lanes)]
        lane.waiting.append(job)
        lane.idle.clear()
        lane.wake.set()
        yield from ()

    @property
    def behind(self) -> bool:
        return any(len(lane.waiting) > _MOST_WAITING for lane in self._lanes)

    async def room(self) -> None:
        """Only a full lane is waited for. Jobs then gather during each call, and do not cost a round trip each."""
        for lane in self._lanes:
            if len(lane.waiting) > _MOST_WAITING:
                await lane.idle.wait()

    async def finish(self) -> None:
        for lane in self._lanes:
            await lane.idle.wait()
        for task in self._tasks:
            task.cancel()
        self._ray.shutdown()
