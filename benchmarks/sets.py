"""The sets that accuracy is measured on. Each lead comes with the weights that never saw its patient."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from common import default_without
from scipy.signal import resample_poly

from beatgraph.analysis.labels import KIND_OF, Labels
from beatgraph.analysis.scoring import WINDOW_S, Confusion, Score, confusion, judge, score
from beatgraph.kernels.learned.state import TAKEN
from beatgraph.learn.databases import TUNING_FOLD, Case, folds, read_database
from beatgraph.stream import Beat, Detector, Graph, Label, hrv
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
}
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
        return np.array([beat.sample for beat in self.beats(max_delay, fs)]) * (self.case.fs / (fs or self.case.fs))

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
        """For each five minutes: from the labels' normal beats, from `nn`, and from every `rr`."""
        (beats, told), fs, truth = self.told, self.case.fs, self.labels
        normal = np.array([KIND_OF[symbol] == "N" for symbol in truth.symbols])
        found = np.array([beat.sample for beat in beats])
        series = [
            (truth.beats[1:], np.where(normal[1:] & normal[:-1], np.diff(truth.beats) / fs, np.nan)),
            (found, np.array([label.nn for label in told], float)),
            (found, np.array([beat.rr for beat in beats], float)),
        ]
        n = int(len(self.signal) / fs / 300)
        windows = np.array([[hrv.rmssd(w) for w in hrv.by_window(at / fs, each, 300, n)] for at, each in series]).T
        return 1000 * windows[np.isfinite(windows[:, 0])]

    def slowed(self, times: float) -> "Lead":
        return replace(self, case=replace(self.case, fs=self.case.fs / times))

    def sped_up(self, bpm: float) -> Score:
        """The same samples, declared at the rate that gives this mean heart rate. The window is in the new time."""
        speed = bpm / 60 * float(np.mean(np.diff(self.labels.beats))) / self.case.fs
        detector = Detector(speed * self.case.fs, self.graph, labels=False)
        found = [beat.sample for beat in detector.push(self.signal) + detector.flush()]
        return self.score(np.array(found), 0.05 * speed)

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


_folds = functools.cache(folds)


def read_set(data: Path, name: str, with_tuning_fold: bool = False) -> list[Lead]:
    (database, indices), fold_of = SETS[name], _folds(data)
    cases = [case for case in _cases(data, database) if with_tuning_fold or fold_of[case.patient] != TUNING_FOLD]
    return [Lead(case, i, default_without(fold_of[case.patient])) for case in cases for i in indices]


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


def share_of_true_rmssd(leads: list[Lead], slack_ms: float = 0.0, column: int = 1) -> float:
    """The percentage of windows within 10% of the labels' value, or within `slack_ms`."""
    windows = np.concatenate([lead.rmssd_ms() for lead in leads])
    return float(100 * np.mean(np.abs(windows[:, column] - windows[:, 0]) <= np.maximum(windows[:, 0] / 10, slack_ms)))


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
