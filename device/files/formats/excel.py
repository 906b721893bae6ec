"""A workbook's longest sheet as a table, read row by row."""

import itertools
import logging
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from beatgraph.device.errors import need
from beatgraph.device.files.packed import check_loaded, zipped_bytes
from beatgraph.device.files.signals import reading
from beatgraph.device.files.tables.rows import RowReader
from beatgraph.device.files.tables.table import Field, Reading, Table, naming
from beatgraph.device.files.text.layout import MOST_LINES, find_layout
from beatgraph.device.files.text.lines import is_comment
from beatgraph.device.settings import Settings
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
_MOST_COLUMNS = 512


def _cells(row: tuple[Any, ...]) -> list[Any]:
    """Give a row without its empty end, with empty texts for its other empty cells, and durations as seconds."""
    cells = ["" if x is None else x.total_seconds() if isinstance(x, timedelta) else x for x in row]
    while cells and cells[-1] == "":
        cells.pop()
    return cells


def _longest_sheet(path: Path) -> tuple[Any, int]:
    openpyxl = need("openpyxl", "files", "reading Excel files")
    with reading(path, "Excel"):
        check_loaded(path, zipped_bytes(path))
        sheets = openpyxl.load_workbook(path, read_only=True, data_only=True).worksheets
        lengths = [sheet.max_row or sum(1 for _ in itertools.islice(sheet.values, MOST_LINES)) for sheet in sheets]
        number = lengths.index(max(lengths))
    if sum(length > max(lengths) / 10 for length in lengths) > 1:
        log.warning("%s: reading sheet %d, the longest; for another, save it alone", path, number + 1)
    return sheets[number], lengths[number]


class SheetTable(Table):
    def __init__(self, path: Path, settings: Settings) -> None:
        self._path = path
        sheet, self._n_rows = _longest_sheet(path)
        most = min(sheet.max_column or _MOST_COLUMNS, _MOST_COLUMNS)
        sheet.reset_dimensions()  # some programs write a wrong number of rows
        self._rows = sheet.iter_rows(max_col=most if most > 1 else None, values_only=True)
        self._n_read = 0
        self._head = self._next_rows()
        # A sheet has titles as a text file does, so its first rows are spelled out to find where the table starts.
        width = max(map(len, self._head), default=0)
        padded = [row + [""] * (width - len(row)) for row in self._head]
        lines = ["\t".join(" ".join(str(cell).split()) for cell in row) for row in padded]
        with naming(path):
            self._layout = layout = find_layout(lines, ".", separator="\t" if width > 1 else "")
        fields = [
            Field(name, [padded[line][i] for line in layout.row_lines], settings.decimal)
            for i, name in enumerate(layout.names)
        ]
        super().__init__(str(path), "Excel", fields, layout.stated_fs, "".join(layout.above[-1:]))

    def _next_rows(self) -> list[list[Any]]:
        with reading(self._path, "Excel"):
            rows = list(map(_cells, itertools.islice(self._rows, MOST_LINES)))
        self._n_read += len(rows)
        return rows

    def blocks(self, reading: Reading) -> Iterator[Array]:
        reader = RowReader(self, reading, self._layout.garbled_lines, self._layout.first_cells)
        for rows in itertools.chain([self._head[self._layout.first_line :]], iter(self._next_rows, [])):
            values = []
            for cells in rows:
                if cells:
                    values += reader.read(cells, isinstance(cells[0], str) and is_comment(cells[0]))
                else:
                    reader.count_blank()
            yield np.array(values, float).reshape(-1, len(reading.columns))
        reader.finish()

    def share_read(self) -> float:
        return min(self._n_read / max(self._n_rows, 1), 1)
