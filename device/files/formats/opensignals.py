"""OpenSignals' HDF5: a group for each device, whose `raw` holds a dataset for each channel."""

import contextlib
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from beatgraph.device.errors import UserError, need
from beatgraph.device.files.packed import check_unpacked
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.signals import Signal, reading, recording_of
from beatgraph.device.settings import Settings


def _text(item: Any, key: str) -> str:
    value = item.attrs.get(key, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _signal(dataset: Any, fs: float) -> Signal:
    name = f"{_text(dataset, 'label')} ({_text(dataset, 'sensor')})"
    return Signal(name, fs, len(dataset), lambda first, stop: dataset[first:stop].ravel())


def open_opensignals(path: Path, settings: Settings) -> OpenRecording:
    h5py, signals, dates = need("h5py", "files", "reading HDF5"), list[Signal](), list[datetime]()

    def visit(name: str, item: Any) -> None:
        """Only what is in the file itself: a dataset may point at any other on the disk."""
        device, _, channel = name.partition("/raw/")
        if channel.startswith("channel") and isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual):
            check_unpacked(path, item.nbytes, path.stat().st_size)
            signals.append(_signal(item, float(file[device].attrs["sampling rate"])))
            with contextlib.suppress(ValueError):
                dates.append(
                    datetime.strptime(
                        " ".join(_text(file[device], key) for key in ("date", "time")), "%Y-%m-%d %H:%M:%S.%f"
                    )
                )

    with reading(path, "HDF5"):
        (file := h5py.File(path, "r")).visititems(visit)
    if not signals:
        advice = "read it with h5py, and pass its samples to beatgraph.analyze(samples, fs=...)"
        raise UserError(f"{path}: it is HDF5, but not from MATLAB or OpenSignals; export it as EDF or CSV, or {advice}")
    return replace(recording_of(path, "OpenSignals", signals, settings), start=min(dates, default=None))
