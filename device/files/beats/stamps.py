"""The stamps of a list of intervals: which column has them, in which unit, and from which date."""

import contextlib
from datetime import datetime
from typing import NamedTuple

import numpy as np

from beatgraph.device.files.recording import date_of
from beatgraph.device.files.sessions import later
from beatgraph.device.files.tables.cells import is_number, to_number
from beatgraph.device.files.tables.dates import Dates, of_serial_days
from beatgraph.device.files.tables.intervals import pace_of
from beatgraph.device.files.tables.roles import Column
from beatgraph.device.files.tables.table import Converter
from beatgraph.device.settings import SECONDS_PER
from beatgraph.stream.arrays import Array

_DAY_S = 86_400.0
_UNITS = (*SECONDS_PER.values(), _DAY_S)  # the last is a spreadsheet's days
_RARE_UNITS = (60.0, 3600.0)  # taken only where the stamps keep pace with the intervals
#: Intervals that stray further than this from stamps at even steps are not those of one beat after another.
_MOST_STRAY_S = 3.0
#: How many seconds of the stamps may pass for each second of intervals. The units are too far apart for two to fit.
_LIKELY_PACE, _SURE_PACE = (0.1, 80.0), (0.8, 1.25)


class Stamps(NamedTuple):
    seconds: Array  # from the first, for each interval
    zero: datetime | None  # the date of the first


def _unit(column: Column, values: Array, rr: Array) -> float | None:
    """A column whose name says nothing of time, as a distance's does not, must keep pace with the intervals."""
    if not (np.diff(values[np.isfinite(values)]) > 0).any():
        return None
    low, high = _SURE_PACE if column.role == "rising" else _LIKELY_PACE
    paces = pace_of(values, rr), pace_of(values, rr, 1)
    fitting = [unit for pace in paces for unit in _RARE_UNITS if _SURE_PACE[0] < pace * unit < _SURE_PACE[1]]
    fitting += [unit for pace in paces for unit in _UNITS if low < pace * unit < high]
    return column.seconds_per if column.seconds_per and column.role != "rising" else next(iter(fitting), None)


def _zero(column: Column, convert: Converter, first_s: float) -> datetime | None:
    if isinstance(convert, Dates):
        return convert.start and later(convert.start, first_s - convert.start_s)
    if is_number(column.field.name):  # Empatica heads its times with the Unix time from which they count
        return date_of(to_number(column.field.name, "," if "," in column.field.name else ".") + first_s)
    return date_of(first_s)


def run_backwards(stamps: Array) -> bool:
    """Whether a list has its newest row first."""
    steps = np.diff(stamps[np.isfinite(stamps)])
    return bool((steps < 0).sum() > 2 * (steps > 0).sum() + 1)


def on_their_days(days: Array, wall_s: Array) -> tuple[Dates, Array] | None:
    """Join times of day to the text of each row's date. None where the days add nothing to the first one."""
    distinct, places = np.unique(days, return_inverse=True)
    if np.count_nonzero(distinct) < 2 or (wall_s > _DAY_S).any():
        return None
    dates = Dates()
    midnights = np.full(len(distinct), np.nan)
    for i, day in enumerate(distinct.tolist()):
        with contextlib.suppress(ValueError):
            midnights[i] = dates(f"{day.partition(' ')[0]} 00:00:00") if day[:1].isdecimal() else np.nan
    joined = midnights[places] + wall_s
    return (dates, joined) if np.mean(joined > _DAY_S) > 0.9 else None


def are_resampled(stamps: Array, rr: Array) -> bool:
    """Whether the rows come at even steps of a clock, such as one each second, whatever the intervals are."""
    steps = np.diff(stamps)
    usual = np.nanmedian(np.r_[steps, 0])
    is_even = np.abs(steps - usual) < 0.1 * usual
    if not is_even.any() or np.std(steps[is_even]) >= np.std(rr[1:][is_even]) / 2:
        return False
    runs = np.split(np.where(is_even, steps - rr[1:], 0), np.flatnonzero(~is_even))
    return sum(len(run) for run in runs if len(run) and np.ptp(np.cumsum(run)) > _MOST_STRAY_S) > len(steps) / 2


def stamps_among(clocks: list[tuple[Column, Converter, Array]], rr: Array) -> Stamps | None:
    """Take the finest of the columns that keep time with the intervals, and the date from any of them."""
    found = []
    for column, convert, values in clocks:
        if unit := _unit(column, values, rr):
            if unit == _DAY_S and (days := of_serial_days(values)) is not None:
                convert = Dates()
                values = convert.elapsed(convert.many(days))
                unit = 1.0
            first = values[np.isfinite(values)][0]
            found.append(Stamps((values - first) * unit, _zero(column, convert, float(first * unit))))
    if not found:
        return None
    seconds = max(found, key=lambda each: len(np.unique(each.seconds))).seconds
    # Some tables give the time at which each interval starts.
    steps = np.diff(seconds)
    if np.sum(np.abs(steps - rr[:-1]) < 0.002) > max(np.sum(np.abs(steps - rr[1:]) < 0.002), len(steps) / 2):
        seconds = seconds + rr
    return Stamps(seconds, next((each.zero for each in found if each.zero), None))
