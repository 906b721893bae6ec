"""One stream's state for a graph with learned costs."""

import math

import numpy as np

from beatgraph.kernels.commit import NEVER, NODE, ROW
from beatgraph.kernels.jit import Array
from beatgraph.kernels.learned import detect
from beatgraph.kernels.learned.candidates import APART, BEND_TICKS
from beatgraph.kernels.learned.detect import SURE
from beatgraph.kernels.learned.state import (
    BLOCK,
    CAREFUL_WIDTHS,
    MAX_LOOK,
    MIN_LOOK,
    N_NODES,
    QUICK_WIDTHS,
    REACH,
    RING,
    STREAM,
    TICK_HZ,
    TRACE,
)
from beatgraph.stream.engines import weights
from beatgraph.stream.filters import set_up_smoother
from beatgraph.stream.graph import Graph

__all__ = ["NETWORK_WIDTHS", "REACH", "SURE", "TICK_HZ", "LearnedEngine", "trace_candidates"]

NETWORK_WIDTHS = {"quick": QUICK_WIDTHS, "careful": CAREFUL_WIDTHS}
_LOWPASS_HZ = 36.0
_SHORTEST_DELAY_S = 0.04
_LIVE_ROWS = 128
_ROWS_PER_S = 10  # two for each beat, at 300 bpm
_BULK_SAMPLES = 2048
_NO_TRACE = np.zeros(0, TRACE)
# Up to this many spare ticks, the networks get four in five: the rest let a peak lie before its candidate.
# Of any more, they get two in three, and the rest let rival candidates be weighed before the deadline.
_USUAL_TICKS = 30


def look_ahead(spare_ticks: float) -> int:
    usual = min(spare_ticks, _USUAL_TICKS)
    return int(min(max(0.8 * usual + 0.5 + (spare_ticks - usual) * 2 / 3, MIN_LOOK), MAX_LOOK))


class LearnedEngine:
    def __init__(self, graph: Graph, fs: float, delay: int, model: Array | None = None) -> None:
        assert graph.costs
        self._model = weights.load(graph.costs) if model is None else model
        self.stream, self._fs = np.zeros(1, STREAM), fs
        state = self.stream[0]
        lag = set_up_smoother(state["smoother"], fs, _LOWPASS_HZ)
        if delay + 1 < _SHORTEST_DELAY_S * fs:
            raise ValueError(
                f"max_delay must be {_SHORTEST_DELAY_S} s or more: a peak shows only once the signal falls"
            )
        per_tick = fs / TICK_HZ
        track, paths = state["track"], state["paths"]
        track["samples_per_tick"], track["lag"] = per_tick, lag
        track["look"] = look = look_ahead((delay - lag - 0.5) / per_tick)
        track["patience"], track["leader"] = min(APART, look - BEND_TICKS), -RING
        state["trail"]["delay"], state["trail"]["n_nodes"] = delay, 1
        paths["heads"][1:], paths["free_at"][0] = -1, -math.inf
        paths["next_check"] = paths["next_due"] = NEVER
        paths["refractory"] = sum(vertex.min_s for vertex in graph.vertices) * fs
        paths["r_half_width"] = (graph.vertices[1].min_s * fs - 2) // 2
        paths["bias"] = sum(edge.penalty for edge in graph.edges)
        self.raw = np.zeros(2 ** math.ceil(math.log2((look + REACH + 8) * per_tick + lag + BLOCK)))
        self.nodes = np.zeros(N_NODES, NODE)
        self._rows = np.zeros(_LIVE_ROWS, ROW)
        self.trace = _NO_TRACE
        self.saw_missing = False

    def arrays(self, like: dict[str, Array] | None = None) -> dict[str, Array]:
        return {"stream": self.stream, "raw": self.raw, "nodes": self.nodes}

    def _room_for(self, n_samples: int) -> int:
        return _LIVE_ROWS + int(_ROWS_PER_S * n_samples / self._fs)

    def advance(self, samples: Array, final: bool = False) -> Array | None:
        rows = self._rows if len(samples) < _BULK_SAMPLES else np.empty(self._room_for(len(samples)), ROW)
        n = detect.advance(self.stream, self._model, self.raw, self.nodes, rows, self.trace, samples, final)
        self.saw_missing = False
        if n >= 0:
            return rows[:n] if n else None
        parts = []
        while True:
            parts.append(rows[: max(n, ~n)].copy())
            self.saw_missing |= bool(self.stream["saw_missing"][0])
            samples = samples[self.stream["n_taken"][0] :]
            if not len(samples):
                return np.concatenate(parts)
            n = detect.advance(self.stream, self._model, self.raw, self.nodes, rows, self.trace, samples, final)


def trace_candidates(signal: Array, fs: float, max_delay: float, model: Array) -> Array:
    """Every candidate that the default graph judges with these weights, as TRACE rows: for training and analysis."""
    engine = LearnedEngine(Graph.load("default"), fs, int(min(max_delay, 60) * fs), model)
    engine.trace = np.empty(int(len(signal) / fs * TICK_HZ / 2) + 1, TRACE)
    engine.advance(signal, True)
    return engine.trace[: engine.stream["n_traced"][0]]
