"""Greedy search for a gfpop graph: take the edit that removes the most label errors, until none removes any.

Most of the time would go on confirming that bad edits are bad. So a candidate is tried first on the excerpts where
the graph so far errs most, and is given up as soon as it has more errors than the best. It is also given up if it has
mended nothing where half of many errors are: what such an edit gains seldom holds on other signal.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor

import numpy as np

from beatgraph.learn.graphs.edits import candidates
from beatgraph.learn.graphs.excerpts import Excerpt
from beatgraph.stream import Graph
from beatgraph.stream.arrays import Array
from beatgraph.stream.graph_parts import Conditioning, Edge

#: Takes out the baseline and most of a T wave, and leaves a QRS complex its shape.
CONDITIONING = Conditioning(highpass_hz=8.0, lowpass_hz=28.0, rate_hz=120.0)
_MIN_RR_S = 0.2
_MANY_ERRORS = 16


def two_state_graphs() -> list[Graph]:
    """The paper picks its starting gap and penalty by hand for each record; we let the labels pick among these."""
    return [
        Graph(
            "gfpop",
            ("R",),
            (Edge("A", "R", way, gap, penalty), Edge("R", "A", back, gap, penalty)),
            conditioning=CONDITIONING,
            min_rr_s=_MIN_RR_S,
        )
        for gap, penalty in ((0.4, 0.2), (0.2, 0.1), (0.6, 0.4), (0.2, 0.3), (0.2, 0.04))
        for way, back in (("up", "down"), ("down", "up"))
    ]


def _best_of(
    graphs: list[Graph],
    excerpts: list[Excerpt],
    max_delay: float,
    so_far: Array,
    pool: Executor,
    on_tried: Callable[[float], None],
) -> tuple[Graph, Array] | None:
    """The first graph with the fewest errors, and its errors on each excerpt; None unless it beats `so_far`."""
    totals = so_far.cumsum()
    best: list[tuple[float, int]] = [(totals[-1], -1)]
    halfway = np.searchsorted(totals, totals[-1] / 2) if _MANY_ERRORS <= totals[-1] < np.inf else -1
    lock, stop = threading.Lock(), threading.Event()

    def errors_of(rank: int) -> Array | None:
        errors = np.zeros(len(excerpts))
        for i, excerpt in enumerate(excerpts):
            score = excerpt.score(graphs[rank], max_delay)
            errors[i] = score.missed + score.false
            if (errors.sum(), rank) > best[0] or (i == halfway and errors.sum() >= totals[i]) or stop.is_set():
                return None
        with lock:
            best[0] = min(best[0], (errors.sum(), rank))
        return errors

    results = []
    try:
        for errors in pool.map(errors_of, range(len(graphs))):
            results.append(errors)
            on_tried(len(results) / len(graphs))
    finally:
        stop.set()
    winner = results[best[0][1]] if best[0][1] >= 0 else None
    return None if winner is None else (graphs[best[0][1]], winner)


def search(
    starts: list[Graph],
    excerpts: list[Excerpt],
    max_delay: float,
    beyond_the_paper: bool,
    pool: Executor,
    on_tried: Callable[[float], None],
) -> Iterator[Graph]:
    """Yields the best start, then each better graph."""
    graphs, so_far = starts, np.full(len(excerpts), np.inf)
    while so_far.any() and (found := _best_of(graphs, excerpts, max_delay, so_far, pool, on_tried)):
        graph, errors = found
        yield graph
        worst_first = np.argsort(-errors, kind="stable")
        graphs, excerpts, so_far = (
            candidates(graph, beyond_the_paper),
            [excerpts[i] for i in worst_first],
            errors[worst_first],
        )
