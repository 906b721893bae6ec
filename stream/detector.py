"""Samples in, beats out."""

import math
import os
import sys
from dataclasses import astuple
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beatgraph.kernels.jit import Array
from beatgraph.kernels.kinds.state import N_KIND_FEATURES
from beatgraph.stream import graph_file, snapshot
from beatgraph.stream.engines import as_samples, start_engine
from beatgraph.stream.engines.learned import LearnedEngine
from beatgraph.stream.events import Beat, Label, SignalState, StateChange
from beatgraph.stream.graph import Graph, from_text
from beatgraph.stream.intervals import Intervals
from beatgraph.stream.labeller import Labeller
from beatgraph.stream.quality import Quality
from beatgraph.stream.species import slowdown

GraphLike: TypeAlias = Graph | str | os.PathLike[str]
DEFAULT_DELAY_S = 0.25
_FAST_RR_S = 0.42


def as_graph(graph: GraphLike) -> Graph:
    return graph if isinstance(graph, Graph) else Graph.load(graph)


class Detector:
    """Finds the beats of an ECG, in one lead or several, as its samples arrive.

    `fs` is the sampling rate in Hz. No beat is reported more than `max_delay` seconds after its peak;
    `math.inf` waits for certainty. The beats do not depend on how the samples are cut into chunks.
    A `species` such as "rat" or "mouse" rescales time for hearts that are too quick to be human.
    Without `labels` it does not tell kinds of beat, which saves time.
    """

    def __init__(
        self,
        fs: float,
        graph: GraphLike = "default",
        max_delay: float = DEFAULT_DELAY_S,
        species: str = "human",
        labels: bool = True,
    ) -> None:
        self._graph = as_graph(graph)
        self._engine = start_engine(self._graph, fs, max_delay, species)
        self._labeller = Labeller(self._graph, fs / slowdown(species, fs)) if labels else None
        self._longest_push = self._labeller.longest_push if self._labeller else sys.maxsize
        self._lead_shape: tuple[int, ...] | None = None  # of one sample
        self._fs, self._max_delay, self._species = float(fs), max_delay, species
        self._fast_rr_s = _FAST_RR_S / slowdown(species, fs)
        self._paths = self._graph.states
        self._quality = Quality(self._fs)
        self._n_samples = 0
        self._origin = 0  # the engine's first sample
        self._intervals = Intervals(self._fs)
        self._owed: list[Beat] = []  # decided while an old snapshot was being restored

    def push(self, samples: ArrayLike) -> list[Beat]:
        """Take the next samples, in any unit, and return the beats they decide. NaN marks a missing sample.

        Their shape is (n,), or (n, leads). The first samples fix the number of leads.
        """
        array = as_samples(samples, True)
        if array.shape[1:] != self._lead_shape:
            if not len(array):
                return self._beats(None)
            self._fix_leads(array.shape[1:])
        if len(array) <= self._longest_push:
            return self._push(array)
        starts = range(0, len(array), self._longest_push)
        return [beat for start in starts for beat in self._push(array[start : start + self._longest_push], len(array))]

    @property
    def _n_leads(self) -> int:
        return math.prod(self._lead_shape or ())

    def _fix_leads(self, shape: tuple[int, ...]) -> None:
        n_leads = math.prod(shape)
        if self._lead_shape is not None:
            raise ValueError(f"samples must be of {self._n_leads} lead(s), as the first were, not of {n_leads}")
        if n_leads > 1:
            self._engine = start_engine(self._graph, self._fs, self._max_delay, self._species, n_leads)
        self._lead_shape = shape
        if self._labeller:
            self._labeller.start(n_leads)

    def _push(self, array: Array, part_of: int = 0) -> list[Beat]:
        rows = self._engine.advance(array)
        if self._engine.saw_missing:
            self._intervals.note_missing(array, self._n_samples)
        self._n_samples += len(array)
        beats = [] if rows is None and not self._owed else self._beats(rows)
        if self._labeller and self._n_samples > self._labeller.due_at:
            self._labeller.label(self._engine, self._origin, self._n_samples - 1, part_of)
        if self._n_samples > self._quality.absent_at:
            self._quality.pass_time(self._n_samples - 1)
        if self._engine.saw_missing:
            self._intervals.merge_old_gaps()
        return beats

    def flush(self) -> list[Beat]:
        """End the stream and return its last beats. A later push starts afresh, and goes on counting samples."""
        beats = self._beats(self._engine.advance(np.zeros((0, *(self._lead_shape or ()))), True))
        if self._labeller:
            self._labeller.finish(self._engine, self._origin, self._n_samples - 1)
        self._engine = start_engine(self._graph, self._fs, self._max_delay, self._species, self._n_leads)
        self._origin, self._intervals = self._n_samples, Intervals(self._fs)
        return beats

    def labels(self) -> list[Label]:
        """Those decided since the last call: one for each beat, in order, at most 0.6 s after its peak."""
        if not self._labeller:
            raise ValueError("this detector was made with labels=False")
        return self._labeller.read()

    @property
    def state(self) -> SignalState:
        """`good`, `noisy`, or `absent` when there has been no beat for three seconds, or none yet."""
        return self._quality.state

    def state_changes(self) -> list[StateChange]:
        """The changes of `state` since the last call; the newest 1,024 at most."""
        changes = list(self._quality.changes)
        self._quality.changes.clear()
        return changes

    def save(self) -> bytes:
        """Everything that this detector has learned and not yet decided, for `restore`."""
        values = {
            "fs": self._fs,
            "max_delay": float(self._max_delay),
            "species": self._species,
            "owed": [astuple(beat) for beat in self._owed],
            "graph": graph_file.dumps(self._graph),
            "n_samples": self._n_samples,
            "origin": self._origin,
            **self._intervals.save(),
            "quality": self._quality.save(),
            "n_leads": None if self._lead_shape is None else self._n_leads,
            "labels": self._labeller and self._labeller.save(),
        }
        return snapshot.dumps(values, self._engine.arrays() | (self._labeller.arrays() if self._labeller else {}))

    @classmethod
    def restore(cls, saved: bytes) -> "Detector":
        """A detector that goes on as the saved one would have. Raises ValueError if `saved` is damaged."""
        values, arrays = snapshot.loads(saved)
        try:
            graph = from_text(values["graph"], "the snapshot's graph")
            detector = cls(values["fs"], graph, values["max_delay"], values["species"], values["labels"] is not None)
            if n_leads := values["n_leads"]:
                detector._fix_leads((n_leads,) if n_leads > 1 else ())
            if detector._labeller and values["labels"]:
                detector._labeller.restore(values["labels"], arrays)
            detector._n_samples, detector._origin = values["n_samples"], values["origin"]
            detector._intervals.restore(values)
            detector._quality.restore(values["quality"])
            detector._owed = [Beat(*beat) for beat in values["owed"]]
            if "replay" in arrays:
                detector._replay(arrays["replay"])
            else:
                for name, array in detector._engine.arrays(sized_as=arrays).items():
                    snapshot.copy_fields(array, arrays[name])
        except KeyError as missing:
            raise ValueError(f"this snapshot lacks {missing}") from None
        return detector

    def __reduce__(self) -> tuple[object, ...]:
        """Copying a detector, or sending it to another process, goes through `save`."""
        return Detector.restore, (self.save(),)

    def _replay(self, samples: Array) -> None:
        """Play the newest samples into a fresh engine, to find the beat that was still undecided."""
        if not isinstance(self._engine, LearnedEngine):
            raise ValueError("this snapshot's arrays do not fit its graph")
        self._origin = self._n_samples - len(samples)
        last_beat = (self._intervals.last_position or -math.inf) - self._origin
        self._engine.forbid_beats(len(samples) - 1 - self._max_delay * self._fs, last_beat)
        self._owed = self._beats(self._engine.advance(samples))

    def _beats(self, rows: Array | None) -> list[Beat]:
        beats, self._owed = self._owed, []
        for _, _, peak, confidence, clutter, state, sign, decided_at, _ in () if rows is None else rows.tolist():
            if not sign:
                continue
            sample, position = int(peak + 0.5) + self._origin, peak + self._origin
            rr, decided_at = self._intervals.until(position), decided_at + self._origin
            beats.append(Beat(sample, decided_at, rr, confidence, position, self._paths[state]))
            if self._labeller:
                self._labeller.take(beats[-1], clutter)
            self._quality.take_beat(decided_at, confidence, clutter, rr is not None and rr < self._fast_rr_s)
        return beats


def find_beats(
    signal: ArrayLike,
    fs: float,
    graph: GraphLike = "default",
    max_delay: float = DEFAULT_DELAY_S,
    species: str = "human",
) -> NDArray[np.int64]:
    """The samples of the beats that a `Detector` finds in a whole recording."""
    samples = as_samples(signal, True)
    rows = start_engine(as_graph(graph), fs, max_delay, species, math.prod(samples.shape[1:])).advance(samples, True)
    if rows is None:
        return np.zeros(0, np.int64)
    peaks: NDArray[np.int64] = (rows["peak"][rows["sign"] != 0] + 0.5).astype(np.int64)
    return peaks


def trace_labels(signal: Array, fs: float, graph: Graph, model: Array) -> tuple[list[Beat], list[Label], Array]:
    """For training: one lead's beats, their labels by this model, and what it read for each."""
    detector = Detector(fs, graph)
    labeller = detector._labeller = Labeller(graph, fs, model)
    labeller.features = []
    beats = detector.push(signal) + detector.flush()
    return beats, detector.labels(), np.reshape(labeller.features, (-1, N_KIND_FEATURES))
