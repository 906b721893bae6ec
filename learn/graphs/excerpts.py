"""Labelled signal cut into excerpts, on which graphs are tried."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from beatgraph.analysis.labels import Labels
from beatgraph.analysis.scoring import Score, score
from beatgraph.stream import Graph, find_beats
from beatgraph.stream.arrays import Array

EXCERPT_S = 10.0
#: Signal solved before and after the scored part. Conditioning needs the longer start to find its scale.
_RAW_LEAD_S, _CONDITIONED_LEAD_S, _TAIL_S = 0.5, 3.7, 0.4


@dataclass(frozen=True, eq=False)
class Excerpt:
    signal: Array  # the whole record's
    fs: float
    labels: Labels
    start: int
    stop: int

    def score(self, graph: Graph, max_delay: float) -> Score:
        finds_scale = graph.costs or (graph.conditioning and not graph.conditioning.fixed_scale)
        lead_s = _CONDITIONED_LEAD_S if finds_scale else _RAW_LEAD_S
        first, last = max(self.start - round(lead_s * self.fs), 0), self.stop + round(_TAIL_S * self.fs)
        found = first + find_beats(self.signal[first:last], self.fs, graph, max_delay)
        near = self.labels.beats[slice(*np.searchsorted(self.labels.beats, [first, last]))]
        return score(near, found, self.fs, np.array([[self.start, self.stop]]))


def cut(signal: Array, fs: float, labels: Labels, seconds: float = EXCERPT_S) -> list[Excerpt]:
    excerpts = []
    for start, stop in np.clip(labels.scored, 0, len(signal)):
        edges = np.linspace(start, stop, max(1, round((stop - start) / fs / seconds)) + 1).astype(int).tolist()
        excerpts += [Excerpt(signal, fs, labels, a, b) for a, b in zip(edges, edges[1:], strict=False) if a < b]
    return excerpts


def total_score(excerpts: Iterable[Excerpt], graph: Graph, max_delay: float, pool: Executor) -> Score:
    return sum(pool.map(lambda excerpt: excerpt.score(graph, max_delay), excerpts), Score())
