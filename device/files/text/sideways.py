"""Samples that stand along a row, or as a list in one cell, are turned into the columns that the other steps read."""

import contextlib
import csv
import itertools
import re
from collections.abc import Iterator
from datetime import datetime

from beatgraph.device.files.tables.cells import is_missing, is_number

#: Such a file is loaded whole.
MOST_BYTES = 16 * 2**20
_LONG_LINE, _FEWEST_SAMPLES, _MOST_LINES = 1000, 300, 200
_RATE_NAME = re.compile(r"(sampl\w*[ _]?)?(freq\w*|rate)|fs|hz|fréquence|frequenz", re.IGNORECASE)
_LIST = re.compile(r'"\[?([^"\[\]]{1000,}+)\]?"|\[([^"\[\]]{1000,}+)\]|(?<=,)([^,"]{1000,}+)')
_BETWEEN_RECORDINGS_S = 3600  # that have no dates


def may_be_sideways(start: str) -> bool:
    """Whether a file's start has few lines, the longest of which has far more cells."""
    if start.count("\n") >= _MOST_LINES:
        return False
    longest = max(lines := start.splitlines() or [""], key=len)
    return len(longest) > _LONG_LINE and len(re.findall(r"[,;\t ]+", longest)) > max(_FEWEST_SAMPLES, 8 * len(lines))


def _cells(text: str) -> list[str]:
    separator = next((mark for mark in ";\t," if text.count(mark) >= _FEWEST_SAMPLES), None)
    return [cell.strip(" \"'[]") for cell in text.strip(" \t,;").split(separator)]


def _are_samples(cells: list[str]) -> bool:
    return len(cells) >= _FEWEST_SAMPLES and all(
        is_number(cell) or is_missing(cell) for cell in cells[3:_FEWEST_SAMPLES]
    )


def _date_in(cells: list[str]) -> datetime | None:
    for cell in (cell for cell in cells if ":" in cell):
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(cell)
    return None


def _from_cells(above: list[str], rows: list[tuple[list[str], list[str]]]) -> Iterator[str]:
    """A row for each recording, as a watch exports them: its other cells, and its samples."""
    names = next(csv.reader(above[-1:], delimiter=";" if ";" in "".join(above[-1:]) else ","), [])
    rates = [
        cell
        for name, cell in zip(names, rows[0][0], strict=False)
        if _RATE_NAME.search(name) and cell.replace(".", "", 1).isdecimal() and float(cell) > 94
    ]
    dates = [_date_in(cells) for cells, _ in rows]
    if not rates:
        yield from (*above[:-1], "ecg")
        for i, (_, samples) in enumerate(rows):
            yield from ["nan"] * _FEWEST_SAMPLES * bool(i) + samples
        return
    fs = float(rates[0])
    yield from (f"Sampling rate: {fs:g} Hz", "time (s)\tecg")
    starts = [
        date.timestamp() if date else i * (_BETWEEN_RECORDINGS_S + len(samples) / fs)
        for i, (date, (_, samples)) in enumerate(zip(dates, rows, strict=True))
    ]
    for start, (_, samples) in sorted(zip(starts, rows, strict=True)):
        yield from (f"{start + i / fs:.5f}\t{sample}" for i, sample in enumerate(samples))


def upright(text: str) -> str | None:
    """None if its samples do not lie sideways after all."""
    lines = text.splitlines()
    long = [line for line in lines if len(line) > _LONG_LINE]
    above = list(itertools.takewhile(lambda line: len(line) <= _LONG_LINE, lines))
    listed = [(line, found) for line in long if (found := _LIST.search(line))]
    if len(listed) == len(long) and all(_are_samples(_cells(found[found.lastindex or 0])) for _, found in listed):
        rows = [
            (
                [cell.strip(' "') for cell in re.split("[,;]", line.replace(found[0], ""))],
                _cells(found[found.lastindex or 0]),
            )
            for line, found in listed
        ]
        return "\n".join(_from_cells(above, rows)) + "\n"
    columns = [cells for line in long if _are_samples(cells := _cells(line))]
    if not columns:
        return None
    if len(columns) > 1:  # pandas writes the numbers of the columns above them
        columns = [cells for cells in columns if cells[-1] != str(len(cells) - 1) or cells[:2] != ["0", "1"]]
    return "\n".join([*above, *map("\t".join, itertools.zip_longest(*columns, fillvalue=""))]) + "\n"
