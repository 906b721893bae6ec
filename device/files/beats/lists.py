"""Lists of intervals, as straps' apps, Kubios and watches write them."""

import functools
import math
import re
import shlex
from dataclasses import replace
from typing import Any

import numpy as np

from beatgraph.device.errors import UserError, printable
from beatgraph.device.files.beats.columns import hearts_among, interval_columns
from beatgraph.device.files.beats.given import Given, check_rate, of_intervals
from beatgraph.device.files.beats.stamps import are_resampled, on_their_days, run_backwards, stamps_among
from beatgraph.device.files.tables.cells import is_true, to_number
from beatgraph.device.files.tables.dates import Dates
from beatgraph.device.files.tables.intervals import LIKELY_RR_S, likely_unit, pace_of
from beatgraph.device.files.tables.names import PART_NAME, SUBJECT_NAME, bare, counts_samples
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
_RESTART_S = 10.0  # a smaller step back is a late packet
_RESAMPLED = "it has one value at each even step of time, not one for each beat; export the intervals beat by beat"
_SEVERAL = re.compile(r"\d{3,4}(,\d{3,4})+")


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


def _stated_unit(column: Column, roles: Roles) -> float | None:
    if counts_samples(column.field.name):
        if not (fs := roles.settings.fs or roles.table.stated_fs):
            raise UserError("its intervals are in samples or ticks; give the number of those in a second with --fs")
        return 1 / fs
    # Minutes or hours in a heading, as in `RR (24 h)`, are the length of the recording.
    return column.seconds_per if column.seconds_per and column.seconds_per <= 1 else None


def _in_seconds(values: Array, column: Column, roles: Roles) -> Array:
    """Heed a stated unit. Refuse values that are no heart's intervals, and say what they are likely to be."""
    known = values[np.isfinite(values)]
    usual = float(np.median(known)) if len(known) else math.nan
    species = roles.settings.species
    likely = likely_unit(values, species)
    unit = _stated_unit(column, roles)
    if len(known) > 20 and (np.diff(known) > 0).all():
        raise UserError("its numbers only rise, so they are the times of beats; give the intervals between them")
    if counts_samples(column.field.name):
        cause = "check the rate of its samples, which --fs gives"
    elif unit and likely:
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
    if others := hearts_among([each for each in roles.having("intervals") if each.index != column.index], roles):
        name = printable(others[0].field.name, 40)
        cause += f"{'; ' if cause else ''}its column {name} looks like intervals, and --channel chooses it"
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


def _only_falls(values: Array) -> bool:
    return bool((values[1:] < values[:-1]).sum() > 0.9 * len(values))


def _clock_columns(roles: Roles, chosen: list[Column]) -> list[Column]:
    """Give the columns that may hold stamps. One that only falls may be those of a list with its newest row first."""
    clocks = [each for each in roles.times(but=chosen) if each.role != "count" and each.field.type != "text"]
    if clocks or roles.settings.time_column:
        return clocks
    others = [each for each in roles.having("signal") if each not in chosen]
    falling = [each for each in others if _only_falls(roles.head(each))]
    return [replace(each, role="rising") for each in falling]


def _label_columns(roles: Roles, taken: list[Column]) -> list[Column]:
    """Give the columns that could tell people apart, whatever their names, in a table that names no subject."""
    if any(SUBJECT_NAME.fullmatch(bare(each.field.name)) for each in roles.having("subject")):
        return []
    columns = [x for x in roles.having("signal", "other") if x.index not in [each.index for each in taken]]
    columns = [x for x in columns if not (x.field.day or PART_NAME.search(bare(x.field.name)))]
    return [x for x in columns if sum(map(str.__ne__, x.field.texts, x.field.texts[1:])) <= x.field.n_rows / 20]


def _refuse_restarts(stamps: Array, column: Column, labels: Array) -> None:
    """Where time starts again just as a label changes, another person's rows may begin."""
    changes = (labels[1:] != labels[:-1]) & (labels[1:] != "")
    restarts = changes & (np.diff(stamps) < -_RESTART_S)
    if restarts.sum() > changes.sum() / 4:
        name, first = printable(column.field.name, 40), printable(labels[0], 40)
        example = shlex.quote(f"{name}={first}")
        advice = f"choose one, as with --channel {example}" if name else "head that column `subject`"
        raise UserError(
            f"its time starts again where its column {name or column.index} changes, so it may hold several people, "
            f"who are never pooled; {advice}"
        )


def _evened(convert: Converter, values: Array, days: Array | None, place: str) -> tuple[Converter, Array]:
    """Turn a clock's wall seconds, oldest first, into seconds whose differences are true."""
    if not isinstance(convert, Dates):
        return convert, values
    dates, wall_s = (days is not None and on_their_days(days, values)) or (convert, values)
    seconds = dates.elapsed(wall_s)
    dates.warn_if_ambiguous(place)
    return dates, seconds


def read_list(roles: Roles, are_normal: bool = False) -> Given:
    """Read a table's intervals. With `are_normal` it is a `.nn` file, whose blank lines are its holes."""
    chosen, species = interval_columns(roles), roles.settings.species
    first = chosen[0]
    commas_divide = _commas_divide(first.field)
    decimal = "." if commas_divide else next((x.field.decimal for x in chosen if x.field.decimal == ","), ".")
    codes = [Codes(functools.partial(_intervals_in, decimal=decimal, commas_divide=commas_divide)) for _ in chosen]
    clocks = _clock_columns(roles, chosen)
    flags = [x for x in roles.having("signal", "other") if _SAYS_BAD.fullmatch(bare(x.field.name))]
    flags += [x for x in roles.having("signal", "other") if _SAYS_GOOD.fullmatch(bare(x.field.name))]
    labels = _label_columns(roles, [*chosen, *clocks, *flags]) if clocks else []
    day_columns = [each for each in roles.having("other") if each.field.day][:1]
    text_codes = {each.index: Codes() for each in (*flags, *labels, *day_columns)}
    converters: dict[int, Converter] = {each.index: own for each, own in zip(chosen, codes, strict=True)}
    converters |= {each.index: roles.converter(each) for each in clocks} | text_codes
    selection = Selection(roles, converters, "missing" if are_normal else "skip")
    selection.reading.last_takes_rest = 0 < chosen[-1].index == len(roles.columns) - 1
    whole = selection.whole(as_written=True)
    cells = dict(zip(converters, whole.T, strict=True))

    values, rows = _unpacked(codes, whole[:, : len(chosen)])
    while len(values) > 3 and not values[-1] < _TOTAL * np.nanmedian(np.r_[values[-20:], 0]):  # totals, or a torn row
        values, rows = values[:-1], rows[:-1]
    if clocks and run_backwards(cells[clocks[0].index]):
        cells = {index: column[::-1] for index, column in cells.items()}
        order = np.argsort(-rows, kind="stable")
        values, rows = values[order], len(whole) - 1 - rows[order]
    rr = _in_seconds(values, first, roles)
    flagged = _flagged([(each, text_codes[each.index], cells[each.index]) for each in flags], len(whole))[rows]
    is_known = np.isfinite(rr)
    days = next((text_codes[each.index].decoded(cells[each.index]) for each in day_columns), None)
    for index in (each.index for each in clocks):
        converters[index], cells[index] = _evened(converters[index], cells[index], days, roles.table.place)
    stamps = stamps_among([(x, converters[x.index], cells[x.index][rows[is_known]]) for x in clocks], rr[is_known])
    if stamps is None:
        given = of_intervals(rr, flagged=flagged)
    else:  # the stamps tell whether a row with no interval is a hole
        rr, flagged = rr[is_known], flagged[is_known]
        for each in labels:
            _refuse_restarts(stamps.seconds, each, text_codes[each.index].decoded(cells[each.index])[rows[is_known]])
        if not _stated_unit(first, roles) and abs(pace_of(stamps.seconds, rr, 256) - 1000 * _TICK_S) < 0.005:
            rr *= 1000 * _TICK_S
        kept = _without_earlier_rows(rr, stamps.seconds)
        given = of_intervals(rr[kept], stamps.seconds[kept], flagged[kept], stamps.zero)
        given = given._replace(n_repeats=given.n_repeats + int((~kept).sum()))
        if are_resampled(stamps.seconds, rr):
            given = given._replace(distrust=_RESAMPLED)
    given = given._replace(format=f"a list of intervals ({roles.table.format})", column=first.index)
    if are_normal:
        marks_holes = roles.table.starts_blank or stamps is not None or not is_known.all()
        is_normal = given.rr * SPECIES[species] < LIKELY_RR_S[1]
        return given._replace(had_ecg=True, is_normal=is_normal, has_lost_holes=not marks_holes)
    return given
