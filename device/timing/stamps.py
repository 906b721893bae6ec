"""The model of a clock that stamps each sample: a rate, jitter, and real losses.

A sample's *lag* is its stamp less its index over the rate. Jitter makes a few lags longer, and a loss makes every later
one longer too. So a loss is a step in the lags' lower envelope. Some senders stamp a whole burst when it arrives, all
with one time or counted back from it; they lose whole bursts, and only a large step counts.
"""

import numpy as np

from beatgraph.stream.arrays import Array

#: A loss this short cannot hide a beat, so it is filled in with a straight line, and intervals keep their true time.
BRIDGED_S = 0.025
CONFIRMED_IN_S = 3.0
_BUNCHED = 0.3  # of a sample's period
_JUMP_S = 0.005  # stamps further than this from regular start a new run
_BLOCK_S, _LONGEST_LOSS = 30.0, 2**40
_LEAST_DRIFT = 2e-3
_WANDERS_S, _TIMES_THE_WANDER = 0.1, 4.0


def are_bunched(stamps: Array, fs: float) -> bool:
    return len(stamps) > 1 and bool((np.abs(np.diff(stamps)) < _BUNCHED / fs).mean() > 0.5)


def bursts(stamps: Array, fs: float) -> tuple[Array, Array]:
    """The edges of the runs of samples that were stamped together, and the time of each one's first sample."""
    steps = np.diff(stamps)
    bunched = are_bunched(stamps, fs)
    cuts = np.abs(steps) > max(_JUMP_S, _BUNCHED / fs) if bunched else np.abs(steps - 1 / fs) > _JUMP_S
    edges = np.r_[0, np.flatnonzero(cuts) + 1, len(stamps)]
    return edges, stamps[edges[1:] - 1] - (np.diff(edges) - 1) / fs if bunched else stamps[edges[:-1]]


def _burst_size(stamps: Array, fs: float) -> int:
    """One, unless they were stamped in bursts, on arrival. Only jitter ever runs backwards."""
    edges, starts = bursts(stamps, fs)
    usual, changes = int(np.sort(np.diff(edges))[(len(edges) - 1) // 3]), np.diff(starts - edges[:-1] / fs)
    is_jittery = usual >= 4 and len(changes) >= 3 and (changes < 0).mean() >= 0.2
    return usual if are_bunched(stamps, fs) or is_jittery else 1


def _least_ahead(values: Array, n: int) -> Array:
    """Of each value and the n - 1 after it, in linear time (van Herk, 1992)."""
    blocks = np.r_[values, np.full(n + -len(values) % n, np.inf)].reshape(-1, n)
    to_end = np.minimum.accumulate(blocks[:, ::-1], axis=1)[:, ::-1].ravel()
    least: Array = np.minimum(
        to_end[: len(values)], np.minimum.accumulate(blocks, axis=1).ravel()[n - 1 :][: len(values)]
    )
    return least


def _wander(lags: Array, n: int) -> float:
    """How far their lower envelope often falls. Neither jitter nor a loss makes it, so it may rise as far."""
    least = _least_ahead(lags, n)[: max(len(lags) - n, 0)]
    return max(float(np.quantile(least[:-n] - least[n:], 0.85)), 0.0) if len(least) > 3 * n else 0.0


def _burst_lags(stamps: Array, fs: float, usual: int) -> tuple[Array, Array]:
    """Their edges and their lags. A last one that was cut short has the stamp of a whole one."""
    edges, starts = bursts(stamps, fs)
    lags = starts - edges[:-1] / fs
    if len(lags) > 1 and (n_short := usual - (edges[-1] - edges[-2])) > 0:
        lags[-1] = max(lags[-1] - n_short / fs, min(lags[-2:]))
    return edges, lags


def _missing(lags: Array, usual: int, fs: float) -> Array:
    """Samples lost before each burst of about `usual` samples."""
    n, missing = max(round(CONFIRMED_IN_S * fs / usual), 4), np.zeros(len(lags), np.int64)
    rises = np.diff(lags, prepend=np.inf) > 0.5 / fs
    if usual == 1 and not rises.any():
        return missing
    ahead, behind = _least_ahead(lags, n), np.r_[np.inf, _least_ahead(lags[::-1], n)[:0:-1]]
    if usual > 1:
        jitter = max(2 * float(np.median(lags - ahead)), _TIMES_THE_WANDER * _wander(lags, n))
        tolerance, rises[:] = max(0.04, usual / fs / 2, jitter), True
    else:
        tolerance = 0.6 / fs + 2 * float(np.median(lags - ahead))
    since, owed = 0, 0.0
    for k in np.flatnonzero(rises & (ahead - behind > tolerance)).tolist():
        if k > since and (jump := fs * float(ahead[k] - lags[max(since, k - n) : k].min())) > tolerance * fs:
            whole = round((jump := min(jump, _LONGEST_LOSS)) / usual) * usual
            missing[k], since = whole if usual > 1 and abs(whole - jump) < 0.4 * usual else round(jump + owed), k
            owed = (owed + jump - missing[k]) * (usual == 1)  # so that rounding never adds up
    return missing


def lost_before(stamps: Array, fs: float) -> Array:
    """For each sample, how many were lost just before it. The stamps must not jump far backwards."""
    if len(stamps) < 2 or (usual := _burst_size(stamps, fs)) == 1:
        return _missing(stamps - np.arange(len(stamps)) / fs, 1, fs)
    (edges, lags), lost = _burst_lags(stamps, fs, usual), np.zeros(len(stamps), np.int64)
    lost[edges[:-1]] = _missing(lags, usual, fs)
    return lost


def true_rate(stamps: Array, fs: float) -> float:
    """From a first guess. It stands unless the envelope drifts from it, and by more than jitter could explain."""
    stamps = stamps[: int(np.argmax(np.r_[~(np.diff(stamps) > -1), True])) + 1]
    lost = lost_before(stamps, fs)
    indices = np.arange(len(stamps)) + np.cumsum(lost)
    lags, n = stamps - indices / fs, round(CONFIRMED_IN_S * fs / 2)
    starts = np.arange(0, len(stamps) - n + 1, max(n, 1))
    if len(starts) < 5:
        return fs
    earliest = np.array([start + lags[start : start + n].argmin() for start in starts])
    unbroken = np.diff(np.cumsum(lost > BRIDGED_S * fs)[earliest]) == 0
    changes, seconds = np.diff(lags[earliest])[unbroken], np.diff(earliest)[unbroken] / fs
    drift = changes.sum() / max(seconds.sum(), 1e-9)
    is_sure = len(changes) > 3 and abs(changes.sum()) > 3 * np.std(changes - drift * seconds)
    return float(fs / (1 + drift)) if is_sure and _LEAST_DRIFT < abs(drift) < 0.5 else fs


def steady_times(stamps: Array, fs: float) -> Array:
    """For a whole recording: when each sample was taken. Stamps that were not taken on arrival are left alone."""
    if len(stamps) < 2 or not np.isfinite(stamps).all():
        return stamps
    edges, lags = _burst_lags(stamps, fs, usual := _burst_size(stamps, fs))
    lengths = np.diff(edges)
    if usual < 4 or len(lags) < 4 or np.diff(lags).min() < -2 * CONFIRMED_IN_S:
        return stamps
    lost = np.cumsum(_missing(lags, usual, fs))
    firsts, lags = edges[:-1] + lost, lags - lost / fs
    indices = np.arange(len(stamps)) + np.repeat(lost, lengths)
    if _wander(lags, max(round(CONFIRMED_IN_S * fs / usual), 4)) > _WANDERS_S:  # only their mean pace says anything
        return np.asarray(indices / fs + np.polyval(np.polyfit(firsts, lags, 1), indices))
    blocks = np.array_split(np.arange(len(lags)), min(max(int(len(stamps) / fs / _BLOCK_S), 1), len(lags)))
    earliest = [block[lags[block].argmin()] for block in blocks]
    drift = np.polyfit(firsts[earliest], lags[earliest], 1)[0] if len(blocks) > 1 else 0.0
    knots = [(firsts[block].mean(), (lags[block] - drift * firsts[block]).min()) for block in blocks]
    times: Array = indices * (1 / fs + drift) + np.interp(indices, *np.transpose(knots))
    return times


def bridged(samples: Array, lost: Array) -> Array:
    """With a straight line in the place of the samples `lost` before each, which the first must have none of."""
    if not lost.any():
        return samples
    places = np.arange(len(samples)) + np.cumsum(lost)
    leads = [np.interp(np.arange(places[-1] + 1), places, lead) for lead in samples.reshape(len(samples), -1).T]
    return leads[0] if samples.ndim == 1 else np.column_stack(leads)
