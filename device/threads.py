"""Blocking calls, kept off the event loop."""

import asyncio
import contextlib
import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

_Result = TypeVar("_Result")


class Helper:
    """One thread that makes calls in order. Unlike an executor's, it cannot hold up an exit by being stuck in one."""

    def __init__(self) -> None:
        self._calls: queue.SimpleQueue[tuple[Future[Any], Callable[..., Any], tuple[Any, ...]]] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._serve, daemon=True)

    async def call(self, function: Callable[..., _Result], *arguments: Any) -> _Result:
        if self._thread.ident is None:
            self._thread.start()
        future: Future[_Result] = Future()
        self._calls.put((future, function, arguments))
        return await asyncio.wrap_future(future)

    def _serve(self) -> None:
        while True:
            future, function, arguments = self._calls.get()
            if future.set_running_or_notify_cancel():
                with contextlib.suppress(RuntimeError):  # the loop has closed meanwhile
                    try:
                        future.set_result(function(*arguments))
                    except Exception as problem:
                        future.set_exception(problem)


def n_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
