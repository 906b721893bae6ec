"""What every kind of table gives: named, typed columns, their first rows, and a way to read all the rows."""

import contextlib
import functools
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, time, tzinfo
from typing import Any, Literal, Protocol

import numpy as np

from beatgraph.device.errors import UserError
from beatgraph.device.files.tables.cells import decimal_mark, is_missing, is_number, is_time, to_number, to_text
from beatgraph.device.files.tables.dates import Dates
from beatgraph.stream.arrays import Array

#: How many rows a table is judged by.
HEAD_ROWS = 5000
_TYPED_BY = 200  # cells
_A_DAY = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}( 00:00:00)?")


class Converter(Protocol):
    """Turns the cells of one column into floats, and raises ValueError for one that it cannot read."""

    def __call__(self, cell: Any) -> float: ...

    def many(self, cells: Array) -> Array: ...


@dataclass(frozen=True)
class Numbers:
    decimal: str = "."

    def __call__(self, cell: Any) -> float:
        return to_number(cell, self.decimal)

    def many(self, cells: Array) -> Array:
        if cells.dtype.kind in "biuf":
            return cells.astype(float, copy=False)
        return np.fromiter(map(self, cells), float, len(cells))


class Codes:
    """Gives each distinct cell a number, which is its place in `values`. Each is parsed only once."""

    def __init__(self, parse: Callable[[Any], Any] = to_text) -> None:
        self.values: list[Any] = []
        self._parse = parse
        self._codes: dict[Any, float] = {}

    def __call__(self, cell: Any) -> float:
        key = cell if cell == cell else ""  # no NaN equals another
        if key not in self._codes:
            self.values.append(self._parse(key))
            self._codes[key] = len(self._codes)
        return self._codes[key]

    def many(self, cells: Array) -> Array:
        return np.fromiter(map(self, cells.tolist()), float, len(cells))

    def decoded(self, codes: Array, dtype: Any = str) -> Array:
        """A blank row, whose code is NaN, gives what an empty cell does."""
        places = np.nan_to_num(codes, nan=self("")).astype(int)
        return np.asarray(np.fromiter(self.values, object).astype(dtype)[places])


class Field:
    """One column's name and type, and its first cells: texts, a spreadsheet's values, or a typed array."""

    def __init__(
        self, name: str, cells: Sequence[Any] | Array, decimal: str | None, zone: tzinfo | None = None
    ) -> None:
        self.name = name
        self.zone = zone
        self._cells = cells if isinstance(cells, np.ndarray) else np.array(cells, object)
        self.n_rows = len(cells)
        self.type: Literal["number", "date", "text", "empty"] = "date" if self._cells.dtype.kind == "M" else "number"
        self.decimal = decimal or "."
        if self._cells.dtype.kind not in "Miuf" or (self.type == "number" and is_time(self._first_text())):
            self._find_type(decimal)

    def _first_text(self) -> str:
        return "".join(map(to_text, self._cells[:1].tolist()))

    def _find_type(self, decimal: str | None) -> None:
        filled = [cell for cell in self._cells.tolist() if not (isinstance(cell, str) and is_missing(cell))]
        first = filled[:_TYPED_BY]
        n_dates = sum(isinstance(cell, datetime | time) or is_time(to_text(cell)) for cell in first)
        n_numbers = sum(is_number(cell) if isinstance(cell, str) else type(cell) in (int, float) for cell in first)
        if not filled:
            self.type = "empty"
        elif n_dates > len(first) / 2:
            self.type = "date"
        elif n_numbers > len(first) / 2 and not _A_DAY.fullmatch(to_text(first[0])):
            self.decimal = decimal or decimal_mark([cell for cell in filled if isinstance(cell, str)])
        else:
            self.type = "text"

    @functools.cached_property
    def texts(self) -> list[str]:
        return list(map(to_text, self._cells.tolist()))

    @functools.cached_property
    def values(self) -> Array:
        """The first cells as numbers, or dates as seconds; NaN for one that is neither."""
        if self.type == "date":
            dates = Dates(self.zone)
            return dates.elapsed(self.read_by(dates))
        return self.read_by(Numbers(self.decimal))

    @property
    def day(self) -> str:
        """The first cell, if this column holds days with no time, and else an empty text."""
        first = self.texts[0] if self.type in ("text", "date") and self.texts else ""
        return first.partition(" ")[0] if _A_DAY.fullmatch(first) and len(set(self.texts[:10])) < 3 else ""

    def read_by(self, convert: Converter) -> Array:
        """Convert the first cells, with NaN for each that cannot be read."""
        if self._cells.dtype.kind in "Miuf":
            return convert.many(self._cells)
        values = np.full(len(self._cells), math.nan)
        for i, cell in enumerate(self._cells.tolist()):
            with contextlib.suppress(ValueError):
                values[i] = convert(cell)
        return values


@dataclass
class Reading:
    """Which of a table's cells are wanted. `columns` may be narrowed between two blocks."""

    columns: dict[int, Converter]  # by index, in the order of a block's columns
    blank_rows: str | None = "skip"  # or `missing`; with None, one is an error
    only: tuple[int, str] | None = None  # a column and its text. Rows with another need not be readable
    #: In a log, a row that cannot be read or has fewer cells than this is passed over, wherever it is.
    fewest_cells: int | None = None
    last_takes_rest: bool = False  # cells beyond the last column belong to it
    n_passed_over: int = 0


@dataclass(eq=False)
class Table(ABC):
    place: str  # for messages
    format: str
    fields: list[Field] = field(repr=False)
    stated_fs: float | None = None
    title: str = field(default="", repr=False)  # the line above the rows, which may name a person
    starts_blank: bool = False  # a blank line stands above the first row

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.fields]

    @abstractmethod
    def blocks(self, reading: Reading) -> Iterator[Array]:
        """Read the rows, once, as arrays of floats with a column for each of `reading.columns`."""

    def share_read(self) -> float:
        return 0.0

    def close(self) -> None:  # noqa: B027 (not every table has a file)
        """Let go of the file, if its rows are not to be read."""


@contextlib.contextmanager
def naming(place: object) -> Iterator[None]:
    """Put the name of the file before the message of any error."""
    try:
        yield
    except UserError as problem:
        raise UserError(str(problem) if str(problem).startswith(str(place)) else f"{place}: {problem}") from None
