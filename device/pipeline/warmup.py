"""Gets the kernels compiled or loaded before any sample waits."""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Iterator
from traceback import walk_stack

import numpy as np

from beatgraph.device.channels import wants_all
from beatgraph.device.errors import UserError
from beatgraph.device.settings import Settings
from beatgraph.device.simulator import recording
from beatgraph.stream import Detector, Graph

log = logging.getLogger(__name__)
_SLOW_START_S, _REMIND_S = 2.5, 5.0
_TYPICAL_FS = 250


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Says so every few seconds while Numba compiles, which is silent and may take minutes."""
    done, started, caller = threading.Event(), time.monotonic(), threading.get_ident()

    def remind() -> None:
        while not done.wait(_SLOW_START_S if time.monotonic() < started + _SLOW_START_S else _REMIND_S):
            if any("numba" in frame.f_code.co_filename for frame, _ in walk_stack(sys._current_frames()[caller])):
                seconds = time.monotonic() - started
                log.info("compiling for this processor, %.0f s so far; later starts will be quick", seconds)

    threading.Thread(target=remind, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def ready_graph(settings: Settings, fs: float | None = None) -> Graph:
    """The graph, checked against the settings, with its kernels compiled or loaded before any sample waits."""
    graph = Graph.load(settings.graph)
    if not graph.peak_states:
        raise UserError(f"the graph {settings.graph} has no peak state, so it can find no beat")
    several = bool(graph.costs) and (wants_all(settings.channel) or "," in (settings.channel or ""))
    try:
        with compiling():
            for shape in [(), (2,)][: 1 + several]:
                detector = Detector(fs or settings.fs or _TYPICAL_FS, graph, settings.max_delay, settings.species)
                detector.push(np.zeros((16, *shape)))
                detector.flush()
            if graph.costs:
                Detector(_TYPICAL_FS).push(recording(_TYPICAL_FS, 4))
    except ValueError as problem:
        raise UserError(str(problem)) from None
    return graph
