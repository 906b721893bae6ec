"""What training sees of the learned engine: each look at a candidate, and what a review reads."""

import functools
import math

import numpy as np

from beatgraph.kernels.jit import Array
from beatgraph.kernels.learned.state import TICK_HZ, TRACE
from beatgraph.kernels.learned.windows import review_at
from beatgraph.kernels.review import layout
from beatgraph.stream.engines.leads import LeadsEngine
from beatgraph.stream.engines.learned import LearnedEngine
from beatgraph.stream.graph import Graph

_default = functools.cache(lambda: Graph.load("default"))


def review_maps(signal: Array, fs: float, ticks: Array, weights: Array | None = None) -> tuple[dict[str, Array], Array]:
    """What a review at each tick sees, and with `weights` what it makes of it; and the sample of each tick it sees."""
    engine, values = LearnedEngine(_default(), fs, int(fs)), np.empty((len(ticks), layout.N_VALUES), np.float32)
    review_at(engine.stream, engine.raw, signal, ticks, np.zeros(0, np.float32) if weights is None else weights, values)
    maps = {
        name: values[:, start : start + math.prod(layout.MAPS[name])].reshape(-1, *layout.MAPS[name])
        for name, start in layout.STARTS.items()
    }
    seen = ticks[:, None] + np.arange(1 - layout.WINDOW, 1)
    return maps, seen * fs / TICK_HZ - engine.stream["track"]["lag"][0]


class Tracer:
    """Runs the default graph with these weights; for several leads, with those that pool them too."""

    def __init__(self, model: Array, pooling: Array | None = None) -> None:
        self._model, self._pooling, self._rows = model, pooling, np.empty(0, TRACE)

    def trace(self, signal: Array, fs: float, max_delay: float, misled: tuple[int, Array] | None = None) -> Array:
        """Each look as a TRACE row, valid until the next call. Of several leads, only the joint looks.

        To spoil its memory it may be `misled`: for so many samples, it runs with that other model.
        """
        most = int(2 * len(signal) / fs * TICK_HZ) + 2
        if len(self._rows) < most:
            self._rows = np.empty(2 * most, TRACE)
        settings = _default(), fs, int(min(max_delay, 60) * fs)
        if signal.ndim == 1:
            engine = LearnedEngine(*settings, self._model)
        else:
            engine = LeadsEngine(*settings, signal.shape[1], self._model, self._pooling)
        engine.trace = self._rows
        n_misled, engine.model = misled or (0, self._model)
        engine.advance(signal[:n_misled])
        engine.model = self._model
        engine.advance(signal[n_misled:], True)
        return self._rows[: engine.stream["n_traced"][-1]]
