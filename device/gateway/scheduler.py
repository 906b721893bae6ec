"""Streams take turns at the processor, a step each, so that no stream's backlog holds up another's beats."""

import asyncio
import contextlib
import itertools
import time
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass

from beatgraph.device.gateway.dispatcher import Dispatcher
from beatgraph.device.packet import Packet
from beatgraph.device.pipeline.jobs import Job, Outcome, Pipelines, start_afresh
from beatgraph.device.pipeline.shortcut import SLICE

# Shares of a sink's queue. A backlog waits for it early, which leaves the rest to streams that are up to date.
_FOR_BACKLOGS, _FOR_ALL = 0.1, 0.75
# Beside streams that are up to date, a backlog pauses after this many events until they have left, since a beat that
# came behind thousands would be late.
_AHEAD, _UP_TO_DATE_S, _LONGEST_PAUSE_S = 48, 3.0, 0.5
_POLL_S, _SLOT_S = 0.01, 0.002
_OVERHEAD = 1000  # bytes, for a job that waits


@dataclass(slots=True)
class _Waiting:
    steps: Iterator[None]
    size: int
    number: int  # in the journal


class Scheduler:
    def __init__(self, pipelines: Pipelines, dispatcher: Dispatcher) -> None:
        self._pipelines, self._dispatcher = pipelines, dispatcher
        self._had_room_at = 0
        self.waiting: dict[str, deque[_Waiting]] = {}
        self.sizes: Counter[str] = Counter()  # bytes that wait, by stream
        self.size = 0
        self._hurry = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._pacing_until, self._paused_longer_than_it_worked = 0.0, False

    def at_once(self, stream: str, packet: Packet, arrival_to_unix: float) -> bool:
        """True if it is an ordinary packet of a stream that is up to date, and is done."""
        pipeline, dispatcher = self._pipelines.by_stream.get(stream), self._dispatcher
        if not pipeline or stream in self.waiting:
            return False
        if dispatcher.n_events != self._had_room_at:  # only an event can fill a sink
            if dispatcher.is_fuller_than(_FOR_ALL):
                return False
            self._had_room_at = dispatcher.n_events
        try:
            findings = pipeline.at_once(packet, arrival_to_unix)
        except Exception:
            dispatcher.route(start_afresh(self._pipelines.by_stream, stream, stream))
            return True
        if findings:
            dispatcher.route(Outcome([found.event() for found in findings]))
        if findings is not None:
            self._pacing_until = time.monotonic() + _UP_TO_DATE_S
        return findings is not None

    def add(self, job: Job, number: int = 0, served: frozenset[str] = frozenset()) -> None:
        """A small job of a stream that is up to date is done at once. The `served` sinks have had its events."""
        n_samples = job.packet.chunk.samples.size if job.packet else 0
        steps = map(self._dispatcher.route, self._pipelines.steps(job), itertools.repeat(served))
        crowded = self._dispatcher.is_fuller_than(_FOR_ALL)
        if n_samples <= SLICE and job.stream not in self.waiting and not crowded and _advance(steps):
            self._pacing_until = time.monotonic() + _UP_TO_DATE_S
            return
        self.waiting.setdefault(job.stream, deque()).append(_Waiting(steps, 8 * n_samples + _OVERHEAD, number))
        self.count(job.stream, 8 * n_samples + _OVERHEAD)
        if not self._task or self._task.done():
            self._task = asyncio.create_task(self._work())

    def hurry_when(self, hurry: asyncio.Event) -> None:
        self._hurry = hurry

    def count(self, stream: str, n_bytes: int) -> None:
        self.sizes[stream] += n_bytes
        self.size += n_bytes
        if not self.sizes[stream]:
            del self.sizes[stream]

    @property
    def held_by_a_sink(self) -> bool:
        return self._paused_longer_than_it_worked or self._dispatcher.is_fuller_than(_FOR_BACKLOGS)

    def done_through(self, newest: int) -> int:
        return min((jobs[0].number - 1 for jobs in self.waiting.values()), default=newest)

    async def finished(self) -> None:
        while self._task and not self._task.done():
            await asyncio.wait([self._task])

    async def _work(self) -> None:
        n_events, since = self._dispatcher.n_events, time.monotonic()
        while self.waiting:
            if self._dispatcher.n_events > n_events + _AHEAD * len(self.waiting):
                await self._pause(since)
                n_events, since = self._dispatcher.n_events, time.monotonic()
            while self._dispatcher.is_fuller_than(_FOR_BACKLOGS, self._hurry.is_set()):
                await asyncio.sleep(_POLL_S)
            stream = next(iter(self.waiting))
            jobs = self.waiting[stream] = self.waiting.pop(stream)  # to the back of the line
            if _advance(jobs[0].steps):
                self.count(stream, -jobs.popleft().size)
                if not jobs:
                    del self.waiting[stream]
            await asyncio.sleep(0)
        self._paused_longer_than_it_worked = False

    async def _pause(self, working_since: float) -> None:
        started = time.monotonic()
        if started < self._pacing_until:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._dispatcher.passed(), _LONGEST_PAUSE_S)
        self._paused_longer_than_it_worked = time.monotonic() - started > started - working_since


def _advance(steps: Iterator[None]) -> bool:
    """Take steps for a moment. True if there are no more."""
    until = time.monotonic() + _SLOT_S
    for n, _ in enumerate(steps):  # noqa: SIM110, since every packet would pay for the generator
        if n > 8 or (n and time.monotonic() > until):
            return False
    return True
