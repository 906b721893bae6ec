"""One stream's state for a graph with fixed constants: conditioning, a solver, and finding each peak."""

import math

import numpy as np

from beatgraph.kernels.commit import NEVER, ROW, WINDOW_STEPS
from beatgraph.kernels.condition import CONDITIONER, condition
from beatgraph.kernels.jit import Array
from beatgraph.kernels.peaks import PEAK_FINDER, find_peaks, keep_samples
from beatgraph.stream.engines.solvers import Solver, joined
from beatgraph.stream.filters import set_up_smoother
from beatgraph.stream.graph import Graph

_BLOCK = 4096  # samples solved at a time, so that the history need not hold a whole recording
_SCALE_PERIOD_S = 1.2
_SEARCH_MARGIN_S = 0.012  # conditioning moves a peak a little, so the search for it is wider than its segment
_WIDEST_WITHIN_S = 0.035
_BEFORE_PEAK_S = 0.1  # where a beat's height is measured from


class FixedEngine:
    def __init__(self, graph: Graph, fs: float, delay: int) -> None:
        self.conditioner = np.zeros(1 if graph.conditioning else 0, CONDITIONER)
        per_step, offset, margin = 1, 0, 0
        if graph.conditioning:
            state = self.conditioner[0]
            lag = set_up_smoother(state["smoother"], fs, graph.conditioning.lowpass_hz)
            per_step = max(1, round(fs / graph.conditioning.rate_hz))
            state["samples_per_step"] = state["until_step"] = per_step
            state["pole"] = math.exp(-2 * math.pi * graph.conditioning.highpass_hz * per_step / fs)
            state["period_steps"] = round(_SCALE_PERIOD_S * fs / per_step)
            if graph.conditioning.fixed_scale:  # as if in a second period that never ends
                state["scale"], state["period_steps"], state["n_steps"] = (
                    graph.conditioning.fixed_scale,
                    NEVER // 2,
                    NEVER // 2,
                )
            offset, margin = round((per_step - 1) / 2 - lag), round(_SEARCH_MARGIN_S * fs)
        delay_steps = min((delay + 1 + offset - margin) // per_step - 1, WINDOW_STEPS)
        if delay_steps < 0:
            raise ValueError(f"max_delay is too short for {graph.name}: its conditioning alone takes longer")
        self.solver = Solver(graph, fs / per_step, delay_steps)
        self.finder = np.zeros(1, PEAK_FINDER)
        finder, before = self.finder[0], math.ceil(_BEFORE_PEAK_S * fs)
        finder["samples_per_step"], finder["offset"], finder["margin"] = per_step, offset, margin
        finder["centre"], finder["before"] = graph.peak_position == "centre", before
        finder["widest"] = math.ceil(_WIDEST_WITHIN_S * fs) * (graph.peak_position == "widest")
        finder["min_rr"], finder["last_peak"] = max(1, round(graph.min_rr_s * fs)), -(2**50)
        kept = (delay_steps + 2) * per_step + margin - offset + before + _BLOCK
        self.history = np.zeros(2 ** math.ceil(math.log2(kept)))
        self.saw_missing = False

    def arrays(self, sized_as: dict[str, Array] | None = None) -> dict[str, Array]:
        own = {"conditioner": self.conditioner, "finder": self.finder, "history": self.history}
        return own | self.solver.carried(sized_as)

    def advance(self, samples: Array, final: bool = False) -> Array | None:
        parts, self.saw_missing = [np.zeros(0, ROW)], False
        for first in range(0, len(samples), _BLOCK):
            values = block = samples[first : first + _BLOCK]
            self.saw_missing |= keep_samples(self.finder, self.history, block)
            if len(self.conditioner):
                values = np.empty(len(block))
                values = values[: condition(self.conditioner, block, values)]
            parts.append(self._solve(values, False))
        if final:
            parts.append(self._solve(samples[:0], True))
        rows = parts[1] if len(parts) == 2 else joined(parts)
        return rows if len(rows) else None

    def _solve(self, values: Array, final: bool) -> Array:
        rows = self.solver.advance(values, final)
        if len(rows):
            find_peaks(self.finder, self.history, rows, final)
        return rows
