"""GCCD's within-patient protocol on mitdb: learn a graph on four fifths of a record, score the rest, and go round."""

import functools
import math
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from common import parser, remembered, table
from scipy.ndimage import maximum_filter1d
from scipy.signal import butter, lfilter

from beatgraph.analysis.scoring import WINDOW_S, Score, judge, score, within
from beatgraph.device.threads import n_cores
from beatgraph.learn.databases import Case, read_database
from beatgraph.learn.graphs.excerpts import Excerpt, cut, total_score
from beatgraph.learn.graphs.search import FILTERS, search, starts_with
from beatgraph.stream import Detector, Graph, find_beats, graph_file
from beatgraph.stream.arrays import Array
from beatgraph.stream.graph import from_text
from beatgraph.stream.graph_parts import Conditioning

WAYS = {"offline": math.inf, "250 ms": 0.25}
N_FOLDS, N_SEARCHES = 5, 2
CHOOSING = 4  # one training excerpt in this many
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


def beat_height(excerpts: list[Excerpt], filters: Conditioning) -> float:
    """The usual swing of a labelled beat, after about the same filters."""
    signal, fs, beats = excerpts[0].signal, excerpts[0].fs, excerpts[0].labels.beats
    pole = math.exp(-2 * math.pi * filters.highpass_hz / filters.rate_hz)
    per_step = round(fs / filters.rate_hz)
    swings = np.abs(
        lfilter([pole, -pole], [1, -pole], lfilter(*butter(2, filters.lowpass_hz, fs=fs), signal)[::per_step])
    )
    steps = beats[within(beats, spans(excerpts))] // per_step
    height = np.median(maximum_filter1d(swings, round(0.2 * filters.rate_hz))[steps])
    return float(2 ** (round(4 * math.log2(height)) / 4))  # rounded, so that folds try the same graphs


def learned(training: list[Excerpt], max_delay: float, pool: Executor, families: list[list[Graph]]) -> Graph:
    """Searches from the families with the best starts, on all but a part of the excerpts. That part then chooses."""

    def errors(graph: Graph, excerpts: list[Excerpt]) -> int:
        result = total_score(excerpts, graph, max_delay, pool)
        return result.missed + result.false

    def steps(graphs: list[Graph], excerpts: list[Excerpt]) -> Iterator[Graph]:
        return search(graphs, excerpts, max_delay, True, pool, lambda share: None)

    choosing = training[::CHOOSING]
    fitting = [excerpt for excerpt in training if excerpt not in choosing]
    firsts = sorted((next(steps(family, fitting)) for family in families), key=lambda graph: errors(graph, training))
    found = [graph for first in firsts[:N_SEARCHES] for graph in steps([first], fitting)]
    # An error on signal that the search did not see says more than one on signal that it fitted.
    return min(found, key=lambda graph: errors(graph, fitting) + CHOOSING * errors(graph, choosing) / 2)


def graphs_of(name: str, training: list[Excerpt], pool: Executor) -> list[Graph]:
    """A graph for each of WAYS. One that is learned for a delay leans on it, so the second goes on at its own."""

    def kept(stage: str, max_delay: float, families: list[list[Graph]]) -> Graph:
        text = remembered(
            f"gccd/{name}-{stage}", lambda: graph_file.dumps(learned(training, max_delay, pool, families))
        )
        return from_text(text, name)

    fixed = [replace(filters, fixed_scale=beat_height(training, filters)) for filters in FILTERS]
    offline = kept("offline", WAYS["offline"], list(map(starts_with, [*FILTERS, *fixed])))
    return [offline, kept("live", WAYS["250 ms"], [[offline]])]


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
            *_, live = graphs = graphs_of(f"{case.name}-{fold}", training, pool)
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
