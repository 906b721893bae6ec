"""HRV from intervals alone, beside neurokit2's Kubios correction. No person is scored by weights that saw them."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import FOLDS, parser, table
from healthy import LIVELY_MS, WINDOW_S, clean_windows
from sets import fold_of

from beatgraph.analysis.given.intervals import of_intervals
from beatgraph.analysis.labels import Rhythm
from beatgraph.learn.databases import TUNING_FOLD
from beatgraph.learn.timing import spoiled
from beatgraph.learn.timings import Timing, read_timings
from beatgraph.stream import hrv
from beatgraph.stream.arrays import Array

#: Intervals, their true RMSSD in ms, and the weights to judge them by.
Window = tuple[Array, float, Path]


def _unseen(data: Path, database: str, tuning: bool) -> Iterator[tuple[Timing, Path]]:
    for record in read_timings(data, database):
        if ((fold := fold_of(data)[record.patient]) == TUNING_FOLD) == tuning:
            yield record, FOLDS / f"timing-without-{fold}.npz"


def clean(data: Path, most: int = 30, tuning: bool = False) -> list[Window]:
    windows = []
    for record, weights in _unseen(data, "healthy", tuning):
        own = [record.rr[part] for part in clean_windows(record.rr, record.symbols)]
        windows += [(rr, 1000 * hrv.rmssd(rr), weights) for rr in own[:: max(-(-len(own) // most), 1)]]
    return windows


def one_in_40(windows: list[Window]) -> list[Window]:
    rng = np.random.default_rng(0)
    return [(spoiled(rr, np.zeros(len(rr), int), 1 / 40, rng)[0], true, weights) for rr, true, weights in windows]


def _all_windows(data: Path, database: str, tuning: bool) -> Iterator[tuple[Array, Array, Array, Path]]:
    for record, weights in _unseen(data, database, tuning):
        edges = np.searchsorted(np.cumsum(record.rr), np.arange(record.rr[0], record.rr.sum(), WINDOW_S), "right")
        for part in map(slice, edges, edges[1:]):
            if part.stop > part.start and (record.symbols[part] != "?").all():
                yield record.rr[part], record.symbols[part], record.rhythm[part], weights


def with_real_early_beats(data: Path, database: str, tuning: bool = False) -> list[Window]:
    """Up to one in ten."""
    windows = []
    for rr, symbols, rhythm, weights in _all_windows(data, database, tuning):
        is_normal = symbols == "N"
        if 0.9 < is_normal.mean() < 1 and np.isin(rhythm, [Rhythm.SINUS, Rhythm.NO_AF]).all():
            windows.append((rr, 1000 * hrv.rmssd(np.where(is_normal & np.roll(is_normal, 1), rr, np.nan)), weights))
    return windows


def fibrillation(data: Path, tuning: bool = False) -> list[Window]:
    every = _all_windows(data, "surgery", tuning)
    return [(rr, np.nan, weights) for rr, _, rhythm, weights in every if (rhythm == Rhythm.AF).all()]


def ours(rr: Array, weights: Path) -> float:
    return float(of_intervals(rr, weights).hrv()["rmssd"])


def kubios(rr: Array, _weights: Path) -> float:
    import neurokit2

    with warnings.catch_warnings(action="ignore"):
        peaks = neurokit2.signal_fixpeaks(
            np.round(1000 * np.cumsum(np.r_[1, rr])).astype(int), 1000, True, method="Kubios"
        )[1]
    return hrv.rmssd(np.diff(peaks).astype(float))


def right(windows: list[Window], rmssd_of=ours) -> float:
    """The percentage within 10% or 2 ms. A withheld figure is right only where there is no true one."""
    given, true = np.transpose([(rmssd_of(rr, weights), true) for rr, true, weights in windows])
    return 100 * float(np.mean((np.abs(given - true) <= np.maximum(true / 10, 2)) | (np.isnan(given) & np.isnan(true))))


def main() -> None:
    (arguments := parser(__doc__)).add_argument("--tuning", action="store_true", help="the tuning fold alone")
    args = arguments.parse_args()
    healthy = clean(args.data, tuning=args.tuning)
    sets = {
        "`healthy`, clean": healthy,
        "those whose RMSSD is over 50 ms": [each for each in healthy if each[1] > LIVELY_MS],
        "`healthy`, with one beat in 40 spoiled": one_in_40(healthy),
        **{
            f"`{x}`, with its own early beats": with_real_early_beats(args.data, x, args.tuning)
            for x in ("healthy", "surgery")
        },
        "`surgery`'s fibrillation, where right is withheld": fibrillation(args.data, args.tuning),
    }
    ways = ours, kubios, lambda rr, _: 1000 * hrv.rmssd(rr)
    rows = [[name, len(windows), *(right(windows, way) for way in ways)] for name, windows in sets.items()]
    table(["RMSSD is right, %", "windows", "beatgraph", "neurokit2's Kubios", "uncorrected"], rows)


if __name__ == "__main__":
    main()
