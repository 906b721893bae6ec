"""LabRecorder's XDF. The channels of all its numeric streams count as one list, each named STREAM/LABEL."""

import logging
import re
from collections.abc import Iterator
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
from beatgraph.device.files.markers import in_time_order
from beatgraph.device.files.packed import check_loaded
from beatgraph.device.files.recording import OpenRecording, rate
from beatgraph.device.files.signals import reading
from beatgraph.device.files.timed import first_time, rate_of, timed_chunks
from beatgraph.device.settings import Settings
from beatgraph.device.timing.stamps import steady_times, true_rate

log = logging.getLogger(__name__)
_SAME_RATE = 0.003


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


def _markers(streams: list[dict[str, Any]], origin: float) -> Iterator[tuple[float, float, str]]:
    """pyxdf has put every stream on one clock. Our own markers of beats are no events of an experiment."""
    for stream in streams:
        kind, source = ((stream["info"].get(key) or [""])[0] or "" for key in ("type", "source_id"))
        is_text = not isinstance(stream["time_series"], np.ndarray)
        is_marked = re.search("marker|event|trigger", kind, re.IGNORECASE)
        if (
            (is_text or is_marked)
            and not _stated_rate(stream) * (not is_text or not is_marked)
            and not source.startswith("beatgraph-")
        ):
            for stamp, cells in zip(stream["time_stamps"], stream["time_series"], strict=True):
                yield stamp - origin, 0.0, " ".join(x if is_text else f"{x:.12g}" for x in cells)


def _rate(path: Path, stream: dict[str, Any], settings: Settings) -> tuple[float, str]:
    """The stamps overrule a stated rate from which they drift."""
    stated, stamps = _stated_rate(stream), stream["time_stamps"]
    if not stated or settings.fs:
        return rate(path, stated or rate_of(stamps), settings), "its header" if stated else "its times"
    fs = stated
    if np.isfinite(stamps).all():
        first = rate_of(stamps) if len(stamps) > 10 * stated else stated
        fs = true_rate(stamps, first if 0.05 < abs(first / stated - 1) < 3 else stated)
    if abs(fs / stated - 1) < _SAME_RATE:
        return rate(path, stated, settings), "its header"
    log.warning(
        "%s: it states a rate of %g Hz, but its stamps give %.5g Hz, which is used; --fs overrules that",
        path,
        stated,
        fs,
    )
    return round(fs, 4), "its times"


def open_xdf(path: Path, settings: Settings) -> OpenRecording:
    pyxdf = need("pyxdf", "files", "reading XDF")
    check_loaded(path, path.stat().st_size, limits.LOADED_XDF_BYTES)
    with reading(path, "XDF"):
        every = pyxdf.load_xdf(path, dejitter_timestamps=False)[0]
        streams = [s for s in every if isinstance(s["time_series"], np.ndarray)]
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
    fs, rate_from = _rate(path, stream, settings)
    samples = columns_of(stream["time_series"], [channels[i][1] for i in chosen])
    times = steady_times(stream["time_stamps"], fs)
    chunks, origin = timed_chunks([(samples, times)], fs, str(path)), first_time(times, fs)
    with reading(path, "XDF"):
        markers = in_time_order(_markers([each for each in every if each is not stream], origin))
    return OpenRecording(
        path.stem, fs, chunks, lambda: 1.0, "XDF", names, chosen, rate_from, markers=markers, origin=origin
    )
