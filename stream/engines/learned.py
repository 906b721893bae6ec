"""One stream's state for a graph with learned costs."""

import math

import numpy as np

from beatgraph.kernels.commit import NEVER, ROW
from beatgraph.kernels.jit import Array
from beatgraph.kernels.learned import detect
from beatgraph.kernels.learned.candidates import BEND_TICKS
from beatgraph.kernels.learned.state import (
    BLOCK,
    FINE_BEFORE,
    FULL_LOOK,
    GLANCE,
    MIN_LOOK,
    N_PATHS,
    PATH,
    RING,
    STREAM,
    TICK_HZ,
    TRACE,
)
from beatgraph.stream.engines import weights
from beatgraph.stream.filters import set_up_smoother
from beatgraph.stream.graph import Graph

_LOWPASS_HZ = 36.0
_SHORTEST_DELAY_S = 0.035
_LIVE_ROWS = detect.MOST_ROWS + 32
_ROWS_PER_S = 14  # two for each beat, at 400 bpm
_BULK_SAMPLES = 2048
_NO_TRACE = np.zeros(0, TRACE)


def look_ahead(spare_ticks: float) -> int:
    """The networks get four spare ticks in five: the rest let a peak lie before its candidate."""
    return int(min(max(0.8 * spare_ticks + 0.5, MIN_LOOK), FULL_LOOK))


class LearnedEngine:
    _SCRATCH_ROWS = 0

    def __init__(self, graph: Graph, fs: float, delay: int, model: Array | None = None, n_streams: int = 1) -> None:
        assert graph.costs
        self.model = weights.load(graph.costs) if model is None else model
        self.stream, self._fs = np.zeros(n_streams, STREAM), fs
        state = self.stream[0]
        lag = set_up_smoother(state["smoother"], fs, _LOWPASS_HZ)
        if delay + 1 < _SHORTEST_DELAY_S * fs:
            raise ValueError(
                f"max_delay must be {_SHORTEST_DELAY_S} s or more: a peak shows only once the signal falls"
            )
        per_tick = fs / TICK_HZ
        track, rules = state["track"], state["rules"]
        track["samples_per_tick"], track["lag"] = per_tick, lag
        track["look"] = look = look_ahead((delay - lag - 0.5) / per_tick)
        track["patience"], track["leader"] = min(GLANCE, look) - BEND_TICKS, -RING
        rules["delay"], rules["free_at"], rules["due"] = delay, -math.inf, NEVER
        rules["refractory"] = sum(vertex.min_s for vertex in graph.vertices) * fs
        rules["r_half_width"] = (graph.vertices[1].min_s * fs - 2) // 2
        rules["bias"] = sum(edge.penalty for edge in graph.edges)
        if n_streams > 1:  # NumPy would go through every field to copy nothing
            self.stream[1:] = state
        self.raw = np.zeros(2 ** math.ceil(math.log2((look + FINE_BEFORE + 4) * per_tick + lag + BLOCK)))
        self.paths = np.zeros(2 * N_PATHS + 1, PATH)
        self._rows = np.zeros(self._SCRATCH_ROWS + _LIVE_ROWS, ROW)
        self.trace = _NO_TRACE
        self.saw_missing = False

    def arrays(self, sized_as: dict[str, Array] | None = None) -> dict[str, Array]:
        return {"stream": self.stream, "raw": self.raw, "paths": self.paths}

    def forbid_beats(self, before: float, last_beat: float) -> None:
        """For samples that were judged once already."""
        rules = self.stream[0]["rules"]
        rules["free_at"] = max(before, last_beat + rules["refractory"])

    def _call(self, samples: Array, rows: Array, final: bool) -> int:
        return detect.advance(self.stream, self.model, self.raw, self.paths, rows, self.trace, samples, final)

    def advance(self, samples: Array, final: bool = False) -> Array | None:
        rows, first = self._rows, self._SCRATCH_ROWS
        if len(samples) >= _BULK_SAMPLES:
            rows = np.empty(len(rows) + int(_ROWS_PER_S * len(samples) / self._fs), ROW)
        n = self._call(samples, rows, final)
        self.saw_missing = False
        if n >= 0:
            return rows[first : first + n] if n else None
        parts = []
        while True:
            parts.append(rows[first : first + max(n, ~n)].copy())
            self.saw_missing |= bool(self.stream["saw_missing"][-1])
            samples = samples[self.stream["n_taken"][-1] :]
            if not len(samples):
                return np.concatenate(parts)
            n = self._call(samples, rows, final)
