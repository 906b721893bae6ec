"""Samples that each have a time: their rate, and their gaps."""

import itertools
import logging
from collections.abc import Iterable, Iterator

import numpy as np

from beatgraph.device.packet import Chunk
from beatgraph.device.timing.rate import estimate_rate
from beatgraph.device.timing.stamps import BRIDGED_S, CONFIRMED_IN_S, are_bunched, bridged, lost_before
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
_CHUNK_S = 10.0  # short enough that a drifting clock moves no beat by more than a few milliseconds
_BACKWARDS_S, _LATEST_S = 1.0, 1e12
_EVEN_S = 0.002  # stamps that keep so near to their pace show no loss
_ROWS_A_PART = 400  # more than a burst has
_CATCH_UP = 16  # a loss is believed once the rows after it have lasted so many times as long, or CONFIRMED_IN_S


def rate_of(times: Array) -> float:
    """Rows for each unit of `times`. Rows that share a stamp, or nearly, are counted up to the next stamp."""
    rows = np.flatnonzero(np.abs(times) < 1e30)
    steps = np.abs(np.diff(times[rows]))
    # Most parts have no break between sessions in them.
    parts = np.array_split(steps, max(len(steps) // _ROWS_A_PART, 5))
    usual = np.quantile([part.mean() for part in parts], 0.3) if len(steps) > 5 else 0
    changes = rows[1:][steps > (0.3 * usual if len(steps) and (steps < 0.3 * usual).mean() > 0.5 else 0)]
    if len(changes) < 2:
        return 0.0
    return estimate_rate(np.diff(changes), np.diff(times[changes]))


def in_bursts(times: Array, fs: float) -> bool:
    """Whether rows were stamped a packet at a time, so that a stamp is not its own sample's time."""
    return bool(np.isfinite(times).mean() > 0.9) and are_bunched(times[np.isfinite(times)], fs)


def filled(times: Array, fs: float, last: float = np.nan) -> Array:
    """A row without a time follows on from the one before, whose time for the first is `last`."""
    times = np.r_[last, np.where(np.abs(times) < _LATEST_S, times, np.nan)]
    known, rows = np.flatnonzero(np.isfinite(times)), np.arange(len(times))
    if len(known) < len(times):
        nearest = known[np.maximum(np.searchsorted(known, rows, "right") - 1, 0)] if len(known) else 0 * rows
        times = np.nan_to_num(times[nearest]) + (rows - nearest) / fs
    return np.asarray(times[1:])


def first_time(times: Array, fs: float) -> float:
    """That from which `timed_chunks` counts: a stamp may be late, but never early."""
    soon = filled(times[: round(CONFIRMED_IN_S * fs)], fs)
    return float((soon - (np.arange(len(soon)) + np.cumsum(lost_before(soon, fs))) / fs).min())


class _Rows:
    """Numbers rows as they come. They wait only after one that is late, until it shows whether that was a loss."""

    def __init__(self, fs: float) -> None:
        self._fs, self._n, self._origin, self._is_bunched = fs, 0, np.nan, False
        self._held: Array | None = None  # after the last sample that was given out
        self.stamps = np.zeros(0)  # of those, and of some seconds before them
        self.n_gaps = self.n_backward = 0

    def take(self, samples: Array, times: Array, is_last: bool) -> Iterator[Chunk]:
        """With `is_last`, the next rows have nothing to do with these."""
        fs, last = self._fs, samples[:1] if self._held is None else self._held
        rows, self.stamps = np.concatenate([last, samples]), np.r_[self.stamps, times]
        first = len(self.stamps) - len(rows) + 1
        if np.isnan(self._origin) and len(self.stamps):
            self._origin, self._is_bunched = self.stamps[0], are_bunched(self.stamps, fs)
        stamps = self.stamps[first:]
        is_even = np.abs(np.diff(self.stamps) - 1 / fs).max(initial=0) < min(_EVEN_S, 0.4 / fs)  # as a sensor's are
        lost = np.zeros(len(stamps), np.int64) if is_even else lost_before(self.stamps, fs)[first:]
        late = np.flatnonzero(lost)
        unsure = late[
            late + np.minimum(_CATCH_UP * lost[late] + fs * self._is_bunched * CONFIRMED_IN_S, CONFIRMED_IN_S * fs)
            > len(lost)
        ]
        stop = len(lost) if is_last or not len(unsure) else int(unsure[0])
        is_gap = lost > BRIDGED_S * fs
        starts = np.union1d(np.flatnonzero(is_gap[:stop]), np.arange(0, stop, max(round(_CHUNK_S * fs), 1))).tolist()
        since_first_s = np.arange(min(round(CONFIRMED_IN_S * fs), stop)) / fs
        for start, end in itertools.pairwise([*starts, stop] if starts else []):
            part, soon = rows[start + 1 : end + 1], stamps[start:end][: len(since_first_s)]
            lags = soon - since_first_s[: len(soon)]
            if len(late) and lost[start:end].any():
                skipped, short = int(lost[start] * is_gap[start]), lost[start:end] * ~is_gap[start:end]
                part = bridged(rows[start : end + 1], np.r_[0, short])[1:]
                lags -= np.cumsum(short[: len(soon)]) / fs
                self._n += skipped
                self.n_gaps += bool(skipped)
            t = lags.min()
            self._origin = t if not self._n else self._origin
            yield Chunk(
                np.array(part, np.float64, order="C"),
                self._n,
                None if self._is_bunched else float(t - self._origin),
                in_order=True,
            )
            self._n += len(part)
        self._held = rows[stop:] if len(rows) else None
        self.stamps = self.stamps[
            len(self.stamps) if is_last else max(first + stop - round(2 * CONFIRMED_IN_S * fs), 0) :
        ]


def timed_chunks(blocks: Iterable[tuple[Array, Array]], fs: float, name: str) -> Iterator[Chunk]:
    """From blocks of samples and their times in seconds, NaN where a time is not given."""
    rows, last, samples = _Rows(fs), np.nan, np.zeros(0)
    for samples, times in blocks:
        if len(times):
            times = filled(times, fs, last)
            jumps, last = np.flatnonzero(np.diff(times, prepend=last) < -_BACKWARDS_S).tolist(), times[-1]
            rows.n_backward += len(jumps)
            for start, stop in itertools.pairwise([0, *jumps, len(times)]):
                yield from rows.take(samples[start:stop], times[start:stop], stop < len(times))
    yield from rows.take(samples[:0], np.zeros(0), True)
    if rows.n_gaps:
        log.info("%s: its times show %d gaps", name, rows.n_gaps)
    if rows.n_backward:
        log.warning(
            "%s: its time runs backwards in %d places; rows were taken in the file's order", name, rows.n_backward
        )
