"""Samples in, waves out."""

import math
from collections import deque
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from beatgraph.kernels.smooth import LARGEST_SAMPLE
from beatgraph.stream.arrays import Array
from beatgraph.stream.detector import Detector, GraphLike
from beatgraph.stream.engines import as_samples
from beatgraph.stream.events import Wave
from beatgraph.stream.waves import network
from beatgraph.stream.waves.network import N_STEPS, STEP_HZ, STEPS_BEFORE

#: No wave is reported later than this after its onset.
WAVE_DELAY_S = 1.2
#: Stands for the time to a neighbouring beat that is not known.
NO_NEIGHBOUR_S = 3.0
_KINDS: tuple[Literal["P", "QRS", "T"], ...] = ("P", "QRS", "T")
_MOST_DOUBT = 0.3  # a wave is left out from this chance that it is not there: noise passes for a P wave easily
_NEARBY = 6  # steps either side of a point over which its place is averaged


def _best_path(log_p: Array) -> Array:
    """The likeliest steps for the points in order: a shortest path along the chain of wave states."""
    totals = [log_p[0]]
    for point in log_p[1:]:
        totals.append(point + np.maximum.accumulate(totals[-1]))
    steps = [N_STEPS - 1]
    for total in reversed(totals):
        steps.append(int(total[: steps[-1] + 1].argmax()))
    return np.array(steps[:0:-1])


def _points_s(log_p: Array) -> dict[int, Array]:
    """By index in _KINDS, the onset, peak and offset of each wave that is there, in seconds from the beat."""
    present = [k for k in range(3) if k == 1 or log_p[3 * k + 1, -1] < math.log(_MOST_DOUBT)]
    log_p = log_p[:, :-1].reshape(3, 3, -1)[present].reshape(-1, N_STEPS)
    weights = np.exp(log_p - log_p.max(axis=1, keepdims=True)) + 1e-30
    weights *= np.abs(np.arange(N_STEPS) - _best_path(log_p)[:, None]) <= _NEARBY
    steps = np.maximum.accumulate(weights @ np.arange(N_STEPS) / weights.sum(axis=1))
    return dict(zip(present, (steps.reshape(-1, 3) - STEPS_BEFORE) / STEP_HZ, strict=True))


class Delineator:
    """Finds the P, QRS and T waves of one ECG lead as its samples arrive: in order, and never overlapping.

    A beat's waves come out together, once its T wave has passed. It finds beats for itself, so a `Detector` beside
    it is never held back.
    """

    def __init__(self, fs: float, graph: GraphLike = "default") -> None:
        self._detector = Detector(fs, graph)
        self._fs = float(fs)
        self._layers = network.load(network.SHIPPED)
        self._offsets, self._taps = network.resampler(self._fs)
        self._recent = np.zeros(0)
        self._n_samples = 0
        self._waiting: deque[tuple[int, int]] = deque()  # each beat's sample, and when it was decided
        self._previous, self._free_from = -math.inf, 0

    def push(self, samples: ArrayLike) -> list[Wave]:
        array = as_samples(samples)
        self._waiting.extend((beat.sample, beat.decided_at) for beat in self._detector.push(array))
        self._recent = np.concatenate([self._recent, array])
        self._n_samples += len(array)
        waves = []
        while self._waiting and self._waiting[0][0] + self._offsets[-1, -1] < self._n_samples:
            waves += self._delineate_next()
        self._recent = self._recent[self._offsets[0, 0] - self._offsets[-1, -1] - 1 :].copy()
        return waves

    def flush(self) -> list[Wave]:
        """End the stream and return its last waves."""
        self._waiting.extend((beat.sample, beat.decided_at) for beat in self._detector.flush())
        waves = [wave for _ in range(len(self._waiting)) for wave in self._delineate_next()]
        self._recent, self._previous, self._free_from = np.zeros(0), -math.inf, self._n_samples
        return waves

    def _window(self, beat: int) -> tuple[Array, Array]:
        """The signal at the network's times, bridged where samples are missing, and the samples that are not."""
        first = self._n_samples - len(self._recent)
        span = np.arange(max(beat + self._offsets[0, 0], first), min(beat + self._offsets[-1, -1] + 1, self._n_samples))
        span = span[np.abs(self._recent[span - first]) <= LARGEST_SAMPLE]
        if not len(span):
            return np.zeros(len(self._taps)), span
        values = self._recent[span - first]
        return (np.interp(beat + self._offsets, span, values - values[0]) * self._taps).sum(axis=1), span

    def _delineate_next(self) -> list[Wave]:
        beat, _ = self._waiting.popleft()
        now = min(beat + int(self._offsets[-1, -1]), self._n_samples - 1)
        following = self._waiting[0][0] if self._waiting and self._waiting[0][1] <= now else math.inf
        neighbours_s = np.clip(
            (np.array([[self._previous], [following]]) - beat) / self._fs, -NO_NEIGHBOUR_S, NO_NEIGHBOUR_S
        )
        self._previous = beat
        window, present = self._window(beat)
        log_p = network.log_probabilities(self._layers, network.inputs(window[None], *neighbours_s)[0])
        waves = []
        for k, points_s in _points_s(log_p).items():
            onset, peak, offset = (beat + np.round(points_s * self._fs).astype(int)).tolist()
            if k == 1:
                onset, peak, offset = min(onset, beat - 1), beat, max(offset, beat + 1)
            # Room is left for the next complex, whose onset is not known yet.
            limit = beat - 0.02 * self._fs if k == 0 else following - 0.04 * self._fs
            onset, offset = max(onset, self._free_from), int(min(offset, limit))
            whole = np.searchsorted(present, offset + 1) - np.searchsorted(present, onset) == offset + 1 - onset
            if onset <= peak <= offset and onset < offset and whole:
                waves.append(Wave(_KINDS[k], onset, peak, offset, now))
                self._free_from = offset + 1
        return waves
