"""The figures of one span, as the Task Force of 1996 defines them. One that cannot be trusted is NaN, with a reason."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from beatgraph.analysis.hrv.spectrum import power_in, spectrum, very_low_power
from beatgraph.device.errors import UserError
from beatgraph.stream import hrv
from beatgraph.stream.arrays import Array
from beatgraph.stream.hrv import Span

FIGURES = ("mean_nn", "sdnn", "rmssd", "pnn50", "sd1", "sd2", "lf", "hf", "lf_hf", "dfa_a1")
#: No reason is given for these, so that a sound span of a few minutes has none.
MORE_FIGURES = ("sdann", "sdnn_index", "vlf", "lf_nu", "hf_nu")
_FEWEST_SEGMENTS = 3
_SHORTEST_S = {"hf": 60.0, "lf": 120.0, "dfa_a1": hrv.SHORTEST_FOR_DFA_S}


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


def _of_segments(span: Span) -> dict[str, float]:
    """Of its whole five minutes that would each get figures of their own."""
    sound = [1000 * each.nn for each in hrv.sound_segments(span)]
    if len(sound) < _FEWEST_SEGMENTS:
        return {}
    means, spreads = [np.nanmean(each) for each in sound], [np.nanstd(each, ddof=1) for each in sound]
    return {"sdann": float(np.std(means, ddof=1)), "sdnn_index": float(np.mean(spreads))}


def figures_of(
    span: Span, refusal: str = "", cause: Callable[[], str] = lambda: "it has holes", only_time_domain: bool = False
) -> tuple[dict[str, Any], Array | None]:
    """With the spectrum, if there is one. A `refusal` withholds them all. `cause` says why intervals are missing."""
    figures, density = dict.fromkeys(FIGURES + MORE_FIGURES, math.nan), None
    reasons = [refusal] if (refusal := refusal or hrv.refusal(span, cause)) else []
    if not reasons:
        figures |= _time_domain(1000 * span.nn)
    if not reasons and not only_time_domain:
        short = [name for name, seconds in _SHORTEST_S.items() if span.seconds < seconds]
        reasons += [f"too short for {', '.join(f'{name} ({_SHORTEST_S[name]:g} s)' for name in short)}"] * bool(short)
        try:
            density = None if "hf" in short else spectrum(span.time, span.nn)
            wanted = [name for name in _SHORTEST_S if name not in short]
        except UserError as problem:
            reasons, wanted = [*reasons, str(problem)], ["dfa_a1"]
        for name in wanted:
            if name == "dfa_a1":
                figures[name] = hrv.dfa_a1(span.nn)
            elif density is not None:
                figures[name] = power_in(density, name)
        figures["lf_hf"] = figures["lf"] / figures["hf"] if figures["hf"] else math.nan
        both = figures["lf"] + figures["hf"] or math.nan
        figures |= {f"{band}_nu": 100 * figures[band] / both for band in ("lf", "hf")} | _of_segments(span)
        figures["vlf"] = very_low_power(span.time, span.nn) if span.seconds > hrv.ENOUGH_S - 1 else math.nan
        if broken := [name for name in wanted if math.isnan(figures[name])]:
            is_even = figures["rmssd"] < 1e-6
            why = "the intervals vary too little" if is_even else f"{cause()}, which leaves {hrv.TOO_FEW_IN_A_ROW}"
            reasons.append(f"{why} for {', '.join(broken)}")
    coverage = min(float(np.nansum(span.nn)) / span.seconds, 1.0) if span.seconds > 0 else 0.0
    plain = {name: float(value) for name, value in figures.items()}
    return plain | {"coverage": float(coverage), "reason": "; ".join(reasons) or None}, density
