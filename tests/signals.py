"""Signals with known beats, and ways to run a detector over them."""

import numpy as np

from beatgraph.analysis.scoring import score
from beatgraph.device.simulator import NORMAL, heartbeat


def ecg(fs=360, seconds=30, bpm=72, waves=NORMAL, noise=0.01, skip=(0, 0), seed=0):
    """A steady rhythm and the samples of its R peaks. Beats within `skip` seconds are left out."""
    rng = np.random.default_rng(seed)
    rr = 60 / bpm
    peaks = 0.4 + np.cumsum(rr * (1 + 0.02 * rng.standard_normal(int(seconds / rr) + 2))) - rr
    peaks = peaks[(peaks < seconds - 0.2) & ((peaks < skip[0]) | (peaks > skip[1]))]
    times = np.arange(int(seconds * fs)) / fs
    signal = noise * rng.standard_normal(len(times))
    for peak in peaks:
        near = slice(max(int((peak - 0.5) * fs), 0), int((peak + 0.8) * fs))
        signal[near] += heartbeat(times[near] - peak, rr, waves)
    return signal, np.round(peaks * fs).astype(int)


def burst_stamps(n_samples, style, jitter, seed=0, fs=130.0, size=73):
    """As a bridge stamps bursts when they arrive: `shared` by all samples, or `counted back` from the last."""
    rng, n_bursts = np.random.default_rng(seed), n_samples // size
    delays = {"uniform": rng.uniform(0, 0.05, n_bursts), "exponential": rng.exponential(0.05, n_bursts)}[jitter]
    arrivals = np.maximum.accumulate((size * np.arange(1, n_bursts + 1) - 1) / fs + delays)
    back = np.arange(size - 1, -1, -1) / fs * (style == "counted back")
    return (arrivals[:, None] - back).ravel()


def errors(truth, found, fs=360, since=1.0, until=1e9, window=0.05):
    """Missed and false beats between two times."""
    result = score(truth, np.asarray(found), fs, np.array([[since * fs, until * fs]]), window)
    assert result.hits + result.missed > 0
    return result.missed, result.false


def run(stream, signal, sizes=(10**9,)):
    """Everything that a Detector, Segmenter or Delineator gives when `signal` is pushed in chunks of these sizes."""
    out, at, turn = [], 0, 0
    while at < len(signal):
        size = sizes[turn % len(sizes)]
        out += stream.push(signal[at : at + size])
        at, turn = at + size, turn + 1
    return out + stream.flush()
