"""Step 3: give each column of a table a role, and pick its time from them."""

import contextlib
import functools
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from beatgraph.device.channels import ecg_channels, named_channel
from beatgraph.device.files.text.cells import TimeReader, decimal_mark, is_missing, is_number, is_time, to_number
from beatgraph.device.files.text.table import Table
from beatgraph.device.settings import SECONDS_PER, Settings
from beatgraph.stream.arrays import Array

TIME_NAME = re.compile(
    r"time|zeit|temps|tiempo|tempo|elapsed|stamp|date|millis|micros|sec|^(t|ts|[mnuµ]?s)($|[\s_\[(])", re.IGNORECASE
)
_COUNT_NAME = re.compile(r"^(sample|index|idx|row|n|nr|no|id|count|counter|seq|#|unnamed)(?![a-z])", re.IGNORECASE)
NO_SIGNAL = re.compile(
    r"(rr|rri|nn|ibi|ppi|hr|bpm|heart.?rate|(r.?)?peaks?)([ _-]?(intervals?|ms|s|bpm))*\s*([\[(].*)?|.*\(#\)"
)
_TYPE_NAME = re.compile(r"(data.?|row.?|record.?)?(type|sensor|channel|signal|stream)(.?(name|type))?")
_MOST_TYPES, _FEW_ROWS, _ROWS_JUDGED = 8, 500, 2500
_UNITS = {
    r"ns|nano\w*": 1e-9,
    r"[uµμ\ufffd]s|usec|micro\w*": 1e-6,
    r"ms|msec\w*|milli\w*": 1e-3,
    r"s|secs?|seconds?|sekunden": 1.0,
    r"min|minute[sn]?": 60.0,
}


@dataclass(frozen=True)
class Column:
    index: int
    #: A `type` tells the rows that are samples, which hold its `tag`, from rows of other things.
    #: One that is `rising` has a name that says nothing of time, so it is taken for the time only for want of a rate.
    role: Literal["dates", "time", "count", "rising", "signal", "type", "other"]
    decimal: str
    seconds_per: float | None = None  # if its name or a flag gives the unit
    by_one: bool = False
    wraps: bool = False
    tag: str = ""

    def reader(self) -> Callable[[str], float]:
        return TimeReader() if self.role == "dates" else functools.partial(to_number, decimal=self.decimal)


def _values(rows: list[list[str]], column: Column) -> Array:
    read, values = column.reader(), np.full(len(rows), np.nan)
    for i, row in enumerate(rows):
        with contextlib.suppress(ValueError):
            values[i] = read(row[column.index])
    return values


def unit_of(name: str) -> float | None:
    words = re.split(r"[^\w\ufffd]+|_", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())
    return next((seconds for form, seconds in _UNITS.items() if any(re.fullmatch(form, w) for w in words)), None)


def _column(table: Table, rows: list[list[str]], index: int, settings: Settings) -> Column:
    """From this column's own name and cells: no other has a say."""
    name, cells = table.names[index], [row[index] for row in rows]
    decimal, held = settings.decimal or decimal_mark(cells), [cell for cell in cells if not is_missing(cell)][:50]
    if sum(map(is_time, held)) > len(held) / 2:
        return Column(index, "dates", decimal, 1.0)
    column = Column(index, "other", decimal, SECONDS_PER.get(settings.time_unit or "") or unit_of(name))
    is_ecg = bool(ecg_channels([name]))
    if sum(map(is_number, held)) <= len(held) / 2:
        return replace(column, role="signal") if is_ecg and not held else column
    values = _values(rows, column)
    steps = np.diff(values[np.isfinite(values)])
    rises = (steps > 0).sum() > 1 and (steps < 0).mean() < 0.002 and (steps != 0).mean() > 0.0005
    by_one = len(steps) > 1 and (steps == 1).mean() > 0.9
    column = replace(column, by_one=bool(by_one), wraps=bool(by_one and (steps < 0).any()))
    if TIME_NAME.search(name) and (rises or not is_ecg) and not column.wraps:
        return replace(column, role="time")
    if (by_one and (name or not settings.time_unit)) or (rises and not is_ecg and _COUNT_NAME.search(name)):
        return replace(column, role="count")
    if rises and not name and (len(table.names) > 1 or (steps > 0).mean() > 0.9):
        return replace(column, role="time")
    if rises and not is_ecg and (steps > 0).mean() > 0.9:
        return replace(column, role="rising")
    title = name if len(table.names) > 1 or name else "".join(table.above[-1:])
    return column if NO_SIGNAL.fullmatch(title.strip(" \"'").lower()) else replace(column, role="signal")


def _take_no_time(times: Array, odd: Array) -> bool:
    """Whether the other rows keep an even pace without the odd ones, as they would not if those were samples."""
    steps, across = np.diff(times[~odd]), np.diff(np.flatnonzero(~odd)) > 1
    usual = np.median(steps[~across]) if (~across).any() else 0
    return bool(across.sum() > 1 and usual > 0 and (np.abs(steps[across] - usual) < 0.4 * usual).mean() > 0.9)


def _type_column(table: Table, columns: list[Column], settings: Settings) -> Column | None:
    time = next((column for column in columns if column.role in ("time", "dates")), None)
    for column in (column for column in columns if column.role in ("signal", "other")):
        tags = np.array([row[column.index].strip(' "') for row in table.rows])
        kinds = [kind for kind, _ in Counter(tags.tolist()).most_common(_MOST_TYPES + 1)]
        named = [kinds[i] for i in ecg_channels(kinds) if " " not in kinds[i] or kinds[i].lower().startswith("lead")]
        named = [kind for kind in kinds if kind == settings.channel and not is_number(kind)] or named
        if not kinds or len(kinds) > _MOST_TYPES:
            continue
        if named and "" not in kinds:
            return replace(column, role="type", tag=named[0])
        odd = tags != kinds[0]
        says_so = _TYPE_NAME.fullmatch(table.names[column.index].lower()) and "" not in kinds
        if odd.any() and (_take_no_time(_values(table.rows, time), odd) if time else says_so):
            return replace(column, role="type", tag=kinds[0])
    return None


def give_roles(table: Table, settings: Settings) -> list[Column]:
    def of_rows(rows: list[list[str]]) -> list[Column]:
        return [_column(table, rows[:_ROWS_JUDGED], index, settings) for index in range(len(table.names))]

    columns = of_rows(table.rows)
    if kind := _type_column(table, columns, settings):
        columns = of_rows([row for row in table.rows if row[kind.index].strip(' "') == kind.tag])
        columns[kind.index] = kind
    keys = {row[0] for row in table.rows}
    if columns[0].role == "other" and len(keys) == len(table.rows) < _FEW_ROWS and not any(map(is_number, keys)):
        return [replace(column, role="other") for column in columns]  # a list of settings, each with its own key
    return columns


def _is_a_clock(table: Table, column: Column, other: Column) -> bool:
    """Whether a column that rises by one is in step with another's time, as milliseconds are at 1,000 Hz."""
    ours, theirs = (_values(table.rows, each) for each in (column, other))
    both = np.isfinite(ours + theirs)
    ratio = np.ptp(theirs[both]) / max(np.ptp(ours[both]), 1) if both.any() else 0
    return not ratio or bool(abs(np.log10(ratio) - 3 * round(np.log10(ratio) / 3)) < 0.06)


def choose_times(table: Table, columns: list[Column], settings: Settings) -> list[Column]:
    """The time, then a count of samples, where it has them."""
    if settings.time_column is not None:
        if settings.time_column.lower() == "none":
            return []
        time = columns[named_channel(table.names, settings.time_column, "--time-column")]
        return [time if time.role == "dates" else replace(time, role="time")]
    # A sensor's own count of time is steadier than the date at which a phone received each packet.
    times = [column for role in ("time", "dates") for column in columns if column.role == role]
    counts = [column for column in columns if column.role == "count"]
    if len(times) > 1 and times[0].by_one and not _is_a_clock(table, *times[:2]):
        counts.insert(0, replace(times.pop(0), role="count"))
    if not (times or settings.fs or table.stated_fs):
        times = [replace(column, role="time") for column in columns if column.role == "rising"]
    return times[:1] + counts[:1]
