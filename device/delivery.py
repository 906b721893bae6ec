"""Gets events to one sink: in order, at least once, and without ever making the gateway wait.

Events queue in memory. When the sink is down, or an event has waited a second, the queue moves to the spool, and
whatever is in the spool goes out first.
"""

import asyncio
import itertools
import logging
import sqlite3
from collections import deque

from beatgraph.device import limits
from beatgraph.device.messages import Event
from beatgraph.device.metrics import Metrics
from beatgraph.device.retry import Backoff
from beatgraph.device.sinks.base import Connection, Send, Sink
from beatgraph.device.spool import Spool
from beatgraph.device.threads import Helper

log = logging.getLogger(__name__)
_BATCH = 100
_PATIENCE_S = 1.0


class Delivery:
    def __init__(self, sink: Sink, spool: Spool | None, metrics: Metrics) -> None:
        self.sink, self._spool, self._metrics = sink, spool, metrics
        self.up = self._failed = False
        self._queue: deque[Event] = deque()
        self._n_removed = 0  # the number of the queue's first event
        self._disk, self._moving = Helper(), asyncio.Lock()
        self._arrived, self._progressed, self._overdue = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._alarm: asyncio.TimerHandle | None = None

    @property
    def waiting(self) -> int:
        return len(self._queue) + (self._spool.size if self._spool else 0)

    def put(self, event: Event) -> None:
        if len(self._queue) >= limits.QUEUED_EVENTS:
            self._remove_through(self._n_removed + 1)
            self._metrics.problem(
                "events_dropped", self.sink.name, f"dropped the oldest of {limits.QUEUED_EVENTS} events"
            )
        self._queue.append(event)
        self._arrived.set()
        if self._failed or len(self._queue) > limits.QUEUED_EVENTS // 2:
            self._overdue.set()
        elif self._alarm is None and self._spool:
            self._set_alarm()

    def put_if_room(self, event: Event) -> None:
        """For one stream's burst, which gets half the queue and must not push other streams' events out."""
        if len(self._queue) < limits.QUEUED_EVENTS // 2:
            self.put(event)
        else:
            self._metrics.problem("events_dropped", self.sink.name, "dropped an event of a stream that floods it")

    async def room(self) -> None:
        while len(self._queue) > _BATCH or (self._spool and self._spool.size > self._spool.most // 2):
            await self._progress()

    async def drain(self) -> None:
        """Wait until everything is delivered, or the sink has been down for a few seconds."""
        while self.waiting:
            try:
                await asyncio.wait_for(self._progress(), 3 * _PATIENCE_S)
            except TimeoutError:
                if not self.up:
                    return

    async def close(self) -> bool:
        """After `run` has been cancelled. True if nothing is left undelivered."""
        await self._spill()
        if self._queue:
            self._metrics.problem("events_dropped", self.sink.name, "never got its last events", len(self._queue))
        if self._spool:
            if self._spool.size:
                log.warning(
                    "%s: %d events wait in %s for the next run", self.sink.name, self._spool.size, self._spool.path
                )
            await self._disk.call(self._spool.close)
        return not self.waiting

    async def run(self) -> None:
        spiller, backoff = asyncio.create_task(self._spill_when_overdue()), Backoff(self.sink.name)
        try:
            while True:
                try:
                    async with self.sink.connect() as connection:
                        self.up = True
                        if self.sink.remote:
                            self._failed = False
                            backoff.succeeded("connected")
                        await self._send_until_lost(connection)
                except (OSError, TimeoutError, sqlite3.Error) as problem:
                    self.up, self._failed = False, True
                    self._metrics.counts["sink_failures"] += 1
                    self._overdue.set()
                    await asyncio.sleep(backoff.failed(problem))
        finally:
            spiller.cancel()

    async def _send_until_lost(self, connection: Connection) -> None:
        async def send_forever() -> None:
            while True:
                await self._send_batch(connection.send)

        sending = asyncio.create_task(send_forever())
        try:
            done, _ = await asyncio.wait(filter(None, [sending, connection.lost]), return_when=asyncio.FIRST_COMPLETED)
        finally:
            sending.cancel()
        failures = [future.exception() for future in done]
        raise (sending.exception() if sending in done else None) or ConnectionError(
            "the connection was lost"
        ) from failures[0]

    async def _progress(self) -> None:
        self._progressed.clear()
        await self._progressed.wait()

    async def _send_batch(self, send: Send) -> None:
        async with self._moving:
            spool = self._spool if self._spool and self._spool.size else None
            if spool:
                batch, through = await self._disk.call(spool.oldest, _BATCH)
            else:
                batch = list(itertools.islice(self._queue, _BATCH))
                through = self._n_removed + len(batch)
        if not batch and not spool:
            self._arrived.clear()
            await self._arrived.wait()
            return
        await send(batch)
        self._failed = False
        async with self._moving:
            if spool:
                await self._disk.call(spool.remove, through)
            elif self._spool and self._spool.size and self._n_removed >= through:
                # The batch was spooled while on its way. It is the spool's oldest part, and need not go twice.
                spooled, through = await self._disk.call(self._spool.oldest, len(batch))
                if [event.fields for event in spooled] == [event.fields for event in batch]:
                    await self._disk.call(self._spool.remove, through)
            else:
                self._remove_through(through)
        self._progressed.set()

    def _remove_through(self, number: int) -> None:
        while self._n_removed < number:
            self._queue.popleft()
            self._n_removed += 1

    def _set_alarm(self) -> None:
        self._alarm = asyncio.get_running_loop().call_later(_PATIENCE_S, self._ring, self._n_removed + len(self._queue))

    def _ring(self, should_be_gone: int) -> None:
        self._alarm = None
        if self._n_removed < should_be_gone:
            self._overdue.set()
        elif self._queue:
            self._set_alarm()

    async def _spill_when_overdue(self) -> None:
        while True:
            await self._overdue.wait()
            self._overdue.clear()
            if not await asyncio.shield(self._spill()):
                await asyncio.sleep(_PATIENCE_S)

    async def _spill(self) -> bool:
        async with self._moving:
            if not self._spool or not self._queue:
                return True
            events, through = list(self._queue), self._n_removed + len(self._queue)
            try:
                dropped = await self._disk.call(self._spool.add, events)
            except (sqlite3.Error, OSError) as problem:
                self._metrics.problem(
                    "sink_failures", str(self._spool.path), f"cannot spool, so events wait in memory: {problem}"
                )
                return False
            self._remove_through(through)
        if dropped:
            self._metrics.problem("events_dropped", self.sink.name, "its spool is full (--spool-events)", dropped)
        self._progressed.set()
        return True
