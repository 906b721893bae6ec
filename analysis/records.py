"""Recordings with their labels, from WFDB annotations or a CSV of beat times."""

import functools
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from beatgraph.analysis.labels import Labels, read_annotations
from beatgraph.device.errors import UserError, need
from beatgraph.device.files import open_recording, open_table
from beatgraph.device.files.signals import reading
from beatgraph.device.files.tables.names import unit_of
from beatgraph.device.files.tables.roles import give_roles
from beatgraph.device.files.tables.selection import Selection
from beatgraph.device.files.tables.table import Numbers, naming
from beatgraph.device.settings import Settings
from beatgraph.stream.arrays import Array

_TEXT_ENDINGS = (".csv", ".tsv", ".txt")
_LIKELY_RR_S = (0.2, 3.0)
_MARGIN_S = 0.2  # a list of times may cover only part of a recording, so scoring ends this near to its ends


@dataclass(frozen=True)
class Labelled:
    name: str
    fs: float
    signal: Array
    labels: Labels


def _samples_per_unit(name: str, values: Array, fs: float) -> float:
    if re.search(r"sample|index", name, re.IGNORECASE):
        return 1.0
    if unit := unit_of(name):
        return unit * fs
    step = np.median(np.diff(np.sort(values))) if len(values) > 1 else 1.0
    whole = bool((values == values.round()).all())
    units = [fs, fs / 1000, *([1.0] if whole and fs != 1000 and "time" not in name.lower() else [])]
    likely = [unit for unit in units if _LIKELY_RR_S[0] <= step * unit / fs <= _LIKELY_RR_S[1]] or [fs]
    if len(likely) > 1:
        raise UserError("its numbers could be samples or milliseconds; put `sample` or `time (ms)` above them")
    return likely[0]


def read_beat_times(path: Path, fs: float) -> Labels:
    with naming(path):
        if not (table := open_table(path, Settings())):
            raise UserError("it is no table of beat times")
        names = table.names if len(table.names) > 1 else [table.title]
        forms = "^sample", "time|sample|peak|^t$|^m?s$|sec"
        index = next((i for form in forms for i, name in enumerate(names) if re.search(form, name.lower())), 0)
        if table.fields[index].type != "number":
            raise UserError("its beat times must all be numbers")
        values = Selection(give_roles(table, Settings()), {index: Numbers(table.fields[index].decimal)}).whole()[:, 0]
        values = values[np.isfinite(values)]
        samples = np.clip(values * _samples_per_unit(names[index], values, fs), -1e15, 1e15)
    beats = np.unique(samples.round()).astype(int)
    margin = round(_MARGIN_S * fs)
    scored = np.array([[max(beats[0] - margin, 0), beats[-1] + margin]] if len(beats) else [], int).reshape(-1, 2)
    return Labels(beats, np.full(len(beats), "N"), scored)


def labels_path(record: str, labels: str | None) -> Path:
    """`labels` is a file, or an annotator such as `atr` whose file lies beside the record."""
    if labels and (os.path.isfile(labels) or not labels.isalnum()):
        return Path(labels)
    stem = os.path.splitext(record)[0] if os.path.isfile(record) else record
    return Path(f"{stem}.{labels or 'atr'}")


def read_record(record: str, labels: str | None, settings: Settings) -> Labelled:
    recording, path = open_recording(record, settings), labels_path(record, labels)
    if not path.is_file():
        raise UserError(f"{record} has no labels: there is no {path}; name them with --labels")
    signal = recording.signal()
    if path.suffix.lower() in _TEXT_ENDINGS:
        found = read_beat_times(path, recording.fs)
    else:
        need("wfdb", "files", "reading WFDB annotations")
        with reading(path, "WFDB annotations"):
            found = read_annotations(path.absolute().with_suffix(""), path.suffix[1:], len(signal), recording.frame)
    outside = found.beats[(found.beats < 0) | (found.beats >= len(signal))]
    if len(outside):
        where = (
            f"the first at {outside[0] / recording.fs:.6g} s, where the signal lasts {len(signal) / recording.fs:.6g} s"
        )
        raise UserError(f"{path}: {len(outside)} labels are outside the signal, {where}; check their unit and the rate")
    return Labelled(recording.name, recording.fs, signal, found)


def read_labelled(names: list[str], labels: list[str] | None, settings: Settings) -> list[Callable[[], Labelled]]:
    """A reader for each record. A folder stands for the WFDB records in it that have labels."""
    records = []
    for name in names:
        inside = sorted(str(path.with_suffix("")) for path in Path(name).glob("*.hea"))
        labelled = [record for record in inside if labels_path(record, labels[0] if labels else None).is_file()]
        if os.path.isdir(name) and not labelled:
            raise UserError(f"{name} holds no WFDB records with labels; name their annotator with --labels")
        records += labelled or [name]
    each: list[str | None] = [*labels] if labels else [None]
    if len(each) == 1 and not (each[0] and os.path.isfile(each[0])):
        each *= len(records)
    if len(each) != len(records):
        raise UserError(f"there are {len(records)} records but {len(each)} label files; give --labels once for each")
    return [
        functools.partial(read_record, record, label, settings) for record, label in zip(records, each, strict=True)
    ]
