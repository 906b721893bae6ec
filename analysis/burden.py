"""A session's ectopic beats as the report and the page show them: by the hour, over time, and against heart rate."""

import math
from typing import Any, NamedTuple, TypedDict

import numpy as np

from beatgraph.analysis import words
from beatgraph.analysis.tally import PATTERNS, Tally
from beatgraph.device.files.sessions import Session
from beatgraph.stream.arrays import Array

_MINUTE_S, _FIVE_MINUTES_S, _HOUR_S = 60, 300, 3600
_MOST_POINTS = 600
_BAND_BPM = 5
_FEWEST_BEATS = {"time": 20, "rate": 100}  # for a point of each chart: the share of fewer says little
_HEADER = ["From", "Usable, %", "Lowest bpm", "Mean bpm", "Highest bpm", "Beats", "V", "V, %", "S", "S, %"]
_HEADER += ["Couplets", "Runs", *map(str.capitalize, PATTERNS)]


class Chart(TypedDict):
    step: float  # from one point to the next
    x: list[float]  # the middle of each point's span
    shares: dict[str, list[float | None]]  # for each kind, in percent of the usable beats


class Line(NamedTuple):
    """A row of the table."""

    start: float
    stop: float
    cells: list[str]


class Burden(TypedDict):
    header: list[str]
    lines: list[Line]  # the last is of the whole session
    by_time: Chart
    by_rate: Chart


def _cells(tally: Tally, start: float, stop: float) -> list[str]:
    figures: dict[str, Any] = tally.figures(start, stop)
    cells = [words.number(100 * figures["usable"], 0)]
    cells += [words.number(figures[f"{which}_rate"], 0) for which in ("lowest", "mean", "highest")]
    cells.append(str(sum(tally.counts(start, stop).values())))
    for kind in "vs":
        percent = figures[f"{kind}_percent"]
        cells += ["-" if math.isnan(percent) else str(figures[f"beats_{kind}"]), words.percent(percent)]
    cells += [words.number(figures[key], 0) for key in ("couplets", "ventricular_runs")]
    seconds = (figures[f"{name}_seconds"] for name in PATTERNS)
    return cells + [words.length(each) if each > 0 else words.number(each, 0) for each in seconds]


def _lines(tally: Tally, session: Session) -> list[Line]:
    """The windows of `hrv --window 3600`; or those of five minutes, in a session of up to an hour."""
    seconds = session.stop - session.start
    step = _HOUR_S if seconds > _HOUR_S + 1 else _FIVE_MINUTES_S
    starts = (session.start + step * np.arange(math.ceil((seconds - 1) / step))).tolist()
    spans = [(words.moment(session, at), at, min(at + step, session.stop)) for at in starts if len(starts) > 1]
    spans.append(("All", session.start, session.stop))
    return [Line(start, stop, [name, *_cells(tally, start, stop)]) for name, start, stop in spans]


def _chart(places: Array, kinds: Array, told: list[str], first: float, step: float, fewest: int) -> Chart:
    """The shares among the beats whose place, such as their time, is in each step from `first` on."""
    bins = ((places - first) // step).astype(int)
    n_beats = np.bincount(bins)
    shares = {}
    for kind in told:
        counts = np.bincount(bins[kinds == kind], minlength=len(n_beats))
        pairs = zip(counts.tolist(), n_beats.tolist(), strict=True)
        shares[kind] = [round(100 * n / total, 2) if total >= fewest else None for n, total in pairs]
    return {"step": step, "x": (first + step * (np.arange(len(n_beats)) + 0.5)).tolist(), "shares": shares}


def _rates_by_minute(times: Array, rr: Array) -> Array:
    """For each beat, the mean rate of its minute. A beat's own interval would put every early beat at a high rate."""
    minutes, is_known = (times // _MINUTE_S).astype(int), np.isfinite(rr)
    n_intervals, seconds = np.bincount(minutes, is_known), np.bincount(minutes, np.where(is_known, rr, 0))
    return np.asarray(60 * n_intervals[minutes] / np.where(seconds > 0, seconds, np.nan)[minutes])


def burden_of(tally: Tally, session: Session) -> Burden | None:
    """None if no beat has a kind."""
    counts = tally.counts(session.start, session.stop)
    if not (told := [kind for kind in "VS" if tally.can_tell(kind, counts)]):
        return None
    part, seconds = tally.part(session.start, session.stop), session.stop - session.start
    is_usable = tally.kinds[part] != ""
    times, kinds, rr = (column[part][is_usable] for column in (tally.beats.time, tally.kinds, tally.rr))
    least_s = _FIVE_MINUTES_S if seconds > _HOUR_S + 1 else _MINUTE_S
    step = least_s * math.ceil(seconds / least_s / _MOST_POINTS)
    rates = _rates_by_minute(times - session.start, rr)
    has_rate = np.isfinite(rates)
    lowest = _BAND_BPM * (float(rates[has_rate].min()) // _BAND_BPM) if has_rate.any() else 0.0
    return {
        "header": _HEADER,
        "lines": _lines(tally, session),
        "by_time": _chart(times, kinds, told, session.start, step, _FEWEST_BEATS["time"]),
        "by_rate": _chart(rates[has_rate], kinds[has_rate], told, lowest, _BAND_BPM, _FEWEST_BEATS["rate"]),
    }
