"""WFDB annotations as a file of beats."""

from pathlib import Path

import numpy as np

from beatgraph.device.errors import UserError, need
from beatgraph.device.files.annotations import KIND_OF, Labels, Rhythm, read_annotations
from beatgraph.device.files.beats.given import Given
from beatgraph.device.files.signals import reading
from beatgraph.stream.arrays import Array

_ANNOTATORS = (".atr", ".qrs", ".ann")


def is_annotations(path: Path) -> bool:
    return path.suffix.lower() in _ANNOTATORS or (path.suffix == ".ecg" and path.with_suffix(".hea").is_file())


def annotations_in(path: Path, fs: float | None, frame: int = 1) -> tuple[Labels, Array | None, float]:
    """Give the labels; their kinds, unless a detector has called every beat `N`; and their rate."""
    wfdb, record = need("wfdb", "files", "reading WFDB annotations"), path.absolute().with_suffix("")
    with reading(path, "WFDB annotations"):
        fs = fs or wfdb.rdann(str(record), path.suffix[1:]).fs
        labels = read_annotations(record, path.suffix[1:], 2**62, frame)
    if not fs or len(labels.beats) < 2:
        raise UserError("it has no beats" if fs else "it does not give its rate, and has no .hea beside it; give --fs")
    kinds = np.array([KIND_OF[symbol].replace("F", "Q") for symbol in labels.symbols])
    return labels, kinds if (kinds != "N").any() or path.suffix == ".atr" else None, float(fs)


def read_beats(path: Path, fs: float | None) -> Given:
    labels, kinds, fs = annotations_in(path, fs)
    samples, once = np.unique(labels.beats, return_index=True)
    is_whole = np.diff(np.searchsorted(labels.scored.ravel(), samples, "right")) == 0  # no flutter lies between
    rhythm = None
    if any(each == Rhythm.AF for _, each in labels.rhythms):
        rhythm = np.where(labels.rhythm_at(samples) == Rhythm.AF, "irregular", "regular")
    return Given(
        samples / fs,
        np.r_[np.nan, np.where(is_whole, np.diff(samples) / fs, np.nan)],
        "WFDB annotations",
        had_ecg=True,
        kind=None if kinds is None else kinds[once],
        rhythm=rhythm,
        sample=samples,
        fs=fs,
    )
