"""A workbook's longest sheet, turned into text row by row, and then read as any table is."""

import io
import logging
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from beatgraph.device.errors import need
from beatgraph.device.files.packed import check_loaded, zipped_bytes
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.signals import reading
from beatgraph.device.files.text.reader import open_text
from beatgraph.device.settings import Settings

log = logging.getLogger(__name__)
_ROWS_AT_ONCE, _MOST_COLUMNS = 8192, 512


def _cell(value: Any) -> str:
    value = value.total_seconds() if isinstance(value, timedelta) else value
    return "" if value is None else " ".join(str(value).split())


class _SheetAsText(io.RawIOBase):
    def __init__(self, path: Path, sheet: Any) -> None:
        width = min(sheet.max_column or _MOST_COLUMNS, _MOST_COLUMNS)
        sheet.reset_dimensions()  # some programs write a wrong number of rows
        self._path, self._rows = path, sheet.iter_rows(max_col=width if width > 1 else None, values_only=True)
        self._width = self.n_rows = 0

    def _lines(self) -> Iterator[str]:
        rows = [list(map(_cell, row)) for row in islice(self._rows, _ROWS_AT_ONCE)]
        self._width = max([self._width, *("\t".join(row).rstrip("\t").count("\t") + 1 for row in rows)])
        self.n_rows += len(rows)
        return ("\t".join((row + [""] * self._width)[: self._width]) + "\n" for row in rows)

    def read(self, _size: int = -1) -> bytes:
        with reading(self._path, "Excel"):
            return "".join(self._lines()).encode(errors="replace")


def open_excel(path: Path, settings: Settings) -> OpenRecording:
    openpyxl = need("openpyxl", "files", "reading Excel files")
    with reading(path, "Excel"):
        check_loaded(path, zipped_bytes(path))
        sheets = openpyxl.load_workbook(path, read_only=True, data_only=True).worksheets
        lengths = [sheet.max_row or sum(1 for _ in islice(sheet.values, _ROWS_AT_ONCE)) for sheet in sheets]
        number = lengths.index(max(lengths))
    if sum(length > max(lengths) / 10 for length in lengths) > 1:
        log.warning("%s: reading sheet %d, the longest; for another, save it alone", path, number + 1)
    text = _SheetAsText(path, sheets[number])
    recording = open_text(text, str(path), path.stem, replace(settings, decimal=settings.decimal or "."))
    return replace(recording, format="Excel", share_read=lambda: min(text.n_rows / max(*lengths, 1), 1))
