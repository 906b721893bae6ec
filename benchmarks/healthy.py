"""RMSSD of healthy hearts, and what must still be left out. Each person is scored by weights that never saw them."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import default_without, parser, table
from hearts import beating, some_waves
from sets import Lead, fold_of, read_set

from beatgraph.analysis.labels import Labels, Rhythm
from beatgraph.learn.databases import TUNING_FOLD, Case
from beatgraph.learn.timings import read_timings
from beatgraph.stream.arrays import Array

FS, WINDOW_S, LIVELY_MS = 130, 300, 50


def clean_windows(rr: Array, symbols: Array) -> Iterator[slice]:
    """Five minutes each, with only normal beats."""
    edges = np.searchsorted(np.cumsum(rr), np.arange(rr[0], rr.sum(), WINDOW_S), "right")
    return (part for part in map(slice, edges, edges[1:]) if part.stop > part.start and (symbols[part] == "N").all())


def drawn(rr: Array, seed: int, fold: int) -> Lead:
    """A made-up beat at these intervals, for a detector that starts cold."""
    signal, beats = beating(rr, FS, some_waves(seed)), np.round((0.5 + np.r_[0, np.cumsum(rr)]) * FS, 3)
    signal = np.pad(signal, (0, max(WINDOW_S * FS - len(signal), 0)), "edge")
    labels = Labels(beats, np.full(len(beats), "N"), np.array([[0, len(signal)]]))
    return Lead(Case("healthy", str(seed), FS, signal[None], [labels]), 0, default_without(fold))


def healthy_windows(data: Path, most: int, lively: bool = False, tuning: bool = False) -> list[Lead]:
    """At most so many from each record, evenly spread."""
    leads: list[Lead] = []
    for timing in read_timings(data, "healthy"):
        if ((fold := fold_of(data)[timing.patient]) == TUNING_FOLD) == tuning:
            windows = [timing.rr[part] for part in clean_windows(timing.rr, timing.symbols)]
            windows = [rr for rr in windows if not lively or 1000 * np.sqrt(np.mean(np.diff(rr) ** 2)) > LIVELY_MS]
            for rr in windows[:: max(-(-len(windows) // most), 1)]:
                leads.append(drawn(rr, len(leads), fold))
    return leads


def sleepers(data: Path, with_tuning_fold: bool = False) -> list[Lead]:
    """Their labels wander over the complex, which adds to RMSSD. So each is moved to the lead's main peak nearby."""
    leads = []
    for lead in read_set(data, "sleep", with_tuning_fold):
        reach = round(0.06 * lead.case.fs)
        around = np.clip(lead.labels.beats[:, None] + np.arange(-reach, reach + 1), 0, len(lead.signal) - 1)
        waves = lead.signal[around] - np.median(lead.signal[around], axis=1, keepdims=True)
        sign = np.sign(np.median(waves.max(axis=1) + waves.min(axis=1)))
        labels = replace(lead.labels, beats=around[np.arange(len(around)), (sign * waves).argmax(axis=1)])
        leads.append(replace(lead, case=replace(lead.case, labels=[labels])))
    return leads


def rmssd_right(leads: list[Lead]) -> tuple[int, float, float]:
    """The windows; the percentage whose live RMSSD is within 10% or 2 ms; and that of beats called irregular."""
    true, ours = np.concatenate([lead.rmssd_ms() for lead in leads]).T
    irregular = np.mean([beat.rhythm == "irregular" for lead in leads for beat in lead.told[0]])
    return len(true), 100 * float(np.mean(np.abs(ours - true) <= np.maximum(true / 10, 2))), 100 * float(irregular)


def fibrillation_with_nn(data: Path, tuning: bool = False) -> float:
    """The percentage of beats with `nn`, when drawn with no P wave at `surgery`'s intervals in fibrillation."""
    shares = []
    for seed, timing in enumerate(read_timings(data, "surgery")):
        rr = timing.rr[(timing.rhythm == Rhythm.AF) & (timing.symbols == "N")][:200]
        if len(rr) == 200 and ((fold := fold_of(data)[timing.patient]) == TUNING_FOLD) == tuning:
            lead = drawn(rr, seed, fold)
            signal = beating(rr, FS, {name: wave for name, wave in some_waves(seed).items() if name != "P"})
            shares += [bool(label.nn) for label in replace(lead, case=replace(lead.case, leads=signal[None])).told[1]]
    return 100 * float(np.mean(shares))


def main() -> None:
    data = parser(__doc__).parse_args().data
    sets = {
        "beats drawn at `healthy`'s clean five minutes": healthy_windows(data, 30),
        "those whose RMSSD is over 50 ms": healthy_windows(data, 30, lively=True),
        "`sleep`'s real ECG, with the labels moved to the peaks": sleepers(data),
        "the same, with the labels as they are": read_set(data, "sleep"),
    }
    rows = [[name, *rmssd_right(leads)] for name, leads in sets.items()]
    table(["", "windows", "RMSSD is right, %", "beats called irregular, %"], rows)
    table(["%", "beats with `nn`"], [["drawn at `surgery`'s fibrillation", fibrillation_with_nn(data)]])


if __name__ == "__main__":
    main()
