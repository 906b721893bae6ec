"""The role of each column of a table: time, signal, intervals, whose row it is. This is the only place that says."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from beatgraph.device.channels import ecg_channels, named_channel
from beatgraph.device.errors import UserError
from beatgraph.device.files.tables.cells import is_number
from beatgraph.device.files.tables.dates import Dates
from beatgraph.device.files.tables.intervals import add_up_to
from beatgraph.device.files.tables.names import (
    COUNT_NAME,
    LOOSE_SUBJECT_NAME,
    NO_SIGNAL,
    SOURCE_NAME,
    SUBJECT_NAME,
    TIME_NAME,
    TYPE_NAME,
    bare,
    names_intervals,
    unit_of,
)
from beatgraph.device.files.tables.table import Converter, Field, Numbers, Table
from beatgraph.device.settings import SECONDS_PER, Settings
from beatgraph.stream.arrays import Array

_MOST_TYPES, _FEW_ROWS, _ROWS_JUDGED = 8, 500, 2500
_SHORTEST_SUBJECT = 20  # rows


@dataclass(frozen=True)
class Column:
    index: int
    field: Field
    #: A `type` tells the wanted rows, which hold its `tag`, from rows of other things.
    #: One that is `rising` has a name that says nothing of time, so it is taken for the time only for want of a rate.
    role: Literal["dates", "time", "count", "rising", "signal", "intervals", "type", "subject", "other"]
    seconds_per: float | None = None  # if its name or a flag gives the unit
    by_one: bool = False
    wraps: bool = False
    tag: str = ""  # of a type or a subject: the text of the wanted rows


@dataclass(frozen=True)
class Roles:
    table: Table
    columns: list[Column]
    is_wanted: Array  # for each of the first rows, whether it is of the wanted type
    settings: Settings  # without any part of --channel that chose a type or a subject

    def having(self, *roles: str) -> list[Column]:
        """Give the columns with these roles, in the order of the roles."""
        return [column for role in roles for column in self.columns if column.role == role]

    def named(self, name: str) -> Column | None:
        return next((column for column in self.columns if bare(column.field.name) == name), None)

    def head(self, column: Column) -> Array:
        """Give a column's values in the first rows of the wanted type."""
        return np.asarray(column.field.values[self.is_wanted])

    def converter(self, column: Column) -> Converter:
        if column.role != "dates":
            return Numbers(column.field.decimal)
        day = next((each.field.day for each in self.columns if each is not column and each.field.day), "")
        return Dates(column.field.zone, day)

    def times(self, but: list[Column]) -> list[Column]:
        """Give the columns that may hold the time, the likeliest first, and after them any counts of rows."""
        wanted = self.settings.time_column
        if wanted is not None:
            if wanted.lower() == "none":
                return []
            time = self.columns[named_channel(self.table.names, wanted, "--time-column")]
            return [time if time.role == "dates" else replace(time, role="time")]
        # A sensor's own count of time is steadier than the date at which a phone received each packet.
        times, counts = ([x for x in self.having(*roles) if x not in but] for roles in (("time", "dates"), ("count",)))
        if len(times) > 1 and times[0].by_one and not _is_a_clock(*map(self.head, times[:2])):
            counts.insert(0, replace(times.pop(0), role="count"))
        if not (times or self.settings.fs or self.table.stated_fs):
            times = [column for column in self.having("rising") if column not in but]
        return times + counts


def _is_a_clock(ours: Array, theirs: Array) -> bool:
    """Whether a column that rises by one is in step with another's time, as milliseconds are at 1,000 Hz."""
    both = np.isfinite(ours + theirs)
    ratio = np.ptp(theirs[both]) / max(np.ptp(ours[both]), 1) if both.any() else 0
    return not ratio or bool(abs(np.log10(ratio) - 3 * round(np.log10(ratio) / 3)) < 0.06)


def _column(table: Table, index: int, is_wanted: Array, settings: Settings) -> Column:
    """Give a column the role that its own name and cells suggest."""
    field = table.fields[index]
    name = field.name
    if field.type == "date":
        return Column(index, field, "other" if field.day else "dates", 1.0)
    is_polar_flow = bare(name) == "duration" and "offline" in map(bare, table.names)
    if names_intervals(name) or is_polar_flow:
        return Column(index, field, "intervals", unit_of(name))
    column = Column(index, field, "other", SECONDS_PER.get(settings.time_unit or "") or unit_of(name))
    is_ecg = bool(ecg_channels([name]))
    if field.type != "number":
        return replace(column, role="signal") if is_ecg and field.type == "empty" else column
    values = field.values[is_wanted][:_ROWS_JUDGED]
    steps = np.diff(values[np.isfinite(values)])
    rises = (steps > 0).sum() > 1 and (steps < 0).mean() < 0.002 and (steps != 0).mean() > 0.0005
    by_one = len(steps) > 1 and (steps == 1).mean() > 0.9
    column = replace(column, by_one=bool(by_one), wraps=bool(by_one and (steps < 0).any()))
    if TIME_NAME.search(name) and (rises or not is_ecg) and not column.wraps:
        return replace(column, role="time")
    if (by_one and (name or not settings.time_unit)) or (rises and not is_ecg and COUNT_NAME.search(name)):
        return replace(column, role="count")
    if rises and not name and (len(table.fields) > 1 or (steps > 0).mean() > 0.9):
        return replace(column, role="time")
    if rises and not is_ecg and (steps > 0).mean() > 0.9:
        return replace(column, role="rising")
    title = name if len(table.fields) > 1 or name else table.title
    return column if NO_SIGNAL.fullmatch(bare(title)) else replace(column, role="signal")


def _take_no_time(times: Array, odd: Array) -> bool:
    """Whether the other rows keep an even pace without the odd ones, as they would not if those were samples."""
    steps, across = np.diff(times[~odd]), np.diff(np.flatnonzero(~odd)) > 1
    usual = np.median(steps[~across]) if (~across).any() else 0
    return bool(across.sum() > 1 and usual > 0 and (np.abs(steps[across] - usual) < 0.4 * usual).mean() > 0.9)


def _type_column(columns: list[Column], settings: Settings) -> Column | None:
    time = next((column for column in columns if column.role in ("time", "dates")), None)
    has_intervals = any(column.role == "intervals" for column in columns)
    for column in columns:
        field = column.field
        if column.role not in ("signal", "other"):
            continue
        if field.type == "number" and len(np.unique(field.values)) > _MOST_TYPES:
            continue
        kinds = [kind for kind, _ in Counter(field.texts).most_common(_MOST_TYPES + 1)]
        if not kinds or len(kinds) > _MOST_TYPES:
            continue
        asked = [kind for kind in kinds if kind == settings.channel and not is_number(kind)]
        leads = [kinds[i] for i in ecg_channels(kinds) if " " not in kinds[i] or kinds[i].lower().startswith("lead")]
        intervals = [kind for kind in kinds if names_intervals(kind) or kind == "beat"]
        may_be_people = SUBJECT_NAME.fullmatch(bare(field.name)) or LOOSE_SUBJECT_NAME.fullmatch(bare(field.name))
        if may_be_people and (has_intervals or len(leads or intervals) != 1):
            continue
        named = asked or leads or intervals
        if named and "" not in kinds:
            return replace(column, role="type", tag=named[0])
        if has_intervals:  # its rows are beats, of whatever kind or session
            continue
        odd = np.array(field.texts) != kinds[0]
        says_so = TYPE_NAME.fullmatch(bare(field.name)) and "" not in kinds
        if odd.any() and (_take_no_time(time.field.values, odd) if time else says_so):
            return replace(column, role="type", tag=kinds[0])
    return None


def _subjects_in(column: Column) -> set[str]:
    return set(column.field.texts) - {""}


def _subject_column(columns: list[Column], wanted: str | None) -> Column | None:
    """Find the column that says whose each row is. An `id` may also number rows or packets, so it must show it."""
    has_intervals = any(column.role == "intervals" for column in columns)
    asked = [bare(part.partition("=")[0]) for part in (wanted or "").split(",") if "=" in part]
    found: list[Column] = []
    sources: list[Column] = []
    for column in (each for each in columns if each.role != "type"):
        name = bare(column.field.name)
        if SUBJECT_NAME.fullmatch(name) or name in asked:
            found.append(column)
        elif LOOSE_SUBJECT_NAME.fullmatch(name) or SOURCE_NAME.fullmatch(name):
            texts = column.field.texts
            are_few = texts.count("") < len(texts) / 2 and len(_subjects_in(column)) * _SHORTEST_SUBJECT <= len(texts)
            if are_few and (has_intervals or column.field.type == "text" or len(_subjects_in(column)) <= 2):
                (sources if SOURCE_NAME.fullmatch(name) else found).append(column)
    found = found or sources
    found.sort(
        key=lambda x: (bare(x.field.name) != "stream", len(_subjects_in(x)) < 2, bare(x.field.name) not in asked)
    )
    return replace(found[0], role="subject") if found else None


def _choose_subject(subject: Column, columns: list[Column], wanted: str | None) -> tuple[Column, str | None]:
    """Split --channel into the subject that it names, and the rest. `subject=2` is a subject for certain."""
    if wanted is None:
        return subject, None
    known = {name.lstrip("'") for name in _subjects_in(subject)}
    parts = [wanted] if wanted in known else [part.strip() for part in wanted.split(",")]
    for part in parts:
        key, _, value = part.partition("=")
        if value and bare(key) == bare(subject.field.name):
            tag = value
        elif part.lower() == "all" or (_is_a_channel(part, columns) and not (part in known and len(known) > 1)):
            continue
        else:
            tag = part
        return replace(subject, tag=tag), ",".join(each for each in parts if each != part) or None
    return subject, wanted


def _is_a_channel(wanted: str, columns: list[Column]) -> bool:
    try:
        column = columns[named_channel([each.field.name for each in columns], wanted)]
    except UserError:
        return False
    has_intervals = any(each.role == "intervals" for each in columns)
    return not wanted.isdecimal() or (column.role == "signal" and not has_intervals)


def _unnamed_intervals(table: Table, columns: list[Column], is_wanted: Array, settings: Settings) -> Column | None:
    """Find intervals by their values, in a table of times and one other column, as Kubios takes it."""
    times = [column for column in columns if column.role in ("dates", "time", "rising")]
    others = [column for column in columns if column.role in ("signal", "intervals")]
    if settings.fs or table.stated_fs or not times or len(others) != 1 or ecg_channels([others[0].field.name]):
        return None
    values, stamps = others[0].field.values[is_wanted], times[0].field.values[is_wanted]
    if others[0].role == "signal" and add_up_to(values, stamps, times[0].seconds_per, settings.species):
        return replace(others[0], role="intervals", seconds_per=unit_of(others[0].field.name))
    return None


def give_roles(table: Table, settings: Settings) -> Roles:
    def of_rows(is_wanted: Array) -> list[Column]:
        return [_column(table, index, is_wanted, settings) for index in range(len(table.fields))]

    is_wanted = np.ones(table.fields[0].n_rows, bool)
    columns = of_rows(is_wanted)
    if kind := _type_column(columns, settings):
        is_wanted = np.array(kind.field.texts) == kind.tag
        columns = of_rows(is_wanted)
        columns[kind.index] = kind
        if settings.channel == kind.tag:
            settings = replace(settings, channel=next((str(x.index) for x in columns if x.role == "signal"), None))
        if names_intervals(kind.tag) and not any(column.role == "intervals" for column in columns):
            for column in [column for column in columns if column.role == "signal"][:1]:
                columns[column.index] = replace(column, role="intervals", seconds_per=unit_of(kind.tag))
    if intervals := _unnamed_intervals(table, columns, is_wanted, settings):
        columns[intervals.index] = intervals
    if subject := _subject_column(columns, settings.channel):
        columns[subject.index], channel = _choose_subject(subject, columns, settings.channel)
        settings = replace(settings, channel=channel)
    if columns[0].role == "other" and len(is_wanted) < _FEW_ROWS and not any(x.role == "intervals" for x in columns):
        keys = set(table.fields[0].texts)
        if len(keys) == len(is_wanted) and not any(map(is_number, keys)):  # a list of settings, each with its own key
            columns = [replace(column, role="other") for column in columns]
    return Roles(table, columns, is_wanted, settings)
