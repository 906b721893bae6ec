"""A Parquet table, turned into text batch by batch, and then read as any table is."""

import io
from dataclasses import replace
from pathlib import Path
from typing import Any

from beatgraph.device.errors import need
from beatgraph.device.files.packed import check_loaded
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.signals import reading
from beatgraph.device.files.text.reader import open_text
from beatgraph.device.settings import Settings

_ROWS_AT_ONCE, _CELLS_AT_ONCE, _TEXT_AT_ONCE = 2**15, 2**19, 2**25
_LONGEST_CELL = 64  # characters: no number or date has more


def _is_text(field: Any) -> bool:
    return "string" in str(field.type)


class _TableAsText(io.RawIOBase):
    """A small file may repeat one long text in every row. So texts are read as dictionaries, and cut short."""

    def __init__(self, path: Path, parquet: Any, stored: Any) -> None:
        self._path, self._csv = path, need("pyarrow.csv", "files", "reading Parquet")
        self._compute, about = need("pyarrow.compute", "files", "reading Parquet"), stored.metadata
        flat = [field for field in stored.schema_arrow if not field.type.num_fields and "binary" not in str(field.type)]
        texts, n_rows = {field.name for field in flat if _is_text(field)}, _CELLS_AT_ONCE // max(len(flat), 1)
        parts = (about.row_group(i).column(j) for i in range(about.num_row_groups) for j in range(about.num_columns))
        for part in parts:
            if any("DELTA" in name for name in part.encodings) and part.physical_type == "BYTE_ARRAY":
                texts.discard(part.path_in_schema)  # it cannot be read so, and each of its texts may be that long
                n_rows = min(n_rows, _TEXT_AT_ONCE // max(part.total_uncompressed_size, 1))
        stored = parquet.ParquetFile(path, read_dictionary=sorted(texts))
        self._batches = stored.iter_batches(min(max(n_rows, 1), _ROWS_AT_ONCE), columns=[field.name for field in flat])
        self.n_rows = 0

    def _short(self, column: Any) -> Any:
        if hasattr(column, "dictionary"):
            return self._short(column.dictionary).take(column.indices)
        return self._compute.utf8_slice_codeunits(column, 0, _LONGEST_CELL)

    def read(self, _size: int = -1) -> bytes:
        with reading(self._path, "Parquet"):
            if (batch := next(self._batches, None)) is not None:
                for i, field in enumerate(batch.schema):
                    if str(field.type).startswith("duration"):  # its unit would be lost
                        batch = batch.set_column(i, f"time ({field.type.unit})", batch[i].cast("int64"))
                    elif _is_text(field):
                        batch = batch.set_column(i, field.name, self._short(batch[i]))
                self._csv.write_csv(
                    batch, text := io.BytesIO(), self._csv.WriteOptions(include_header=not self.n_rows, delimiter=";")
                )
                self.n_rows += len(batch)
                return text.getvalue()
        return b""


def open_parquet(path: Path, settings: Settings) -> OpenRecording:
    parquet = need("pyarrow.parquet", "files", "reading Parquet")
    with reading(path, "Parquet"):
        about = (stored := parquet.ParquetFile(path)).metadata
        check_loaded(path, max((about.row_group(i).total_byte_size for i in range(about.num_row_groups)), default=0))
        text = _TableAsText(path, parquet, stored)
    settings = replace(settings, decimal=".", blank_rows=settings.blank_rows or "missing")
    recording = open_text(text, str(path), path.stem, settings)
    return replace(recording, format="Parquet", share_read=lambda: text.n_rows / max(about.num_rows, 1))
