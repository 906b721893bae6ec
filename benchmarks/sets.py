"""The sets that accuracy is measured on. Each lead comes with the weights that never saw its patient."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from common import default_without
from scipy.signal import resample_poly

from beatgraph import analyze
from beatgraph.analysis.hrv.figures import figures_of
from beatgraph.analysis.labels import KIND_OF, Labels
from beatgraph.analysis.scoring import WINDOW_S, Confusion, Score, confusion, judge, score
from beatgraph.kernels.learned.state import TAKEN
from beatgraph.learn.databases import TUNING_FOLD, Case, folds, read_database
from beatgraph.stream import Beat, Detector, Graph, Label, find_beats, hrv
from beatgraph.stream.arrays import Array
from beatgraph.stream.engines import weights
from beatgraph.stream.engines.tracing import Tracer

#: Each set's database, and which of its leads.
SETS = {
    "tele": ("tele", [0]),
    "exercise": ("exercise", [0]),
    "cpsc": ("cpsc", [0]),
    "nstdb": ("nstdb", [0]),
    "icu": ("icu", [0]),
    "cudb": ("cudb", [0]),
    "mitdb, signal 0": ("mitdb", [0]),
    "mitdb, signal 1": ("mitdb", [1]),
    "ludb, 12 leads": ("ludb", list(range(12))),
    "many, 6 leads": ("many", list(range(6))),
    "qtdb, signal 0": ("qtdb", [0]),
    "svdb, signal 0": ("svdb", [0]),
    "sleep": ("sleep", [0]),
}
#: These have rhythms, and no beats.
_RHYTHM_SETS = {"handheld": ("handheld", [0]), "vfdb": ("vfdb", [0])}
CONFIDENCE_BANDS = (0.5, 0.6, 0.7, 0.8, 0.9, 0.99, 1.01)
_DEAD_TIME_S, _STRETCH_S = 0.2, 10


@dataclass(frozen=True)
class Lead:
    case: Case
    index: int | slice  # of one lead, or of several that are fused
    graph: Graph

    @property
    def name(self) -> str:
        return f"{self.case.database}-{self.case.name}-{self.index}"

    @property
    def signal(self) -> Array:
        return self.case.leads[self.index].T

    @property
    def labels(self) -> Labels:
        """Several leads are scored by lead II's, where each has its own."""
        return self.case.labels[1 if isinstance(self.index, slice) else self.index]

    def beats(self, max_delay: float = 0.25, fs: float | None = None) -> list[Beat]:
        detector = Detector(fs or self.case.fs, self.graph, max_delay, labels=False)
        signal = resample_poly(self.signal, round(10 * fs), round(10 * self.case.fs)) if fs else self.signal
        return detector.push(signal) + detector.flush()

    def found(self, max_delay: float = 0.25, fs: float | None = None) -> Array:
        signal = resample_poly(self.signal, round(10 * fs), round(10 * self.case.fs)) if fs else self.signal
        return find_beats(signal, fs or self.case.fs, self.graph, max_delay) * (self.case.fs / (fs or self.case.fs))

    def with_hindsight(self) -> Array:
        return analyze(self.signal, self.case.fs, graph=self.graph).sample

    def score(self, found: Array, window_s: float = WINDOW_S) -> Score:
        return score(self.labels.beats, found, self.case.fs, self.labels.scored, window_s)

    def wrong_windows(self, found: Array) -> Array:
        """For each 10 s that has a beat or a label: whether its errors outnumber its hits."""
        beats, size = self.labels.beats, _STRETCH_S * self.case.fs
        hits, _, missed, false = judge(beats, found, self.labels.scored, WINDOW_S * self.case.fs)
        right, wrong = (
            np.bincount((samples // size).astype(int), minlength=int(len(self.signal) / size) + 1)
            for samples in (beats[hits], np.r_[beats[missed], found[false]])
        )
        return (wrong > right)[right + wrong > 0]

    @functools.cached_property
    def told(self) -> tuple[list[Beat], list[Label]]:
        detector = Detector(self.case.fs, self.graph)
        return detector.push(self.signal) + detector.flush(), detector.labels()

    def confusion(self) -> Confusion:
        found, kinds = np.array([label.sample for label in self.told[1]]), [label.kind for label in self.told[1]]
        return confusion(self.labels, found, kinds, WINDOW_S * self.case.fs)

    def rmssd_ms(self) -> Array:
        """For each five minutes: from the labels' normal beats, and as a live detector gives it; NaN if withheld."""
        (beats, told), fs, truth = self.told, self.case.fs, self.labels
        normal, n = np.array([KIND_OF[symbol] == "N" for symbol in truth.symbols]), int(len(self.signal) / fs / 300)
        true_nn = np.where(normal[1:] & normal[:-1], np.diff(truth.beats) / fs, np.nan)
        times = np.array([beat.sample / fs for beat in beats])
        columns = (
            times,
            np.array([label.nn for label in told], float),
            np.array([b.rhythm == "irregular" for b in beats]),
        )
        spans = (
            hrv.Span(300, *parts) for parts in zip(*(hrv.by_window(times, x, 300, n) for x in columns), strict=True)
        )
        true = [1000 * hrv.rmssd(each) for each in hrv.by_window(truth.beats[1:] / fs, true_nn, 300, n)]
        return np.array([true, [figures_of(span)[0]["rmssd"] for span in spans]]).T

    def slowed(self, times: float) -> "Lead":
        return replace(self, case=replace(self.case, fs=self.case.fs / times))

    def sped_up(self, bpm: float) -> Score:
        """The same samples, declared at the rate that gives this mean heart rate. The window is in the new time."""
        speed = bpm / 60 * float(np.mean(np.diff(self.labels.beats))) / self.case.fs
        return self.score(find_beats(self.signal, speed * self.case.fs, self.graph), 0.05 * speed)

    def without_the_path(self, keep: str) -> Array:
        """Candidates whose own odds are above even: `all`, or in each dead time the `first` or the `likeliest`."""
        assert self.graph.costs
        trace = Tracer(weights.load(self.graph.costs)).trace(self.signal, self.case.fs, 0.25)
        kept: list[tuple[float, float]] = []
        for peak, odds in trace[(trace["stage"] >= TAKEN) & (trace["odds"] > 0)][["peak", "odds"]].tolist():
            if keep == "all" or not kept or peak - kept[-1][0] >= _DEAD_TIME_S * self.case.fs:
                kept.append((peak, odds))
            elif keep == "likeliest" and odds > kept[-1][1]:
                kept[-1] = peak, odds
        return np.sort([peak for peak, _ in kept])


@functools.cache
def _cases(data: Path, database: str) -> list[Case]:
    return list(read_database(data, database))


fold_of = functools.cache(folds)


def read_set(data: Path, name: str, with_tuning_fold: bool = False) -> list[Lead]:
    (database, indices), fold = (SETS | _RHYTHM_SETS)[name], fold_of(data)
    cases = [case for case in _cases(data, database) if with_tuning_fold or fold[case.patient] != TUNING_FOLD]
    return [Lead(case, i, default_without(fold[case.patient])) for case in cases for i in indices]


def all_leads(data: Path, database: str, with_tuning_fold: bool = False) -> list[Lead]:
    first = read_set(data, next(name for name in SETS if name.startswith(database)), with_tuning_fold)
    return [replace(lead, index=slice(None)) for lead in first if lead.index == 0]


def failing_in_turn(lead: Lead, noise: Array) -> Lead:
    """For 20 s at a time one of its two leads is flat, missing or only noise."""
    leads, n = lead.case.leads.copy(), round(20 * lead.case.fs)
    for turn, first in enumerate(range(0, leads.shape[1], n)):
        failed = leads[turn % 2, first : first + n]
        failed[:] = (0.0, np.nan, np.resize(np.roll(noise, -first), len(failed)))[turn // 2 % 3]
    return replace(lead, case=replace(lead.case, leads=leads))


def unpaced(leads: list[Lead]) -> list[Lead]:
    return [lead for lead in leads if "/" not in lead.labels.symbols]


def rmssd_given_and_right(leads: list[Lead]) -> tuple[float, float]:
    """Percentages of the windows that have a true one. It is right within 10% of that, or on svdb within 5 ms."""
    true, ours = np.concatenate([lead.rmssd_ms() for lead in leads]).T
    given = np.isfinite(true + ours)
    is_right = np.abs(ours - true) <= np.maximum(true / 10, 5 * (leads[0].case.database == "svdb"))
    return float(100 * given.sum() / np.isfinite(true).sum()), float(100 * is_right[given].mean())


def total(leads: list[Lead], find: Callable[[Lead], Array] = Lead.found, window_s: float = WINDOW_S) -> Score:
    return sum((lead.score(find(lead), window_s) for lead in leads), Score())


def by_confidence(leads: list[Lead]) -> list[tuple[int, float, float]]:
    """For each band: its beats, their mean confidence, and the share of them that are real."""
    judged = []
    for lead in leads:
        found, said = np.array([(beat.sample, beat.confidence) for beat in lead.beats()]).reshape(-1, 2).T
        _, hits, _, false = judge(lead.labels.beats, found, lead.labels.scored, WINDOW_S * lead.case.fs)
        judged += [np.c_[said[hits], np.ones(len(hits))], np.c_[said[false], np.zeros(len(false))]]
    pairs = np.concatenate(judged)
    bands = [pairs[np.digitize(pairs[:, 0], CONFIDENCE_BANDS) == i] for i in range(1, len(CONFIDENCE_BANDS))]
    return [(len(band), *band.sum(axis=0) / max(len(band), 1)) for band in bands]
