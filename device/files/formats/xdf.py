"""LabRecorder's XDF. The channels of all its numeric streams count as one list, each named STREAM/LABEL."""

from pathlib import Path
from typing import Any

import numpy as np

from beatgraph.device import limits
from beatgraph.device.channels import (
    columns_of,
    ecg_channels,
    listed,
    named_channel,
    wanted_names,
    wants_all,
    within_limit,
)
from beatgraph.device.errors import UserError, need
from beatgraph.device.files.choice import LISTEN_S, by_heartbeat, has_heartbeat
from beatgraph.device.files.packed import check_loaded
from beatgraph.device.files.recording import OpenRecording, rate
from beatgraph.device.files.signals import reading
from beatgraph.device.files.timed import rate_of, timed_chunks
from beatgraph.device.settings import Settings
from beatgraph.device.timing.stamps import steady_times


def _labels(stream: dict[str, Any]) -> list[str]:
    try:
        labels = [channel["label"][0] or "" for channel in stream["info"]["desc"][0]["channels"][0]["channel"]]
    except (TypeError, KeyError, IndexError):
        labels = []
    count = stream["time_series"].shape[1]
    return labels if len(labels) == count else [""] * count


def _stated_rate(stream: dict[str, Any]) -> float:
    return float(stream["info"]["nominal_srate"][0])


def _named(names: list[str], wanted: str) -> list[int]:
    """By its stream's name, its label, or both."""
    parts = [[part.casefold() for part in (name, *name.rsplit("/", 1))] for name in names]
    fitting = [i for i, each in enumerate(parts) if wanted.casefold() in each and not wanted.isdecimal()]
    if not fitting and "," in wanted:
        return [i for part in wanted_names(wanted) for i in _named(names, part)]
    return fitting[:1] or [named_channel(names, wanted)]


def open_xdf(path: Path, settings: Settings) -> OpenRecording:
    pyxdf = need("pyxdf", "files", "reading XDF")
    check_loaded(path, path.stat().st_size, limits.LOADED_XDF_BYTES)
    with reading(path, "XDF"):
        streams = [
            s for s in pyxdf.load_xdf(path, dejitter_timestamps=False)[0] if isinstance(s["time_series"], np.ndarray)
        ]
        channels = [(s, i, label) for s in streams if len(s["time_stamps"]) for i, label in enumerate(_labels(s))]
    names = [f"{s['info']['name'][0]}/{label or i}" for s, i, label in channels]

    def beats_in(index: int) -> bool:
        stream, column, _ = channels[index]
        fs = settings.fs or _stated_rate(stream) or rate_of(stream["time_stamps"])
        return has_heartbeat(stream["time_series"][: int(LISTEN_S * fs), column].astype(float), fs, settings.species)

    if settings.channel is None or wants_all(settings.channel):
        types = [s["info"]["type"][0] or "" for s, _, _ in channels]
        chosen = ecg_channels([label for _, _, label in channels]) or ecg_channels(types) or [0] * (len(names) == 1)
        chosen = chosen or by_heartbeat(names, range(len(names)), beats_in, path)
    else:
        chosen = _named(names, settings.channel)
    if len({id(channels[i][0]) for i in chosen}) > 1:
        raise UserError(f"{path} has several ECG streams; choose with --channel among {listed(names)}")
    chosen, stream = within_limit(chosen) if settings.channel else chosen[:1], channels[chosen[0]][0]
    fs = rate(path, _stated_rate(stream) or rate_of(stream["time_stamps"]), settings)
    samples = columns_of(stream["time_series"], [channels[i][1] for i in chosen])
    chunks = timed_chunks([(samples, steady_times(stream["time_stamps"], fs))], fs, str(path))
    origin = "its header" if _stated_rate(stream) else "its times"
    return OpenRecording(path.stem, fs, chunks, lambda: 1.0, "XDF", names, chosen, origin)
