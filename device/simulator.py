"""A simulated heart, for the demo, the bench and the tests."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from beatgraph.stream.arrays import Array

#: Each wave's time from the R peak (s, at 60 bpm), width (s) and height (mV).
Waves = dict[str, tuple[float, float, float]]
NORMAL: Waves = {
    "P": (-0.17, 0.024, 0.13),
    "Q": (-0.026, 0.008, -0.12),
    "R": (0.0, 0.010, 1.1),
    "S": (0.028, 0.010, -0.28),
    "T": (0.28, 0.055, 0.3),
}
EARLY: Waves = {"R": (0.0, 0.026, -1.4), "T": (0.26, 0.07, 0.5)}
_EARLY_EVERY = 9


def heartbeat(times_s: Array, rr_s: float, waves: Waves = NORMAL) -> Array:
    """One beat at `times_s` from its R peak. P and T draw nearer as the rate rises."""
    signal = np.zeros(len(times_s))
    for name, (at_s, width_s, height) in waves.items():
        squeeze = min(rr_s, 1.2) ** 0.55 if name in "PT" else 1.0
        signal += height * np.exp(-0.5 * ((times_s - at_s * squeeze) / (width_s * squeeze)) ** 2)
    return signal


def wearable(fs: float, seed: int = 0) -> Iterator[Array]:
    """Endless ECG in mV, a second at a time: a rate that rises and falls, an early beat now and then, some noise."""
    rng = np.random.default_rng(seed)
    beats: list[tuple[float, float, Waves]] = []
    next_s, n_beats = 0.45, 0
    for second in count():
        while next_s < second + 1.5:
            n_beats += 1
            rr_s = 60 / (78 - 16 * np.cos(next_s / 6) + 3 * np.sin(1.5 * next_s))
            early = n_beats % _EARLY_EVERY == 5
            beats = [*beats[-4:], (next_s - 0.36 * rr_s * early, rr_s, EARLY if early else NORMAL)]
            next_s += rr_s
        times_s = np.arange(round(second * fs), round((second + 1) * fs)) / fs
        signal = sum(heartbeat(times_s - at_s, rr_s, waves) for at_s, rr_s, waves in beats)
        muscle = 0.012 + 0.05 * np.clip(np.sin(times_s / 3) - 0.85, 0, None) / 0.15
        yield signal + muscle * rng.standard_normal(len(times_s)) + 0.1 * np.sin(1.4 * times_s)


def recording(fs: float, seconds: int, seed: int = 0) -> Array:
    source = wearable(fs, seed)
    return np.concatenate([next(source) for _ in range(seconds)])
