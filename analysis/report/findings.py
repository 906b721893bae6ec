"""Keeps a recording's signal and states, and picks its oddest moments. The signal waits in a file, not in memory."""

import bisect
import os
from typing import BinaryIO, NamedTuple

import numpy as np

from beatgraph.device.channels import first_lead
from beatgraph.device.pipeline.findings import Finding, FoundSamples, FoundStatus
from beatgraph.stream.arrays import Array
from beatgraph.stream.quality import ABSENT_AFTER_S

STRIP_S = 8.0


class _Piece(NamedTuple):
    time: float
    fs: float
    offset: int
    n_samples: int

    @property
    def stop(self) -> float:
        return self.time + self.n_samples / self.fs


class Findings:
    def __init__(self, store: BinaryIO) -> None:
        self._store, self._pieces = store, list[_Piece]()
        self._states = [(-np.inf, "absent")]
        self._origin: float | None = None

    def take(self, found: Finding) -> None:
        if isinstance(found, FoundSamples):
            if self._pieces and (end := self._pieces[-1].stop) < found.time - 1:
                state = self._states[-1][1]
                self._states += [(end, "absent"), *[(found.time, state)] * (found.after != "start")]
            self.add_samples(found.time, found.run.fs, found.samples)
        elif isinstance(found, FoundStatus):
            self.change(found.time, found.state)

    def add_samples(self, time: float, fs: float, leads: Array) -> None:
        samples = first_lead(leads)
        known = samples[np.isfinite(samples)]
        self._origin = known[0] if self._origin is None and len(known) else self._origin
        self._pieces.append(_Piece(time, fs, self._store.seek(0, os.SEEK_END), len(samples)))
        self._store.write(np.clip(samples - (self._origin or 0), -1e30, 1e30).astype("<f4").tobytes())

    def change(self, time: float, state: str) -> None:
        since = time - ABSENT_AFTER_S * (state == "absent")  # it takes that long to tell
        self._states.append((max(since, self._states[-1][0]), state))

    def unusable(self, start_s: float, stop_s: float) -> list[tuple[float, float]]:
        """The stretches in which the state was not `good`."""
        changes = self._states
        stretches: list[tuple[float, float]] = []
        for (start, state), (stop, _) in zip(changes, [*changes[1:], (np.inf, "")], strict=True):
            if state != "good" and (start := max(start, start_s)) < (stop := min(stop, stop_s)):
                stretches.append((stretches.pop()[0] if stretches and stretches[-1][1] >= start else start, stop))
        return stretches

    def strip(self, start_s: float) -> tuple[Array, Array]:
        """Times and samples."""
        first = max(bisect.bisect(self._pieces, start_s, key=lambda piece: piece.time) - 1, 0)
        parts = [np.zeros((2, 0))]
        for piece in self._pieces[first:]:
            if piece.time > start_s + STRIP_S:
                break
            skip = min(max(int((start_s - piece.time) * piece.fs), 0), piece.n_samples)
            self._store.seek(piece.offset + 4 * skip)
            samples = np.frombuffer(self._store.read(4 * min(piece.n_samples - skip, int(STRIP_S * piece.fs))), "<f4")
            parts.append(np.array([piece.time + (skip + np.arange(len(samples))) / piece.fs, samples]))
        times, samples = np.concatenate(parts, axis=1)
        return times[times < start_s + STRIP_S], samples[times < start_s + STRIP_S]


def odd_moments(beats: dict[str, Array], unusable: list[tuple[float, float]]) -> list[tuple[str, float]]:
    """A title and a time for each, no two in one strip. Only the last is from unusable signal."""
    moments, times = list[tuple[str, float]](), beats["time"]

    def add(title: str, values: Array) -> None:
        """At the largest value, which may stand in the title."""
        free = np.isfinite(values) & beats["usable"]
        for _, time in moments:
            free &= np.abs(times - time) > STRIP_S / 2
        if free.any():
            best = int(np.argmax(np.where(free, values, -np.inf)))
            moments.append((title.format(abs(values[best])), float(times[best])))

    for kind, name in (("V", "ventricular"), ("S", "supraventricular")):
        is_kind = (beats["kind"] == kind) & beats["usable"]
        in_a_row = np.arange(len(times)) - np.maximum.accumulate(np.where(is_kind, -1, np.arange(len(times))))
        add(f"Longest run of {name} beats: {{:.0f}}", np.where(in_a_row > 1, in_a_row, np.nan))
        add(f"Clearest {name} beat", np.where(is_kind, beats["confidence"], np.nan))
    add("Longest interval: {:.2f} s", beats["rr"])
    settled = np.convolve(np.r_[np.isfinite(beats["rr"]), 0], np.ones(8))[: len(times)] == 8
    add("Highest rate: {:.0f} bpm", np.where(settled, beats["heart_rate"], np.nan))
    add("Lowest rate: {:.0f} bpm", np.where(settled, -beats["heart_rate"], np.nan))
    if long := [(stop - start, start) for start, stop in unusable if stop - start > 3]:
        length, start = max(long)
        moments.append((f"Longest unusable stretch: {length:.0f} s", start + min(length, STRIP_S / 2) / 2))
    return moments
