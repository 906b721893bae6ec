"""EEGLAB's two files: a `.set` in MATLAB's format, and a `.fdt` of floats, one sample of each channel after another."""

from collections.abc import Iterable, Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from beatgraph.device.errors import UserError
from beatgraph.device.files.markers import Marker, in_time_order
from beatgraph.device.files.signals import reading

_NUMERIC_BOUNDARY = "-99"  # where the types of the events are numbers


def with_samples(path: Path, named: Mapping[str, Any]) -> Mapping[str, Any]:
    """Of EEGLAB's variables, only those of the signal, with its samples. Another file's are left as they are."""
    prefix = "EEG." * ("EEG.srate" in named)
    if not all(prefix + name in named for name in ("data", "srate", "nbchan")):
        return named
    own = {name: named[prefix + name] for name in ("data", "srate", "chanlocs.labels") if prefix + name in named}
    with reading(path, "EEGLAB"):
        if np.ravel(named.get(f"{prefix}trials", 1))[0] > 1:
            raise UserError(f"{path} holds epochs, with the time between them cut out; give the continuous recording")
        if isinstance(own["data"], list):  # files are often renamed without the other being told
            stated = path.with_name(PureWindowsPath(own["data"][0]).name)
            data = stated if stated.is_file() or not path.with_suffix(".fdt").is_file() else path.with_suffix(".fdt")
            n_channels = int(np.ravel(named[f"{prefix}nbchan"])[0])
            own["data"] = np.memmap(data, "<f4", "r", shape=(data.stat().st_size // (4 * n_channels), n_channels))
    return own


def markers_of(events: Iterable[Mapping[str, Any]], fs: float) -> list[Marker]:
    """A latency counts samples from one. A boundary's duration is what was cut out, and is no time of this file."""

    def number(value: Any) -> float:
        return float(np.ravel(value)[0]) if np.size(value) and np.asarray(value).dtype.kind in "iuf" else np.nan

    markers = []
    for event in events:
        kind, n_points = event.get("type", ""), number(event.get("duration", 0))
        text = kind if isinstance(kind, str) else f"{number(kind):g}"
        if text.strip() == _NUMERIC_BOUNDARY:
            text = "boundary"
        markers.append(
            ((number(event.get("latency")) - 1) / fs, n_points / fs * (n_points > 1 and text != "boundary"), text)
        )
    return in_time_order(markers)
