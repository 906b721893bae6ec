"""Any file of beats: which kind it is, and its reading."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from beatgraph.analysis.beats import Beats
from beatgraph.analysis.given import lists, logs
from beatgraph.analysis.given.intervals import beats_from
from beatgraph.analysis.labels import KIND_OF, Labels, Rhythm, read_annotations
from beatgraph.device import files
from beatgraph.device.errors import UserError, need
from beatgraph.device.files.beats.given import Given
from beatgraph.device.files.signals import reading
from beatgraph.device.settings import Settings
from beatgraph.stream.arrays import Array

_ANNOTATORS = (".atr", ".qrs", ".ann")


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except UserError as problem:
        raise UserError(str(problem) if str(problem).startswith(str(path)) else f"{path}: {problem}") from None


def is_annotations(path: Path) -> bool:
    return path.suffix.lower() in _ANNOTATORS or (path.suffix == ".ecg" and path.with_suffix(".hea").is_file())


def annotations_in(path: Path, fs: float | None, frame: int = 1) -> tuple[Labels, Array | None, float]:
    """With their kinds, unless a detector has called every beat `N`; and their rate."""
    wfdb, record = need("wfdb", "files", "reading WFDB annotations"), path.absolute().with_suffix("")
    with reading(path, "WFDB annotations"):
        fs = fs or wfdb.rdann(str(record), path.suffix[1:]).fs
        labels = read_annotations(record, path.suffix[1:], 2**62, frame)
    if not fs or len(labels.beats) < 2:
        raise UserError("it has no beats" if fs else "it does not give its rate, and has no .hea beside it; give --fs")
    kinds = np.array([KIND_OF[symbol].replace("F", "Q") for symbol in labels.symbols])
    return labels, kinds if (kinds != "N").any() or path.suffix == ".atr" else None, float(fs)


def _read_annotations(path: Path, settings: Settings) -> Given:
    labels, kinds, fs = annotations_in(path, settings.fs)
    samples, once = np.unique(labels.beats, return_index=True)
    is_whole = np.diff(np.searchsorted(labels.scored.ravel(), samples, "right")) == 0  # no flutter lies between
    given = Given(
        samples / fs,
        np.r_[np.nan, np.where(is_whole, np.diff(samples) / fs, np.nan)],
        sample=samples,
        fs=fs,
        had_ecg=True,
    )
    if any(rhythm == Rhythm.AF for _, rhythm in labels.rhythms):
        names = np.where(labels.rhythm_at(samples) == Rhythm.AF, "irregular", "regular")
        given = given._replace(rhythm=names)
    return given._replace(kind=None if kinds is None else kinds[once])


def _read(path: Path, settings: Settings) -> Given | None:
    if is_annotations(path):
        return _read_annotations(path, settings)
    if not (settings.intervals or path.suffix.lower() in (".rr", ".nn")):
        with path.open("rb") as file:
            start = file.read(256)
        if logs.is_a_log(start):
            return logs.read_log(path, settings.channel)
        try:
            table = lists.table_in(path, settings.decimal, whole=False) if files.is_plain_text(path, start) else None
        except UserError:  # the reader of recordings will say why
            return None
        if not (table and lists.holds_intervals(table, settings)):
            return None
    given = lists.read_list(lists.table_in(path, settings.decimal), settings)
    return given._replace(is_normal=np.isfinite(given.rr), had_ecg=True) if path.suffix.lower() == ".nn" else given


def beats_in_file(settings: Settings) -> Beats | None:
    """None if the source is no file of beats."""
    if not (path := Path(settings.source)).is_file():
        if settings.intervals:
            raise UserError(f"{path}: --intervals reads a file, and this is none")
        return None
    with naming(path):
        given = _read(path, settings)
    return given and beats_from(given, settings.species)
