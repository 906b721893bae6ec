"""Whether a table is a list of intervals, and which of its columns hold them."""

import logging
import re

import numpy as np

from beatgraph.device.channels import ecg_channels, listed, named_channel
from beatgraph.device.errors import UserError
from beatgraph.device.files.tables.intervals import is_a_hearts, likely_unit, pace_of
from beatgraph.device.files.tables.names import bare, counts_samples
from beatgraph.device.files.tables.roles import Column, Roles
from beatgraph.device.settings import SECONDS_PER
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)


def holds_intervals(roles: Roles) -> bool:
    """Whether a table is a list and no ECG. Raises UserError for columns that could be either."""
    signals, named = roles.having("signal"), roles.having("intervals")
    if ecg_channels([each.field.name for each in signals]):
        return False
    if (roles.table.stated_fs or roles.settings.fs) and not any(counts_samples(each.field.name) for each in named):
        return False
    if named:
        # Beside an ECG, an interval is repeated or left empty from one row to the next.
        texts = np.array(named[0].field.texts)[roles.is_wanted]
        return not signals or bool(np.sum(texts[1:] != texts[:-1]) > len(texts) / 8)
    if any(each.role != "count" for each in roles.times(but=[])):
        signals = [each for each in signals if re.match(r"(rri?|nn|ibi)[ _.-]", bare(each.field.name))]
    for column in signals:
        values = roles.head(column)
        values = values[np.isfinite(values)]
        if (unit := likely_unit(values, roles.settings.species)) and np.mean(values * unit > 0.15) > 0.97:
            which = "its one column" if len(roles.columns) == 1 else "its columns"
            raise UserError(f"{which} could be an ECG or intervals; give the ECG's rate with --fs, or --intervals")
    return False


def interval_columns(roles: Roles) -> list[Column]:
    """Give the column of intervals, or all of them where a row has a packet's intervals side by side."""
    columns, settings = roles.columns, roles.settings
    if settings.channel:
        return [columns[named_channel(roles.table.names, settings.channel)]]
    if named := sorted(roles.having("intervals"), key=lambda each: bare(each.field.name).startswith("nn")):
        chosen = _packet_from(named[0], roles)
        _refuse_a_second_series(named[0], [each for each in named if each not in chosen], roles)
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


def hearts_among(columns: list[Column], roles: Roles) -> list[Column]:
    """Give the columns whose first values could be a heart's intervals."""
    return [each for each in columns if np.isfinite(_head_in_seconds(each, roles)).any()]


def _head_in_seconds(column: Column, roles: Roles) -> Array:
    """Give a column's first intervals. They are NaN where a row has none, and throughout if they are no heart's."""
    values, species = roles.head(column), roles.settings.species
    unit = column.seconds_per or likely_unit(values, species)
    if not (unit and (values > 0).any() and is_a_hearts(float(np.median(values[values > 0])) * unit, species)):
        unit = np.nan
    return np.where(values > 0, values * unit, np.nan)


def _packet_from(first: Column, roles: Roles) -> list[Column]:
    """Give a column, with those after it that hold the later intervals of each row's packet."""
    stem = bare(first.field.name).rstrip("0123456789")
    chosen = [first]
    for column in roles.columns[first.index + 1 :]:
        if bare(column.field.name).rstrip("0123456789") not in (stem, "") or not _could_be_alike(column, first):
            break
        chosen.append(column)
    later = [each for each in chosen[1:] if (roles.head(each) > 0).any()]
    return chosen if not later or _are_packets([first, *later], roles) else [first]


def _could_be_alike(column: Column, first: Column) -> bool:
    """A later interval of a packet is near the first in size, and is not the same one in another column."""
    if column.field.type == "text":
        return False
    ratios = column.field.values / np.where(first.field.values > 0, first.field.values, np.nan)
    ratios = ratios[ratios > 0]
    return not len(ratios) or bool(0.5 < np.median(ratios) < 2 and (ratios != 1).any())


def _are_packets(columns: list[Column], roles: Roles) -> bool:
    """Packets fill their rows from the left and vary in length, or else their sums keep pace with the stamps."""
    is_filled = np.column_stack([roles.head(each) > 0 for each in columns])
    has_no_hole = not (is_filled[:, 1:] & ~is_filled[:, :-1]).any()
    is_longest = is_filled[:, -1]
    if has_no_hole and is_longest.mean() < 0.9 and (is_longest[1:] & ~is_longest[:-1]).any():
        return True
    sums = np.nansum([_head_in_seconds(each, roles) for each in columns], axis=0)
    clocks = [each for each in roles.times(but=columns) if each.role != "count"]
    paces = [abs(pace_of(roles.head(each)[sums > 0], sums[sums > 0])) for each in clocks]
    return any(abs(pace * unit - 1) < 0.1 for pace in paces for unit in SECONDS_PER.values())


def _refuse_a_second_series(first: Column, others: list[Column], roles: Roles) -> None:
    """Two `RR` columns may be two people's, unless they agree. An `NN` or a `PP` beside an `RR` is the same heart's."""
    ours, name = _head_in_seconds(first, roles), bare(first.field.name)
    rivals = []
    for column in (each for each in others if bare(each.field.name)[:2] == name[:2]):
        ratios = _head_in_seconds(column, roles) / ours
        ratios = ratios[np.isfinite(ratios)]
        if len(ratios) and np.mean(np.abs(ratios - 1) < 0.01) < 0.7:
            rivals.append(column)
    choice = f"choose with --channel among {listed(roles.table.names)}"
    if any(bare(each.field.name) != name for each in rivals):
        raise UserError(f"it has several columns of intervals, which may be different people's; {choice}")
    if rivals:
        log.warning("%s: reading only the first column of intervals with this heading; %s", roles.table.place, choice)
