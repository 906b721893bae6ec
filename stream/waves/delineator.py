"""Samples in, waves out."""

import functools
import math
from collections import deque
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from beatgraph.kernels.waves.points import NO_NEIGHBOUR_S, delineate
from beatgraph.stream.arrays import Array
from beatgraph.stream.detector import DEFAULT_DELAY_S, GraphLike, as_graph
from beatgraph.stream.engines import as_samples, read_beats, start_engine
from beatgraph.stream.events import Wave
from beatgraph.stream.waves import network

__all__ = ["NO_NEIGHBOUR_S", "WAVE_DELAY_S", "Delineator"]
#: No wave is reported later than this after its onset.
WAVE_DELAY_S = 1.2
_KINDS: tuple[Literal["P", "QRS", "T"], ...] = ("P", "QRS", "T")


class Delineator:
    """Finds the P, QRS and T waves of one ECG lead as its samples arrive: in order, and never overlapping.

    A beat's waves come out together, once its T wave has passed. It finds beats for itself, so a `Detector` beside
    it is never held back.
    """

    def __init__(self, fs: float, graph: GraphLike = "default") -> None:
        self._graph = as_graph(graph)
        self._engine = start_engine(self._graph, fs, DEFAULT_DELAY_S)
        self._fs = float(fs)
        self._layers = network.load(network.SHIPPED)
        self._offsets, self._taps = network.resampler(self._fs)
        self._reach = int(self._offsets[-1, -1])  # samples after a beat that its window covers
        self._span = np.zeros(self._reach + 1 - self._offsets[0, 0])
        self._work = network.new_work()
        self._recent = np.zeros(0)
        self._n_samples = 0
        self._origin = 0  # the engine's first sample
        self._waiting: deque[tuple[int, int]] = deque()  # each beat's sample, and when it was decided
        self._previous = -math.inf
        self._free_from = 0

    @functools.cached_property
    def _weights(self) -> Array:
        return network.pack(self._layers)

    def push(self, samples: ArrayLike) -> list[Wave]:
        array = as_samples(samples)
        self._note_beats(self._engine.advance(array))
        self._recent = np.concatenate([self._recent, array])
        self._n_samples += len(array)
        waves = self._delineate_before(self._n_samples - self._reach)
        self._recent = self._recent[-len(self._span) :].copy()
        return waves

    def flush(self) -> list[Wave]:
        """End the stream and return its last waves."""
        self._note_beats(self._engine.advance(np.zeros(0), True))
        waves = self._delineate_before(math.inf)
        self._engine = start_engine(self._graph, self._fs, DEFAULT_DELAY_S)
        self._recent = np.zeros(0)
        self._previous = -math.inf
        self._origin = self._free_from = self._n_samples
        return waves

    def _note_beats(self, rows: Array | None) -> None:
        for peak, _, _, _, sign, decided_at, _, _ in () if rows is None else read_beats(rows):
            if sign:
                self._waiting.append((int(peak + 0.5) + self._origin, decided_at + self._origin))

    def _delineate_before(self, stop: float) -> list[Wave]:
        waiting, beats = self._waiting, []
        while waiting and waiting[0][0] < stop:
            beat = waiting.popleft()[0]
            now = min(beat + self._reach, self._n_samples - 1)
            following = waiting[0][0] if waiting and waiting[0][1] <= now else math.inf
            beats.append((beat, self._previous, following, now))
            self._previous = beat
        if not beats:
            return []
        first, rows = self._n_samples - len(self._recent), np.empty((3 * len(beats), 5), np.int64)
        resampling = self._offsets, self._taps, self._span, self._fs
        stretch = self._recent, np.array(beats, float) - first, self._free_from - first
        rows = rows[: delineate(self._work, self._weights, *resampling, *stretch, rows)]
        rows[:, 1:] += first
        waves = [Wave(_KINDS[kind], *points) for kind, *points in rows.tolist()]
        if waves:
            self._free_from = waves[-1].offset + 1
        return waves
