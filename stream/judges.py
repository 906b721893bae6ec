"""Who says, at each beat, how far the stream can be trusted: a network, or for other graphs a rule."""

import math
from typing import Any, TypeAlias

import numpy as np

from beatgraph.kernels.jit import Array
from beatgraph.kernels.learned.state import TICK_HZ
from beatgraph.kernels.trust.state import TRUST, TRUST_MODEL
from beatgraph.kernels.trust.verdicts import judge
from beatgraph.stream import baseline, snapshot
from beatgraph.stream.engines import Engine, weights
from beatgraph.stream.engines.learned import LearnedEngine
from beatgraph.stream.graph import Graph
from beatgraph.stream.labeller import Labeller

#: Three chances: that the last beat and this one are real, and none lay between them; that there has been no such error
#: in the last seconds; and that the rhythm is irregular, or NaN if that cannot be told. These two are plain tuples,
#: since a named one costs as much as a layer of the network.
Verdict: TypeAlias = tuple[float, float, float]
#: A beat, in the engine's own numbering of samples: its position, the last one's or NaN, its confidence, the clutter
#: around it, and the sample that decided it.
Sighting: TypeAlias = tuple[float, float, float, float, int]


class LearnedJudge:
    def __init__(self, graph: Graph, labeller: Labeller, fs: float) -> None:
        assert graph.costs
        self._model = weights.load(weights.beside(graph.costs, "trust"), TRUST_MODEL)
        self._labeller, self._long = labeller, baseline.LONG_S * fs
        self.start()

    def start(self, at_s: float = 0.0) -> None:
        """At this time of the engine's."""
        self.state = np.zeros(1, TRUST)
        self.state["began"] = int(at_s * TICK_HZ)

    def verdict(self, engine: Engine, beat: Sighting) -> Verdict:
        assert isinstance(engine, LearnedEngine)
        labeller = self._labeller
        verdict: Verdict = judge(self.state, labeller.history, labeller.morphologies, engine.stream, self._model, *beat)
        if beat[0] - beat[1] > self._long:
            tracks, quiet = engine.stream["track"][: len(labeller.morphologies)], float(self.state["quiet"][0])
            if not any(baseline.has_a_baseline(track, quiet, beat[1], beat[0], beat[4]) for track in tracks):
                return 0.0, *verdict[1:]
        return verdict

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
        position, last_position, confidence, clutter, _ = beat
        rr_s = (position - last_position) / self._fs
        if not rr_s < self._PAUSE_S:
            self._doubt[0] = (1 - confidence) / 2
        else:
            excess = clutter - (self._USUAL_CLUTTER_WHEN_FAST if rr_s < self._FAST_S else self._USUAL_CLUTTER)
            self._doubt += self._WEIGHT * (min(1 - confidence + 2 * max(excess, 0.0), 0.5) - self._doubt)
        readable = 1 / (1 + (float(self._doubt[0]) / self._DOUBT_OF_NOISE) ** 3)
        return max(readable, 0.5) * (rr_s < self._PAUSE_S), readable, math.nan

    def arrays(self) -> dict[str, Array]:
        return {"doubt": self._doubt}

    def restore(self, arrays: dict[str, Any]) -> None:
        snapshot.copy_fields(self._doubt, arrays["doubt"])
