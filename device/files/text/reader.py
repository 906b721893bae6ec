"""A text file or pipe as a recording: decode it, find the table, give each column a role, then read its rows."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from beatgraph.device.channels import columns_of, listed
from beatgraph.device.errors import UserError
from beatgraph.device.files.choice import LISTEN_S, by_heartbeat, by_name, has_heartbeat
from beatgraph.device.files.recording import OpenRecording, numbered
from beatgraph.device.files.text.decode import File, decode
from beatgraph.device.files.text.own_rate import check_own_rate
from beatgraph.device.files.text.roles import choose_times, give_roles
from beatgraph.device.files.text.rows import RowReader
from beatgraph.device.files.text.table import find_table, title_of
from beatgraph.device.files.text.timing import start_of, timing_of, unwrapped, without_other_rows
from beatgraph.device.files.text.titles import Titles
from beatgraph.device.files.timed import timed_chunks
from beatgraph.device.settings import Settings
from beatgraph.stream.arrays import Array

_MOST_LINES = 6000  # to find the table by
_FEWEST_TIMES = 1000


@contextlib.contextmanager
def _naming(place: str) -> Iterator[None]:
    try:
        yield
    except UserError as problem:
        raise UserError(str(problem) if str(problem).startswith(place) else f"{place}: {problem}") from None


def _at_least(n: float, head: Array, blocks: Iterator[Array]) -> Array:
    parts = [head]
    while sum(map(len, parts)) < n and (block := next(blocks, None)) is not None:
        parts.append(block)
    return np.concatenate(parts)


def _share_read(file: File) -> float:
    with contextlib.suppress(OSError, ValueError, ZeroDivisionError):
        return file.tell() / os.fstat(file.fileno()).st_size
    return float(file.closed)


def open_text(file: File, place: str, name: str, settings: Settings, titles: Titles | None = None) -> OpenRecording:
    with _naming(place):
        text = decode(file)
        table = find_table(text.head[:_MOST_LINES], settings.decimal, titles)
        columns, names = give_roles(table, settings), table.names
        kind = next((column for column in columns if column.role == "type"), None)
        signals = [column.index for column in columns if column.role == "signal"]
        by_kind = kind and settings.channel == kind.tag
        if not signals and (settings.channel in (None, "all") or by_kind):
            raise UserError(f"it has no column of ECG samples; its columns are {listed(names)}")
        chosen = signals[:1] if by_kind else by_name(names, signals, settings, place)
        wanted = [columns[index] for index in chosen or signals]
        times = choose_times(table, [replace(c, role="signal") if c in wanted else c for c in columns], settings)
    # With a time or a count in each row, an empty row cannot be a sample.
    reader = RowReader(table, kind, "skip" if times else settings.blank_rows, place)
    reader.take(wanted + times)

    def read_blocks() -> Iterator[Array]:
        with file, _naming(place):
            first = "".join(f"{line}\n" for line in text.head[table.first_line :]).encode()
            for block in itertools.chain([first], text.rest):
                yield without_other_rows(reader.read(block), len(wanted))
            reader.finish()

    blocks = read_blocks()
    head = _at_least(max(_FEWEST_TIMES * bool(times), 1), np.zeros((0, len(wanted + times))), blocks)
    timing = timing_of(head[:, len(wanted) :][:, :1].ravel(), times, table.stated_fs, place, settings)
    if not chosen:
        head = _at_least(LISTEN_S * timing.fs, head, blocks)
        heard = dict(zip(signals, head[: int(LISTEN_S * timing.fs)].T, strict=False))
        with _naming(place):
            chosen = by_heartbeat(names, signals, lambda i: has_heartbeat(heard[i], timing.fs, settings.species), place)
    read, wanted = wanted + times, [columns[index] for index in chosen]
    check_own_rate(table, kind, wanted[0], head[:, read.index(wanted[0])], timing.fs, settings.species, place)
    reader.take(kept := [*wanted, timing.column] if timing.column else wanted)
    blocks, leads = itertools.chain([head[:, [read.index(c) for c in kept]]], blocks), range(len(wanted))
    if timing.column:
        blocks = unwrapped(blocks) if timing.column.wraps else blocks
        timed = ((columns_of(block, leads), block[:, -1] * timing.seconds_per) for block in blocks)
        chunks = timed_chunks(timed, timing.fs, place)
    else:
        chunks = numbered(columns_of(block, leads) for block in blocks)
    form = f"{table.format}, {text.encoding}"
    return OpenRecording(
        name,
        timing.fs,
        chunks,
        lambda: _share_read(file),
        form,
        names if len(names) > 1 or names[0] else [title_of(table)],
        chosen,
        timing.rate_from,
        lambda: reader.n_passed_over,
        unit="".join(re.findall(r"(?<![a-zA-Z])[muµμ]?V(?![a-zA-Z\d])", names[chosen[0]])[-1:]),
        origin=float(np.nan_to_num(head[:1, read.index(timing.column)]).sum() * timing.seconds_per)
        if timing.column
        else 0.0,
        start=start_of(table, columns, timing, head[:, len(read) - len(times) :]),
    )
