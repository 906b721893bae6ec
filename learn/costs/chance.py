"""Random draws and quick filters for making training signals. Times are in seconds, frequencies in Hz."""

import math

import numpy as np
from scipy.signal import lfilter

from beatgraph.stream.arrays import Array


class Dice:
    def __init__(self, seed: int | list[int]) -> None:
        self.rng = np.random.default_rng(seed)

    def chance(self, p: float) -> bool:
        return self.rng.random() < p

    def between(self, low: float, high: float) -> float:
        return low + (high - low) * self.rng.random()

    def scale(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return math.exp(self.between(math.log(low), math.log(high)))

    def sign(self) -> int:
        return 1 if self.chance(0.5) else -1

    def index(self, n: int) -> int:
        return int(self.rng.random() * n)

    def white(self, n: int) -> Array:
        return self.rng.standard_normal(n)

    def drift(self, n: int, fs: float, hz: float) -> Array:
        """A smooth random curve of about unit size that changes at about `hz`."""
        knots = self.white(int(n / fs * 2 * hz) + 6)
        fine = np.convolve(np.repeat(knots, 4), [0.1, 0.2, 0.25, 0.25, 0.2, 0.1], "valid")
        curve: Array = np.interp(np.arange(n) * (8 * hz / fs), np.arange(len(fine)), fine)
        return curve

    def bursts(self, n: int, fs: float, on_s: float, off_s: float) -> Array:
        """Zero and one in turn, with soft edges."""
        times, levels, level = [-self.between(0, off_s)], [0.0], 0.0
        while times[-1] < n / fs:
            times.append(times[-1] + (on_s if level else off_s) * self.scale(0.3, 2))
            times.append(times[-1] + self.between(0.03, 0.4))
            levels += [level, 1 - level]
            level = 1 - level
        return np.interp(np.arange(n) / fs, times, levels)


def resonator(x: Array, fs: float, hz: float, q: float, kind: str) -> Array:
    """A second-order `low`, `band` or `high` pass."""
    k = math.tan(math.pi * min(hz / fs, 0.45))
    b = {"low": [k * k, 2 * k * k, k * k], "band": [k / q, 0, -k / q], "high": [1, -2, 1]}[kind]
    filtered: Array = lfilter(b, [1 + k / q + k * k, 2 * (k * k - 1), 1 - k / q + k * k], x)
    return filtered


def decay(x: Array, fs: float, time_s: float) -> Array:
    filtered: Array = lfilter([1], [1, -math.exp(-1 / (time_s * fs))], x)
    return filtered


def bend(x: Array, fs: float) -> Array:
    """Roughly what the detector's candidates are found by: the measure of how much a noise can mislead."""
    k = max(1, round(0.024 * fs))
    x = resonator(x - x[0], fs, 30, 0.7, "low")
    bent: Array = np.abs(2 * x - np.roll(x, k) - np.roll(x, -k))
    bent[: 4 * k] = bent[-k:] = 0
    return bent
