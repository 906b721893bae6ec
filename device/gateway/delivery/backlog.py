"""The events that wait for one sink, in order: first those in its spool, then those in memory."""

import asyncio
import heapq
import logging
import sqlite3
import time
from collections import Counter, deque

from beatgraph.device import limits
from beatgraph.device.gateway.delivery.spool import Spool
from beatgraph.device.gateway.metrics import Metrics
from beatgraph.device.sink import Event
from beatgraph.device.threads import Helper

log = logging.getLogger(__name__)
BATCH, _RETRY_S = 100, 5.0


class Backlog:
    def __init__(self, name: str, spool: Spool | None, metrics: Metrics) -> None:
        self._name, self.spool, self._metrics = name, spool, metrics
        self._queue: deque[Event] = deque()
        self._batch: list[Event] = []  # on its way
        self._batch_through: int | None = None  # its last number in the spool, if it is there
        self._disk, self._moving = Helper(), asyncio.Lock()
        self._filled = asyncio.Event()
        self.n_put = self.n_gone = 0  # gone from memory: sent, spooled or dropped
        self._retry_at = 0.0  # of a spool that a full disk kept shut
        self._count_damage()

    @property
    def in_memory(self) -> int:
        return self.n_put - self.n_gone

    @property
    def size(self) -> int:
        return self.in_memory + (self.spool.size if self.spool else 0)

    def put(self, event: Event) -> None:
        if len(self._queue) >= limits.QUEUED_EVENTS:
            self._shed(limits.QUEUED_EVENTS // 20)
        self._queue.append(event)
        self.n_put += 1
        self._filled.set()

    def _shed(self, n: int) -> None:
        """Drop the oldest events of whichever streams hold the most, so that no flood pushes out another's."""
        held = Counter(event.fields["stream"] for event in self._queue)
        ranks = ((rank, stream) for stream, count in held.items() for rank in range(count))
        excess, kept = Counter(stream for _, stream in heapq.nlargest(n, ranks)), deque[Event]()
        for event in self._queue:
            excess[event.fields["stream"]] -= 1
            if excess[event.fields["stream"]] < 0:
                kept.append(event)
        self._queue, self.n_gone = kept, self.n_gone + n
        self._metrics.problem("events_dropped", self._name, f"dropped {n} of the {limits.QUEUED_EVENTS} that wait", n)

    async def oldest(self) -> list[Event]:
        """Waits for some. They stay until `sent` is called."""
        while not self._batch:
            async with self._moving:
                if self.spool and (self.spool.size or (self.spool.is_unread and time.monotonic() > self._retry_at)):
                    await self._read_spool(self.spool)
                if not self._batch:
                    self._batch = [self._queue.popleft() for _ in range(min(BATCH, len(self._queue)))]
            if not self._batch:
                self._filled.clear()
                await self._filled.wait()
        return self._batch

    async def _read_spool(self, spool: Spool) -> None:
        try:
            self._batch, through = await self._disk.call(spool.oldest, BATCH)
            self._batch_through = through or None
        except (sqlite3.Error, OSError):
            if not spool.is_unread:
                raise
            self._retry_at = time.monotonic() + _RETRY_S
        self._count_damage()

    def _count_damage(self) -> None:
        if self.spool and self.spool.n_lost:
            n_lost, self.spool.n_lost = self.spool.n_lost, 0
            self._metrics.problem("events_dropped", self._name, "part of its spool was damaged", n_lost)

    async def take_back(self) -> None:
        """After a refusal, so that the next batch can hold newer events too."""
        async with self._moving:
            if not self._batch_through:
                self._queue.extendleft(reversed(self._batch))
            self._batch, self._batch_through = [], None

    async def sent(self) -> None:
        async with self._moving:
            if self.spool and self._batch_through:
                await self._disk.call(self.spool.remove, self._batch_through)
            else:
                self.n_gone += len(self._batch)
            self._batch, self._batch_through = [], None

    async def spill(self) -> bool:
        async with self._moving:
            batch, queued = [] if self._batch_through else self._batch, list(self._queue)
            if not self.spool or not (batch or queued):
                return True
            self._queue.clear()
            try:
                dropped, last = await self._disk.call(self.spool.add, batch + queued)
            except (sqlite3.Error, OSError) as problem:
                self._queue.extendleft(reversed(queued))
                cause = f"cannot spool, so events wait in memory: {problem}"
                self._metrics.problem("sink_failures", str(self.spool.path), cause)
                return False
            self._batch_through = last - len(queued) if batch else self._batch_through
            self.n_gone += len(batch) + len(queued)
        if dropped:
            self._metrics.problem("events_dropped", self._name, "its spool is full (--spool-events)", dropped)
        return True

    async def close(self, is_journaled: bool = False) -> None:
        """If the events in memory are journaled, the next run makes them again."""
        await self.spill()
        self._count_damage()
        if self.in_memory and is_journaled:
            log.warning("%s: %d events wait in the journal for the next run", self._name, self.in_memory)
        elif self.in_memory:
            self._metrics.problem("events_dropped", self._name, "never got its last events", self.in_memory)
        if self.spool:
            if self.spool.size:
                log.warning("%s: %d events wait in %s for the next run", self._name, self.spool.size, self.spool.path)
            await self._disk.call(self.spool.close)
