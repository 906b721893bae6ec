"""A Parquet file as a table, read batch by batch."""

import functools
from collections.abc import Iterator
from datetime import UTC
from pathlib import Path
from typing import Any

import numpy as np

from beatgraph.device.errors import need
from beatgraph.device.files.packed import check_loaded
from beatgraph.device.files.signals import reading
from beatgraph.device.files.tables.table import Table
from beatgraph.device.files.tables.typed import Batch, TypedTable
from beatgraph.device.settings import Settings
from beatgraph.stream.arrays import Array

_ROWS_AT_ONCE, _CELLS_AT_ONCE, _TEXT_AT_ONCE = 2**15, 2**19, 2**25
_LONGEST_CELL = 200  # characters: no number, date or name has more


def _column(path: Path, batch: Any, index: int) -> Array:
    """A small file may repeat one long text in every row. So texts are read as dictionaries, and cut short."""
    compute, column = need("pyarrow.compute", "files", "reading Parquet"), batch[index]
    kind = str(column.type)
    with reading(path, "Parquet"):
        if hasattr(column, "dictionary") and "string" in kind:
            column = compute.utf8_slice_codeunits(column.dictionary, 0, _LONGEST_CELL).take(column.indices)
        elif kind.startswith("timestamp"):
            return np.asarray(column.to_numpy(zero_copy_only=False))
        elif kind.startswith("duration"):
            return np.asarray(column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s"))
        elif kind.startswith(("int", "uint", "float", "halffloat", "double", "decimal")):
            return np.asarray(column.cast("float64", safe=False).to_numpy(zero_copy_only=False))
        texts = compute.utf8_slice_codeunits(column.cast("string"), 0, _LONGEST_CELL).fill_null("")
        return np.array(texts.to_pylist(), object)


def _batches(path: Path, parquet: Any, about: Any, fields: list[Any]) -> Iterator[Batch]:
    with reading(path, "Parquet"):
        texts = {field.name for field in fields if "string" in str(field.type)}
        n_rows = _CELLS_AT_ONCE // len(fields)
        parts = (about.row_group(i).column(j) for i in range(about.num_row_groups) for j in range(about.num_columns))
        for part in parts:
            if any("DELTA" in name for name in part.encodings) and part.physical_type == "BYTE_ARRAY":
                texts.discard(part.path_in_schema)  # it cannot be read so, and each of its texts may be that long
                n_rows = min(n_rows, _TEXT_AT_ONCE // max(part.total_uncompressed_size, 1))
        stored = parquet.ParquetFile(path, read_dictionary=sorted(texts))
        batches = stored.iter_batches(min(max(n_rows, 1), _ROWS_AT_ONCE), columns=[field.name for field in fields])
    while True:
        with reading(path, "Parquet"):
            batch = next(batches, None)
        if batch is None:
            return
        yield functools.partial(_column, path, batch)


def parquet_table(path: Path, _settings: Settings) -> Table:
    from dateutil import tz

    parquet = need("pyarrow.parquet", "files", "reading Parquet")
    with reading(path, "Parquet"):
        about = (stored := parquet.ParquetFile(path)).metadata
        check_loaded(path, max((about.row_group(i).total_byte_size for i in range(about.num_row_groups)), default=0))
        fields = [each for each in stored.schema_arrow if not each.type.num_fields and "binary" not in str(each.type)]
    zones = {i: tz.gettz(each.type.tz) or UTC for i, each in enumerate(fields) if getattr(each.type, "tz", None)}
    names = [f"{each.name} (s)" if str(each.type).startswith("duration") else each.name for each in fields]
    names = [name.replace("__index_level_0__ (s)", "time (s)") for name in names]
    return TypedTable(str(path), "Parquet", names, _batches(path, parquet, about, fields), about.num_rows, zones)
