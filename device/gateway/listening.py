"""`beatgraph.listen`: a gateway on a thread of its own, whose one sink is the caller."""

import asyncio
import contextlib
import os
import threading
import weakref
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from typing import Any, Self

from beatgraph.device.errors import as_python_errors
from beatgraph.device.gateway.protocols import part_for
from beatgraph.device.gateway.service import serve_sinks
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.warmup import ready_graph
from beatgraph.device.settings import Channel, Settings, settings_of
from beatgraph.device.sink import Connection, Event
from beatgraph.device.source import Source
from beatgraph.device.system import run_async
from beatgraph.stream import Detector, Graph

_OPTIONS = (
    *("species", "waves", "time_column", "time_unit", "decimal", "blank_rows", "dtype", "leads", "field", "baud"),
    *("client_id", "username", "password_file", "ca_file", "cert_file", "key_file", "max_streams", "idle_seconds"),
    *("threshold", "person", "person_key_file"),
)
_MOST_UNREAD = 10_000  # beyond these a file waits, and a live source's events queue as for any slow sink
_LOOK_S = 0.05


class _Gateway:
    """The thread, and the sink. It holds no reference to its Listener, so that dropping that one ends it."""

    name, remote = "listen", False

    def __init__(self, settings: Settings, source: Source) -> None:
        self.extras: Sequence[str] = settings.extras
        self.unread: deque[dict[str, Any]] = deque()
        self.wakers: set[Callable[[], object]] = set()
        self.failure: BaseException | None = None
        self.ended = self._closing = False
        self._serving, self._process = threading.Lock(), os.getpid()
        self._has_served = False
        self._thread = threading.Thread(target=self._run, args=(settings, source), name="beatgraph", daemon=True)
        self._thread.start()

    def _run(self, settings: Settings, source: Source) -> None:
        try:
            with as_python_errors():
                graph = ready_graph(settings)
                recipe = Recipe.of(settings, graph)
                with self._serving:
                    if not self._closing:
                        self._has_served = True
                        run_async(self._serve(settings, recipe, source))
        except Exception as problem:
            self.failure = problem
        self.ended = True
        self._wake()

    async def _serve(self, settings: Settings, recipe: Recipe, source: Source) -> None:
        async def stop_when_told() -> None:
            while not self._closing:
                await asyncio.sleep(_LOOK_S)
            stop.set()

        stop, watcher = asyncio.Event(), asyncio.create_task(stop_when_told())
        await serve_sinks(settings, recipe, source, {self.name: self}, stop)
        watcher.cancel()

    @contextlib.asynccontextmanager
    async def connect(self) -> AsyncIterator[Connection]:
        yield Connection(self._send)

    async def _send(self, events: list[Event]) -> None:
        while len(self.unread) > _MOST_UNREAD and not self._closing:
            await asyncio.sleep(_LOOK_S)
        self.unread.extend(dict(event.fields) for event in events)
        self._wake()

    def _wake(self) -> None:
        for wake in list(self.wakers):
            with contextlib.suppress(RuntimeError):  # its loop has closed
                wake()

    def close(self) -> None:
        """Returns once the source is closed. It does not wait for a compile, after which none will be opened."""
        self._closing = True
        if threading.current_thread() is not self._thread and os.getpid() == self._process:  # a fork has no such thread
            with self._serving:
                pass
            self._thread.join(_LOOK_S * 20 * self._has_served)


class Listener:
    """The events of a source, as `listen` gives them. Use it with `for`, `async for` or `poll()`."""

    def __init__(self, gateway: _Gateway) -> None:
        self._gateway = gateway
        self._close = weakref.finalize(self, gateway.close)  # which is also called at exit

    def poll(self) -> list[dict[str, Any]]:
        """The events since the last call. It never waits. If the source has failed, that is raised after its last."""
        unread = self._gateway.unread
        return [unread.popleft() for _ in range(len(unread))] or list(filter(None, [self._take()]))

    def close(self) -> None:
        """Close the source, and stop a strap's measurement. The last events can still be polled."""
        self._close()

    @property
    def closed(self) -> bool:
        """Whether the source has ended, and every event has been read, and its failure raised if it had one."""
        return self._gateway.ended and not (self._gateway.unread or self._gateway.failure)

    def _take(self) -> dict[str, Any] | None:
        gateway = self._gateway
        if gateway.unread:
            return gateway.unread.popleft()
        if failure := gateway.failure:
            gateway.failure = None
            raise failure
        return None

    def _take_or_stop(self, stop: type[Exception]) -> dict[str, Any] | None:
        """None means wait. The end is read first, so that no event can slip in between the two."""
        ended = self._gateway.ended
        if (event := self._take()) is None and ended:
            raise stop
        return event

    def __next__(self) -> dict[str, Any]:
        self._gateway.wakers.add((news := threading.Event()).set)
        try:
            while (event := self._take_or_stop(StopIteration)) is None:
                news.wait()
                news.clear()
            return event
        finally:
            self._gateway.wakers.discard(news.set)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        with self:
            while event := next(self, None):
                yield event

    async def __anext__(self) -> dict[str, Any]:
        news, loop = asyncio.Event(), asyncio.get_running_loop()
        self._gateway.wakers.add(wake := lambda: loop.call_soon_threadsafe(news.set))
        try:
            while (event := self._take_or_stop(StopAsyncIteration)) is None:
                await news.wait()
                news.clear()
            return event
        finally:
            self._gateway.wakers.discard(wake)

    async def __aiter__(self) -> AsyncIterator[dict[str, Any]]:
        async with self:
            while event := await anext(self, None):
                yield event

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.to_thread(self.close)


def listen(
    source: str | os.PathLike[str],
    *,
    fs: float | None = None,
    channel: Channel = None,
    graph: str | os.PathLike[str] = "default",
    max_delay: float = 0.25,
    labels: bool = False,
    episodes: bool = False,
    summary: float | None = None,
    **options: Any,
) -> Listener:
    """Start reading any source of `beatgraph run`, such as "ble://", "lsl://" or a file, in the background.

    Its events are dicts, whose `type` is `beat` or `status`; with `labels` also `label`, with `episodes` also
    `episode`, and a `summary` every so many seconds. The `options` are that command's flags for its input, such as
    `species`, `waves`, `dtype` or `username`, and `threshold={"pause": 2.5}`. Leaving a loop over it, or a `with`
    block, closes the source.
    """
    with as_python_errors():
        given = {"source": os.fspath(source), "graph": os.fspath(graph), "max_delay": max_delay, "labels": labels}
        settings = settings_of(options, _OPTIONS, fs=fs, channel=channel, episodes=episodes, summary=summary, **given)
        recipe = Recipe.of(settings, Graph.load(settings.graph))  # so that a mistake is raised here
        Detector(fs or 250, recipe.graph, max_delay, settings.species)
        return Listener(_Gateway(settings, part_for(settings.source, "source").Source(settings)))
