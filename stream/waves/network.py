"""From the signal around one beat to the log-probability of each of its points at each step.

A stack of dilated convolutions, run once a beat, so NumPy is fast enough.
"""

import functools
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from beatgraph.stream.arrays import Array

#: Names the inputs and the layers that the weights are for.
VERSION = 1
SHIPPED = Path(__file__).parent.parent / "graphs" / "waves.npz"

STEP_HZ = 125.0
STEPS_BEFORE, N_STEPS = 52, 144
#: The window is read at twice the rate of the steps, for the sake of QRS boundaries.
TIMES_S = (np.arange(2 * N_STEPS + 1) / 2 - STEPS_BEFORE - 0.5) / STEP_HZ
N_INPUTS, WIDTH, DILATIONS = 8, 32, (1, 2, 4, 8, 16, 32, 2, 1)
N_POINTS = 9  # onset, peak and offset of P, of QRS, and of T

_CUTOFF_HZ = 42.0
HALF_FILTER_S = 0.03


@functools.lru_cache(maxsize=8)
def resampler(fs: float) -> tuple[Array, Array]:
    """Offsets from the beat's sample, and weights, that give the low-passed signal at each of TIMES_S."""
    half = int(HALF_FILTER_S * fs)
    offsets = np.round(TIMES_S * fs).astype(int)[:, None] + np.arange(-half, half + 1)
    apart_s = offsets / fs - TIMES_S[:, None]
    taps = np.sinc(2 * _CUTOFF_HZ * apart_s) * np.cos(np.pi / 2 * np.clip(apart_s / HALF_FILTER_S, -1, 1)) ** 2
    return offsets, taps / taps.sum(axis=1, keepdims=True)


def inputs(windows: Array, previous_s: Array, next_s: Array) -> Array:
    """[beat, step, input], from the signal at TIMES_S and the times of the beats before and after."""
    quarter = len(TIMES_S) // 4
    first, last = (np.median(part, axis=1, keepdims=True) for part in (windows[:, :quarter], windows[:, -quarter:]))
    level = windows - first - (last - first) * np.linspace(-1 / 6, 7 / 6, len(TIMES_S))
    level /= np.ptp(level[:, np.abs(TIMES_S) < 0.08], axis=1, keepdims=True) + 1e-300
    slope = np.arcsinh(60 * np.diff(level, axis=1)) / 2
    level, times_s = level[:, 1::2], TIMES_S[1::2]
    swell = np.gradient(level, axis=1)
    swell = (swell + np.roll(swell, 2, axis=1) + np.roll(swell, -2, axis=1)) / 3
    channels = [
        slope[:, ::2],
        slope[:, 1::2],
        np.arcsinh(8 * level),
        np.arcsinh(80 * swell),
        np.broadcast_to(3 * times_s, level.shape),
        np.broadcast_to(np.tanh(times_s / 0.06), level.shape),
        np.tanh((times_s - previous_s[:, None]) / 0.4) * 2 - 1,
        np.tanh((next_s[:, None] - times_s) / 0.25),
    ]
    return np.stack(channels, axis=2).astype(np.float32)


@functools.lru_cache(maxsize=8)
def load(path: Path, version: int = VERSION) -> dict[str, Array]:
    with np.load(path, allow_pickle=False) as stored:
        if stored["version"] != version:
            raise ValueError(f"{path}: these weights are version {stored['version']}, not {version}")
        return {name: stored[name].astype(np.float32) for name in stored.files}


def log_probabilities(layers: Mapping[str, Array], x: Array) -> Array:
    """[point, step] for one beat's inputs. An extra last step stands for "there is no such wave"."""
    h = x @ layers["in"][:-1] + layers["in"][-1]
    for i, dilation in enumerate(DILATIONS):
        padded = np.zeros((N_STEPS + 2 * dilation, WIDTH), np.float32)
        padded[dilation:-dilation] = h
        taps = np.concatenate([padded[:N_STEPS], h, padded[2 * dilation :]], axis=1)
        h = h + np.maximum(taps @ layers[f"mix_{i}"][:-1] + layers[f"mix_{i}"][-1], 0) @ layers[f"back_{i}"][:-1]
        h += layers[f"back_{i}"][-1]
    scores = np.vstack([h @ layers["out"][:-1] + layers["out"][-1], np.zeros(N_POINTS)]).T
    normalised: Array = scores - np.logaddexp.reduce(scores, axis=1, keepdims=True)
    return normalised
