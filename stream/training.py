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
        return Verdict(1.0, 1.0, 0.0)


def trace_labels(signal: Array, fs: float, graph: Graph, model: Array) -> Traced:
    """With this model of kinds."""
    detector, features = Detector(fs, graph), list[Array]()
    detector._labeller.model, detector._labeller.features = model, features
    detector._judge = _TrustingJudge(graph, detector._labeller)
    beats = detector.push(signal) + detector.flush()
    return Traced(beats, detector.labels(), np.reshape(features, (-1, N_KIND_FEATURES)))


def trace_trust(signal: Array, fs: float, graph: Graph, max_delay: float = 0.25) -> Traced:
    """What the judge reads does not depend on its own weights."""
    detector, evidence = Detector(fs, graph, max_delay), list[Array]()

    class Noting(LearnedJudge):
        def verdict(self, engine: Engine, beat: Sighting) -> Verdict:
            verdict = super().verdict(engine, beat)
            evidence.append(self.state["evidence"][0].copy())
            return verdict

    detector._judge = Noting(graph, detector._labeller)
    beats = detector.push(signal) + detector.flush()
    return Traced(beats, detector.labels(), np.reshape(evidence, (-1, N_EVIDENCE)))
