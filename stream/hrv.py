"""Heart rate variability from normal-to-normal intervals. An array has one for each beat, and NaN where it has none."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from beatgraph.stream.arrays import Array
from beatgraph.stream.quality import ABSENT_AFTER_S

SHORTEST_S, SHORTEST_FOR_DFA_S = 10.0, 60.0
#: A lowest or a highest rate is taken only after this many intervals in a row.
SETTLED_BEATS = 8
#: With hindsight, an interval that is this many times both its neighbours has room for a lost beat.
_LONE_PAUSE = 1.6
_FEWEST_STEPS = 6
#: A span needs normal intervals for this share of its time, or else for as long as a standard short recording lasts.
LEAST_COVERAGE, ENOUGH_S = 0.6, 300.0
TOO_FEW_IN_A_ROW = "too few normal intervals in a row"
RATE_COVERAGE, ENOUGH_FOR_A_RATE_S = 0.5, 120.0  # the same, of trusted intervals for a mean rate
_MOST_IRREGULAR, MOST_IRREGULAR_WHEN_LONG = 0.2, 0.5
_DFA_BEATS, _FEWEST_BOXES, _BOXES_AT_ONCE = np.arange(4, 12), 30, 2**12


class Span(NamedTuple):
    seconds: float
    time: Array
    nn: Array
    is_irregular: Array


def steps(nn: Array) -> Array:
    """From each interval to the next. None is taken across a beat that has no interval."""
    differences: Array = nn[1:] - nn[:-1]
    return differences[np.isfinite(differences)]


def is_a_lone_pause(rr: Array) -> Array:
    """A sinus interval may leap, but then the next one stays long."""
    padded = np.r_[np.nan, rr, np.nan]
    return np.asarray(rr > _LONE_PAUSE * np.fmax(padded[:-2], padded[2:]))


def rmssd(nn: Array) -> float:
    return math.sqrt(each @ each / len(each)) if len(each := steps(np.asarray(nn))) > 1 else math.nan


def covered_s(intervals: Array) -> float:
    return float(intervals[np.isfinite(intervals)].sum())


def mean_rate(rr: Array, span_s: float) -> float:
    """Of trusted intervals; NaN if they are too few to stand for the span."""
    known = rr[np.isfinite(rr)]
    seconds = float(known.sum())
    is_enough = seconds > 0 and seconds >= min(RATE_COVERAGE * span_s, ENOUGH_FOR_A_RATE_S)
    return 60 * len(known) / seconds if is_enough else math.nan


def irregular_share(span: Span) -> float:
    """Of the time that has beats."""
    if not span.is_irregular.any():
        return 0.0
    intervals = np.where(np.diff(span.time) < ABSENT_AFTER_S, np.diff(span.time), 0)
    return float(intervals[span.is_irregular[1:] & span.is_irregular[:-1]].sum() / max(intervals.sum(), 1e-9))


def sound_segments(span: Span) -> Iterator[Span]:
    """Its five minutes that get figures of their own, if it has several."""
    n_windows = int((span.seconds + 1) // ENOUGH_S)
    columns = (by_window(span.time - span.time[:1], column, ENOUGH_S, n_windows) for column in span[1:])
    parts = (Span(ENOUGH_S, *part) for part in zip(*columns, strict=True))
    return (part for part in parts if n_windows > 1 and not refusal(part))


def refusal(span: Span, cause: Callable[[], str] | None = None) -> str:
    """Why it gets no figure at all; empty if it does. `cause` says why normal intervals are missing."""
    share, seconds = irregular_share(span), covered_s(span.nn)
    if share > _MOST_IRREGULAR and (
        share > MOST_IRREGULAR_WHEN_LONG or seconds < ENOUGH_S or not any(sound_segments(span))
    ):
        return f"irregular rhythm for {share:.0%} of the time that has beats, in which HRV has no meaning"
    if span.seconds < SHORTEST_S:
        return f"too short: it takes {SHORTEST_S:g} s"
    if seconds < min(LEAST_COVERAGE * span.seconds, ENOUGH_S):
        lack = f"normal intervals for {seconds / span.seconds:.0%} of the time, where it takes {LEAST_COVERAGE:.0%}"
    elif len(steps(span.nn)) < _FEWEST_STEPS:
        lack = TOO_FEW_IN_A_ROW
    else:
        return ""
    return f"{cause()}, which leaves {lack}" if cause else f"there are {lack}"


@functools.cache
def _detrending() -> tuple[Array, Array, Array]:
    """Three matrices: from the intervals of the longest box to the residuals of a box of each length that starts there,
    about the line through its running sum; from those to their box; and from an interval to the boxes that hold it."""
    longest = _DFA_BEATS[-1]
    lines = (np.linalg.qr(np.vander(np.arange(n), 2))[0] for n in _DFA_BEATS)
    residuals = np.hstack([np.tri(len(line), longest).T @ (np.eye(len(line)) - line @ line.T) for line in lines])
    holds = (np.arange(longest)[:, None] < _DFA_BEATS).astype(float)
    return residuals, np.repeat(np.eye(len(_DFA_BEATS)), _DFA_BEATS, axis=0), holds


def dfa_a1(nn: Array) -> float:
    """Detrended fluctuation analysis (Peng and others, 1995), over every box of beats that has no hole."""
    residuals, of_box, holds = _detrending()
    padded = np.concatenate([nn, np.full(len(holds), np.nan)])
    holes = np.isnan(padded)
    padded[holes] = 0
    squares, n_boxes = np.zeros((2, len(_DFA_BEATS)))
    for first in range(0, len(nn), _BOXES_AT_ONCE):
        boxes = np.arange(first, min(first + _BOXES_AT_ONCE, len(nn)))[:, None] + np.arange(len(holds))
        whole = holes[boxes] @ holds == 0
        squares += ((padded[boxes] @ residuals) ** 2 @ of_box * whole).sum(axis=0)
        n_boxes += whole.sum(axis=0)
    if n_boxes[-1] < _FEWEST_BOXES or (variances := squares / (_DFA_BEATS * n_boxes))[0] < 1e-24:
        return math.nan
    scales = np.log(_DFA_BEATS)
    scales -= scales.sum() / len(scales)
    return float(scales @ np.log(variances) / (2 * scales @ scales))


def by_window(times_s: Array, nn: Array, window_s: float, n_windows: int) -> list[Array]:
    return np.split(nn, np.searchsorted(times_s, window_s * np.arange(1, n_windows + 1)))[:-1]
