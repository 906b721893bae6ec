"""BrainVision: a header, a file of samples and a file of markers. The libraries that read it come with all of MNE."""

import functools
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path, PureWindowsPath

import numpy as np

from beatgraph.device.errors import UserError
from beatgraph.device.files.markers import in_time_order, says_bad
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.signals import Signal, reading, recording_of
from beatgraph.device.files.text.reader import open_text
from beatgraph.device.files.text.titles import Titles
from beatgraph.device.settings import Settings
from beatgraph.stream.arrays import Array

_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}
_MOST_BYTES, _PIECE_BYTES = 2**24, 2**22


def is_header(start: bytes) -> bool:
    return bool(re.match(rb"(\xef\xbb\xbf)?Brain ?Vision[^\n]* Header File", start))


def _keys(path: Path) -> dict[str, str]:
    """Those of the sections that describe the samples. Later ones, such as coordinates, use the same keys."""
    with path.open("rb") as file:
        data = file.read(_MOST_BYTES)
    text = data.decode("utf-8" if re.search(rb"(?i)codepage=utf-8", data) else "cp1252", "replace")
    sections = re.findall(r"(?im)^\[(?:common|binary|ascii|channel|marker) infos\]\s*$((?:\n(?!\[).*)*)", text)
    return {key.lower(): value.strip() for key, value in re.findall(r"(?m)^(\w+)=(.*)", "".join(sections))}


def _beside(header: Path, name: str, ending: str) -> Path:
    """Files are often renamed without the header being told."""
    named = header.with_name(PureWindowsPath(name.replace("$b", header.stem)).name or header.stem + ending)
    return named if named.is_file() or not header.with_suffix(ending).is_file() else header.with_suffix(ending)


def _date(text: str) -> datetime | None:
    try:
        return datetime.strptime(text, "%Y%m%d%H%M%S%f")
    except ValueError:
        return None


def _markers(
    cells: list[list[str]], fs: float, pauses: dict[int, float], leads: list[int]
) -> Iterator[tuple[float, float, str]]:
    """Name the markers as MNE does, such as `Stimulus/S  1`. One of a single point has no duration.

    A marker may be for one channel, counted from 1. A bad span counts only if it is for all, or for a lead.
    """
    for kind, text, place, size, channel, *_ in (each for each in cells if len(each) > 4 and each[0] != "New Segment"):
        is_for_another = channel.strip().isdecimal() and int(channel) and int(channel) - 1 not in leads
        if place.strip().isdecimal() and not (is_for_another and says_bad(f"{kind}/{text}")):
            n_missing = sum(max(round(seconds * fs), 1) for first, seconds in pauses.items() if 0 < first < int(place))
            n_points = int(size) if size.strip().isdecimal() and int(size) > 1 else 0
            yield (int(place) - 1 + n_missing) / fs, n_points / fs, f"{kind}/{text}".replace(r"\1", ",")


def _start_and_pauses(cells: list[list[str]], fs: float) -> tuple[datetime | None, dict[int, float]]:
    segments = [(int(cell[2]) - 1, _date(cell[5])) for cell in cells if cell[0] == "New Segment" and len(cell) > 5]
    return segments[0][1] if segments else None, {
        sample: (resumed - began).total_seconds() - (sample - before) / fs if began and resumed else 0.0
        for (before, began), (sample, resumed) in itertools.pairwise(segments)
    }


def open_brainvision(path: Path, settings: Settings) -> OpenRecording:
    with reading(path, "BrainVision"):
        keys = _keys(path)
        fs, data = 1e6 / float(keys["samplinginterval"]), _beside(path, keys["datafile"], ".eeg")
        described = [[*keys[f"ch{i + 1}"].split(","), "", ""] for i in range(int(keys["numberofchannels"]))]
        names, scales = [cells[0].replace(r"\1", ",") for cells in described], [float(c[2] or 1) for c in described]
        by_sample = keys.get("dataorientation", "MULTIPLEXED").upper() == "MULTIPLEXED"
        if keys.get("datatype", "TIMEDOMAIN").upper() != "TIMEDOMAIN":
            raise UserError(f"{path} holds spectra, not signals")
        marked = _beside(path, keys.get("markerfile", ""), ".vmrk")
        cells = [[*value.split(","), ""] for value in (_keys(marked) if marked.is_file() else {}).values()]
        date, pauses = _start_and_pauses(cells, fs)
        if keys.get("dataformat", "ASCII").upper() == "ASCII":
            if not by_sample:
                raise UserError(f"{path} has a line of text for each channel; export it as binary, or multiplexed")
            titles = Titles([""] * int(keys.get("skipcolumns", 0)) + names, fs, "BrainVision")
            settings = replace(settings, decimal=settings.decimal or keys.get("decimalsymbol", "."))
            text = open_text(data.open("rb", buffering=0), str(path), path.stem, settings, titles)
            leads = [i - (len(titles.names) - len(names)) for i in text.chosen]
            return replace(text, markers=in_time_order(_markers(cells, fs, {}, leads)))
        order = ">" if keys.get("usebigendianorder", "").upper() == "YES" else "<"
        kind = np.dtype(order + _TYPES[keys.get("binaryformat", "INT_16").upper()])
        n_samples = data.stat().st_size // (kind.itemsize * len(names))

    def read(index: int, first: int, stop: int) -> Array:
        if not by_sample:
            raw: Array = np.fromfile(data, kind, stop - first, offset=kind.itemsize * (index * n_samples + first))
            return raw * scales[index]
        row_bytes, parts = kind.itemsize * len(names), [np.zeros(0)]
        for start in range(first, stop, step := max(_PIECE_BYTES // row_bytes, 1)):
            rows = np.fromfile(data, kind, min(step, stop - start) * len(names), offset=start * row_bytes)
            parts.append(scales[index] * rows[index :: len(names)])
        return np.concatenate(parts)

    signals = [Signal(name, fs, n_samples, functools.partial(read, i)) for i, name in enumerate(names)]
    recording = recording_of(path, "BrainVision", signals, settings, pauses=lambda _: pauses)
    return replace(recording, start=date, markers=in_time_order(_markers(cells, fs, pauses, recording.chosen)))
