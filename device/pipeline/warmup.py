"""Gets the kernels compiled or loaded before any sample waits."""

import contextlib
import logging
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from beatgraph.device.channels import wants_all
from beatgraph.device.errors import UserError
from beatgraph.device.settings import Settings
from beatgraph.device.simulator import recording
from beatgraph.stream import Delineator, Detector, Graph
from beatgraph.stream.engines.kernels import kernels_of, share_compiled

#: Each of its debug records has the `share` that is done. The last has 1, even if the compile was given up.
PROGRESS_LOG = logging.getLogger("beatgraph.compiling")
_TELL_EVERY_S = 0.25
_TYPICAL_FS = 250


@contextlib.contextmanager
def _compiling(kernels: set[Any]) -> Iterator[None]:
    """Tells how far these are, once one of them turns out not to be on disk."""
    done = threading.Event()

    def tell() -> None:
        share = None
        while not done.wait(_TELL_EVERY_S):
            if (share := share_compiled(kernels)) is not None:
                PROGRESS_LOG.debug("compiling", extra={"share": min(share, 0.99)})
        if share is not None:
            PROGRESS_LOG.debug("compiling", extra={"share": 1})

    (teller := threading.Thread(target=tell, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        teller.join()


def _lead_counts(graph: Graph, settings: Settings, n_leads: int | None) -> list[int]:
    """One for each engine that may be needed. A live source does not say beforehand how many leads it has."""
    several = wants_all(settings.channel) or "," in (settings.channel or "")
    return [1] if not graph.costs else [min(n_leads, 2)] if n_leads else [1, 2][: 1 + several]


def warm_up(graph: Graph, settings: Settings, fs: float | None = None, n_leads: int | None = None) -> None:
    """Checks the graph against the settings, and has only the kernels that they need compiled or loaded."""
    try:
        for n in _lead_counts(graph, settings, n_leads):
            detector = Detector(fs or settings.fs or _TYPICAL_FS, graph, settings.max_delay, settings.species)
            detector.push(np.zeros((16, n)))
            detector.flush()
            if graph.costs:  # the judge and the labels need a beat
                Detector(_TYPICAL_FS).push(np.tile(recording(_TYPICAL_FS, 4)[:, None], n))
        if settings.waves:
            Delineator(_TYPICAL_FS).push(recording(_TYPICAL_FS, 4))
    except ValueError as problem:
        raise UserError(str(problem)) from None


def ready_graphs(each: list[Settings], fs: float | None = None, n_leads: int | None = None) -> list[Graph]:
    """Each one's graph, warmed up."""
    graphs, kernels = [Graph.load(settings.graph) for settings in each], set[Any]()
    for graph, settings in zip(graphs, each, strict=True):
        if not graph.peak_states:
            raise UserError(f"the graph {settings.graph} has no peak state, so it can find no beat")
        kernels.update(*(kernels_of(graph, n) for n in _lead_counts(graph, settings, n_leads)))
    with _compiling(kernels):
        for graph, settings in zip(graphs, each, strict=True):
            warm_up(graph, settings, fs, n_leads)
    return graphs


def ready_graph(settings: Settings, fs: float | None = None, n_leads: int | None = None) -> Graph:
    return ready_graphs([settings], fs, n_leads)[0]
