"""Both sides of each kind of episode, live. Each person is scored by weights that never saw them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import parser, table
from healthy import FS, drawn
from hearts import beating, some_waves
from sets import Lead, fold_of, read_set

from beatgraph import analyze
from beatgraph.analysis.beats import Beats
from beatgraph.analysis.labels import KIND_OF, Rhythm
from beatgraph.learn.databases import TUNING_FOLD
from beatgraph.learn.timings import read_timings
from beatgraph.stream.arrays import Array

SPELL_S, PAUSE_S = 1200, 3.0
FRIGHTENING = ("pause", "ventricular-run", "irregular")


def live(lead: Lead) -> Beats:
    return analyze(lead.signal, lead.case.fs, graph=lead.graph, max_delay=0.25)


def spans(beats: Beats, kind: str) -> Array:
    return np.reshape([(each["start"], each["stop"]) for each in beats.episodes() if each["kind"] == kind], (-1, 2))


def _overlap(ours: Array, labelled: Array) -> Array:
    """Rows are ours."""
    return (ours[:, :1] < labelled[:, 1]) & (labelled[:, 0] < ours[:, 1:])


def counted(leads: list[Lead]) -> tuple[float, Counter[str]]:
    """The hours, and the episodes of each kind."""
    hours = sum(len(lead.signal) / lead.case.fs for lead in leads) / 3600
    return hours, Counter(each["kind"] for lead in leads for each in live(lead).episodes())


def drawn_fibrillation(data: Path, database: str, tuning: bool = False) -> Iterator[Lead]:
    """With no P wave, at the first 20 minutes of unbroken fibrillation of each record that has them."""
    for seed, timing in enumerate(read_timings(data, database)):
        edges = np.flatnonzero(np.diff(timing.rhythm == Rhythm.AF, prepend=False, append=False)).reshape(-1, 2)
        spells = (timing.rr[a:b][timing.symbols[a:b] != "?"] for a, b in edges)
        rr = next((each[np.cumsum(each) < SPELL_S] for each in spells if each.sum() > SPELL_S), None)
        if rr is not None and ((fold := fold_of(data)[timing.patient]) == TUNING_FOLD) == tuning:
            signal = beating(rr, FS, {name: wave for name, wave in some_waves(seed).items() if name != "P"})
            yield replace(lead := drawn(rr, seed, fold), case=replace(lead.case, leads=signal[None]))


def real_fibrillation(leads: list[Lead]) -> Iterator[Lead]:
    """The first 20 minutes of each recording that is nearly all fibrillation."""
    for lead in leads:
        if np.mean(lead.labels.rhythm_at(np.arange(n := round(SPELL_S * lead.case.fs))) == Rhythm.AF) > 0.9:
            yield replace(lead, case=replace(lead.case, leads=lead.case.leads[:, :n]))


def fibrillation_covered(leads: Iterator[Lead]) -> tuple[int, float, float]:
    """The spells, the mean percentage of their time that episodes cover, and the mean number of those."""
    found = [spans(live(lead), "irregular") for lead in leads]
    covered = np.mean([np.diff(each).sum() for each in found]) / SPELL_S
    return len(found), 100 * float(covered), float(np.mean(list(map(len, found))))


def ventricular_runs(leads: list[Lead]) -> tuple[int, float, float]:
    """Of three `V` or more in a row: how many are labelled, the percentage found, and that of ours that are true."""
    found, true = [], []
    for lead in leads:
        is_ventricular = [KIND_OF[symbol] == "V" for symbol in lead.labels.symbols]
        edges = np.flatnonzero(np.diff(is_ventricular, prepend=False, append=False)).reshape(-1, 2)
        labelled = lead.labels.beats[edges[edges[:, 1] - edges[:, 0] >= 3] - [0, 1]] / lead.case.fs
        overlap = _overlap(spans(live(lead), "ventricular-run"), labelled)
        found, true = [*found, *overlap.any(axis=0)], [*true, *overlap.any(axis=1)]
    return len(found), 100 * float(np.mean(found)), 100 * float(np.mean(true))


def pauses(leads: list[Lead]) -> tuple[int, int, int]:
    """The labelled intervals of 3 s or more, but for those over flutter; how many are found; and the false ones."""
    n_labelled = n_found = n_false = 0
    for lead in leads:
        beats, fs = lead.labels.beats, lead.case.fs
        intervals, ours = np.c_[beats[:-1], beats[1:]] / fs, spans(live(lead), "pause")
        lengths = np.diff(intervals)[:, 0] * (lead.labels.rhythm_at((beats[:-1] + beats[1:]) / 2) != Rhythm.VF)
        n_labelled += int((lengths >= PAUSE_S).sum())
        n_found += int(_overlap(ours + np.array([1, -1]), intervals[lengths >= PAUSE_S]).any(axis=0).sum())
        n_false += int((~_overlap(ours + np.array([1, -1]), intervals[lengths >= PAUSE_S - 0.05]).any(axis=1)).sum())
    return n_labelled, n_found, n_false


def main() -> None:
    data = parser(__doc__).parse_args().data
    rows = []
    for name in ("sleep", "exercise", "tele", "nstdb"):
        hours, counts = counted(read_set(data, name))
        rows.append([name, hours, *(counts[kind] for kind in (*FRIGHTENING, "slow", "fast", "unusable"))])
    table(["episodes in", "hours", *FRIGHTENING, "slow", "fast", "unusable"], rows)
    mitdb = read_set(data, "mitdb, signal 0")
    spells = {"mitdb": real_fibrillation(mitdb)}
    spells |= {f"drawn at `{name}`'s intervals": drawn_fibrillation(data, name) for name in ("afdb", "surgery")}
    rows = [[name, *fibrillation_covered(leads)] for name, leads in spells.items()]
    table(["20 minutes of fibrillation", "spells", "time covered, %", "pieces"], rows)
    table(
        ["intervals of 3 s or more", "labelled", "found", "false"],
        [["mitdb, with the tuning fold", *pauses(read_set(data, "mitdb, signal 0", True))]],
    )


if __name__ == "__main__":
    main()
