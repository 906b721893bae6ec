"""The leads of ludb and qtdb with their marked waves, and the scoring of a delineation against them."""

from collections.abc import Container, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from beatgraph.analysis.labels import wave_triples
from beatgraph.analysis.scoring import WINDOW_S, Score, judge
from beatgraph.learn.databases import patient_of, record_names
from beatgraph.stream.arrays import Array

KINDS = ("P", "QRS", "T")
# qtdb marks only some beats, so each kind of wave is scored only this near to a marked complex.
_QTDB_SPANS_S = {"P": (-0.35, 0.0), "QRS": (-0.25, 0.25), "T": (0.0, 0.55)}
_QTDB_MARGIN_S = 20


@dataclass(frozen=True)
class MarkedLead:
    database: str
    patient: str
    lead: int
    fs: float
    signal: Array
    waves: dict[str, Array]  # onset, peak, offset
    scored: dict[str, Array]


def _scored_spans(database: str, waves: dict[str, Array], fs: float) -> dict[str, Array]:
    if database == "ludb":
        marks = np.concatenate(list(waves.values()))
        return dict.fromkeys(KINDS, np.array([[np.nanmin(marks), np.nanmax(marks) + 1]]))
    spans = {kind: waves["QRS"][:, 1:2] + np.array(_QTDB_SPANS_S[kind]) * fs for kind in KINDS}
    if not len(waves["T"]):  # every beat has a T wave: these were not marked
        spans["T"] = np.zeros((0, 2))
    return {kind: np.maximum.accumulate(span.ravel()).reshape(-1, 2) for kind, span in spans.items()}


def marked_leads(root: Path, patients: Container[str] | None = None) -> Iterator[MarkedLead]:
    import wfdb

    for database in [each for each in ("ludb", "qtdb") if (root / each).is_dir()] or ["ludb"]:
        for name in record_names(root, database):
            if patients is not None and patient_of(database, name) not in patients:
                continue
            path = root / database / name
            record = wfdb.rdrecord(str(path))
            for lead, lead_name in enumerate(record.sig_name):
                waves = wave_triples(path, lead_name if database == "ludb" else "q1c")
                if not len(waves["QRS"]):
                    continue
                first = max(int(waves["QRS"][0, 1] - _QTDB_MARGIN_S * record.fs), 0)
                signal = record.p_signal[first : int(waves["QRS"][-1, 1] + _QTDB_MARGIN_S * record.fs), lead].copy()
                waves = {kind: triples - first for kind, triples in waves.items()}
                scored = _scored_spans(database, waves, record.fs)
                yield MarkedLead(database, patient_of(database, name), lead, float(record.fs), signal, waves, scored)


def score_waves(marked: MarkedLead, kind: str, found: Array) -> tuple[Score, Array]:
    """Waves match by their peaks. Also returns each hit's error in seconds at onset, peak and offset."""
    truth = marked.waves[kind]
    i, j, missed, false = judge(truth[:, 1], found[:, 1], marked.scored[kind], WINDOW_S * marked.fs)
    return Score(len(i), len(missed), len(false)), (found[j] - truth[i]) / marked.fs
