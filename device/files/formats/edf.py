"""EDF and BDF, with the pauses of EDF+D."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from beatgraph.device.errors import need
from beatgraph.device.files.recording import Recording
from beatgraph.device.files.signals import Signal, reading, recording_of
from beatgraph.device.settings import Settings

_HEADER, _LABEL, _BEFORE_COUNTS, _COUNT = 256, 16, 216, 8  # bytes; the last three for each signal
_ONSET = re.compile(rb"[+-]\d+\.?\d*(?=\x14)")


def _signal(stored: Any, n_records: int) -> Signal:
    fs, n_samples = stored.sampling_frequency, n_records * stored.samples_per_data_record
    return Signal(
        stored.label,
        fs,
        n_samples,
        lambda first, stop: stored.get_data_slice(first / fs, stop / fs),
        stored.physical_dimension,
    )


def _onsets(path: Path, n_records: int, sample_bytes: int) -> Iterator[tuple[int, float]]:
    """Each data record's, from the start of its first annotations. edfio does not give them out."""
    with path.open("rb") as file:
        n = int(file.read(_HEADER)[-4:])
        about = file.read(_HEADER * n)
        sizes = [sample_bytes * int(about[_BEFORE_COUNTS * n + _COUNT * i :][:_COUNT]) for i in range(n)]
        notes = [i for i in range(n) if b"DF Annotations" in about[_LABEL * i :][:_LABEL] and sizes[i]]
        for record in range(n_records if notes else 0):
            file.seek(_HEADER * (n + 1) + record * sum(sizes) + sum(sizes[: notes[0]]))
            if found := _ONSET.match(file.read(min(sizes[notes[0]], 48))):
                yield record, float(found[0])


def _start(path: Path) -> datetime | None:
    """Anonymous files say 1 January 1985."""
    with path.open("rb") as file, contextlib.suppress(ValueError):
        day, month, year, *clock = map(int, re.findall(rb"\d\d", file.read(184)[168:]))
        date = datetime(year + (1900 if year >= 85 else 2000), month, day, *clock[:3])  # type: ignore[arg-type]
        return None if date == datetime(1985, 1, 1) else date
    return None


def open_edf(path: Path, settings: Settings) -> Recording:
    edfio = need("edfio", "files", "reading EDF and BDF")
    with path.open("rb") as file:
        kind = "BDF" if file.read(1) == b"\xff" else "EDF"
    with reading(path, kind):
        edf = (edfio.read_bdf if kind == "BDF" else edfio.read_edf)(path)
        signals = [_signal(stored, edf.num_data_records) for stored in edf.signals]

    def pauses(index: int) -> dict[int, float]:
        """An onset may be rounded, so less than half a sample is no pause."""
        stored, found, lag = edf.signals[index], {}, None
        with reading(path, kind):
            for record, onset in _onsets(path, edf.num_data_records, 3 if kind == "BDF" else 2):
                own = onset - record * edf.data_record_duration
                if lag is None or abs(own - lag) > max(0.5 / stored.sampling_frequency, 1e-3):
                    found[record * stored.samples_per_data_record], lag = own - (lag or 0), own
        return found

    return replace(recording_of(path, kind, signals, settings, pauses=pauses), start=_start(path))
