"""MATLAB's version 5 files, which are loaded whole, and version 7.3, which is HDF5 and is read in pieces."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from beatgraph.device import limits
from beatgraph.device.errors import need
from beatgraph.device.files.formats.arrays import open_arrays
from beatgraph.device.files.formats.eeglab import markers_of, with_samples
from beatgraph.device.files.packed import check_loaded, check_unpacked
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.signals import Signal, reading, recording_of
from beatgraph.device.settings import Settings

_HEADER_BYTES, _COMPRESSED = 128, 15
_MOST_CELLS = 1024


def _check_size(path: Path) -> None:
    """By unpacking each variable and keeping nothing, since the sizes that it states may lie."""
    total = 0
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end, unpacker = file.tell() + size, zlib.decompressobj()
            while kind == _COMPRESSED and (data := file.read(min(2**14, end - file.tell()))):
                check_loaded(path, total := total + len(unpacker.decompress(data)))
            check_loaded(path, total := total + size * (kind != _COMPRESSED))
            file.seek(end)


def _flattened(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        value = value.ravel().tolist()
    if isinstance(value, str):
        yield name, [value]
    elif isinstance(value, list) and all(isinstance(item, str) for item in value):
        yield name, [item.strip() for item in value]
    elif isinstance(value, list) and all(isinstance(item, dict) and "labels" in item for item in value):  # EEGLAB's
        yield f"{name}.labels", [str(item["labels"]) for item in value]
    elif isinstance(value, dict | list) and depth < limits.NESTING:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value[:_MOST_CELLS], 1):
            yield from _flattened(f"{name}.{key}".lstrip("."), item, depth + 1)
    elif isinstance(value, np.ndarray | int | float):
        yield name, np.asarray(value)


def _open_labchart(path: Path, named: dict[str, Any], settings: Settings) -> OpenRecording:
    """Its `data` holds every block of every channel end to end."""
    with reading(path, "MATLAB, from LabChart"):
        titles, signals, pauses = named["titles"], [], {}
        starts, ends, rates = (
            np.reshape(named[key], (len(titles), -1)) for key in ("datastart", "dataend", "samplerate")
        )
        for title, first, last, fs in zip(titles, starts.astype(int), ends.astype(int), rates, strict=True):
            blocks = [
                named["data"][a - 1 : b] for a, b, own in zip(first, last, fs, strict=True) if a > 0 and own == fs[0]
            ]
            joined = np.concatenate([np.zeros(0), *blocks])
            signals.append(Signal(title, float(fs[0]), len(joined), lambda a, b, x=joined: x[a:b]))  # type: ignore[misc]
            pauses[title] = dict.fromkeys(np.cumsum([len(block) for block in blocks]).tolist(), 0.0)
    return recording_of(path, "MATLAB, from LabChart", signals, settings, pauses=lambda i: pauses[titles[i]])


def open_version_5(path: Path, settings: Settings) -> OpenRecording:
    scipy_io = need("scipy.io", "files", "reading MATLAB files")
    with reading(path, "MATLAB 5"):
        _check_size(path)
        stored = scipy_io.loadmat(path, appendmat=False, simplify_cells=True)
        named = dict(_flattened("", {name: value for name, value in stored.items() if not name.startswith("__")}))
    if {"data", "datastart", "dataend", "samplerate", "titles"} <= named.keys():
        return _open_labchart(path, named, settings)
    recording = open_arrays(path, "MATLAB 5", own := with_samples(path, named), settings)
    with reading(path, "EEGLAB"):
        events = stored.get("EEG", stored).get("event", []) if own is not named else []
        return replace(recording, markers=markers_of([events] if isinstance(events, dict) else events, recording.fs))


def open_version_7_3(path: Path, settings: Settings) -> OpenRecording:
    h5py, named = need("h5py", "files", "reading MATLAB 7.3 files"), dict[str, Any]()

    def texts(dataset: Any) -> list[str]:
        return ["".join(map(chr, column)).strip() for column in np.atleast_2d(dataset[()].T)]

    def visit(name: str, item: Any) -> None:
        """Only what is in the file itself: a dataset may point at any other on the disk."""
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.external or item.is_virtual:
            return
        check_unpacked(path, item.nbytes, path.stat().st_size)
        name, kind = name.replace("/", "."), item.attrs.get("MATLAB_class")
        if kind == b"char":
            named[name] = texts(item)
        elif kind == b"cell" and item.size <= _MOST_CELLS:
            cells = [file[reference] for reference in item[()].ravel()]
            if all(cell.attrs.get("MATLAB_class") == b"char" and cell.size < _MOST_CELLS for cell in cells):
                named[name] = ["".join(texts(cell)) for cell in cells]
            for i, cell in enumerate(cells, 1) if name not in named else ():
                visit(f"{name}.{i}", cell if cell.attrs.get("MATLAB_class") != b"cell" else None)
        else:
            named[name] = item

    with reading(path, "MATLAB 7.3"):
        file = h5py.File(path, "r")
        file.visititems(visit)

    def value_of(item: Any) -> Any:
        return "".join(texts(item)) if item.attrs.get("MATLAB_class") == b"char" else item[()] if item.size == 1 else []

    def events_in(group: Any) -> Iterator[dict[str, Any]]:
        """Each field of several events is a list of references."""
        fields = {name: group[name] for name in ("type", "latency", "duration") if name in group}
        items = ([file[x] for x in own[()].ravel()] if own.dtype == object else [own] for own in fields.values())
        return (dict(zip(fields, map(value_of, each), strict=True)) for each in zip(*items, strict=False))

    recording = open_arrays(path, "MATLAB 7.3", own := with_samples(path, named), settings)
    with reading(path, "EEGLAB"):
        group = file.get("EEG", file).get("event") if own is not named else None
        return replace(
            recording, markers=markers_of(events_in(group) if isinstance(group, h5py.Group) else (), recording.fs)
        )
