"""Greedy search for a gfpop graph: take the edit that removes the most label errors, until none removes any.

Most of the time would go on confirming that bad edits are bad. So all are tried first on the excerpts where the graph
so far errs. The most hopeful go on first, and each is given up as soon as it has more errors than the best. Of many
errors, an edit must mend some where the worst half are: what it gains elsewhere seldom holds on other signal.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from beatgraph.learn.graphs.edits import candidates
from beatgraph.learn.graphs.excerpts import Excerpt
from beatgraph.stream import Graph
from beatgraph.stream.arrays import Array
from beatgraph.stream.graph_parts import Conditioning, Edge

#: Takes out the baseline and most of a T wave, and leaves a QRS complex its shape.
CONDITIONING = Conditioning(highpass_hz=8.0, lowpass_hz=28.0, rate_hz=120.0)
#: The first leaves about the slope, and the second keeps the slow swings of a wide complex.
FILTERS = Conditioning(25.0, 28.0, 120.0), Conditioning(4.0, 16.0, 120.0)
_MIN_RR_S = 0.2
_MANY_ERRORS, _FIRST_EXCERPTS = 16, 12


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


def starts_with(filters: Conditioning) -> list[Graph]:
    """A complex of two swings or one, of either sign. Ties go to the first, so the middling sizes lead."""
    graphs = []
    for gap, penalty in ((0.45, 0.7), (0.3, 0.35), (0.6, 1.2), (0.15, 0.2)):
        for way, back in (("up", "down"), ("down", "up")):
            into, across = Edge("A", "R", way, gap, penalty), Edge("R", "S", back, round(1.8 * gap, 3), 0.0)
            two = into, across, Edge("S", "A", way, 0.05, 0.0)
            one = replace(into, penalty=penalty / 2), Edge("R", "A", back, gap, penalty / 2)
            graphs += [Graph("gfpop", ("R",), edges, conditioning=filters, min_rr_s=0.26) for edges in (two, one)]
    return graphs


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
    n_first = min(len(excerpts), _FIRST_EXCERPTS)
    if totals[-1] < np.inf:
        n_first = 1 + int(np.searchsorted(totals, totals[-1] / (2 if totals[-1] >= _MANY_ERRORS else 1)))
    errors, best = np.zeros((len(graphs), len(excerpts))), [(totals[-1], -1)]
    lock, stop = threading.Lock(), threading.Event()

    def stays_within(rank: int, indices: range, bound: Callable[[], tuple[float, int]]) -> bool:
        for i in indices:
            if (errors[rank].sum(), rank) > bound() or stop.is_set():
                return False
            score = excerpts[i].score(graphs[rank], max_delay)
            errors[rank, i] = score.missed + score.false
        return (errors[rank].sum(), rank) < bound()

    def mends(rank: int) -> bool:
        return stays_within(rank, range(n_first), lambda: (totals[n_first - 1], -1))

    def confirm(rank: int) -> None:
        if stays_within(rank, range(n_first, len(excerpts)), lambda: best[0]):
            with lock:
                best[0] = min(best[0], (errors[rank].sum(), rank))

    try:
        hopeful = []
        for rank, is_hopeful in enumerate(pool.map(mends, range(len(graphs)))):
            hopeful += [rank] if is_hopeful else []
            on_tried((rank + 1) / len(graphs) / 2)
        for done, _ in enumerate(pool.map(confirm, sorted(hopeful, key=lambda rank: errors[rank].sum())), 1):
            on_tried((1 + done / len(hopeful)) / 2)
    finally:
        stop.set()
    return (graphs[best[0][1]], errors[best[0][1]]) if best[0][1] >= 0 else None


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
