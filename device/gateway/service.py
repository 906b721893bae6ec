"""Starts a gateway's parts in order, runs it until its source ends or it is told to stop, and flushes it."""

import asyncio
import contextlib
import gc
import logging
import sys
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from typing import Any, Protocol

from beatgraph.device.address import scheme_of
from beatgraph.device.errors import UserError
from beatgraph.device.gateway import systemd
from beatgraph.device.gateway.delivery.sender import Delivery
from beatgraph.device.gateway.delivery.spool import Spool
from beatgraph.device.gateway.dispatcher import Dispatcher
from beatgraph.device.gateway.health import Overview, OwnOverview
from beatgraph.device.gateway.intake import Intake
from beatgraph.device.gateway.live import LiveView
from beatgraph.device.gateway.metrics import Metrics
from beatgraph.device.gateway.protocols import part_for
from beatgraph.device.gateway.restart.journal import Journal
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.settings import Settings
from beatgraph.device.sink import ReaderGoneError, Sink
from beatgraph.device.source import Source
from beatgraph.device.state import purpose_of, state_path
from beatgraph.device.system import set_by_signals

log = logging.getLogger(__name__)
Monitor = Callable[[Settings, Overview, Metrics], contextlib.AbstractAsyncContextManager[None]]
Display = Callable[[LiveView], Awaitable[None]]
_MOST_COPIES = 100


class Supply(Protocol):
    """Where a gateway's events come from: an `Intake`, or the workers of a cluster."""

    @property
    def is_journaled(self) -> bool:
        """Whether a later run will make again the events that have not left memory."""

    def start(self) -> None: ...

    async def finish(self, hurry: asyncio.Event) -> None: ...

    def close(self) -> None: ...


def tune_python() -> None:
    """For a process that is only a gateway, once its kernels are loaded."""
    gc.freeze()  # Numba's many objects would make every full collection a pause of a tenth of a second
    sys.setswitchinterval(0.001)  # a helper thread that decodes a large payload must not hold up the event loop


def open_sinks(settings: Settings, *more: Sink) -> dict[str, Sink]:
    sinks = {url: part_for(url, "sink").Sink(url, settings) for url in dict.fromkeys(settings.to)}
    if settings.record and scheme_of(settings.record):
        sinks[f"record:{settings.record}"] = part_for(settings.record, "recorder").Sink(settings.record, settings)
    return sinks | {sink.name: sink for sink in more}


def dispatcher_for(settings: Settings, sinks: Mapping[str, Sink], is_viewed: bool, share: str = "") -> Dispatcher:
    metrics, deliveries = Metrics(), []
    for url, sink in sinks.items():
        path = state_path(settings, "spool", url, share).with_suffix(".sqlite")
        deliveries.append(Delivery(sink, Spool(path, settings.spool_events) if sink.remote else None, metrics))
    return Dispatcher(deliveries, metrics, LiveView() if is_viewed else None)


def resumes(settings: Settings, source: Source) -> bool:
    """Tell whether a later run goes on where this one stops. One that only shows its beats leaves nothing behind."""
    return source.live and bool(settings.history or settings.destinations or settings.name)


def journal_for(settings: Settings, metrics: Metrics, share: str = "") -> Journal:
    """Claim this gateway's journal. Copies of one command that keep no history get one each, as in a $share group."""
    path = state_path(settings, "journal", "" if settings.name else purpose_of(settings), share)
    for number in range(1, 2 if settings.name or settings.history else _MOST_COPIES):
        with contextlib.suppress(BlockingIOError):
            return Journal(path if number == 1 else path.with_name(f"{path.name}-{number}"), metrics)
    same = "of this name" if settings.name else "with this history" if settings.history else "with these sinks"
    raise UserError(f"a gateway {same} is running on this source already; choose another --name")


def intake_for(
    settings: Settings, recipe: Recipe, dispatcher: Dispatcher, journal: Journal | None, will_return: bool
) -> Intake:
    wanted = {kind for delivery in dispatcher.deliveries for kind in delivery.sink.extras}
    wanted |= set(LiveView.extras if dispatcher.view else ())
    return Intake(settings, recipe.giving(wanted, settings.summary), dispatcher, journal, will_return)


async def _stop(*tasks: asyncio.Task[None]) -> None:
    pending = set(tasks)
    while pending:  # a client may swallow a cancellation that comes while it connects
        for task in pending:
            task.cancel()
        _, pending = await asyncio.wait(pending, timeout=2)


async def serve(
    settings: Settings, recipe: Recipe, source: Source, display: Display | None, web: Monitor | None, *more: Sink
) -> bool:
    """As a command does: to the sinks of its settings and any `more`, until it is sent a signal."""
    return await serve_sinks(settings, recipe, source, open_sinks(settings, *more), None, display, web)


async def serve_sinks(
    settings: Settings,
    recipe: Recipe,
    source: Source,
    sinks: Mapping[str, Sink],
    stop: asyncio.Event | None,
    display: Display | None = None,
    web: Monitor | None = None,
) -> bool:
    dispatcher = dispatcher_for(settings, sinks, bool(display or web))
    journal = journal_for(settings, dispatcher.metrics) if resumes(settings, source) else None
    intake = intake_for(settings, recipe, dispatcher, journal, will_return=journal is not None)
    async with web(settings, OwnOverview(source, dispatcher), dispatcher.metrics) if web else contextlib.nullcontext():
        return await run_until_stopped(dispatcher, intake, lambda: source.run(intake), stop, display)


async def run_until_stopped(
    dispatcher: Dispatcher,
    supply: Supply,
    read: Callable[[], Coroutine[Any, Any, None]],
    stop: asyncio.Event | None,
    display: Display | None = None,
) -> bool:
    """True if every event reached its sinks. With a `stop` it is a guest, and leaves signals and systemd alone."""
    notify = (lambda _: None) if stop else systemd.notify
    deliveries, metrics, interrupted = dispatcher.deliveries, dispatcher.metrics, stop or set_by_signals()
    senders = [asyncio.create_task(delivery.run()) for delivery in deliveries]
    extras = [] if stop else [asyncio.create_task(systemd.feed_watchdog())]
    extras += [asyncio.ensure_future(display(dispatcher.view))] if display and dispatcher.view else []
    supply.start()
    reader, waiter = asyncio.create_task(read()), asyncio.create_task(interrupted.wait())
    notify("READY=1")
    await asyncio.wait([reader, waiter, *senders], return_when=asyncio.FIRST_COMPLETED)

    notify("STOPPING=1")
    await _stop(reader)
    for sender in senders:  # one that has ended takes nothing more
        sender.add_done_callback(lambda _: interrupted.set())
    await supply.finish(interrupted)
    pairs = zip(deliveries, senders, strict=True)
    await asyncio.gather(*(delivery.drain(interrupted) for delivery, sender in pairs if not sender.done()))
    await _stop(*senders, *extras)
    for delivery, sender in zip(deliveries, senders, strict=True):
        if sender.cancelled() or delivery.backlog.spool:  # the error of one that has failed says it all
            await delivery.backlog.close(supply.is_journaled)
    supply.close()
    failures = [task.exception() for task in (reader, *senders, *extras) if not task.cancelled()]
    if any(isinstance(failure, ReaderGoneError) for failure in failures):
        return True
    for failure in filter(None, failures):
        raise failure
    log.info("stopped: %s", metrics.summary())
    lost = sum(metrics.counts[name] for name in ("events_dropped", "events_refused", "flooding"))
    return not lost and not any(delivery.backlog.size for delivery in deliveries)
