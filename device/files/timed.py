"""Samples that each have a time: their rate, and their gaps."""

import itertools
import logging
from collections.abc import Iterable, Iterator

import numpy as np

from beatgraph.device.packet import Chunk
from beatgraph.device.timing.rate import estimate_rate
from beatgraph.device.timing.stamps import are_bunched, lost_before
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
_CHUNK_S = 10.0  # short enough that a drifting clock moves no beat by more than a few milliseconds
_ENOUGH_ROWS = 500
_LONGEST_GAP = 2**40
_CONTEXT_S = 6.0  # either side of a late burst, to tell a loss from a delay


def rate_of(times: Array) -> float:
    """Rows for each unit of `times`. Rows that share a stamp, or nearly, are counted up to the next stamp."""
    rows = np.flatnonzero(np.isfinite(times))
    steps = np.abs(np.diff(times[rows]))
    usual = np.median([part.mean() for part in np.array_split(steps, 5)]) if len(steps) > 5 else 0
    changes = rows[1:][steps > (0.3 * usual if len(steps) and (steps < 0.3 * usual).mean() > 0.5 else 0)]
    if len(changes) < 2:
        return 0.0
    return estimate_rate(np.diff(changes), np.diff(times[changes]))


def _tolerance(steps: Array, times: Array, fs: float) -> float:
    """How many samples a step may be too long without being a gap. Short steps tell: no gap ever makes one."""
    long_steps = steps[steps > 1]
    if (steps < 0.3).mean() > 0.2 and len(long_steps):  # rows are stamped in batches
        return 1.5 * float(np.quantile(long_steps, 0.9))
    whole_ms = np.allclose(times * 1000, np.round(times * 1000), rtol=0, atol=1e-3, equal_nan=True)
    rounding = fs / 1000 if whole_ms and 1000 % fs else 0.0
    return max(0.5, rounding, 1.5 * min(1 - float(np.quantile(steps, 0.002)), 0.25 * fs))


def in_bursts(times: Array, fs: float) -> bool:
    """Whether rows were stamped a packet at a time, so that a stamp is not its own sample's time."""
    return bool(np.isfinite(times).mean() > 0.9) and are_bunched(times[np.isfinite(times)], fs)


def _burst_chunks(blocks: Iterable[tuple[Array, Array]], fs: float) -> Iterator[Chunk]:
    """Samples are counted, and the stamps only show what was lost. Rows wait only after a burst that came late."""
    held: list[Array] = []
    n, stamps, context = 0, np.zeros(0), round(_CONTEXT_S * fs)
    for block in itertools.chain(blocks, [None]):
        if block:
            held, stamps = [*held, block[0]], np.r_[stamps, block[1]]
            stamps = stamps[np.maximum.accumulate(np.where(np.isfinite(stamps), np.arange(len(stamps)), 0))]
        samples = np.concatenate(held)
        if not len(samples):
            continue
        lost = np.minimum(lost_before(np.nan_to_num(stamps, nan=np.nanmin([*stamps[:99], 1e18])), fs), _LONGEST_GAP)
        lost = lost[len(stamps) - len(samples) :]
        gaps = np.flatnonzero(lost).tolist()
        stop = next((row for row in gaps if block and row > len(samples) - context), len(samples))
        for first, end in itertools.pairwise(sorted({0, stop, *(row for row in gaps if row < stop)})):
            n += int(lost[first])
            yield Chunk(np.array(samples[first:end], np.float64, order="C"), n, in_order=True)
            n += end - first
        held, stamps = [samples[stop:]], stamps[-(len(samples) - stop + context) :]


def timed_chunks(blocks: Iterable[tuple[Array, Array]], fs: float, name: str) -> Iterator[Chunk]:
    """From blocks of samples and their times in seconds, NaN where a time is not given."""
    blocks = iter(blocks)
    for first in blocks:
        every = itertools.chain([first], blocks)
        yield from (
            _burst_chunks(every, fs) if len(first[1]) and in_bursts(first[1], fs) else _row_chunks(every, fs, name)
        )


def _row_chunks(blocks: Iterable[tuple[Array, Array]], fs: float, name: str) -> Iterator[Chunk]:
    n, origin, last, tolerance, n_backward, n_gaps = 0, None, None, None, 0, 0
    for samples, times in blocks:
        known = np.flatnonzero(np.isfinite(times))
        if len(known):
            if origin is None:
                origin = times[known[0]] - (n + known[0]) / fs
            nearest = (
                known[np.maximum(np.searchsorted(known, np.arange(len(times)), "right") - 1, 0)]
                if len(known) < len(times)
                else known
            )
            times = times[nearest] + (np.arange(len(times)) - nearest) / fs - origin
        else:
            times = (-1 / fs if last is None else last) + np.arange(1, len(times) + 1) / fs
        if not len(times):
            continue
        steps = np.diff(times, prepend=times[0] - 1 / fs if last is None else last) * fs
        if tolerance is None or len(steps) >= _ENOUGH_ROWS:
            tolerance = _tolerance(steps, times, fs)
        missing = np.where(steps > 1 + tolerance, np.minimum(np.round(steps) - 1, _LONGEST_GAP), 0).astype(np.int64)
        backward = steps < min(1 - tolerance, 0.01)
        n_backward, n_gaps, last = n_backward + int(backward.sum()), n_gaps + int(np.count_nonzero(missing)), times[-1]
        starts = np.union1d(
            np.flatnonzero((missing > 0) | (steps < -fs)), np.arange(0, len(times), round(_CHUNK_S * fs))
        )
        for start, stop in zip(starts.tolist(), [*starts[1:].tolist(), len(times)], strict=True):
            n += int(missing[start])
            yield Chunk(np.array(samples[start:stop], np.float64, order="C"), n, float(times[start]), in_order=True)
            n += stop - start
    if n_gaps:
        log.info("%s: its times show %d gaps", name, n_gaps)
    if n_backward:
        said = "%s: its time stands still or runs backwards in %d rows; they were taken in the file's order"
        log.warning(said, name, n_backward)
