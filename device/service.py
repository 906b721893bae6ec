"""Starts a gateway's parts in order, runs it until its source ends or it is told to stop, and flushes it."""

import asyncio
import contextlib
import hashlib
import logging
import os
import signal
from collections.abc import Awaitable, Callable
from pathlib import Path

from beatgraph.device import systemd
from beatgraph.device.address import without_secrets
from beatgraph.device.cluster import RayWorkers
from beatgraph.device.delivery import Delivery
from beatgraph.device.errors import need
from beatgraph.device.gateway import Gateway
from beatgraph.device.live import LiveView
from beatgraph.device.metrics import Metrics
from beatgraph.device.pipeline import Recipe
from beatgraph.device.settings import Settings
from beatgraph.device.sinks import open_sink
from beatgraph.device.sinks.file import ReaderGoneError
from beatgraph.device.sources import Source
from beatgraph.device.spool import Spool

log = logging.getLogger(__name__)
_LAST_WAIT_S = 3.0
Display = Callable[[LiveView], Awaitable[None]]


def spool_path(settings: Settings, sink: str) -> Path:
    """One spool for each pair of source and sink, so that a run finds what the same command left."""
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    folder = settings.spool or Path(os.environ.get("STATE_DIRECTORY") or Path(state) / "beatgraph")
    route = f"{settings.name or ''}\n{without_secrets(settings.source)}\n{without_secrets(sink)}"
    return folder / f"spool-{hashlib.sha256(route.encode(errors='replace')).hexdigest()[:16]}.sqlite"


def _delivery(url: str, settings: Settings, metrics: Metrics) -> Delivery:
    sink = open_sink(url, settings)
    return Delivery(sink, Spool(spool_path(settings, url), settings.spool_events) if sink.remote else None, metrics)


async def _stop(*tasks: asyncio.Task[None]) -> None:
    pending = set(tasks)
    while pending:  # a client may swallow a cancellation that comes while it connects
        for task in pending:
            task.cancel()
        _, pending = await asyncio.wait(pending, timeout=2)


async def serve(settings: Settings, recipe: Recipe, source: Source, display: Display | None = None) -> bool:
    """True if every event reached its sinks."""
    metrics, view = Metrics(), LiveView() if recipe.trace else None
    deliveries = [_delivery(url, settings, metrics) for url in dict.fromkeys(settings.to)]
    gateway = Gateway(settings, recipe, deliveries, metrics, view)
    async with contextlib.AsyncExitStack() as stack:
        if settings.web and view:
            need("aiohttp", "web", "--web")
            from beatgraph.device.web.server import serve_web

            await stack.enter_async_context(serve_web(settings, view, metrics, source, deliveries))
        if isinstance(gateway.workers, RayWorkers):
            await gateway.workers.start()
        interrupted, loop = asyncio.Event(), asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            with contextlib.suppress(NotImplementedError):
                loop.add_signal_handler(number, interrupted.set)
        senders = [asyncio.create_task(delivery.run()) for delivery in deliveries]
        extras = [asyncio.create_task(systemd.feed_watchdog())]
        extras += [asyncio.ensure_future(display(view))] if display and view else []
        reader, waiter = asyncio.create_task(source.run(gateway)), asyncio.create_task(interrupted.wait())
        systemd.notify("READY=1")
        await asyncio.wait([reader, waiter, *senders], return_when=asyncio.FIRST_COMPLETED)

        systemd.notify("STOPPING=1")
        await _stop(reader)
        await gateway.finish()
        await _drain(deliveries, senders, waiter)
        await _stop(*senders, *extras)
        complete = all([await delivery.close() for delivery in deliveries])
    failures = [task.exception() for task in (reader, *senders, *extras) if not task.cancelled()]
    if any(isinstance(failure, ReaderGoneError) for failure in failures):
        return True
    for failure in filter(None, failures):
        raise failure
    log.info("stopped: %s", metrics.summary())
    return complete


async def _drain(deliveries: list[Delivery], senders: list[asyncio.Task[None]], interrupt: asyncio.Task[bool]) -> None:
    """At the end of a file a slow reader is waited for. After an interrupt, nothing is for long."""
    draining = asyncio.gather(*(d.drain() for d, sender in zip(deliveries, senders, strict=True) if not sender.done()))
    await asyncio.wait([draining, interrupt, *senders], return_when=asyncio.FIRST_COMPLETED)  # type: ignore[type-var]
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(draining, _LAST_WAIT_S)
