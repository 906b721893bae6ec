"""The stamps of a list of intervals: which column has them, in which unit, and from which date."""

from datetime import datetime
from typing import NamedTuple

import numpy as np

from beatgraph.device.files.recording import date_of
from beatgraph.device.files.sessions import later
from beatgraph.device.files.tables.cells import is_number, to_number
from beatgraph.device.files.tables.dates import Dates
from beatgraph.device.files.tables.intervals import pace_of
from beatgraph.device.files.tables.roles import Column
from beatgraph.device.files.tables.table import Converter
from beatgraph.device.settings import SECONDS_PER
from beatgraph.stream.arrays import Array

_UNITS = (*SECONDS_PER.values(), 86_400.0)  # the last is a spreadsheet's days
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
    fitting = [unit for pace in paces for unit in _UNITS if low < pace * unit < high]
    return column.seconds_per if column.seconds_per and column.role != "rising" else next(iter(fitting), None)


def _zero(column: Column, convert: Converter, first_s: float) -> datetime | None:
    if isinstance(convert, Dates):
        return convert.start and later(convert.start, first_s - convert.start_s)
    if is_number(column.field.name):  # Empatica heads its times with the Unix time from which they count
        return date_of(to_number(column.field.name, "," if "," in column.field.name else ".") + first_s)
    return date_of(first_s)


def stamps_among(clocks: list[tuple[Column, Converter, Array]], rr: Array) -> Stamps | None:
    """Take the finest of the columns that keep time with the intervals, and the date from any of them."""
    found = []
    for column, convert, values in clocks:
        if unit := _unit(column, values, rr):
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
