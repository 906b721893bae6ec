"""A table's rate, and which of its columns places the samples."""

import logging
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import NamedTuple

import numpy as np

from beatgraph.device.errors import UserError
from beatgraph.device.files.recording import date_of, rate
from beatgraph.device.files.tables.dates import Dates, of_serial_days
from beatgraph.device.files.tables.roles import Column, Roles
from beatgraph.device.files.timed import filled, in_bursts, rate_of
from beatgraph.device.settings import SECONDS_PER, Settings
from beatgraph.device.timing.stamps import true_rate
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
#: A time column without a unit has the one that gives a rate in this range. The units are too far apart for two to.
_LIKELY_FS = (95, 5000)
_SLOW_FS = 2
_SECONDS_PER_DAY = 86_400.0  # a spreadsheet's dates
_LARGEST_COUNT = 2**32
_AGREES, _AGREES_IN_BURSTS = 0.02, 0.2


class Timing(NamedTuple):
    fs: float
    rate_from: str
    column: Column | None = None
    seconds_per: float = 0.0


def _by_count(columns: list[Column], fs: float, origin: str) -> Timing:
    return Timing(fs, origin, next((column for column in columns if column.role == "count"), None), 1 / fs)


def timing_of(times: Array, columns: list[Column], stated: float | None, place: str, settings: Settings) -> Timing:
    """`times` are the first of the first of `columns`."""
    if not columns or columns[0].role == "count":
        return _by_count(columns, rate(place, stated, settings), "its header")
    column, steps = columns[0], np.diff(times[np.isfinite(times)])
    if (steps < 0).sum() > (steps > 0).sum():
        raise UserError(f"{place}: its time runs backwards; sort it by time, or name another column with --time-column")
    units = [column.seconds_per] if column.seconds_per else [*SECONDS_PER.values(), _SECONDS_PER_DAY]
    known = settings.fs or stated
    for unit in units:
        fs = rate_of(times * unit)
        bursts = bool(fs) and in_bursts(times * unit, known or fs)
        if known and abs(fs / known - 1) < (_AGREES_IN_BURSTS if bursts else _AGREES):
            counted = _by_count(columns, rate(place, stated, settings), "its header")
            return (
                counted
                if bursts and counted.column and counted.column.wraps
                else counted._replace(column=column, seconds_per=unit)
            )
        if not known and fs and (column.seconds_per or _LIKELY_FS[0] <= fs <= _LIKELY_FS[1]):
            fs = fs if bursts else true_rate(filled(times * unit, fs), fs)
            log.info("%s: its times give a rate of %.6g Hz", place, fs)
            return Timing(fs, "its times", column, unit)
    if settings.fs:
        log.warning("%s: its times do not fit --fs %g, and are not used", place, settings.fs)
        return Timing(settings.fs, "--fs")
    if not known and (slow := [fs for unit in units if _SLOW_FS < (fs := rate_of(times * unit)) < _LIKELY_FS[0]]):
        raise UserError(
            f"{place}: its times give {slow[0]:.3g} Hz, which is too slow for an ECG; log it at 100 Hz or more"
        )
    disagreement = f"do not fit its stated rate of {stated:g} Hz" if stated else "give no likely sampling rate"
    raise UserError(f"{place}: its times {disagreement}; give --time-unit, --time-column or --fs")


def start_of(roles: Roles, stamps: Array, seconds_per: float) -> datetime | None:
    """Give the date of the first row, from a column of dates, or else from Unix times or a spreadsheet's days."""
    for column in roles.having("dates"):
        dates = roles.converter(column)
        assert isinstance(dates, Dates)
        is_wanted = roles.is_wanted.copy()
        for subject in (each for each in roles.having("subject") if each.tag):
            is_wanted &= np.array(subject.field.texts) == subject.tag
        dates.elapsed(column.field.read_by(dates)[is_wanted])
        dates.warn_if_ambiguous(roles.table.place)
        if dates.start:
            return dates.start
    if seconds_per == _SECONDS_PER_DAY:
        days = of_serial_days(stamps)
        return None if days is None else days[0].item()
    return date_of(stamps[0] * seconds_per) if len(stamps) else None


def unwrapped(blocks: Iterable[Array]) -> Iterator[Array]:
    """The last column is a count that keeps starting again."""
    last, total = np.nan, 0.0
    for block in filter(len, blocks):
        steps = np.diff(block[:, -1], prepend=last)
        last, block[:, -1] = (
            block[-1, -1],
            total + np.cumsum(np.where((steps > 0) & (steps < _LARGEST_COUNT), steps, 1)),
        )
        total = block[-1, -1]
        yield block


def without_other_rows(block: Array, n_signals: int) -> Array:
    """Leaves out rows that have no sample and take no time, as where a heart rate has a row of its own."""
    empty = np.isnan(block[:, :n_signals]).all(axis=1)
    if not empty.any() or block.shape[1] == n_signals or (~empty).sum() < 3:
        return block
    steps, before = np.diff(block[~empty, n_signals]), np.cumsum(~empty) - 1
    usual = np.nanmedian(np.r_[steps, 0])
    kept: Array = ~(empty & (before >= 0) & (np.r_[steps, np.inf][before] < 1.4 * usual))
    return block[kept]
