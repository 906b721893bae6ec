"""Rows of cells as people leave them in a text file or a sheet: what becomes of one that is blank or cannot be read.

A row that cannot be read stops the file, except at its two ends. A logger's first rows are often garbled, and count as
missing samples. The last may be cut short or be totals, and are passed over.
"""

import logging
import math
from collections.abc import Collection, Sequence
from typing import Any

from beatgraph.device.errors import UserError, printable
from beatgraph.device.files.tables.cells import is_value, to_text
from beatgraph.device.files.tables.dates import Dates
from beatgraph.device.files.tables.table import Reading, Table

log = logging.getLogger(__name__)
MOST_CLOSING_ROWS = 12
_MOST_BLANKS = 2**24
Row = list[float]


class RowReader:
    def __init__(
        self, table: Table, reading: Reading, lines: range, titles: Collection[str], may_be_short: bool = True
    ) -> None:
        """`lines` are the indices of the first rows, which may be garbled. `titles` are the first cells above them."""
        self._place = table.place
        self._width = len(table.fields)
        self._reading = reading
        self._garbled = lines
        self._titles = titles
        self._fewest_cells = reading.fewest_cells or (0 if may_be_short else self._width)
        self.line = lines.start  # the number of the last one read
        self._blanks: list[int] = []  # line numbers, since the last row
        self._n_rows = 0
        self._n_damaged = 0
        self._is_double_spaced = False
        self._bad: tuple[int, str] | None = None  # how many rows had been passed over before it, and the message

    @property
    def is_settled(self) -> bool:
        """Whether the next rows can be read in bulk, with nothing from the last ones to mind."""
        return not (self._blanks or self._is_double_spaced or self._bad)

    def count_rows(self, n_rows: int) -> None:
        """Note rows that were read in bulk."""
        self.line += n_rows
        self._n_rows += n_rows

    def count_blank(self, could_be_a_row: bool = True) -> None:
        self.line += 1
        if could_be_a_row and self._reading.blank_rows != "skip" and len(self._blanks) < _MOST_BLANKS:
            self._blanks.append(self.line)

    def read(self, cells: Sequence[Any], is_comment: bool = False) -> list[Row]:
        """Give the row's values, after those of any blank rows that count as missing; or nothing."""
        self.line += 1
        reading = self._reading
        if self._bad and reading.n_passed_over >= self._bad[0] + MOST_CLOSING_ROWS:
            raise UserError(self._bad[1])
        is_other = reading.only and [*map(to_text, cells[reading.only[0] :][:1])] != [reading.only[1]]
        if not (self._bad or is_comment or is_other):
            try:
                return self._after_blanks(self._values(cells))
            except ValueError as problem:
                if reading.fewest_cells:
                    self._n_damaged += 1
                elif self.line <= self._garbled.stop:
                    log.warning("%s: line %d%s; taking it as a missing sample", self._place, self.line, problem)
                    return self._after_blanks([math.nan] * len(reading.columns))
                elif not self._is_a_title(to_text(cells[0])):
                    self._bad = reading.n_passed_over, f"line {self.line}{problem}; see --decimal and --channel"
        reading.n_passed_over += 1
        return []

    def finish(self) -> None:
        if self._n_damaged:
            log.warning("%s: passing over %d damaged line(s)", self._place, self._n_damaged)
        if self._bad:
            log.warning("%s: passing over its end, from %s", self._place, self._bad[1])

    def _is_a_title(self, first_cell: str) -> bool:
        """Titles come again where files were joined end to end, or a recorder began a new block."""
        return self._width > 1 and bool(first_cell) and first_cell in self._titles and not is_value(first_cell)

    def _values(self, cells: Sequence[Any]) -> Row:
        width, n_cells = self._width, len(cells)
        if n_cells > width and self._reading.last_takes_rest:
            cells = [*cells[: width - 1], " ".join(map(to_text, cells[width - 1 :]))]
        elif n_cells != width:
            extra = " ".join(map(to_text, cells[width:])).strip()
            if (extra and not extra.startswith("#")) or n_cells < self._fewest_cells:
                raise ValueError(f" has {n_cells} cells where the others have {width}")
        row = []
        for index, convert in self._reading.columns.items():
            cell = cells[index] if index < n_cells else ""
            try:
                row.append(convert(cell))
            except ValueError:
                # Text could be a name, from the header of a second recording in the same file.
                shown = "text" if any(c.isalpha() for c in str(cell)[:-3]) else repr(printable(cell, 20))
                wanted = "time" if isinstance(convert, Dates) else "number"
                raise ValueError(f": column {index} holds {shown}, which is no {wanted}") from None
        return row

    def _after_blanks(self, row: Row) -> list[Row]:
        """Blanks count only when a row follows them, so those at the end of a file count for nothing."""
        blanks, self._blanks = self._blanks, []
        self._n_rows += 1
        if self._reading.blank_rows == "missing":
            return [*[[math.nan] * len(row)] * len(blanks), row]
        if self._reading.blank_rows is None and self._n_rows > 1:
            self._is_double_spaced |= self._n_rows == 2 and len(blanks) == 1
            if len(blanks) != self._is_double_spaced:
                raise UserError(
                    f"line {blanks[0] if blanks else self._garbled.start + 2} is empty, and could be a missing sample "
                    "or only a blank row; say which with --blank-rows missing|skip"
                )
        return [row]
