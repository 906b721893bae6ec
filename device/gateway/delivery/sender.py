"""Gets events to one sink, in order and at least once. While it is down or a second late, they go by the spool."""

import asyncio
import contextlib
import logging
import sqlite3
import time

from beatgraph.device import limits
from beatgraph.device.gateway.delivery.backlog import BATCH, Backlog
from beatgraph.device.gateway.delivery.spool import Spool
from beatgraph.device.gateway.metrics import Metrics
from beatgraph.device.retry import NOT_REACHED, Backoff
from beatgraph.device.sink import Connection, Event, NarrowedDownError, Receipt, RefusedError, Sink

log = logging.getLogger(__name__)
_PATIENCE_S, _STALLED_S, _FORGIVEN_S = 1.0, 3.0, 10.0


class Delivery:
    def __init__(self, sink: Sink, spool: Spool | None, metrics: Metrics) -> None:
        self.sink, self.backlog, self._metrics = sink, Backlog(sink.name, spool, metrics), metrics
        self.up = self._failed = False
        #: Why it has been refusing events, and what it cannot do.
        self.refusal = self.warning = ""
        self._progressed_at = self._forgiven_at = 0.0
        self._backoff, self._n_fruitless = Backoff(sink.name), 0  # connections in a row that delivered nothing
        self._arrived, self._urgent, self._progressed = asyncio.Event(), asyncio.Event(), asyncio.Event()

    def put(self, event: Event) -> None:
        if not self.backlog.in_memory:
            self._progressed_at = time.monotonic()
        self.backlog.put(event)
        self._arrived.set()
        if self._failed or self.backlog.in_memory > limits.QUEUED_EVENTS // 2:
            self._urgent.set()

    @property
    def problem(self) -> str:
        """Why it is down or refuses events."""
        return self.refusal or ("" if self.up else self._backoff.cause or NOT_REACHED)

    @property
    def stalled(self) -> bool:
        """It has events, and has taken none for a while."""
        return bool(self.backlog.size) and time.monotonic() > self._progressed_at + _STALLED_S

    @property
    def _is_down(self) -> bool:
        """A first call on a remote sink is heard out: it may take seconds to find which protocol that one speaks."""
        return not self.up and (self._failed or not self.sink.remote)

    async def room(self) -> None:
        spool = self.backlog.spool
        while self.backlog.in_memory > BATCH or (spool and spool.size > spool.most // 2):
            await self._progress()

    async def has_passed(self, n_put: int) -> None:
        """Wait until the first `n_put` events are sent or spooled."""
        while self.backlog.n_gone < n_put:
            await self._progress()

    async def drain(self, hurry: asyncio.Event) -> None:
        """Wait until everything is delivered, or the sink has stalled and is down. In a hurry, a spool will do."""
        started, self._progressed_at = time.monotonic(), time.monotonic()
        while self.backlog.size and not (self.stalled and (hurry.is_set() or self.refusal or self._is_down)):
            if hurry.is_set() and self.backlog.spool and time.monotonic() > started + _STALLED_S:
                return
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._progress(), _PATIENCE_S / 4)

    async def run(self) -> None:
        spiller, backoff = asyncio.create_task(self._spill_when_late()), self._backoff
        try:
            while True:
                try:
                    async with self.sink.connect() as connection:
                        self.up = True
                        if self.sink.remote and not self.refusal:
                            self._failed = False
                            backoff.succeeded("connected", for_good=self._n_fruitless < 2)
                        self._n_fruitless += bool(self.backlog.size)
                        self._warn(connection.warning)
                        await self._send_until_lost(connection)
                except (OSError, TimeoutError, sqlite3.Error) as problem:
                    self.up, self._failed = False, True
                    self._metrics.counts["sink_failures"] += 1
                    if isinstance(problem, RefusedError):
                        self.refusal = str(problem)
                        await self.backlog.take_back()
                    elif isinstance(problem, NarrowedDownError):
                        backoff.hurry()
                    self._urgent.set()
                    await asyncio.sleep(backoff.failed(problem))
        finally:
            spiller.cancel()

    async def _send_until_lost(self, connection: Connection) -> None:
        async def send_forever() -> None:
            while True:
                if receipt := await connection.send(await self.backlog.oldest()):
                    self._note(receipt)
                if self._failed and not self.sink.remote:
                    self._backoff.succeeded("works again")
                self._failed, self._n_fruitless = False, 0
                await self.backlog.sent()
                self._progressed_at = time.monotonic()
                self._progressed.set()

        sending = asyncio.create_task(send_forever())
        try:
            done, _ = await asyncio.wait(filter(None, [sending, connection.lost]), return_when=asyncio.FIRST_COMPLETED)
            if sending not in done and self.backlog.size:  # so that the sink can see what it was that went unanswered
                done |= (await asyncio.wait([sending], timeout=_PATIENCE_S / 10))[0]
        finally:
            sending.cancel()
        failures = {future: future.exception() for future in done}
        raise failures.get(sending) or next(filter(None, failures.values()), ConnectionError("the connection was lost"))

    def _warn(self, warning: str) -> None:
        if warning not in ("", self.warning):
            log.warning("%s: %s", self.sink.name, warning)
        self.warning = warning

    def _note(self, receipt: Receipt) -> None:
        if receipt.warning is not None:
            self._warn(receipt.warning)
        self._metrics.counts["unretained"] += receipt.unretained
        if receipt.refused:
            self._metrics.problem("events_refused", self.sink.name, receipt.cause, receipt.refused)
            self.refusal, self._forgiven_at = receipt.cause, time.monotonic() + _FORGIVEN_S
        elif receipt.accepted and self.refusal and time.monotonic() > self._forgiven_at:
            log.info("%s: takes events again", self.sink.name)
            self.refusal = ""

    async def _progress(self) -> None:
        self._progressed.clear()
        await self._progressed.wait()

    async def _spill_when_late(self) -> None:
        while self.backlog.spool:
            await self._arrived.wait()
            self._arrived.clear()
            should_be_gone = self.backlog.n_put
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._urgent.wait(), _PATIENCE_S)
            if self._urgent.is_set() or self.backlog.n_gone < should_be_gone:
                self._urgent.clear()
                if not await asyncio.shield(self.backlog.spill()):
                    self._arrived.set()
                    await asyncio.sleep(_PATIENCE_S)
                self._progressed.set()
