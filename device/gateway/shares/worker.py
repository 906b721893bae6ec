"""The actor: a gateway that reads one share, writes to the sinks, and reports to the head when asked.

It always keeps a journal. So when Ray starts it again after a kill, it goes on as any gateway does.
"""

import asyncio
import contextlib
import logging
import os
import shutil
import tempfile
import uuid
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from beatgraph.device.errors import UserError
from beatgraph.device.gateway import service
from beatgraph.device.gateway.health import Answer, Health, OwnOverview
from beatgraph.device.gateway.protocols import part_for
from beatgraph.device.gateway.restart.journal import Journal
from beatgraph.device.gateway.shares.plan import Orders
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.warmup import warm_up
from beatgraph.device.sink import Connection, Event
from beatgraph.device.source import Share
from beatgraph.device.state import state_path

_REPORT_EVERY_S, _MOST_LINES = 0.5, 1000


class Report(NamedTuple):
    life: str  # another each time that the actor is started
    process: int
    health: Health
    counts: Counter[str]  # to add to the totals
    lines: list[tuple[int, str]]  # of the log, with their levels
    events: list[Event]  # for the head's own sinks
    batch: str  # their name, by which the head says that it has them
    outcome: bool | BaseException | None  # once it has stopped: whether every event reached its sinks


class _ToHead:
    """A sink whose events go with the next report, and are safe when the head asks for the one after."""

    name, remote = "the head", False

    def __init__(self, extras: Sequence[str]) -> None:
        self.extras, self.events, self.batch = extras, list[Event](), ""
        self.filled, self._taken = asyncio.Event(), asyncio.Event()

    @contextlib.asynccontextmanager
    async def connect(self) -> AsyncIterator[Connection]:
        yield Connection(self._send)

    async def _send(self, events: list[Event]) -> None:
        self.events, self.batch = events, uuid.uuid4().hex
        self._taken.clear()
        self.filled.set()
        await self._taken.wait()

    def acknowledge(self, batch: str) -> None:
        if self.events and batch == self.batch:
            self.events = []
            self.filled.clear()
            self._taken.set()


class _Lines(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.kept: deque[tuple[int, str]] = deque(maxlen=_MOST_LINES)

    def emit(self, record: logging.LogRecord) -> None:
        if record.name != service.log.name:  # the head sums up for all
            self.kept.append((record.levelno, self.format(record)))


class Worker:
    def __init__(self, orders: Orders, recipe: Recipe, share: Share, head_extras: Sequence[str] | None) -> None:
        """`head_extras` is None if the head wants no events."""
        self._orders, self._recipe, self._share, self._wanted_by_head = orders, recipe, share, head_extras is not None
        self._life, self._lines, self._reported = uuid.uuid4().hex, _Lines(), Counter[str]()
        self._to_head, self._stop = _ToHead(head_extras or ()), asyncio.Event()
        self._serving: asyncio.Task[bool] | None = None

    def _start(self) -> asyncio.Task[bool]:
        settings, share, log = self._orders.settings, self._share, logging.getLogger("beatgraph")
        log.handlers, log.propagate = [self._lines], False
        log.setLevel(logging.INFO)
        os.environ.update(self._orders.secrets)
        warm_up(self._recipe.graph, settings)
        service.tune_python()
        source = part_for(settings.source, "source").Source(settings, share)
        sinks = {url: part_for(url, "sink").Sink(url, settings, self._orders.gateway) for url in settings.to}
        sinks |= {self._to_head.name: self._to_head} if self._wanted_by_head else {}
        self._dispatcher = service.dispatcher_for(settings, sinks, settings.web is not None, share.label)
        self._overview = OwnOverview(source, self._dispatcher)
        will_return, metrics = self._orders.journal_name is not None, self._dispatcher.metrics
        folder = state_path(settings, "journal", self._orders.journal_name or "", share.label)
        if not will_return:
            folder = Path(tempfile.gettempdir(), f"beatgraph-{share.run}-{folder.name}")
        try:
            journal = Journal(folder, metrics)
        except BlockingIOError:
            raise UserError("this gateway is running on this source already; choose another --name") from None
        intake = service.intake_for(settings, self._recipe, self._dispatcher, journal, will_return)
        serving = asyncio.create_task(
            service.run_until_stopped(self._dispatcher, intake, lambda: source.run(intake), self._stop)
        )
        serving.add_done_callback(lambda _: self._to_head.filled.set())
        if not will_return:
            serving.add_done_callback(lambda _: shutil.rmtree(folder, ignore_errors=True))
        return serving

    async def report(self, taken: str, stop: bool) -> Report:
        """Comes as soon as there are events for the head, and otherwise every half second."""
        serving = self._serving = self._serving or self._start()
        self._to_head.acknowledge(taken)
        if stop:
            self._stop.set()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._to_head.filled.wait(), _REPORT_EVERY_S)
        counts, kept = self._dispatcher.metrics.counts, self._lines.kept
        news, self._reported, lines = counts - self._reported, counts.copy(), [kept.popleft() for _ in range(len(kept))]
        outcome = serving.exception() or serving.result() if serving.done() else None
        events, batch = self._to_head.events, self._to_head.batch
        return Report(self._life, os.getpid(), self._overview.health(), news, lines, events, batch, outcome)

    async def ask(self, question: Callable[..., Answer], *arguments: Any) -> list[Answer]:
        return await self._overview.ask(question, *arguments) if self._serving else []
