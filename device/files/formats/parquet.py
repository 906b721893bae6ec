"""A Parquet table, turned into text batch by batch, and then read as any table is."""

import io
from dataclasses import replace
from pathlib import Path
from typing import Any

from beatgraph.device.errors import need
from beatgraph.device.files.packed import check_loaded
from beatgraph.device.files.recording import Recording
from beatgraph.device.files.signals import reading
from beatgraph.device.files.text.reader import open_text
from beatgraph.device.settings import Settings

_ROWS_AT_ONCE = 2**15


class _TableAsText(io.RawIOBase):
    def __init__(self, path: Path, stored: Any) -> None:
        self._path, self._csv = path, need("pyarrow.csv", "files", "reading Parquet")
        flat = [
            field.name for field in stored.schema_arrow if not field.type.num_fields and "binary" not in str(field.type)
        ]
        self._batches, self.n_rows = stored.iter_batches(_ROWS_AT_ONCE, columns=flat), 0

    def read(self, _size: int = -1) -> bytes:
        with reading(self._path, "Parquet"):
            if (batch := next(self._batches, None)) is not None:
                for i, field in enumerate(batch.schema):
                    if str(field.type).startswith("duration"):  # its unit would be lost
                        batch = batch.set_column(i, f"time ({field.type.unit})", batch[i].cast("int64"))
                self._csv.write_csv(
                    batch, text := io.BytesIO(), self._csv.WriteOptions(include_header=not self.n_rows, delimiter=";")
                )
                self.n_rows += len(batch)
                return text.getvalue()
        return b""


def open_parquet(path: Path, settings: Settings) -> Recording:
    parquet = need("pyarrow.parquet", "files", "reading Parquet")
    with reading(path, "Parquet"):
        about = (stored := parquet.ParquetFile(path)).metadata
        check_loaded(path, max((about.row_group(i).total_byte_size for i in range(about.num_row_groups)), default=0))
        text = _TableAsText(path, stored)
    settings = replace(settings, decimal=".", blank_rows=settings.blank_rows or "missing")
    recording = open_text(text, str(path), path.stem, settings)
    return replace(recording, format="Parquet", share_read=lambda: text.n_rows / max(about.num_rows, 1))
