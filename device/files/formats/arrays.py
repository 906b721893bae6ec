"""Named arrays, as NumPy and MATLAB save them: which are signals, and which give their rate and labels."""

import re
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from beatgraph.device.channels import ecg_channels
from beatgraph.device.errors import UserError
from beatgraph.device.files.packed import check_loaded, zipped_bytes
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.signals import Signal, reading, recording_of
from beatgraph.device.files.timed import rate_of
from beatgraph.device.settings import SECONDS_PER, Settings

#: Each is an array, what is sliced like one, or a list of texts. A name inside a structure has dots.
Named = Mapping[str, Any]
_RATE = re.compile(r"(\w+_)?(fs|sr|sfreq|srate|fsample|rate|samp(le|ling)?_?(rate|freq\w*))(_\w+)?", re.IGNORECASE)
_TIME = re.compile(r"tm?|time(s|_?stamps?)?(_\w+)?", re.IGNORECASE)
_LABELS = re.compile(r"labels?|titles|chan(nel)?s?(_?(names?|labels?))?|ch_names|sig_name|leads", re.IGNORECASE)
_SHORTEST, _MOST_COLUMNS = 100, 1024


def _under(named: Named, form: re.Pattern[str]) -> dict[str, Any]:
    return {name: value for name, value in named.items() if form.fullmatch(name.rpartition(".")[2])}


def _is_numeric(value: Any) -> bool:
    return hasattr(value, "dtype") and value.dtype.kind in "iuf" and value.size > 0 and len(value.shape) <= 2


def _column(array: Any, index: int, first: int, stop: int) -> Any:
    if len(array.shape) < 2:
        return array[first:stop]
    return array[first:stop, index] if array.shape[0] >= array.shape[1] else array[index, first:stop]


def _only_rises(array: Any, index: int) -> bool:
    steps = np.diff(np.array(_column(array, index, 0, 5000), float))
    return bool((steps > 0).mean() > 0.99) if len(steps) else False


def _rate(named: Named, name: str) -> tuple[float | None, str]:
    """Of one array. Where there are several rates, its own has the most of its name."""
    rates = {key: float(np.ravel(v)[0]) for key, v in _under(named, _RATE).items() if _is_numeric(v) and v.size == 1}
    if len(set(rates.values())) > 1:
        words = {key: set(re.split(r"[._]", key.lower())) for key in (name, *rates)}
        shared = {key: len(words[key] & words[name]) - len(words[key] - words[name]) / 9 for key in rates}
        rates = {key: fs for key, fs in rates.items() if shared[key] == max(shared.values())}
    if len(set(rates.values())) == 1:
        return next(iter(rates.values())), "a variable"
    if _is_numeric(named.get("isi")) and (interval := float(np.ravel(named["isi"])[0])):  # from AcqKnowledge
        return 1 / (interval * SECONDS_PER.get("".join(named.get("isi_units", "")), 1e-3)), "a variable"
    for times in filter(_is_numeric, _under(named, _TIME).values()):
        if times.size == max(named[name].shape):
            per_unit = rate_of(np.array(_column(times, 0, 0, 2**16), float))
            return next((per_unit / s for s in SECONDS_PER.values() if 95 <= per_unit / s <= 32_000), None), "its times"
    return None, ""


def _signals(named: Named, name: str, alone: bool) -> list[Signal]:
    array, fs = named[name], _rate(named, name)[0]
    length = max(array.shape)
    count = array.size // length
    lists = (texts for texts in _under(named, _LABELS).values() if isinstance(texts, list) and len(texts) == count)
    labels = next(lists, None) if count > 1 or alone else None
    labels = labels or [f"{name} {i}" if count > 1 and name else name for i in range(count)]
    return [Signal(labels[i], fs, length, lambda a, b, i=i: _column(array, i, a, b)) for i in range(count)]  # type: ignore[misc]


def open_arrays(path: Path, kind: str, named: Named, settings: Settings) -> OpenRecording:
    with reading(path, kind):
        others = {*_under(named, _RATE), *_under(named, _TIME)}
        arrays = [name for name, value in named.items() if _is_numeric(value) and value.shape and name not in others]
        arrays = [name for name in arrays if min(named[name].shape) <= _MOST_COLUMNS or len(named[name].shape) == 1]
        long = [name for name in arrays if max(named[name].shape) >= _SHORTEST] or arrays
        arrays = [name for name in long if named[name].size > max(named[name].shape) or not _only_rises(named[name], 0)]
        if settings.channel is not None and settings.channel.isdecimal():
            arrays = [arrays[i] for i in ecg_channels(arrays)] or arrays
        signals = [(name, signal) for name in arrays for signal in _signals(named, name, len(arrays) == 1)]
    if not signals:
        raise UserError(f"{path} holds no signal: expected real numbers in one or two dimensions")
    recording = recording_of(path, kind, [signal for _, signal in signals], settings)
    return replace(recording, rate_from=_rate(named, signals[recording.chosen[0]][0])[1])


def open_numpy(path: Path, settings: Settings) -> OpenRecording:
    with reading(path, "NumPy"):
        if zipfile.is_zipfile(path):
            check_loaded(path, zipped_bytes(path))
        stored, named = np.load(path, mmap_mode="r", allow_pickle=False), {}
        for name in stored.dtype.names or [""] if isinstance(stored, np.ndarray) else stored.files:
            try:
                array = stored[name] if name else stored
            except ValueError:  # pickled objects, which are never loaded
                continue
            named[name] = list(map(str, array.ravel())) if array.dtype.kind == "U" else array
    return open_arrays(path, "NumPy", named, settings)
