"""A table as a recording: which of its columns are the ECG, at which rate, and where its gaps are."""

import itertools
import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from beatgraph.device.channels import columns_of, listed, names_a_signal
from beatgraph.device.errors import UserError
from beatgraph.device.files.choice import LISTEN_S, by_heartbeat, by_name, has_heartbeat
from beatgraph.device.files.recording import OpenRecording, numbered
from beatgraph.device.files.tables.dates import Dates
from beatgraph.device.files.tables.own_rate import check_own_rate
from beatgraph.device.files.tables.roles import Column, Roles
from beatgraph.device.files.tables.rows import MOST_CLOSING_ROWS
from beatgraph.device.files.tables.selection import Selection
from beatgraph.device.files.tables.table import Reading, Table, naming
from beatgraph.device.files.tables.timing import start_of, timing_of, unwrapped, without_other_rows
from beatgraph.device.files.timed import timed_chunks
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
_FEWEST_TIMES = 1000


def _at_least(n: float, head: Array, blocks: Iterator[Array]) -> Array:
    parts = [head]
    while sum(map(len, parts)) < n and (block := next(blocks, None)) is not None:
        parts.append(block)
    return np.concatenate(parts)


def _without_totals(blocks: Iterable[Array], reading: Reading, place: str) -> Iterator[Array]:
    """Leave out last rows that have no time in their last column, unless others lack one too."""
    held, times_lapse = None, False
    for block in blocks:
        block = block if held is None else np.concatenate([held, block])
        is_untimed = np.isnan(block[:, -1])
        n_last = len(block) if is_untimed.all() else int(np.argmin(is_untimed[::-1]))
        times_lapse = times_lapse or n_last > MOST_CLOSING_ROWS or is_untimed.sum() > n_last + 1
        n_held = 0 if times_lapse else n_last
        held = block[-n_held:] if n_held else None
        yield block[: len(block) - n_held]
    if held is not None:
        reading.n_passed_over += len(held)
        log.warning("%s: passing over its last %d row(s), which have no time", place, len(held))


def _channel_names(table: Table) -> list[str]:
    """A lone column is named by the line above it, if that names a signal. Any other text could be a person's name."""
    title = table.title.strip(" \"'#")
    is_a_name = table.names == [""] and len(re.findall(r"\w{3,}", title)) < 2 and names_a_signal(title)
    return [title] if is_a_name else table.names


def _time_and_count(roles: Roles, signals: list[Column]) -> list[Column]:
    times = [column for column in roles.times(but=signals) if column.index not in [each.index for each in signals]]
    clocks = [replace(each, role="time") if each.role == "rising" else each for each in times if each.role != "count"]
    return clocks[:1] + [each for each in times if each.role == "count"][:1]


def recording_of_table(roles: Roles, name: str) -> OpenRecording:
    table, settings, columns = roles.table, roles.settings, roles.columns
    place, names = table.place, table.names
    signals = [column.index for column in roles.having("signal")]
    with naming(place):
        if not signals and settings.channel in (None, "all"):
            advice = "; `hrv`, `report` and `view` read its intervals" if roles.having("intervals") else ""
            raise UserError(f"it has no column of ECG samples; its columns are {listed(names)}{advice}")
        chosen = by_name(names, signals, settings, place)
        wanted = [columns[index] for index in chosen or signals]
        times = _time_and_count(roles, wanted)
    converters = {column.index: roles.converter(replace(column, role="signal")) for column in wanted}
    converters |= {column.index: roles.converter(column) for column in times}
    # With a time or a count in each row, an empty row cannot be a sample.
    selection = Selection(roles, converters, "skip" if times else settings.blank_rows)

    blocks = (without_other_rows(block, len(wanted)) for block in selection.blocks())
    head = _at_least(_FEWEST_TIMES if times else 1, np.zeros((0, len(converters))), blocks)
    stamps = head[:, len(wanted) :][:, :1].ravel()
    timing = timing_of(stamps, times, table.stated_fs, place, settings)
    if not chosen:
        head = _at_least(LISTEN_S * timing.fs, head, blocks)
        heard = dict(zip(signals, head[: int(LISTEN_S * timing.fs)].T, strict=False))
        with naming(place):
            chosen = by_heartbeat(names, signals, lambda i: has_heartbeat(heard[i], timing.fs, settings.species), place)
    wanted = [columns[index] for index in chosen]
    kept = [*chosen, timing.column.index] if timing.column else chosen
    head = head[:, [list(converters).index(index) for index in kept]]
    selection.take({index: converters[index] for index in kept})
    check_own_rate(roles, wanted[0], head[:, 0], timing.fs)

    # The rows that are being read say more of a date than the first ones, or those of another subject, do.
    dates = next((each for index, each in converters.items() if isinstance(each, Dates) and index in kept), None)

    def rows() -> Iterator[Array]:
        for block in itertools.chain([head], blocks):
            if dates and not recording.start:
                recording.start = dates.start
            yield block
        if dates:
            dates.warn_if_ambiguous(place)

    leads = range(len(chosen))
    if timing.column:
        timed = _without_totals(rows(), selection.reading, place)
        timed = unwrapped(timed) if timing.column.wraps else timed
        pairs = ((columns_of(block, leads), block[:, -1] * timing.seconds_per) for block in timed)
        chunks = timed_chunks(pairs, timing.fs, place)
    else:
        chunks = numbered(columns_of(block, leads) for block in rows())
    recording = OpenRecording(
        name,
        timing.fs,
        chunks,
        table.share_read,
        table.format,
        _channel_names(table),
        chosen,
        timing.rate_from,
        lambda: selection.reading.n_passed_over,
        unit="".join(re.findall(r"(?<![a-zA-Z])[muµμ]?V(?![a-zA-Z\d])", names[chosen[0]])[-1:]),
        origin=float(np.nan_to_num(head[:1, -1]).sum() * timing.seconds_per) if timing.column else 0.0,
        start=dates.start if dates else start_of(roles, stamps, timing.seconds_per),
    )
    return recording
