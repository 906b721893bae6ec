"""The figures of one span, as the Task Force of 1996 defines them. One that cannot be trusted is NaN, with a reason."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from beatgraph.analysis.hrv.spectrum import power_in, spectrum
from beatgraph.device.errors import UserError
from beatgraph.stream import hrv
from beatgraph.stream.arrays import Array
from beatgraph.stream.quality import ABSENT_AFTER_S

FIGURES = ("mean_nn", "sdnn", "rmssd", "pnn50", "sd1", "sd2", "lf", "hf", "lf_hf", "dfa_a1")
_SHORTEST_S = {"hf": 60.0, "lf": 120.0, "dfa_a1": 60.0}
_MOST_IRREGULAR, _MOST_IRREGULAR_WHEN_LONG = 0.2, 0.5
_DFA_BEATS, _FEWEST_BOXES = range(4, 12), 30


class Span(NamedTuple):
    seconds: float
    time: Array
    nn: Array
    is_irregular: Array


def _time_domain(nn: Array) -> dict[str, float]:
    steps, sums = hrv.steps(nn), nn[1:] + nn[:-1]
    return {
        "mean_nn": np.nanmean(nn),
        "sdnn": np.nanstd(nn, ddof=1),
        "rmssd": hrv.rmssd(nn),
        "pnn50": 100 * (np.abs(steps) > 50).sum() / (len(steps) + 1),
        "sd1": steps.std(ddof=1) / math.sqrt(2),
        "sd2": np.nanstd(sums, ddof=1) / math.sqrt(2),
    }


def _dfa_a1(nn: Array) -> float:
    """Detrended fluctuation analysis (Peng and others, 1995), over every box of beats that has no hole."""
    profile, holes = np.cumsum(np.nan_to_num(nn - np.nanmean(nn))), np.r_[0, np.cumsum(np.isnan(nn))]
    fluctuations = []
    for n in _DFA_BEATS:
        whole = np.flatnonzero(holes[n:] == holes[:-n])
        if len(whole) < _FEWEST_BOXES:
            return math.nan
        line, boxes, total = np.linalg.qr(np.vander(np.arange(n), 2))[0], sliding_window_view(profile, n), 0.0
        for some in np.array_split(whole, len(whole) // 2**14 + 1):
            total += np.sum((boxes[some] - boxes[some] @ line @ line.T) ** 2)
        fluctuations.append(math.sqrt(total / (n * len(whole))))
    return float(np.polyfit(np.log(_DFA_BEATS), np.log(fluctuations), 1)[0]) if min(fluctuations) > 1e-9 else math.nan


def _refusal(span: Span) -> str:
    intervals = np.where(np.diff(span.time) < ABSENT_AFTER_S, np.diff(span.time), 0)
    share = float(intervals[span.is_irregular[1:] & span.is_irregular[:-1]].sum() / max(intervals.sum(), 1e-9))
    is_long = np.nansum(span.nn) >= hrv.ENOUGH_S
    if share > (_MOST_IRREGULAR_WHEN_LONG if is_long else _MOST_IRREGULAR):
        return f"irregular: the rhythm is irregular for {share:.0%} of the time that has beats"
    return hrv.lack(span.nn, span.seconds)


def figures_of(span: Span, refusal: str = "") -> tuple[dict[str, Any], Array | None]:
    """With the spectrum, if there is one. A `refusal` withholds them all."""
    figures, density = dict.fromkeys(FIGURES, math.nan), None
    reasons = [refusal] if (refusal := refusal or _refusal(span)) else []
    if not reasons:
        figures |= _time_domain(1000 * span.nn)
        short = [name for name, seconds in _SHORTEST_S.items() if span.seconds < seconds]
        reasons += [f"too short for {', '.join(f'{name} ({_SHORTEST_S[name]:g} s)' for name in short)}"] * bool(short)
        try:
            density = None if "hf" in short else spectrum(span.time, span.nn)
            wanted = [name for name in _SHORTEST_S if name not in short]
        except UserError as problem:
            reasons, wanted = [*reasons, str(problem)], ["dfa_a1"]
        for name in wanted:
            if name == "dfa_a1":
                figures[name] = _dfa_a1(1000 * span.nn)
            elif density is not None:
                figures[name] = power_in(density, name)
        figures["lf_hf"] = figures["lf"] / figures["hf"] if figures["hf"] else math.nan
        if broken := [name for name in wanted if math.isnan(figures[name])]:
            reasons.append(f"too broken for {', '.join(broken)}")
    coverage = min(float(np.nansum(span.nn)) / span.seconds, 1.0) if span.seconds > 0 else 0.0
    plain = {name: float(value) for name, value in figures.items()}
    return plain | {"coverage": coverage, "reason": "; ".join(reasons) or None}, density
