"""Live ECG in, heartbeats out, within a fixed delay. Each name is loaded when it is first used."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from beatgraph.stream import Detector, find_beats

__all__ = ["Detector", "find_beats"]
_HOMES = {"Detector": "stream", "find_beats": "stream"}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("beatgraph")
    if name not in _HOMES:
        raise AttributeError(f"module 'beatgraph' has no attribute {name!r}")
    return getattr(importlib.import_module(f"beatgraph.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
