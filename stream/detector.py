"""Samples in, beats out."""

import os
from collections import deque
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beatgraph.kernels.jit import Array
from beatgraph.kernels.smooth import LARGEST_SAMPLE
from beatgraph.stream import graph_file, snapshot
from beatgraph.stream.engines import as_samples, start_engine
from beatgraph.stream.events import Beat, SignalState, StateChange
from beatgraph.stream.graph import Graph
from beatgraph.stream.quality import Quality

GraphLike: TypeAlias = Graph | str | os.PathLike[str]
DEFAULT_DELAY_S = 0.25
_FAST_RR_S = 0.42
_MOST_GAPS = 256


def as_graph(graph: GraphLike) -> Graph:
    return graph if isinstance(graph, Graph) else Graph.load(graph)


class Detector:
    """Finds the beats of one ECG lead as its samples arrive.

    `fs` is the sampling rate in Hz. No beat is reported more than `max_delay` seconds after its peak;
    `math.inf` waits for certainty. The beats do not depend on how the samples are cut into chunks.
    """

    def __init__(self, fs: float, graph: GraphLike = "default", max_delay: float = DEFAULT_DELAY_S) -> None:
        self._graph = as_graph(graph)
        self._engine = start_engine(self._graph, fs, max_delay)
        self._fs, self._max_delay = float(fs), max_delay
        self._paths = self._graph.states
        self._quality = Quality(self._fs)
        self._n_samples = 0
        self._origin = 0  # the engine's first sample
        self._last_position: float | None = None
        self._gaps: deque[tuple[int, int]] = deque()  # since the last beat: first and last missing sample

    def push(self, samples: ArrayLike) -> list[Beat]:
        """Take the next samples, in any unit, and return the beats they decide. NaN marks a missing sample."""
        array = as_samples(samples)
        rows = self._engine.advance(array)
        if self._engine.saw_missing:
            self._note_gaps(array)
        self._n_samples += len(array)
        beats = [] if rows is None else self._beats(rows)
        if self._n_samples > self._quality.absent_at:
            self._quality.pass_time(self._n_samples - 1)
        while len(self._gaps) > _MOST_GAPS:  # no beat for a long time: what matters is that there was a gap
            self._gaps[0] = self._gaps.popleft()[0], self._gaps[0][1]
        return beats

    def flush(self) -> list[Beat]:
        """End the stream and return its last beats. A later push starts afresh, and goes on counting samples."""
        rows = self._engine.advance(np.zeros(0), True)
        beats = [] if rows is None else self._beats(rows)
        self._engine = start_engine(self._graph, self._fs, self._max_delay)
        self._origin, self._last_position = self._n_samples, None
        return beats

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
            "graph": graph_file.dumps(self._graph),
            "n_samples": self._n_samples,
            "origin": self._origin,
            "last_position": self._last_position,
            "gaps": list(self._gaps),
            "quality": self._quality.save(),
        }
        return snapshot.dumps(values, self._engine.arrays())

    @classmethod
    def restore(cls, saved: bytes) -> "Detector":
        """A detector that goes on as the saved one would have. Raises ValueError if `saved` is damaged."""
        values, arrays = snapshot.loads(saved)
        try:
            detector = cls(values["fs"], graph_file.loads(values["graph"], "the snapshot's graph"), values["max_delay"])
            for name, array in detector._engine.arrays(like=arrays).items():
                snapshot.copy_fields(array, arrays[name])
            detector._n_samples, detector._origin = values["n_samples"], values["origin"]
            detector._last_position = values["last_position"]
            detector._gaps.extend((first, last) for first, last in values["gaps"])
            detector._quality.restore(values["quality"])
        except KeyError as missing:
            raise ValueError(f"this snapshot lacks {missing}") from None
        return detector

    def __reduce__(self) -> tuple[object, ...]:
        """Copying a detector, or sending it to another process, goes through `save`."""
        return Detector.restore, (self.save(),)

    def _note_gaps(self, samples: Array) -> None:
        missing = ~(np.abs(samples) <= LARGEST_SAMPLE)
        edges = (np.flatnonzero(np.diff(missing, prepend=False, append=False)) + self._n_samples).tolist()
        for first, stop in zip(edges[::2], edges[1::2], strict=True):
            if self._gaps and self._gaps[-1][1] == first - 1:
                first = self._gaps.pop()[0]
            self._gaps.append((first, stop - 1))

    def _beats(self, rows: Array) -> list[Beat]:
        beats, gaps = [], self._gaps
        for _, _, peak, confidence, clutter, state, sign, decided_at, _ in rows.tolist():
            if not sign:
                continue
            sample, position = int(peak + 0.5) + self._origin, peak + self._origin
            rr = None if self._last_position is None else (position - self._last_position) / self._fs
            if gaps and gaps[0][0] <= sample:
                rr = None
            while gaps and gaps[0][1] <= sample:
                gaps.popleft()
            self._last_position, decided_at = position, decided_at + self._origin
            beats.append(Beat(sample, decided_at, rr, confidence, position, self._paths[state]))
            self._quality.take_beat(decided_at, confidence, clutter, rr is not None and rr < _FAST_RR_S)
        return beats


def find_beats(
    signal: ArrayLike, fs: float, graph: GraphLike = "default", max_delay: float = DEFAULT_DELAY_S
) -> NDArray[np.int64]:
    """The samples of the beats that a `Detector` finds in a whole recording."""
    rows = start_engine(as_graph(graph), fs, max_delay).advance(as_samples(signal), True)
    if rows is None:
        return np.zeros(0, np.int64)
    peaks: NDArray[np.int64] = (rows["peak"][rows["sign"] != 0] + 0.5).astype(np.int64)
    return peaks
