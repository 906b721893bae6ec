"""Blocking calls, kept off the event loop."""

import asyncio
import contextlib
import os
import queue
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

_Result = TypeVar("_Result")
_Calls: TypeAlias = queue.SimpleQueue[tuple[Future[Any], Callable[..., Any], tuple[Any, ...]] | None]
_STARTED: ContextVar["weakref.WeakKeyDictionary[threading.Thread, _Calls]"] = ContextVar("helpers")
_LAST_CALL_S = 1.5


def _make_call(future: Future[Any], function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    if future.set_running_or_notify_cancel():
        with contextlib.suppress(RuntimeError):  # the loop has closed meanwhile
            try:
                future.set_result(function(*arguments))
            except Exception as problem:
                future.set_exception(problem)


def _serve(calls: _Calls) -> None:
    while call := calls.get():
        _make_call(*call)
        del call  # it may hold the helper's owner, and so the helper


class Helper:
    """One thread that makes calls in order. Unlike an executor's, it cannot hold up an exit by being stuck in one.

    It ends when the helper is dropped, or at the end of the `ending_helpers` in which it began.
    """

    def __init__(self) -> None:
        self._calls: _Calls = queue.SimpleQueue()
        self._thread: threading.Thread | None = None
        weakref.finalize(self, self._calls.put, None)

    async def call(self, function: Callable[..., _Result], *arguments: Any) -> _Result:
        if not (self._thread and self._thread.is_alive()):
            self._thread = threading.Thread(target=_serve, args=[self._calls], name="beatgraph helper", daemon=True)
            self._thread.start()
            _STARTED.get(weakref.WeakKeyDictionary())[self._thread] = self._calls
        future: Future[_Result] = Future()
        self._calls.put((future, function, arguments))
        return await asyncio.wrap_future(future)


@contextlib.contextmanager
def ending_helpers() -> Iterator[None]:
    """In someone else's thread it also waits a moment for them. One that is stuck in a call ends after that call."""
    started = weakref.WeakKeyDictionary[threading.Thread, _Calls]()
    token = _STARTED.set(started)
    try:
        yield
    finally:
        _STARTED.reset(token)
        deadline = time.monotonic() + _LAST_CALL_S * (threading.current_thread() is not threading.main_thread())
        for calls in list(started.values()):
            calls.put(None)
        for thread in list(started):
            thread.join(max(deadline - time.monotonic(), 0))


def n_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
