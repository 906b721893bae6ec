"""Senders that stamp each burst of samples when it arrives: all with one time, or counted back from it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from beatgraph.stream.arrays import Array

_BUNCHED = 0.3  # of a sample's period
_JUMP_S = 0.005  # stamps further than this from regular start a new run
_CONFIRMED_IN_S, _BLOCK_S = 3.0, 30.0


def are_bunched(stamps: Array, fs: float) -> bool:
    return len(stamps) > 1 and bool((np.abs(np.diff(stamps)) < _BUNCHED / fs).mean() > 0.5)


def bursts(stamps: Array, fs: float) -> tuple[Array, Array]:
    """The edges of the runs of samples that were stamped together, and the time of each one's first sample."""
    steps = np.diff(stamps)
    bunched = are_bunched(stamps, fs)
    cuts = np.abs(steps) > max(_JUMP_S, _BUNCHED / fs) if bunched else np.abs(steps - 1 / fs) > _JUMP_S
    edges = np.r_[0, np.flatnonzero(cuts) + 1, len(stamps)]
    return edges, stamps[edges[1:] - 1] - (np.diff(edges) - 1) / fs if bunched else stamps[edges[:-1]]


def _missing(lags: Array, usual: int, fs: float) -> Array:
    """Samples lost before each burst. Unlike a delay, a loss makes every later burst late too."""
    n = max(round(_CONFIRMED_IN_S * fs / usual), 4)
    least = sliding_window_view(np.r_[np.full(n, np.inf), lags, np.full(n - 1, np.inf)], n).min(axis=1)
    behind, ahead = least[: len(lags)], least[n:]
    tolerance = max(0.04, usual / fs / 2, 2 * float(np.median(lags - ahead)))
    missing, since = np.zeros(len(lags), np.int64), 0
    for k in np.flatnonzero(ahead - behind > tolerance):
        if k > since and (jump := ahead[k] - lags[max(since, k - n) : k].min()) > tolerance:
            whole = round(jump * fs / usual) * usual
            missing[k], since = whole if abs(whole - jump * fs) < 0.4 * usual else round(jump * fs), int(k)
    return missing


def lost_before(stamps: Array, fs: float) -> Array:
    """For each sample of bursts, how many were lost just before it."""
    edges, starts = bursts(stamps, fs)
    lengths, lost = np.diff(edges), np.zeros(len(stamps), np.int64)
    lost[edges[:-1]] = _missing(starts - edges[:-1] / fs, int(np.sort(lengths)[len(lengths) // 3]), fs)
    return lost


def steady_times(stamps: Array, fs: float) -> Array:
    """For a whole recording: when each sample was taken. Stamps that were not taken on arrival are left alone."""
    if len(stamps) < 2 or not np.isfinite(stamps).all():
        return stamps
    edges, starts = bursts(stamps, fs)
    lengths, lags = np.diff(edges), starts - edges[:-1] / fs
    usual, changes = int(np.sort(lengths)[len(lengths) // 3]), np.diff(lags)
    if usual < 4 or len(lags) < 4 or changes.min() < -2 * _CONFIRMED_IN_S:
        return stamps
    if not are_bunched(stamps, fs) and (changes < 0).mean() < 0.2:  # only jitter ever runs backwards
        return stamps
    lost = np.cumsum(_missing(lags, usual, fs))
    firsts, lags = edges[:-1] + lost, lags - lost / fs
    blocks = np.array_split(np.arange(len(lags)), min(max(int(len(stamps) / fs / _BLOCK_S), 1), len(lags)))
    earliest = [block[lags[block].argmin()] for block in blocks]
    drift = np.polyfit(firsts[earliest], lags[earliest], 1)[0] if len(blocks) > 1 else 0.0
    knots = [(firsts[block].mean(), (lags[block] - drift * firsts[block]).min()) for block in blocks]
    indices = np.arange(len(stamps)) + np.repeat(lost, lengths)
    times: Array = indices * (1 / fs + drift) + np.interp(indices, *np.transpose(knots))
    return times
