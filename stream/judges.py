"""Who says, at each beat, how far the stream can be trusted: a network, or for other graphs a rule."""

import math
from typing import Any, NamedTuple

import numpy as np

from beatgraph.kernels.jit import Array
from beatgraph.kernels.learned.state import TICK_HZ
from beatgraph.kernels.trust.state import TRUST, TRUST_MODEL
from beatgraph.kernels.trust.verdicts import judge
from beatgraph.stream import snapshot
from beatgraph.stream.engines import Engine, weights
from beatgraph.stream.engines.learned import LearnedEngine
from beatgraph.stream.graph import Graph
from beatgraph.stream.labeller import Labeller


class Verdict(NamedTuple):
    """Three chances."""

    true_interval: float  # the last beat and this one are real, and none lay between them
    readable: float  # there has been no such error in the last seconds
    irregular: float  # NaN if it cannot be told


class Sighting(NamedTuple):
    """A beat, in the engine's own numbering of samples."""

    position: float
    last_position: float  # NaN for the first
    confidence: float
    clutter: float
    decided_at: int


class LearnedJudge:
    def __init__(self, graph: Graph, labeller: Labeller) -> None:
        assert graph.costs
        self._model = weights.load(weights.beside(graph.costs, "trust"), TRUST_MODEL)
        self._labeller = labeller
        self.start()

    def start(self, at_s: float = 0.0) -> None:
        """At this time of the engine's."""
        self.state = np.zeros(1, TRUST)
        self.state["began"] = int(at_s * TICK_HZ)

    def verdict(self, engine: Engine, beat: Sighting) -> Verdict:
        assert isinstance(engine, LearnedEngine)
        known = self.state, self._labeller.history, self._labeller.morphologies, engine.stream
        position, last, confidence, clutter, newest = beat
        return Verdict(*judge(*known, self._model, position, last, confidence, clutter, newest))

    def arrays(self) -> dict[str, Array]:
        return {"trust": self.state}

    def restore(self, arrays: dict[str, Any]) -> None:
        if "trust" in arrays:
            snapshot.copy_fields(self.state, arrays["trust"])


class PlainJudge:
    """For a graph without learned costs, which has no review. Unusual heights and a busy baseline raise its doubt."""

    _WEIGHT, _DOUBT_OF_NOISE = 0.25, 0.2
    # Of a beat's size, in roots. At a fast rate the signal around a beat is mostly other beats.
    _USUAL_CLUTTER, _USUAL_CLUTTER_WHEN_FAST = 0.44, 0.64
    _FAST_S, _PAUSE_S = 0.42, 3.0  # it cannot tell a longer pause from a loss of contact

    def __init__(self, fs: float) -> None:
        self._fs, self._doubt = fs, np.zeros(1)

    def start(self, _at_s: float = 0.0) -> None:
        self._doubt[0] = 0

    def verdict(self, _engine: Engine, beat: Sighting) -> Verdict:
        rr_s = (beat.position - beat.last_position) / self._fs
        if not rr_s < self._PAUSE_S:
            self._doubt[0] = (1 - beat.confidence) / 2
        else:
            excess = beat.clutter - (self._USUAL_CLUTTER_WHEN_FAST if rr_s < self._FAST_S else self._USUAL_CLUTTER)
            self._doubt += self._WEIGHT * (min(1 - beat.confidence + 2 * max(excess, 0.0), 0.5) - self._doubt)
        readable = 1 / (1 + (float(self._doubt[0]) / self._DOUBT_OF_NOISE) ** 3)
        return Verdict(max(readable, 0.5) * (rr_s < self._PAUSE_S), readable, math.nan)

    def arrays(self) -> dict[str, Array]:
        return {"doubt": self._doubt}

    def restore(self, arrays: dict[str, Any]) -> None:
        snapshot.copy_fields(self._doubt, arrays["doubt"])
