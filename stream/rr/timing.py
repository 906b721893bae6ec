"""What timing alone says of each interval, with hindsight: a stack of dilated convolutions over some 60 either side."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from beatgraph.stream.arrays import Array
from beatgraph.stream.hrv import is_a_lone_pause
from beatgraph.stream.waves import network

VERSION = 1
SHIPPED = network.SHIPPED.with_name("timing.npz")
N_INPUTS, WIDTH, DILATIONS = 12, 32, (1, 1, 2, 1, 4, 8, 16, 32, 1)
#: An interval is one of these: between normal beats; up to an early beat; after one; over a missed beat; up to an extra
#: beat; after one. A last output is for an irregular rhythm.
NORMAL, EARLY, AFTER_EARLY, MISSED, EXTRA, AFTER_EXTRA = CLASSES = range(6)
_REACH, _AT_ONCE = sum(DILATIONS) + 16, 2**14
#: A human heart's intervals. The data say nothing of longer ones, and a strap that misses beats gives many.
_SHORTEST_RR_S, LONGEST_RR_S = 0.2, 2.4
#: Leaving out a true leap spoils RMSSD too. So a doubt is forgiven where there are few sure faults nearby.
_SURE_FAULT, _NEAR, _FAULT_SHARES, _LEAST_CHANCES = 0.1, 200, (0.003, 0.015), (0.15, 0.6)
#: How many intervals either side have a say in a verdict.
CONTEXT = _REACH + _NEAR


class Judged(NamedTuple):
    """The verdicts, each with a value for each interval."""

    kind: Array  # of the beat that ends it: S if that is early, Q if it is extra, and else N
    is_normal: Array
    is_irregular: Array
    is_too_long: Array  # it has room for a beat that was missed
    is_split: Array  # it starts or ends at an extra beat, as in noise


def _running_median(values: Array, half: int) -> Array:
    medians: Array = np.median(sliding_window_view(np.pad(values, half, "reflect"), 2 * half + 1), axis=1)
    return medians


def inputs(rr: Array) -> Array:
    """[interval, input]. One that is not known stands in as those around it."""
    known, places = np.isfinite(rr), np.arange(len(rr))
    level = np.log(np.interp(places, places[known], np.clip(rr[known], 0.05, 10))) if known.any() else 0.0 * places
    usual, step = _running_median(level, 5), np.diff(level, prepend=level[0])
    unrest = _running_median(np.abs(step), 10) + 0.004
    off, with_next = level - usual, np.logaddexp(level, np.r_[level[1:], level[-1]]) - usual
    before, after = np.r_[level[0], level[:-1]], np.r_[level[1:], level[-1]]
    channels = [
        *(2 * np.clip(each, -1.5, 1.5) for each in (step, off)),
        *(np.arcsinh(each / unrest) / 2 for each in (step, off, level - (before + after) / 2)),
        *(np.exp(-np.abs(each) / 0.1) for each in (off - np.log(2), with_next, with_next - np.log(2))),
        np.arcsinh(30 * step) / 2,
        2 * usual + 0.5,
        np.log(unrest) + 3.5,
        ~known,
    ]
    return np.stack(channels, axis=1).astype(np.float32)


def scores(layers: Mapping[str, Array], x: Array) -> Array:
    def through(name: str, values: Array) -> Array:
        return np.asarray(values @ layers[name][:-1] + layers[name][-1])

    h = through("in", x)
    for i, dilation in enumerate(DILATIONS):
        padded = np.pad(h, ((dilation, dilation), (0, 0)))
        taps = np.concatenate([padded[: len(h)], h, padded[2 * dilation :]], axis=1)
        h = h + through(f"back_{i}", np.maximum(through(f"mix_{i}", taps), 0))
    return through("out", h)


def _least_chance(is_a_fault: Array) -> Array:
    n_near = np.convolve(is_a_fault, np.ones(2 * _NEAR + 1))[_NEAR:-_NEAR]
    return np.asarray(np.interp(n_near / min(len(is_a_fault), 2 * _NEAR + 1), _FAULT_SHARES, _LEAST_CHANCES))


def judge(rr: Array, weights: Path = SHIPPED) -> Judged:
    """Judge a human heart's intervals, in seconds, with NaN for one that is not known."""
    is_known = np.isfinite(rr)
    is_in_range = (rr > _SHORTEST_RR_S) & (rr < LONGEST_RR_S)
    if is_known.sum() < 2:
        nowhere = np.zeros(len(rr), bool)
        return Judged(np.full(len(rr), "N"), is_in_range, nowhere, rr >= LONGEST_RR_S, rr <= _SHORTEST_RR_S)
    parts = []
    for first in range(0, len(rr), _AT_ONCE):
        own = inputs(rr[max(first - _REACH, 0) : first + _AT_ONCE + _REACH])
        parts.append(scores(network.load(weights, VERSION), own)[min(first, _REACH) :][:_AT_ONCE])
    odds = np.concatenate(parts)
    is_irregular = odds[:, -1] > 0
    chances = np.exp(odds[:, :-1] - np.logaddexp.reduce(odds[:, :-1], 1)[:, None])
    is_likely = chances[:, NORMAL] > _least_chance(is_known & (chances[:, NORMAL] < _SURE_FAULT))
    is_passed = is_likely | (is_irregular & (chances[:, MISSED] < 0.9)) | ~is_known
    verdict = np.where(is_passed, NORMAL, 1 + chances[:, 1:].argmax(axis=1))
    is_lone = is_a_lone_pause(rr)
    return Judged(
        kind=np.select([verdict == EARLY, verdict == EXTRA], ["S", "Q"], "N"),
        is_normal=is_likely & is_in_range & ~is_irregular & ~is_lone,
        is_irregular=is_irregular,
        is_too_long=(verdict == MISSED) | (rr >= LONGEST_RR_S) | (is_lone & is_likely & ~is_irregular),
        is_split=np.isin(verdict, [EXTRA, AFTER_EXTRA]) | (rr <= _SHORTEST_RR_S),
    )
