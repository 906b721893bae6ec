"""Lists of intervals, as straps' apps, Kubios and watches write them."""

import functools
import math
import re
from typing import Any

import numpy as np

from beatgraph.device.channels import ecg_channels, listed, named_channel
from beatgraph.device.errors import UserError
from beatgraph.device.files.beats.given import Given, check_rate, of_intervals
from beatgraph.device.files.beats.stamps import stamps_among
from beatgraph.device.files.tables.cells import is_true, to_number
from beatgraph.device.files.tables.dates import Dates
from beatgraph.device.files.tables.intervals import LIKELY_RR_S, likely_unit, pace_of
from beatgraph.device.files.tables.names import bare
from beatgraph.device.files.tables.roles import Column, Roles
from beatgraph.device.files.tables.selection import Selection
from beatgraph.device.files.tables.table import Codes, Converter, Field
from beatgraph.stream.arrays import Array
from beatgraph.stream.species import SPECIES

#: A sensor's own flags: those that are set where an interval is bad, and those that are set where it is good.
_SAYS_BAD = re.compile(r"(is.?)?(blocker|blocked|offline|art[ei]fact|invalid|rejected|excluded)(.?(bit|flag))?")
_SAYS_GOOD = re.compile(r"(is.?)?(valid|online|(skin.?|sensor.?)?contact(.?(status|detected))?)")
_PADDING = (65535, 65.535)  # FIT's, in ms and in seconds
_TOTAL = 20  # a last value so many times the usual one is their sum
_TICK_S = 1 / 1024  # Bluetooth's unit, which many loggers pass on as if it were a millisecond
_SEVERAL = re.compile(r"\d{3,4}(,\d{3,4})+")


def holds_intervals(roles: Roles) -> bool:
    """Whether a table is a list and no ECG. Raises UserError for a bare column that could be either."""
    signals, table = roles.having("signal"), roles.table
    if ecg_channels([each.field.name for each in signals]) or table.stated_fs or roles.settings.fs:
        return False
    if named := roles.having("intervals"):
        # Beside an ECG, an interval is repeated or left empty from one row to the next.
        texts = np.array(named[0].field.texts)[roles.is_wanted]
        return not signals or bool(np.sum(texts[1:] != texts[:-1]) > len(texts) / 8)
    if len(roles.columns) == 1 and signals:
        values = roles.head(signals[0])
        if (unit := likely_unit(values, roles.settings.species)) and np.mean(values * unit > 0.15) > 0.97:
            raise UserError(
                "its one column could be an ECG or intervals; give the ECG's rate with --fs, or --intervals"
            )
    return False


def _interval_columns(roles: Roles) -> list[Column]:
    """Give the column of intervals, or all of them where a row has a packet's intervals side by side."""
    columns, settings = roles.columns, roles.settings
    if settings.channel:
        return [columns[named_channel(roles.table.names, settings.channel)]]
    if named := sorted(roles.having("intervals"), key=lambda each: bare(each.field.name).startswith("nn")):
        stem = bare(named[0].field.name).rstrip("0123456789")
        chosen = named[:1]
        for column in columns[named[0].index + 1 :]:
            if bare(column.field.name).rstrip("0123456789") not in (stem, "") or not _could_be_alike(column, named[0]):
                break
            chosen.append(column)
        return chosen
    if len(columns) == 1 or (len(roles.is_wanted) == 1 and all(each.field.type != "text" for each in columns)):
        return columns
    numbers = [each for each in roles.having("signal", "time") if each.field.type == "number"]
    steady = [each for each in numbers if (np.diff(roles.head(each)) < 0).sum() > each.field.n_rows / 10]
    likely = [each for each in steady if likely_unit(roles.head(each), settings.species)]
    if len(likely := likely or steady) != 1:
        raise UserError(
            f"cannot tell which column has the intervals; choose with --channel among {listed(roles.table.names)}"
        )
    return likely


def _could_be_alike(column: Column, first: Column) -> bool:
    """A later interval of a packet is near the first in size, and is not the same one in another column."""
    ratios = column.field.values / np.where(first.field.values > 0, first.field.values, np.nan)
    ratios = ratios[ratios > 0]
    return not len(ratios) or bool(0.5 < np.median(ratios) < 2 and (ratios != 1).any())


def _commas_divide(field: Field) -> bool:
    """Whether a cell such as 751,735 is two intervals. A decimal comma is followed by digits of any size."""
    pairs = np.array([text.split(",")[:2] for text in field.texts if _SEVERAL.fullmatch(text)], float).reshape(-1, 2)
    return bool(len(pairs) and np.mean(np.abs(pairs[:, 1] - pairs[:, 0]) < 0.3 * pairs[:, 0]) > 0.9)


def _intervals_in(cell: Any, decimal: str, commas_divide: bool) -> tuple[float, ...]:
    """Read a cell that may hold all the intervals of a packet. 1 024 is one, with a space before its thousands."""
    if not isinstance(cell, str):
        return (to_number(cell, decimal),)
    text = cell.strip(" \"'")
    if re.fullmatch(r"\d\d? \d{3}([.,]\d*)?", text):
        return (to_number(text, decimal),)
    between = r"[ \t;|,]+" if commas_divide or text.startswith("[") else r",? +|[\t;|]+"
    return tuple(to_number(part, decimal) for part in re.split(between, text.strip("[]() ")))


def _unpacked(codes: list[Codes], cells: Array) -> tuple[Array, Array]:
    """Give all the values in their order, and the row of each. A row that has none gives one NaN."""
    columns = [own.decoded(column, object) for own, column in zip(codes, cells.T, strict=True)]
    packets = functools.reduce(np.add, columns)
    values = np.array([value for packet in packets for value in packet], float)
    rows = np.repeat(np.arange(len(packets)), [len(packet) for packet in packets])
    is_first = np.diff(rows, prepend=-1) != 0
    is_kept = (is_first | (values > 0)) & ~np.isin(values, _PADDING)
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)[is_kept], rows[is_kept]


def _in_seconds(values: Array, column: Column, species: str) -> Array:
    """Heed a stated unit. Refuse values that are no heart's intervals, and say what they are likely to be."""
    known = values[np.isfinite(values)]
    usual = float(np.median(known)) if len(known) else math.nan
    likely = likely_unit(values, species)
    unit = column.seconds_per if column.role == "intervals" or column.seconds_per != 60 else None
    if len(known) > 20 and (np.diff(known) > 0).all():
        raise UserError("its numbers only rise, so they are the times of beats; give the intervals between them")
    if unit and likely:
        cause = f"its heading states another unit, but they look like {'seconds' if likely == 1 else 'milliseconds'}"
    elif 25 < usual < 1000 * LIKELY_RR_S[0]:
        cause = (
            "they may be heart rates in bpm, which give no HRV; or in a unit such as 1/256 s, which the heading must "
            "state, as in `RR [1/256 s]`; or a small animal's, which needs --species"
        )
    elif LIKELY_RR_S[1] < usual <= 25:
        cause = "they may be rates of breathing"
    else:
        cause = ""
    rr = values * (unit or likely or (1e-3 if usual > 9 else 1.0))
    check_rate(rr, species, cause)
    return rr


def _flagged(flags: list[tuple[Column, Codes, Array]], n_rows: int) -> Array:
    """A flag for good intervals that is never set is one that the sensor does not support."""
    flagged = np.zeros(n_rows, bool)
    for column, codes, cells in flags:
        texts = codes.decoded(cells)
        is_set = np.isin(texts, list(filter(is_true, codes.values)))
        if _SAYS_BAD.fullmatch(bare(column.field.name)):
            flagged |= is_set
        elif is_set.any():
            flagged |= ~is_set & (texts != "")
    return flagged


def _without_earlier_rows(rr: Array, stamps: Array) -> Array:
    """Mark the rows to keep: not those that repeat an earlier one after the stamps have gone on, as in joined files."""
    is_first = np.zeros(len(rr), bool)
    is_first[np.unique(stamps + 1j * rr, return_index=True, equal_nan=False)[1]] = True
    return np.asarray(is_first | ~(stamps < np.fmax.accumulate(stamps)))


def read_list(roles: Roles, are_normal: bool = False) -> Given:
    """Read a table's intervals. With `are_normal` it is a `.nn` file, whose blank lines are its holes."""
    chosen, species = _interval_columns(roles), roles.settings.species
    first = chosen[0]
    commas_divide = _commas_divide(first.field)
    decimal = "." if commas_divide else next((x.field.decimal for x in chosen if x.field.decimal == ","), ".")
    codes = [Codes(functools.partial(_intervals_in, decimal=decimal, commas_divide=commas_divide)) for _ in chosen]
    clocks = [each for each in roles.times(but=chosen) if each.role != "count" and each.field.type != "text"]
    flags = [x for x in roles.having("signal", "other") if _SAYS_BAD.fullmatch(bare(x.field.name))]
    flags += [x for x in roles.having("signal", "other") if _SAYS_GOOD.fullmatch(bare(x.field.name))]
    flag_codes = {each.index: Codes() for each in flags}
    converters: dict[int, Converter] = {each.index: own for each, own in zip(chosen, codes, strict=True)}
    converters |= {each.index: roles.converter(each) for each in clocks} | flag_codes
    selection = Selection(roles, converters, "missing" if are_normal else "skip")
    selection.reading.last_takes_rest = 0 < chosen[-1].index == len(roles.columns) - 1
    whole = selection.whole()
    cells = dict(zip(converters, whole.T, strict=True))

    values, rows = _unpacked(codes, whole[:, : len(chosen)])
    while len(values) > 3 and not values[-1] < _TOTAL * np.nanmedian(np.r_[values[-20:], 0]):  # totals, or a torn row
        values, rows = values[:-1], rows[:-1]
    rr = _in_seconds(values, first, species)
    flagged = _flagged([(each, flag_codes[each.index], cells[each.index]) for each in flags], len(whole))[rows]
    is_known = np.isfinite(rr)
    for each in (converters[column.index] for column in clocks):
        if isinstance(each, Dates):
            each.warn_if_ambiguous(roles.table.place)
    stamps = stamps_among([(x, converters[x.index], cells[x.index][rows[is_known]]) for x in clocks], rr[is_known])
    if stamps is None:
        given = of_intervals(rr, flagged=flagged)
    else:  # the stamps tell whether a row with no interval is a hole
        rr, flagged = rr[is_known], flagged[is_known]
        if not first.seconds_per and abs(pace_of(stamps.seconds, rr, 256) - 1000 * _TICK_S) < 0.005:
            rr *= 1000 * _TICK_S
        kept = _without_earlier_rows(rr, stamps.seconds)
        given = of_intervals(rr[kept], stamps.seconds[kept], flagged[kept], stamps.zero)
        given = given._replace(n_repeats=given.n_repeats + int((~kept).sum()))
    given = given._replace(format=f"a list of intervals ({roles.table.format})", column=first.index)
    if are_normal:
        marks_holes = roles.table.starts_blank or stamps is not None or not is_known.all()
        is_normal = given.rr * SPECIES[species] < LIKELY_RR_S[1]
        return given._replace(had_ecg=True, is_normal=is_normal, has_lost_holes=not marks_holes)
    return given
