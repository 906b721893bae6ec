"""Heart rate variability from normal-to-normal intervals. An array has one for each beat, and NaN where it has none."""

import math

import numpy as np

from beatgraph.stream.arrays import Array

SHORTEST_S = 10.0
_FEWEST_STEPS = 6
#: A span needs normal intervals for this share of its time, or else for as long as a standard short recording lasts.
LEAST_COVERAGE, ENOUGH_S = 0.6, 300.0


def steps(nn: Array) -> Array:
    """From each interval to the next. None is taken across a beat that has no interval."""
    differences = np.diff(nn)
    return differences[np.isfinite(differences)]


def rmssd(nn: Array) -> float:
    return float(np.sqrt(np.mean(steps(nn) ** 2))) if len(steps(nn)) > 1 else math.nan


def lack(nn: Array, span_s: float) -> str:
    """Why these intervals, in seconds, are too few to stand for a span; empty if they are enough."""
    covered_s = float(np.nansum(nn))
    if span_s < SHORTEST_S:
        return f"too short: it takes {SHORTEST_S:g} s"
    if covered_s < min(LEAST_COVERAGE * span_s, ENOUGH_S):
        return f"too broken: normal intervals cover {covered_s / span_s:.0%} of it, and it takes {LEAST_COVERAGE:.0%}"
    return "too broken: few normal intervals follow one another" * (len(steps(nn)) < _FEWEST_STEPS)


def by_window(times_s: Array, nn: Array, window_s: float, n_windows: int) -> list[Array]:
    return np.split(nn, np.searchsorted(times_s, window_s * np.arange(1, n_windows + 1)))[:-1]
