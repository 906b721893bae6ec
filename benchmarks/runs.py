"""Ventricular runs, both those found and the false ones. All is live, by weights that never saw the patient."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import wfdb
from common import parser, table
from episodes import live, spans, ventricular_runs
from sets import Lead, all_leads, read_set

from beatgraph import analyze
from beatgraph.analysis.labels import Rhythm
from beatgraph.learn.databases import read_motion
from beatgraph.stream.arrays import Array

_LAST_S = 16  # before an alarm, in which its tachycardia lies
_MISSING = -32768
_SETTLING_S = 5


def runs_in(signal: Array, fs: float) -> Array:
    """With the shipped weights, which are trained on neither `alarms` nor `motion`."""
    if np.isnan(signal).all():
        return np.zeros((0, 2))
    return spans(analyze(signal, fs, max_delay=0.25), "ventricular-run")


def alarms_with_a_run(data: Path, leads: int | slice) -> tuple[float, float]:
    """The percentages of the true alarms and of the false ones."""
    with np.load(data / "alarms" / "strips.npz") as strips:
        signals, is_true = np.where(strips["signal"] == _MISSING, np.nan, strips["signal"] / 1000), strips["true"]
    has_run = np.array([(runs_in(each[leads].T, 250)[:, 1] > 60 - _LAST_S).any() for each in signals])
    return 100 * float(has_run[is_true].mean()), 100 * float(has_run[~is_true].mean())


def swaying(lead: Lead, seed: int) -> Lead:
    """Every 30 s its baseline swings for some seconds, by one to six times its complexes. Training has other swings."""
    rng, fs, signal = np.random.default_rng(seed), lead.case.fs, lead.signal.copy()
    height = np.median([np.ptp(each) for each in np.array_split(signal, round(len(signal) / fs / 2))])
    for first in np.arange(20 * fs, len(signal) - 10 * fs, 30 * fs).astype(int):
        times, hz = np.arange(0, rng.uniform(2, 6), 1 / fs), rng.uniform(1.3, 3.2)
        swings = np.abs(np.sin(np.pi * hz * times + rng.uniform(0, np.pi))) ** rng.uniform(1, 3) - 0.5
        fade = np.clip(np.minimum(times, times[-1] - times) / 0.3, 0, 1)
        signal[first : first + len(times)] += rng.choice([-1, 1]) * rng.uniform(1, 6) * height * fade * swings
    return replace(lead, case=replace(lead.case, leads=signal[None]))


def false_runs(data: Path) -> Iterator[tuple[str, float, int]]:
    """For each set of hearts that are not known to have a run: its hours, and the runs reported."""
    motion = [(signal, fs) for signal, fs, _ in read_motion(data)]
    yield "motion", sum(len(x) / fs for x, fs in motion) / 3600, sum(len(runs_in(x, fs)) for x, fs in motion)
    sets = {name: read_set(data, name) for name in ("exercise", "tele", "nstdb")}
    for name in ("exercise", "sleep"):
        sets[f"{name}, with made-up swings"] = [swaying(lead, i) for i, lead in enumerate(read_set(data, name))]
    for name, leads in sets.items():
        hours = sum(len(lead.signal) / lead.case.fs for lead in leads) / 3600
        yield name, hours, sum(len(spans(live(lead), "ventricular-run")) for lead in leads)


def spells_of(notes: tuple[str, ...], data: Path, leads: list[Lead], settling_s: int = 0) -> tuple[int, int, float]:
    """vfdb's spells of these rhythms, those with a run, and the percentage of their seconds with a heart rate."""
    n_spells, n_reported, has_rate = 0, 0, list[bool]()
    for lead in leads:
        labels, beats = wfdb.rdann(str(data / "vfdb" / lead.case.name), "atr"), live(lead)
        edges, runs = np.r_[labels.sample, len(lead.signal)] / lead.case.fs, spans(beats, "ventricular-run")
        for start, stop, note in zip(edges, edges[1:], labels.aux_note, strict=False):
            if note.strip("\0") in notes:
                n_spells += 1
                n_reported += bool(((runs[:, 0] < stop) & (runs[:, 1] > start)).any())
                has_rate += list(_has_rate(beats.time, beats.heart_rate, np.arange(start + settling_s, stop)))
    return n_spells, n_reported, 100 * float(np.mean(has_rate))


def _has_rate(times: Array, rates: Array, seconds: Array) -> Array:
    last = np.searchsorted(times, seconds) - 1
    return (last >= 0) & np.isfinite(rates[last]) & (seconds - times[last] < 3)


def fibrillation_with_a_rate(leads: list[Lead]) -> float:
    """The percentage of the seconds of flutter or fibrillation, after each one's first five, with any heart rate."""
    has_rate = list[bool]()
    for lead in leads:
        beats, seconds = live(lead), np.arange(len(lead.signal) // lead.case.fs)
        is_fibrillating = lead.labels.rhythm_at(seconds * lead.case.fs) == Rhythm.VF
        settled = np.convolve(is_fibrillating, np.ones(_SETTLING_S + 1))[: len(seconds)] > _SETTLING_S
        has_rate += list(_has_rate(beats.time, beats.heart_rate, seconds[settled]))
    return 100 * float(np.mean(has_rate))


def main() -> None:
    data = parser(__doc__).parse_args().data
    choices = {"the first lead": 0, "the second lead": 1, "both leads": slice(None)}
    rows = [[name, *alarms_with_a_run(data, leads)] for name, leads in choices.items()]
    table(["% of `alarms` with a run, in", "true alarms", "false alarms"], rows)
    table(["false runs in", "hours", "runs"], false_runs(data))
    sets = {name: read_set(data, name) for name in ("svdb, signal 0", "mitdb, signal 0")}
    sets |= {f"{name}, both leads": all_leads(data, name) for name in ("svdb", "mitdb")}
    rows = [[name, *ventricular_runs(leads)] for name, leads in sets.items()]
    table(["ventricular runs in", "labelled", "found, %", "ours that are true, %"], rows)
    vfdb = read_set(data, "vfdb")
    rows = [["tachycardia", *spells_of(("(VT",), data, vfdb)]]
    for name, notes in (("flutter", ("(VFL",)), ("fibrillation", ("(VF", "(VFIB"))):
        rows.append([name, *spells_of(notes, data, vfdb, _SETTLING_S)])
    table(["vfdb's ventricular", "spells", "with a run", "seconds with a rate, %"], rows)
    rows = [["cudb", fibrillation_with_a_rate(read_set(data, "cudb"))]]
    table(["flutter or fibrillation in", "seconds with a rate, %"], rows)


if __name__ == "__main__":
    main()
