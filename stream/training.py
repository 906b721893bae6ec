"""What training sees of a detector: what its networks for kinds and for trust read at each beat."""

from typing import NamedTuple

import numpy as np

from beatgraph.kernels.jit import Array
from beatgraph.kernels.kinds.state import N_KIND_FEATURES
from beatgraph.kernels.trust.state import N_EVIDENCE
from beatgraph.stream.detector import Detector
from beatgraph.stream.engines import Engine
from beatgraph.stream.events import Beat, Label
from beatgraph.stream.graph import Graph
from beatgraph.stream.judges import LearnedJudge, Sighting, Verdict


class Traced(NamedTuple):
    beats: list[Beat]
    labels: list[Label]
    features: Array


class _TrustingJudge(LearnedJudge):
    """Withholds nothing."""

    def verdict(self, engine: Engine, beat: Sighting) -> Verdict:
        return 1.0, 1.0, 0.0


class _NotingJudge(LearnedJudge):
    noted: list[Array]

    def verdict(self, engine: Engine, beat: Sighting) -> Verdict:
        verdict = super().verdict(engine, beat)
        self.noted.append(self.state["evidence"][0].copy())
        return verdict


class _TracingDetector(Detector):
    def trace_labels(self, signal: Array, model: Array) -> Traced:
        noted = list[Array]()
        self._labeller.model, self._labeller.features = model, noted
        self._judge = _TrustingJudge(self._graph, self._labeller, self._fs)
        return Traced(self.push(signal) + self.flush(), self.labels(), np.reshape(noted, (-1, N_KIND_FEATURES)))

    def trace_trust(self, signal: Array) -> Traced:
        self._judge = judge = _NotingJudge(self._graph, self._labeller, self._fs)
        judge.noted = []
        return Traced(self.push(signal) + self.flush(), self.labels(), np.reshape(judge.noted, (-1, N_EVIDENCE)))


def trace_labels(signal: Array, fs: float, graph: Graph, model: Array) -> Traced:
    """With this model of kinds."""
    return _TracingDetector(fs, graph).trace_labels(signal, model)


def trace_trust(signal: Array, fs: float, graph: Graph, max_delay: float = 0.25) -> Traced:
    """What the judge reads does not depend on its own weights."""
    return _TracingDetector(fs, graph, max_delay).trace_trust(signal)
