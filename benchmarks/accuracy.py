"""The default graph beside offline peers. Each patient is scored by the weights that never saw them."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from common import default_without, figure, parser, remembered, table
from peers import PEERS, peer_beats
from scipy.signal import resample_poly

from beatgraph.learn.databases import Case, folds, read_database
from beatgraph.learn.labels import Labels
from beatgraph.learn.scoring import WINDOW_S, Score, judge, match, score
from beatgraph.stream import Beat, Detector, Graph
from beatgraph.stream.arrays import Array
from beatgraph.stream.engines import weights
from beatgraph.stream.engines.learned import trace_candidates

DELAYS_S = (0.05, 0.075, 0.1, 0.15, 0.25, 0.5, 1.0, math.inf)
RATES_HZ = (100, 128, 130, 250, 360, 512.8, 1000, 2000)
_REFRACTORY_S = 0.2


@dataclass(frozen=True)
class Lead:
    case: Case
    index: int
    graph: Graph

    @property
    def name(self) -> str:
        return f"{self.case.database}-{self.case.name}-{self.index}"

    @property
    def signal(self) -> Array:
        return self.case.leads[self.index]

    @property
    def labels(self) -> Labels:
        return self.case.labels[self.index]

    def beats(self, max_delay: float = 0.25, fs: float | None = None) -> list[Beat]:
        detector = Detector(fs or self.case.fs, self.graph, max_delay)
        signal = resample_poly(self.signal, round(10 * fs), round(10 * self.case.fs)) if fs else self.signal
        return detector.push(signal) + detector.flush()

    def found(self, max_delay: float = 0.25, fs: float | None = None) -> Array:
        return np.array([beat.sample for beat in self.beats(max_delay, fs)]) * (self.case.fs / (fs or self.case.fs))

    def score(self, found: Array, window_s: float = WINDOW_S) -> Score:
        return score(self.labels.beats, found, self.case.fs, self.labels.scored, window_s)


def read_sets(data: Path) -> dict[str, list[Lead]]:
    fold_of = folds(data)
    cases = {name: list(read_database(data, name)) for name in ("mitdb", "nstdb", "ludb", "qtdb")}

    def leads(database: str, *indices: int) -> list[Lead]:
        return [Lead(case, i, default_without(fold_of[case.patient])) for case in cases[database] for i in indices]

    return {
        "mitdb, signal 0": leads("mitdb", 0),
        "mitdb, signal 1": leads("mitdb", 1),
        "nstdb": leads("nstdb", 0),
        "ludb, 12 leads": leads("ludb", *range(12)),
        "qtdb, signal 0": leads("qtdb", 0),
    }


def f1(leads: list[Lead], find: Callable[[Lead], Array], window_s: float = WINDOW_S) -> float:
    return sum((lead.score(find(lead), window_s) for lead in leads), Score()).f1


def by_peer(name: str, lead: Lead) -> Array:
    return np.array(remembered(f"peers/{name}/{lead.name}", lambda: peer_beats(name, lead.signal, lead.case.fs)))


def headline(sets: dict[str, list[Lead]]) -> Iterator[list[object]]:
    finders = [Lead.found, *(functools.partial(by_peer, name) for name in PEERS)]
    for name, leads in sets.items():
        yield [name, *(f1(leads, find) for find in finders)]
    yield ["mitdb, signal 0, 40 ms window", *(f1(sets["mitdb, signal 0"], find, 0.04) for find in finders)]


def worst(sets: dict[str, list[Lead]]) -> Iterator[list[object]]:
    for name, leads in sets.items():
        by_record: dict[str, Score] = {}
        for lead in leads:
            by_record[lead.case.name] = by_record.get(lead.case.name, Score()) + lead.score(lead.found())
        ranked, total = (
            sorted(by_record.items(), key=lambda item: -item[1].missed - item[1].false),
            sum(by_record.values(), Score()),
        )
        records = ", ".join(f"{record} ({s.missed}, {s.false})" for record, s in ranked[:3])
        yield [name, total.hits + total.missed, total.missed, total.false, records]


def against_delay(sets: dict[str, list[Lead]]) -> None:
    curves = {name: [f1(leads, lambda lead, d=d: lead.found(d)) for d in DELAYS_S] for name, leads in sets.items()}
    ticks = [f"{1000 * delay:g}" for delay in DELAYS_S]
    table(["F1 at a delay, in ms, of", *ticks], [[name, *curve] for name, curve in curves.items()])
    with figure("delay") as axes:
        for name, curve in curves.items():
            axes.plot(ticks, 100 - np.array(curve), "o-", label=name)
        axes.set(xlabel="max_delay, ms", ylabel="100 - F1 (lower is better)", yscale="log")
        axes.yaxis.set_major_formatter("{x:g}")


def interval_error_ms(lead: Lead, fs: float) -> Array:
    """Between RR intervals of normal beats at this rate and at the record's own."""
    times = []
    for rate in (lead.case.fs, fs):
        positions = np.array([beat.position for beat in lead.beats(fs=rate)]) / rate
        i, j = match(lead.labels.beats / lead.case.fs, positions, WINDOW_S)
        times.append(np.full(len(lead.labels.beats), np.nan))
        times[-1][i] = np.where(lead.labels.symbols[i] == "N", positions[j], np.nan)
    return 1000 * np.abs(np.diff(times[0] - times[1]))


def against_rate(leads: list[Lead]) -> None:
    scores = [f1(leads, lambda lead, fs=fs: lead.found(fs=fs)) for fs in RATES_HZ]
    errors = [np.nanmedian(np.concatenate([interval_error_ms(lead, fs) for lead in leads])) for fs in RATES_HZ]
    table(["mitdb, signal 0, at Hz", *map(str, RATES_HZ)], [["F1", *scores], ["median RR error, ms", *errors]])


def calibration(sets: dict[str, list[Lead]]) -> None:
    edges, rows = [0.5, 0.6, 0.7, 0.8, 0.9, 0.99, 1.01], []
    with figure("calibration") as axes:
        axes.plot([0.5, 1], [0.5, 1], color="gray", linewidth=1)
        for name in ("mitdb, signal 0", "mitdb, signal 1", "nstdb"):
            judged = []
            for lead in sets[name]:
                found, said = np.array([(beat.sample, beat.confidence) for beat in lead.beats()]).T
                _, hits, _, false = judge(lead.labels.beats, found, lead.labels.scored, WINDOW_S * lead.case.fs)
                judged += [np.c_[said[hits], np.ones(len(hits))], np.c_[said[false], np.zeros(len(false))]]
            pairs = np.concatenate(judged)
            bins = [pairs[np.digitize(pairs[:, 0], edges) == i] for i in range(1, len(edges))]
            stated, right = np.array([each.mean(axis=0) for each in bins]).T
            axes.plot(stated, right, "o-", label=name)
            rows.append([name, *(f"{share:.3f}" for share in right)])
        axes.set(xlabel="confidence", ylabel="share of those beats that are real")
    table(["real beats, at a confidence from", *map(str, edges[:-1])], rows)


def thresholded(lead: Lead, spaced: bool, max_delay: float = 0.25) -> Array:
    """Every candidate with odds above even; if `spaced`, only the first in each refractory period."""
    assert lead.graph.costs
    trace, kept = trace_candidates(lead.signal, lead.case.fs, max_delay, weights.load(lead.graph.costs)), [-math.inf]
    for at in trace["at"][trace["logit"] > 0]:
        if not spaced or at - kept[-1] >= _REFRACTORY_S * lead.case.fs:
            kept.append(at)
    return np.array(kept[1:])


def what_the_path_adds(sets: dict[str, list[Lead]]) -> None:
    ways: dict[str, Callable[[Lead], Array]] = {
        "threshold": lambda lead: thresholded(lead, False),
        "and 200 ms dead time": lambda lead: thresholded(lead, True),
        "shortest path": Lead.found,
        "dead time, at 1 s": lambda lead: thresholded(lead, True, 1.0),
        "shortest path, at 1 s": lambda lead: lead.found(1.0),
    }
    table(["F1", *ways], [[name, *(f1(leads, way) for way in ways.values())] for name, leads in sets.items()])


def main() -> None:
    sets = read_sets(parser(__doc__).parse_args().data)
    table(["", "beats", "missed", "false", "worst records (missed, false)"], worst(sets))
    against_delay(sets)
    against_rate(sets["mitdb, signal 0"])
    calibration(sets)
    what_the_path_adds(sets)
    table(["F1", "beatgraph, live", *PEERS], headline(sets))


if __name__ == "__main__":
    main()
