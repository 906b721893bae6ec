"""EDF and BDF, with the pauses of EDF+D."""

import contextlib
import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from beatgraph.device.errors import need
from beatgraph.device.files.markers import in_time_order, says_bad
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.signals import Signal, reading, recording_of
from beatgraph.device.settings import Settings
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
_N_RECORDS = slice(236, 244)
_HEADER, _LABEL, _BEFORE_COUNTS, _COUNT = 256, 16, 216, 8  # bytes; the last three for each signal
_ONSET = re.compile(rb"[+-]\d+\.?\d*(?=\x14)")
_ANNOTATION = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*)\x14\0")


def _signal(stored: Any, n_records: int) -> Signal:
    fs, n_samples = stored.sampling_frequency, n_records * stored.samples_per_data_record
    return Signal(
        stored.label,
        fs,
        n_samples,
        lambda first, stop: stored.get_data_slice(first / fs, stop / fs),
        stored.physical_dimension,
    )


class _Layout(NamedTuple):
    """In bytes."""

    header: int
    labels: list[bytes]
    sizes: list[int]  # of each signal in a data record, with the annotations

    @classmethod
    def of(cls, path: Path, sample_bytes: int) -> "_Layout":
        with path.open("rb") as file:
            n = int(file.read(_HEADER)[-4:])
            about = file.read(_HEADER * n)
        sizes = [sample_bytes * int(about[_BEFORE_COUNTS * n + _COUNT * i :][:_COUNT]) for i in range(n)]
        return cls(_HEADER * (n + 1), [about[_LABEL * i :][:_LABEL] for i in range(n)], sizes)

    def indices(self, of_annotations: bool) -> list[int]:
        return [i for i, label in enumerate(self.labels) if (b"DF Annotations" in label) == of_annotations]

    def parts(self, path: Path, index: int, records: range, longest: int | None = None) -> Iterator[bytes]:
        """One signal's part of each of these data records."""
        first, step = self.header + sum(self.sizes[:index]), sum(self.sizes)
        with path.open("rb", buffering=0) as file:
            for record in records:
                file.seek(first + record * step)
                yield file.read(min(self.sizes[index], longest or step))


def _bdf_signal(stored: Any, n_records: int, path: Path, layout: _Layout, index: int) -> Signal:
    per_record, (low, high), (least, most) = stored.samples_per_data_record, stored.physical_range, stored.digital_range
    gain = (high - low) / (most - least) if most != least and high != low else None

    def read(first: int, stop: int) -> Array:
        packed = b"".join(layout.parts(path, index, range(first // per_record, -(-stop // per_record))))
        small, middle, large = np.frombuffer(packed, np.uint8).reshape(-1, 3)[first % per_record :][: stop - first].T
        digital: Array = small + 256.0 * middle + 65536.0 * large.astype(np.int8)
        return digital if gain is None else (digital + (high / gain - most)) * gain

    return _signal(stored, n_records)._replace(read=read)


def _open_bdf(edfio: Any, path: Path, layout: _Layout) -> tuple[Any, int, list[Signal]]:
    """edfio would load all of it, so it gets only the first data record, for the sake of the header."""
    n_records = (path.stat().st_size - layout.header) // sum(layout.sizes)
    with path.open("rb") as file:
        start = bytearray(file.read(layout.header + sum(layout.sizes) * (n_records > 0)))
    if int(start[_N_RECORDS]) not in (-1, n_records):
        log.warning("%s: its header says %d data records, but it holds %d", path, int(start[_N_RECORDS]), n_records)
    start[_N_RECORDS] = b"%-8d" % (n_records > 0)
    bdf = edfio.read_bdf(bytes(start))
    pairs = zip(bdf.signals, layout.indices(of_annotations=False), strict=True)
    return bdf, n_records, [_bdf_signal(stored, n_records, path, layout, index) for stored, index in pairs]


def _onsets(path: Path, n_records: int, layout: _Layout) -> Iterator[tuple[int, float]]:
    """Each data record's, from the start of its first annotations. edfio does not give them out."""
    for index in [i for i in layout.indices(of_annotations=True) if layout.sizes[i]][:1]:
        for record, start in enumerate(layout.parts(path, index, range(n_records), 48)):
            if found := _ONSET.match(start):
                yield record, float(found[0])


def _markers(path: Path, n_records: int, layout: _Layout, leads: set[str]) -> Iterator[tuple[float, float, str]]:
    """Count from the first data record's own onset. edfio would need a BDF whole.

    MNE writes a marker once for each channel that it names, as `BAD_x@@Fp1`. Only for a lead does a bad span count.
    """
    zero = next(_onsets(path, n_records, layout), (0, 0.0))[1]
    for index in [i for i in layout.indices(of_annotations=True) if layout.sizes[i]]:
        for part in layout.parts(path, index, range(n_records)):
            for onset, duration, texts in _ANNOTATION.findall(part + b"\0"):
                for text in filter(None, texts.split(b"\x14")):
                    said, _, channel = text.decode(errors="replace").partition("@@")
                    if not (channel and says_bad(said)) or channel.strip() in leads:
                        yield float(onset) - zero, float(duration or 0), said


def _start(path: Path) -> datetime | None:
    """Anonymous files say 1 January 1985."""
    with path.open("rb") as file, contextlib.suppress(ValueError):
        day, month, year, *clock = map(int, re.findall(rb"\d\d", file.read(184)[168:]))
        date = datetime(year + (1900 if year >= 85 else 2000), month, day, *clock[:3])  # type: ignore[arg-type]
        return None if date == datetime(1985, 1, 1) else date
    return None


def open_edf(path: Path, settings: Settings) -> OpenRecording:
    edfio = need("edfio", "files", "reading EDF and BDF")
    with path.open("rb") as file:
        kind = "BDF" if file.read(1) == b"\xff" else "EDF"
    with reading(path, kind):
        layout = _Layout.of(path, 3 if kind == "BDF" else 2)
        if kind == "BDF":
            edf, n_records, signals = _open_bdf(edfio, path, layout)
        else:
            n_records = (edf := edfio.read_edf(path)).num_data_records
            signals = [_signal(stored, n_records) for stored in edf.signals]

    def pauses(index: int) -> dict[int, float]:
        """An onset may be rounded, so less than half a sample is no pause."""
        stored, found, lag = edf.signals[index], {}, None
        with reading(path, kind):
            for record, onset in _onsets(path, n_records, layout):
                own = onset - record * edf.data_record_duration
                if lag is None or abs(own - lag) > max(0.5 / stored.sampling_frequency, 1e-3):
                    found[record * stored.samples_per_data_record], lag = own - (lag or 0), own
        return found

    recording = recording_of(path, kind, signals, settings, pauses=pauses)
    markers = _markers(path, n_records, layout, {signals[i].name.strip() for i in recording.chosen})
    return replace(recording, start=_start(path), markers=in_time_order(dict.fromkeys(markers)))
