"""A table whose columns have their types already: Parquet, a DataFrame, an array, or the fields of JSON lines."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import tzinfo

import numpy as np

from beatgraph.device.errors import UserError
from beatgraph.device.files.tables.table import HEAD_ROWS, Field, Reading, Table
from beatgraph.stream.arrays import Array

_ROWS_AT_ONCE = 2**16
#: Gives one column of some rows: floats, `datetime64`, or texts as objects.
Batch = Callable[[int], Array]


def batches_of(columns: Sequence[Array]) -> Iterator[Batch]:
    for first in range(0, len(columns[0]), _ROWS_AT_ONCE):
        yield [column[first : first + _ROWS_AT_ONCE] for column in columns].__getitem__


class TypedTable(Table):
    def __init__(
        self,
        place: str,
        form: str,
        names: Sequence[str],
        batches: Iterator[Batch],
        n_rows: int,
        zones: Mapping[int, tzinfo] | None = None,
    ) -> None:
        """`zones` are those of the columns whose dates are in UTC."""
        first: list[list[Array]] = []  # as arrays, since a batch may hold on to far more than it gives
        n_first = 0
        while n_first < HEAD_ROWS and names and (batch := next(batches, None)):
            first.append([batch(i) for i in range(len(names))])
            n_first += len(first[-1][0])
        if not n_first:
            raise UserError(f"{place}: it holds no numbers")
        fields = [
            Field(name, np.concatenate([each[i][:HEAD_ROWS] for each in first])[:HEAD_ROWS], None, (zones or {}).get(i))
            for i, name in enumerate(names)
        ]
        super().__init__(place, form, fields)
        self._batches = itertools.chain((each.__getitem__ for each in first), batches)
        self._n_rows = n_rows
        self._n_read = 0

    def blocks(self, reading: Reading) -> Iterator[Array]:
        for batch in self._batches:
            columns = []
            for index, convert in reading.columns.items():
                try:
                    columns.append(convert.many(batch(index)))
                except ValueError:
                    raise UserError(
                        f"{self._first_bad_row(batch(index), convert)}: column {index} holds text"
                    ) from None
            self._n_read += len(columns[0])
            yield np.column_stack(columns)

    def _first_bad_row(self, cells: Array, convert: Callable[[object], float]) -> str:
        for number, cell in enumerate(cells.tolist(), self._n_read + 1):
            try:
                convert(cell)
            except ValueError:
                return f"row {number}"
        return "a row"

    def share_read(self) -> float:
        return self._n_read / max(self._n_rows, 1)
