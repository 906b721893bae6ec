"""The ECG behind some beats, for strips and for the viewer."""

import bisect
import os
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple, Protocol

import numpy as np

from beatgraph.device.channels import first_lead
from beatgraph.device.pipeline.findings import Finding, FoundSamples
from beatgraph.stream.arrays import Array

#: Of the first lead: the time of the first sample, the rate, and samples that follow one another.
Stretch = tuple[float, float, Array]


class Ecg(Protocol):
    unit: str

    def stretches(self, start: float, stop: float) -> Iterator[Stretch]:
        """In order. They may reach beyond these times."""


def between(ecg: Ecg, start: float, stop: float) -> list[Stretch]:
    """Cut to these times. One that follows on from the last is joined to it."""
    joined: list[Stretch] = []
    for time, fs, samples in ecg.stretches(start, stop):
        first, last = (max(round((each - time) * fs), 0) for each in (start, stop))
        time, samples = time + first / fs, samples[first : last + 1]
        if joined and joined[-1][1] == fs and abs(joined[-1][0] + len(joined[-1][2]) / fs - time) < 0.6 / fs:
            joined[-1] = joined[-1][0], fs, np.r_[joined[-1][2], samples]
        elif len(samples):
            joined.append((time, fs, samples))
    return joined


class _Piece(NamedTuple):
    time: float
    fs: float
    offset: int
    n_samples: int


class EcgOnDisk:
    """A recording's, as it passes through the pipeline. It waits in a file, not in memory, less its first value."""

    def __init__(self, store: BinaryIO, unit: str) -> None:
        self._store, self._pieces, self.unit = store, list[_Piece](), unit
        self._origin: float | None = None

    def take(self, found: Finding) -> None:
        if isinstance(found, FoundSamples):
            samples = first_lead(found.samples)
            known = samples[np.isfinite(samples)]
            self._origin = known[0] if self._origin is None and len(known) else self._origin
            self._pieces.append(_Piece(found.time, found.run.fs, self._store.seek(0, os.SEEK_END), len(samples)))
            self._store.write(np.clip(samples - (self._origin or 0), -1e30, 1e30).astype("<f4").tobytes())

    def stretches(self, start: float, stop: float) -> Iterator[Stretch]:
        first, last = (bisect.bisect(self._pieces, each, key=lambda piece: piece.time) for each in (start, stop))
        for piece in self._pieces[max(first - 1, 0) : last]:
            self._store.seek(piece.offset)
            yield piece.time, piece.fs, np.frombuffer(self._store.read(4 * piece.n_samples), "<f4")
