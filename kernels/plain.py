"""Compiling with Numba's public decorators alone. It is several times slower to start, and gives the same beats."""

from collections.abc import Callable, Collection
from typing import Any

import numba
import numpy as np
from numba.core import event

from beatgraph.kernels.sources import announce_compiling, digest

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


class _Announcer(event.Listener):  # type: ignore[misc]
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].__module__.startswith("beatgraph."):
            announce_compiling()

    def on_end(self, _ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def entry_point(function: Callable[..., Any]) -> Any:
    # Numba's cache goes by this name, and does not know whether it checked bounds.
    function.__qualname__ += f"_{digest()}{'_checked' * bool(numba.config.BOUNDSCHECK)}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # nowhere to keep it
        return numba.njit(**_OPTIONS)(function)


def step(function: Callable[..., Any], inline: bool) -> Any:
    return numba.njit(forceinline=inline, **_OPTIONS)(function)


def _at(array: Any, index: Any) -> Any:
    return array[np.uint64(index)]


def _put(array: Any, index: Any, value: Any) -> None:
    array[np.uint64(index)] = value


AT, PUT = step(_at, True), step(_put, True)


def share_compiled(_kernels: Collection[Any]) -> float | None:
    """It cannot be told."""
    return None
