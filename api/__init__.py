"""Live ECG in, heartbeats out, within a fixed delay. Each name is loaded when it is first used."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from beatgraph.analysis.beats import Beats
    from beatgraph.analysis.given.intervals import from_intervals
    from beatgraph.analysis.library import Recording, analyze, read
    from beatgraph.device.gateway.listening import Listener, listen
    from beatgraph.history.reading import StoredSession, sessions
    from beatgraph.stream import Detector, find_beats

__all__ = [
    "Beats",
    "Detector",
    "Listener",
    "Recording",
    "StoredSession",
    "analyze",
    "find_beats",
    "from_intervals",
    "listen",
    "read",
    "sessions",
]
_HOMES = {
    **dict.fromkeys(("Detector", "find_beats"), "stream"),
    **dict.fromkeys(("Recording", "analyze", "read"), "analysis.library"),
    **dict.fromkeys(("Listener", "listen"), "device.gateway.listening"),
    **dict.fromkeys(("StoredSession", "sessions"), "history.reading"),
    "Beats": "analysis.beats",
    "from_intervals": "analysis.given.intervals",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("beatgraph")
    if name not in _HOMES:
        raise AttributeError(f"module 'beatgraph' has no attribute {name!r}")
    return getattr(importlib.import_module(f"beatgraph.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
