"""Gathers a recording's events, and picks its oddest moments. The signal waits in a file, so memory stays small."""

import bisect
import os
from collections import Counter
from typing import BinaryIO, NamedTuple

import numpy as np

from beatgraph.device.channels import first_lead
from beatgraph.device.sink import Event
from beatgraph.stream.arrays import Array

STRIP_S = 8.0
_BEAT = np.dtype(
    [("time", float), ("rr", float), ("nn", float), ("rate", float), ("kind", "U1"), ("confidence", float)]
)


class _Piece(NamedTuple):
    time: float
    fs: float
    offset: int
    n_samples: int


class Findings:
    def __init__(self, store: BinaryIO) -> None:
        self._store, self._pieces, self._beats = store, list[_Piece](), list[tuple[object, ...]]()
        self._states = [(0.0, "absent")]
        self._origin: float | None = None

    def take(self, event: Event) -> None:
        fields = event.fields
        if event.type == "trace":
            samples = first_lead(fields["samples"])
            known = samples[np.isfinite(samples)]
            self._origin = known[0] if self._origin is None and len(known) else self._origin
            self._pieces.append(_Piece(fields["time"], fields["fs"], self._store.seek(0, os.SEEK_END), len(samples)))
            self._store.write(np.clip(samples - (self._origin or 0), -1e30, 1e30).astype("<f4").tobytes())
        elif event.type == "status":
            self._states.append((fields["time"], fields["state"]))
        elif beat := event.beat:
            self._beats.append(
                (beat["time"], beat["rr"], fields["nn"], beat["heart_rate"], fields["kind"], fields["confidence"])
            )

    @property
    def seconds(self) -> float:
        return max((piece.time + piece.n_samples / piece.fs for piece in self._pieces), default=0.0)

    def beats(self) -> Array:
        return np.sort(np.array(self._beats, _BEAT), order="time")

    def spans(self) -> list[tuple[float, float, str]]:
        """Start, stop and state. Where there are no samples, it is `absent`."""
        ends = [
            (piece.time + piece.n_samples / piece.fs, after.time)
            for piece, after in zip(self._pieces, self._pieces[1:], strict=False)
        ]
        changes = sorted(
            [*self._states, *((end, "absent") for end, resumed in ends if resumed > end + 1)], key=lambda c: c[0]
        )
        stops = [time for time, _ in changes[1:]] + [self.seconds]
        return [(start, stop, state) for (start, state), stop in zip(changes, stops, strict=True) if stop > start]

    def seconds_by_state(self) -> Counter[str]:
        seconds: Counter[str] = Counter()
        for start, stop, state in self.spans():
            seconds[state] += stop - start  # type: ignore[assignment]
        return seconds

    def strip(self, start_s: float) -> tuple[Array, Array]:
        """Times and samples."""
        first, parts = (
            max(bisect.bisect(self._pieces, start_s, key=lambda piece: piece.time) - 1, 0),
            [np.zeros((2, 0))],
        )
        for piece in self._pieces[first:]:
            if piece.time > start_s + STRIP_S:
                break
            skip = min(max(int((start_s - piece.time) * piece.fs), 0), piece.n_samples)
            self._store.seek(piece.offset + 4 * skip)
            samples = np.frombuffer(self._store.read(4 * min(piece.n_samples - skip, int(STRIP_S * piece.fs))), "<f4")
            parts.append(np.array([piece.time + (skip + np.arange(len(samples))) / piece.fs, samples]))
        times, samples = np.concatenate(parts, axis=1)
        return times[times < start_s + STRIP_S], samples[times < start_s + STRIP_S]


def odd_moments(beats: Array, spans: list[tuple[float, float, str]]) -> list[tuple[str, float]]:
    """A title and a time for each, no two in one strip."""
    moments: list[tuple[str, float]] = []

    def add(title: str, values: Array) -> None:
        """At the largest value, which may stand in the title."""
        free = np.isfinite(values)
        for _, time in moments:
            free &= np.abs(beats["time"] - time) > STRIP_S / 2
        if free.any():
            best = int(np.argmax(np.where(free, values, -np.inf)))
            moments.append((title.format(abs(values[best])), float(beats["time"][best])))

    for kind, name in (("V", "ventricular"), ("S", "supraventricular")):
        is_kind = beats["kind"] == kind
        in_a_row = np.arange(len(beats)) - np.maximum.accumulate(np.where(is_kind, -1, np.arange(len(beats))))
        add(f"Longest run of {name} beats: {{:.0f}}", np.where(in_a_row > 1, in_a_row, np.nan))
        add(f"Clearest {name} beat", np.where(is_kind, beats["confidence"], np.nan))
    add("Longest interval: {:.2f} s", beats["rr"])
    settled = (np.arange(len(beats)) >= 8) & (beats["kind"] != "Q")
    add("Highest rate: {:.0f} bpm", np.where(settled, beats["rate"], np.nan))
    add("Lowest rate: {:.0f} bpm", np.where(settled, -beats["rate"], np.nan))
    if unclear := [(stop - start, start) for start, stop, state in spans if state != "good" and stop - start > 3]:
        length, start = max(unclear)
        moments.append((f"Longest unusable stretch: {length:.0f} s", start + min(length, STRIP_S / 2) / 2))
    return moments
