"""From beats and the samples around them to waves: in order, never overlapping, and clear of missing samples."""

import numpy as np

from beatgraph.kernels.jit import Array, Record, at, inline, kernel, put, subroutine
from beatgraph.kernels.smooth import is_missing
from beatgraph.kernels.tiles import TILE_CHANNELS
from beatgraph.kernels.waves.network import N_STEPS, N_TIMES, STEP_HZ, STEPS_BEFORE, describe, run_network

P, QRS, T = range(3)
#: Stands for the time to a neighbouring beat that is not known.
NO_NEIGHBOUR_S = 3.0
_MOST_DOUBT = 0.3  # a wave is left out from this chance that it is not there: noise passes for a P wave easily
_NEARBY = 6  # steps either side of a point over which its place is averaged
_BEFORE_OWN_S, _BEFORE_NEXT_S = 0.02, 0.04  # room for a complex whose onset is not known yet


@inline
def _bridge(samples: Array, first: int, span: Array) -> None:
    """Fill `span` with the samples from index `first` on, less the first of them, with lines across any gaps."""
    last, zero = -1, 0.0
    for i in range(max(-first, 0), min(len(span), len(samples) - first)):
        sample = at(samples, first + i)
        if not is_missing(sample):
            zero = sample if last < 0 else zero
            put(span, i, sample - zero)
            for j in range(last + 1, i):
                span[j] = span[last] + (span[i] - span[last]) * (j - last) / (i - last) if last >= 0 else 0.0
            last = i
    for j in range(last + 1, len(span)):
        span[j] = span[last] if last >= 0 else 0.0


@inline
def _resample(span: Array, offsets: Array, taps: Array, window: Array) -> None:
    for i in range(N_TIMES):
        first, total, row = offsets[i, 0] - offsets[0, 0], 0.0, taps[i]
        for j in range(len(row)):
            total += at(row, j) * at(span, first + j)
        window[i] = total


@inline
def _score(work: Record, point: int, step: int) -> np.float32:
    return np.float32(at(work.scores, step * TILE_CHANNELS + point))


@inline
def _is_there(work: Record, wave: int) -> bool:
    odds = 0.0
    for step in range(N_STEPS):
        odds += np.exp(_score(work, 3 * wave + 1, step))
    return 1 / (1 + odds) < _MOST_DOUBT


@inline
def _mean_step(work: Record, point: int, best: int) -> float:
    first, stop, top, total, moment = max(best - _NEARBY, 0), min(best + _NEARBY + 1, N_STEPS), -np.inf, 0.0, 0.0
    for step in range(first, stop):
        top = max(top, float(_score(work, point, step)))
    for step in range(first, stop):
        weight = np.exp(_score(work, point, step) - top)
        total, moment = total + weight, moment + weight * step
    return moment / total


@subroutine
def _find_points(work: Record) -> int:
    """Fill `points` and their `steps` by a shortest path along the chain of wave states. Returns how many there are."""
    n, totals = 0, work.totals
    for wave in range(3):
        if wave == QRS or _is_there(work, wave):
            for part in range(3):
                work.points[n + part] = 3 * wave + part
            n += 3
    for i in range(n):
        before = np.float32(-np.inf if i else 0)
        for step in range(N_STEPS):
            before = max(before, totals[i - 1, step]) if i else before
            totals[i, step] = before + _score(work, work.points[i], step)
    latest = N_STEPS - 1
    for i in range(n - 1, -1, -1):
        best = 0
        for step in range(1, latest + 1):
            best = step if totals[i, step] > at(totals[i], best) else best
        work.steps[i], latest = _mean_step(work, work.points[i], best), best
    for i in range(1, n):
        work.steps[i] = max(work.steps[i], work.steps[i - 1])
    return n


@inline
def _is_whole(samples: Array, first: int, last: int) -> bool:
    is_whole = first >= 0 and last < len(samples)
    for i in range(first, last + 1 if is_whole else first):
        is_whole &= not is_missing(at(samples, i))
    return is_whole


@inline
def _sample_at(beat: int, step: float, fs: float) -> int:
    return beat + int(np.rint((step - STEPS_BEFORE) / STEP_HZ * fs))


@kernel
def delineate(
    works: Array,
    weights: Array,
    offsets: Array,
    taps: Array,
    span: Array,
    fs: float,
    samples: Array,
    beats: Array,
    free_from: int,
    waves: Array,
) -> int:
    """Write the waves of some beats, none before `free_from`, and return how many. Indices are into `samples`.

    A row of `beats` holds a beat's sample, those of the beats before and after it (infinite if unknown), and the sample
    at which it is delineated. A row of `waves` gets a kind, an onset, a peak, an offset and that sample.
    `offsets` and `taps` resample the signal, and `span` is scratch that covers the offsets.
    """
    work, n_waves = works[0], 0
    for row in range(len(beats)):
        beat, previous, following = int(beats[row, 0]), beats[row, 1], beats[row, 2]
        _bridge(samples, beat + offsets[0, 0], span)
        _resample(span, offsets, taps, work.window)
        describe(work, max((previous - beat) / fs, -NO_NEIGHBOUR_S), min((following - beat) / fs, NO_NEIGHBOUR_S))
        run_network(work, weights)
        for i in range(0, _find_points(work), 3):
            kind, peak = work.points[i] // 3, _sample_at(beat, work.steps[i + 1], fs)
            onset, offset = _sample_at(beat, work.steps[i], fs), _sample_at(beat, work.steps[i + 2], fs)
            if kind == QRS:
                onset, peak, offset = min(onset, beat - 1), beat, max(offset, beat + 1)
            limit = beat - _BEFORE_OWN_S * fs if kind == P else following - _BEFORE_NEXT_S * fs
            onset, offset = max(onset, free_from), int(min(offset, limit))
            if onset <= peak <= offset and onset < offset and _is_whole(samples, onset, offset):
                wave = waves[n_waves]
                wave[0], wave[1], wave[2], wave[3], wave[4] = kind, onset, peak, offset, beats[row, 3]
                n_waves, free_from = n_waves + 1, offset + 1
    return n_waves
