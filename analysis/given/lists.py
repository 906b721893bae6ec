"""Lists of intervals, as Kubios, Polar Sensor Logger and HRV apps write them, and tables of beats."""

import contextlib
import re
from datetime import datetime
from pathlib import Path

import numpy as np

from beatgraph.analysis.labels import KIND_OF
from beatgraph.device.channels import ecg_channels, listed, named_channel
from beatgraph.device.errors import UserError, printable
from beatgraph.device.files.beats.given import Given, of_intervals
from beatgraph.device.files.recording import date_of
from beatgraph.device.files.text.cells import is_missing, split
from beatgraph.device.files.text.decode import decode, lines_of
from beatgraph.device.files.text.roles import Column, give_roles, unit_of
from beatgraph.device.files.text.table import Table, find_table
from beatgraph.device.packet import EARLIEST_UNIX_S
from beatgraph.device.settings import Settings
from beatgraph.stream.arrays import Array

_INTERVAL = re.compile(r"(r[- _]?r|n-?n|p-?p|ibi|inter-?beat)i?s?([ _-]?(intervals?|m?s|msec|sec))*\s*([\[(].*)?", re.I)
_LIKELY_S = (0.05, 4.0)  # the median, from a mouse to a horse
_LOST_S, _AROUND = 1.5, 8  # a step in the stamps that is no jitter; the rows either side that must bear it out
_MOST_LINES, _TOTAL = 6000, 20


def table_in(path: Path, decimal: str | None, whole: bool = True) -> Table:
    with path.open("rb") as file:
        text = decode(file)
        lines = text.head + lines_of(b"".join(text.rest)) if whole else text.head[:_MOST_LINES]
    are_seconds = whole and all(re.fullmatch(r"\s*[0-3],\d+\s*", line) for line in lines[:20])  # not two columns
    table = find_table(lines[:_MOST_LINES], decimal or ("," if are_seconds else None))
    if len(table.names) == 1 and not table.names[0] and table.above:
        titles = [line.strip(" \"'#") for line in table.above[-2:]]  # the second may be its unit
        table.names[0] = next(filter(_INTERVAL.fullmatch, titles), titles[-1])
    if whole:
        width, filled = len(table.names), (line for line in lines[table.first_line :] if line.strip(" \t,;|"))
        table.rows[:] = [(split(line, table.separator) + [""] * width)[:width] for line in filled if line[0] != "#"]
    return table


def values_of(table: Table, column: Column) -> Array:
    """NaN for an empty cell, and for totals or a torn row at the end."""
    read, values = column.reader(), np.full(len(table.rows), np.nan)
    for i, row in enumerate(table.rows):
        try:
            values[i] = np.nan if is_missing(row[column.index]) else read(row[column.index])
        except ValueError:
            if i < len(table.rows) - 3:
                raise UserError(f"row {i + 1} of its table has no number in column {column.index}") from None
    return values


def _seconds_per(name: str, values: Array) -> float | None:
    usual = float(np.nanmedian(values)) if np.isfinite(values).any() else 0.0
    return next(
        (unit for unit in (unit_of(name), 1.0, 1e-3) if unit and _LIKELY_S[0] < usual * unit < _LIKELY_S[1]), None
    )


def _named_column(table: Table) -> int | None:
    return next((i for i, name in enumerate(table.names) if _INTERVAL.fullmatch(name.strip(" \"'"))), None)


def _steps_of_a_time(table: Table, columns: list[Column]) -> int | None:
    """Kubios' two columns: each beat's time, and its interval."""
    if len(columns) != 2 or len(table.rows) < 5 or any(each.role in ("other", "type") for each in columns):
        return None
    steps, values = np.diff(values_of(table, columns[0])), values_of(table, columns[1])
    scales = (scale * each for scale in (1, 1e-3) for each in (values[1:], values[:-1]))
    return 1 if np.nanstd(values) and any(np.mean(np.abs(steps - x) < 0.01 * steps) > 0.8 for x in scales) else None


def holds_intervals(table: Table, settings: Settings) -> bool:
    """Raises UserError for a bare column that could as well be an ECG."""
    columns = give_roles(table, settings)
    if ecg_channels(table.names) or table.stated_fs or settings.fs:
        return False
    if _named_column(table) is not None:
        return not any(each.role == "signal" for each in columns) or _is_slow(table, columns)
    if len(columns) == 1 and columns[0].role == "signal":
        values = values_of(table, columns[0])
        if (unit := _seconds_per("", values)) and np.mean(values * unit > _LIKELY_S[0] * 3) > 0.97:
            raise UserError(
                "its one column could be an ECG or intervals; give the ECG's rate with --fs, or --intervals"
            )
    return _steps_of_a_time(table, columns) is not None


def _is_slow(table: Table, columns: list[Column]) -> bool:
    """Beside an ECG, an interval is repeated or left empty from one row to the next."""
    values = values_of(table, columns[_named_column(table) or 0])
    return bool(np.mean(np.abs(np.diff(values)) > 0) > 0.5)


def _stamps(table: Table, columns: list[Column], rr: Array) -> tuple[Array | None, datetime | None]:
    """The seconds at which each row was written, and the date of the first."""
    for column in (each for role in ("dates", "time", "rising") for each in columns if each.role == role):
        values = values_of(table, column)
        pace = np.nanmedian(np.diff(values[::_AROUND])) / _AROUND / np.nanmedian(rr) if len(rr) > 2 * _AROUND else 1
        unit = next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if 0.5 < pace * unit < 2), None)
        if unit and np.isfinite(values).mean() > 0.9:
            date = None if column.role == "dates" else date_of(values[0] * unit)
            with contextlib.suppress(ValueError):
                if column.role == "dates":
                    date = datetime.fromisoformat(
                        re.sub(r" (?=[+-]\d{4}$)", "", table.rows[0][column.index].strip(" \"'"))
                    )
            return values * unit, date
    return None, None


def kinds_in(texts: Array) -> Array:
    """Ours, or WFDB's symbols. Empty where none is given."""
    known = {"": "", "nan": "", "None": "", "P": "P"} | {
        symbol: kind.replace("F", "Q") for symbol, kind in KIND_OF.items()
    }
    bare = [re.sub(r"(?i)^beat/?", "", text.strip(" \"'")) for text in texts.tolist()]
    if unknown := [text for text in bare if text not in known and text.upper() not in known]:
        raise UserError(f"{printable(unknown[0])!r} is no kind of beat; they are N, S, V, P and Q")
    return np.array(
        [known[text.upper() if text in tuple("nsvpq") or text not in known else text] for text in bare], "U1"
    )


def _with_kinds(table: Table, columns: list[Column], names: list[str]) -> Given:
    """One of our own tables, which has been through pandas or a spreadsheet."""
    time, rr, nn = (values_of(table, columns[names.index(name)]) for name in ("time", "rr", "nn"))
    kinds = kinds_in(np.array([row[names.index("kind")] for row in table.rows]))
    if len({row[names.index("stream")] for row in table.rows} if "stream" in names else ()) > 1:
        raise UserError("it has the beats of several streams; keep those of one")
    if not (steps := np.diff(time, prepend=-np.inf)).min() > 0:
        raise UserError("each of its beats needs a time, later than the one before")
    zero = time[0] * (time[0] > EARLIEST_UNIX_S)
    given = Given(time - zero, np.where(np.abs(steps - rr) < 0.1 + 0.1 * rr, rr, np.nan), zero=date_of(zero))
    is_normal = np.isfinite(nn) & (kinds == "N") & np.roll(kinds == "N", 1)
    return given._replace(kind=np.where(kinds == "", "Q", kinds), is_normal=is_normal, had_ecg=True)


def read_list(table: Table, settings: Settings) -> Given:
    columns, names = give_roles(table, settings), [name.strip(" \"'").lower() for name in table.names]
    if {"time", "rr", "nn", "kind"} <= set(names):
        return _with_kinds(table, columns, names)
    index = named_channel(table.names, settings.channel) if settings.channel else _named_column(table)
    if index is None:
        likely = [x.index for x in columns if x.role == "signal" and _seconds_per("", values_of(table, x))]
        if len(columns) > 1 and len(likely) != 1:
            raise UserError(
                f"cannot tell which column has the intervals; choose with --channel among {listed(table.names)}"
            )
        index = likely[0] if likely else 0
    values = values_of(table, columns[index])
    while len(values) > 3 and not values[-1] < _TOTAL * np.nanmedian(np.r_[values[-20:], 0]):  # totals, or a torn row
        values, table.rows[:] = values[:-1], table.rows[:-1]
    if not (unit := _seconds_per(table.names[index], np.where(values > 0, values, np.nan))):
        raise UserError("its numbers are no likely intervals, in seconds or in milliseconds")
    rr = unit * np.where((values > 0) & np.isfinite(values), values, np.nan)
    stamps, date = _stamps(table, [each for each in columns if each.index != index], rr)
    return of_intervals(rr, None if stamps is None else stamps - stamps[0], zero=date)
