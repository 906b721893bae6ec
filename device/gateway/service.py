"""Starts a gateway's parts in order, runs it until its source ends or it is told to stop, and flushes it."""

import asyncio
import contextlib
import hashlib
import logging
import os
import signal
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace
from pathlib import Path

from beatgraph.device.address import without_secrets
from beatgraph.device.gateway import systemd
from beatgraph.device.gateway.cluster import RayWorkers
from beatgraph.device.gateway.delivery.sender import Delivery
from beatgraph.device.gateway.delivery.spool import Spool
from beatgraph.device.gateway.dispatcher import Dispatcher
from beatgraph.device.gateway.intake import Intake
from beatgraph.device.gateway.live import LiveView
from beatgraph.device.gateway.metrics import Metrics
from beatgraph.device.gateway.protocols import part_for
from beatgraph.device.gateway.restart.journal import Journal
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.settings import Settings
from beatgraph.device.sink import ReaderGoneError, Sink
from beatgraph.device.source import Source

log = logging.getLogger(__name__)
Monitor = Callable[[Settings, LiveView, Metrics, Source, list[Delivery]], contextlib.AbstractAsyncContextManager[None]]
Display = Callable[[LiveView], Awaitable[None]]


def _state_path(settings: Settings, kind: str, sink: str) -> Path:
    """One for each name, source and sink, so that a run finds what the same command left."""
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    folder = settings.spool or Path(os.environ.get("STATE_DIRECTORY") or Path(state) / "beatgraph")
    route = f"{settings.name or ''}\n{without_secrets(settings.source)}\n{without_secrets(sink)}"
    return folder / f"{kind}-{hashlib.sha256(route.encode(errors='replace')).hexdigest()[:16]}"


def _delivery(url: str, sink: Sink, settings: Settings, metrics: Metrics) -> Delivery:
    path = _state_path(settings, "spool", url).with_suffix(".sqlite")
    return Delivery(sink, Spool(path, settings.spool_events) if sink.remote else None, metrics)


async def _stop(*tasks: asyncio.Task[None]) -> None:
    pending = set(tasks)
    while pending:  # a client may swallow a cancellation that comes while it connects
        for task in pending:
            task.cancel()
        _, pending = await asyncio.wait(pending, timeout=2)


async def serve(
    settings: Settings, recipe: Recipe, source: Source, display: Display | None, web: Monitor | None
) -> bool:
    """As a command does: to the sinks of its settings, until it is sent a signal."""
    sinks = {url: part_for(url, "sink").Sink(url, settings) for url in dict.fromkeys(settings.to)}
    return await serve_sinks(settings, recipe, source, sinks, None, display, web)


def _set_by_signals() -> asyncio.Event:
    interrupted = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        with contextlib.suppress(NotImplementedError):
            asyncio.get_running_loop().add_signal_handler(number, interrupted.set)
    return interrupted


async def serve_sinks(
    settings: Settings,
    recipe: Recipe,
    source: Source,
    sinks: Mapping[str, Sink],
    stop: asyncio.Event | None,
    display: Display | None = None,
    web: Monitor | None = None,
) -> bool:
    """True if every event reached its sinks. With a `stop` it is a guest, and leaves signals and systemd alone."""
    notify = (lambda _: None) if stop else systemd.notify
    metrics, view = Metrics(), LiveView() if display or web else None
    deliveries = [_delivery(url, sink, settings, metrics) for url, sink in sinks.items()]
    wanted = {kind for delivery in deliveries for kind in delivery.sink.extras}
    recipe = replace(recipe, trace=bool(view) or "trace" in wanted, labels=bool(web) or "label" in wanted)
    resumes = settings.name and source.live and not settings.cluster
    journal = Journal(_state_path(settings, "journal", ""), metrics) if resumes else None
    intake = Intake(settings, recipe, Dispatcher(deliveries, metrics, view), metrics, journal)
    async with contextlib.AsyncExitStack() as stack:
        if web and view:
            await stack.enter_async_context(web(settings, view, metrics, source, deliveries))
        if isinstance(intake.workers, RayWorkers):
            await intake.workers.start()
        interrupted = stop or _set_by_signals()
        senders = [asyncio.create_task(delivery.run()) for delivery in deliveries]
        extras = [] if stop else [asyncio.create_task(systemd.feed_watchdog())]
        extras += [asyncio.ensure_future(display(view))] if display and view else []
        intake.start()
        reader, waiter = asyncio.create_task(source.run(intake)), asyncio.create_task(interrupted.wait())
        notify("READY=1")
        await asyncio.wait([reader, waiter, *senders], return_when=asyncio.FIRST_COMPLETED)

        notify("STOPPING=1")
        await _stop(reader)
        for sender in senders:  # one that has ended takes nothing more
            sender.add_done_callback(lambda _: interrupted.set())
        await intake.finish(interrupted)
        pairs = zip(deliveries, senders, strict=True)
        await asyncio.gather(*(delivery.drain(interrupted) for delivery, sender in pairs if not sender.done()))
        await _stop(*senders, *extras)
        for delivery in deliveries:
            await delivery.backlog.close()
        intake.close()
    failures = [task.exception() for task in (reader, *senders, *extras) if not task.cancelled()]
    if any(isinstance(failure, ReaderGoneError) for failure in failures):
        return True
    for failure in filter(None, failures):
        raise failure
    log.info("stopped: %s", metrics.summary())
    lost = sum(metrics.counts[name] for name in ("events_dropped", "events_refused", "flooding"))
    return not lost and not any(delivery.backlog.size for delivery in deliveries)
