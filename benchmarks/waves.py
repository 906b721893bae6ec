"""The delineator on ludb and qtdb patients that it never saw, beside neurokit2's `ecg_delineate`."""

import warnings
from collections import defaultdict

import neurokit2 as nk
import numpy as np
from common import FOLDS, default_without, parser, remembered, table

from beatgraph.analysis.scoring import Score
from beatgraph.learn.databases import TUNING_FOLD, folds
from beatgraph.learn.waves.marked import KINDS, MarkedLead, marked_leads, score_waves
from beatgraph.stream import Delineator
from beatgraph.stream.arrays import Array
from beatgraph.stream.waves import network


def ours(marked: MarkedLead, fold: int) -> dict[str, list[list[float]]]:
    delineator = Delineator(marked.fs, default_without(fold))
    delineator._layers = network.load(FOLDS / f"waves-without-{fold}.npz")
    waves = delineator.push(marked.signal) + delineator.flush()
    return {kind: [[w.onset, w.peak, w.offset] for w in waves if w.kind == kind] for kind in KINDS}


def neurokit(marked: MarkedLead) -> dict[str, list[list[float]]]:
    """Its defaults: its cleaning, its peaks, and the `dwt` method."""
    with warnings.catch_warnings(action="ignore"):
        try:
            clean = nk.ecg_clean(marked.signal, marked.fs)
            peaks = nk.ecg_findpeaks(clean, marked.fs)["ECG_R_Peaks"]
            points = nk.ecg_delineate(clean, peaks, marked.fs)[1] | {"ECG_R_Peaks": peaks}
            columns = {
                k: [points[f"ECG_{w}_{p}"] for p in ("Onsets", "Peaks", "Offsets")]
                for k, w in zip(KINDS, "PRT", strict=True)
            }
            return {kind: np.array(list(zip(*three, strict=False)), float).tolist() for kind, three in columns.items()}
        except (ValueError, IndexError, ZeroDivisionError):  # it needs a few beats
            return {kind: [] for kind in KINDS}


def main() -> None:
    data = parser(__doc__).parse_args().data
    fold_of = folds(data)
    scores: dict[tuple[str, str, str], Score] = defaultdict(Score)
    errors: dict[tuple[str, str, str], list[Array]] = defaultdict(list)
    for i, marked in enumerate(marked_leads(data)):
        fold = fold_of[marked.patient]
        if fold == TUNING_FOLD or (marked.database == "qtdb" and marked.lead):
            continue
        peer = remembered(f"waves/neurokit2-{nk.__version__}-{i}", lambda marked=marked: neurokit(marked))
        for who, found in (("beatgraph", ours(marked, fold)), ("neurokit2", peer)):
            for kind in KINDS:
                triples = np.array(found[kind], float).reshape(-1, 3)
                triples = triples[np.isfinite(triples[:, 1])]
                score, error = score_waves(marked, kind, triples[np.argsort(triples[:, 1])])
                scores[marked.database, kind, who] += score
                errors[marked.database, kind, who].append(error)
    rows = []
    for key in sorted(scores):
        error_ms = 1000 * np.concatenate(errors[key])
        spreads = [f"{np.nanmean(column):+.1f} ± {np.nanstd(column):.1f}" for column in error_ms.T[::2]]
        rows.append([*key, scores[key].hits + scores[key].missed, scores[key].f1, *spreads])
    table(["database", "wave", "", "marked", "F1", "onset, ms", "offset, ms"], rows)


if __name__ == "__main__":
    main()
