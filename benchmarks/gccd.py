"""GCCD's within-patient protocol on mitdb: learn a graph on four fifths of a record, score the rest, and go round."""

import functools
import math
from collections import Counter
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from common import parser, remembered, table

from beatgraph.analysis.scoring import WINDOW_S, Score, judge, score
from beatgraph.device.threads import n_cores
from beatgraph.learn.databases import Case, read_database
from beatgraph.learn.graphs.excerpts import Excerpt, cut
from beatgraph.learn.graphs.search import search, two_state_graphs
from beatgraph.stream import Detector, Graph, find_beats, graph_file
from beatgraph.stream.arrays import Array
from beatgraph.stream.graph import from_text

WAYS = {"offline": math.inf, "250 ms": 0.25}
N_FOLDS = 5
PAPER = [["The paper, learned", 99.64, 99.71, 0.65], ["The paper, made by hand", 99.76, 99.68, 0.55]]


@dataclass(frozen=True, eq=False)
class Shared(Excerpt):
    """Four folds learn from each excerpt, and try many of the same graphs on it."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "score", functools.cache(super().score))


def spans(excerpts: list[Excerpt]) -> Array:
    return np.array(sorted((excerpt.start, excerpt.stop) for excerpt in excerpts))


def folds(case: Case) -> list[tuple[list[Excerpt], list[Excerpt]]]:
    """Training and held-out excerpts."""
    whole = cut(case.leads[0].copy(), case.fs, case.labels[0])
    excerpts: list[Excerpt] = [Shared(**vars(whole[i])) for i in np.random.default_rng(0).permutation(len(whole))]
    return [([e for i, e in enumerate(excerpts) if i % N_FOLDS != k], excerpts[k::N_FOLDS]) for k in range(N_FOLDS)]


def learned(name: str, training: list[Excerpt], pool: Executor) -> list[Graph]:
    """A graph for each of WAYS. One that is learned for a delay leans on it, so the second goes on at its own."""

    def best(stage: str, starts: list[Graph], max_delay: float) -> Graph:
        def work() -> str:
            *_, last = search(starts, training, max_delay, True, pool, lambda share: None)
            return graph_file.dumps(last)

        return from_text(remembered(f"gccd/{name}-{stage}", work), name)

    offline = best("offline", two_state_graphs(), WAYS["offline"])
    return [offline, best("live", [offline], WAYS["250 ms"])]


def ventricular(case: Case, graph: Graph, training: Array, held_out: Array) -> Score:
    """A path stands for whichever of V and N most of its training beats are. Scores calling a beat V by its path."""
    detector, labels = Detector(case.fs, graph, labels=False), case.labels[0]
    beats = detector.push(case.leads[0]) + detector.flush()

    def count(scored: Array) -> Counter[tuple[str, str]]:
        i, j, *_ = judge(labels.beats, np.array([beat.sample for beat in beats]), scored, WINDOW_S * case.fs)
        return Counter((beats[found].path, str(labels.symbols[label])) for label, found in zip(i, j, strict=True))

    seen, unseen = count(training), count(held_out)
    called = [path for path in graph.peak_states if seen[path, "V"] > seen[path, "N"]]
    hits, false = (sum(unseen[path, symbol] for path in called) for symbol in "VN")
    return Score(hits, sum(unseen[path, "V"] for path in graph.peak_states) - hits, false)


def cells(result: Score) -> list[float]:
    return [result.sensitivity, result.ppv, result.error_rate]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--cores", type=int, default=n_cores())
    args = arguments.parse_args()
    pool, totals, separations = ThreadPoolExecutor(args.cores), [Score()] * len(WAYS), []

    def record_row(case: Case) -> list[object]:
        scores = [Score()] * len(WAYS)
        for fold, (training, held_out) in enumerate(folds(case)):
            *_, live = graphs = learned(f"{case.name}-{fold}", training, pool)
            found = [find_beats(case.leads[0], case.fs, *way) for way in zip(graphs, WAYS.values(), strict=True)]
            new = [score(case.labels[0].beats, beats, case.fs, spans(held_out)) for beats in found]
            scores = list(map(Score.__add__, scores, new))
            separations.append((len(live.peak_states), ventricular(case, live, spans(training), spans(held_out))))
        totals[:] = map(Score.__add__, totals, scores)
        return [case.name, scores[0].hits + scores[0].missed, *(f"{each.missed}, {each.false}" for each in scores)]

    header = ["record", "beats", *(f"{way}: missed, false" for way in WAYS)]
    table(header, map(record_row, read_database(args.data, "mitdb")))
    table(["", "Se", "PPV", "error rate"], PAPER + [[way, *cells(t)] for way, t in zip(WAYS, totals, strict=True)])
    rows = []
    for name, fewest in (("all", 1), ("those with several paths", 2)):
        chosen = [result for paths, result in separations if paths >= fewest]
        total = sum(chosen, Score())
        rows.append([f"{name} ({len(chosen)})", total.hits + total.missed, total.sensitivity, total.ppv])
    table(["graphs", "held-out V beats found", "Se for V", "PPV for V"], rows)


if __name__ == "__main__":
    main()
