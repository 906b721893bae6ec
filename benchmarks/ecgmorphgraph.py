"""The reconstructed ECGMorphGraph on mitdb and qtdb, with the paper's sweeps and vertex removals."""

import hashlib
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from common import parser, remembered, table

from beatgraph.analysis.scoring import Score, score, within
from beatgraph.device.threads import n_cores
from beatgraph.learn.databases import Case, read_database
from beatgraph.stream import Graph, find_beats, graph_file

GRAPH = Graph.load("ecgmorphgraph")
FACTORS = (0.5, 0.75, 1.25, 1.5)
PAPER_WITHOUT = {"PQ": "0.1 to 0.5 lower", "Q": "94.35", "S": "0.1 to 0.5 lower", "T": "0.1 to 0.5 lower"}


def scores(cases: list[Case], graph: Graph, max_delay: float = math.inf) -> list[Score]:
    def one(case: Case) -> list[int]:
        labels = case.labels[0]
        result = score(labels.beats, find_beats(case.leads[0], case.fs, graph, max_delay), case.fs, labels.scored)
        return [result.hits, result.missed, result.false]

    key = hashlib.sha256(graph_file.dumps(graph).encode()).hexdigest()[:12]
    with ThreadPoolExecutor(n_cores()) as pool:
        name = f"ecgmorphgraph/{cases[0].database}-{max_delay}-{key}"
        return [Score(*counts) for counts in remembered(name, lambda: list(pool.map(one, cases)))]


def total(cases: list[Case], graph: Graph, max_delay: float = math.inf) -> Score:
    return sum(scores(cases, graph, max_delay), Score())


def with_slope(state: str, factor: float) -> Graph:
    vertices = (replace(v, slope_per_s=v.slope_per_s * factor) if v.state == state else v for v in GRAPH.vertices)
    return replace(GRAPH, vertices=tuple(vertices))


def sweeps() -> Iterator[tuple[str, list[Graph]]]:
    def with_r_difference(factor: float) -> Graph:
        edges = (replace(e, gap=e.gap * factor) if e.target in GRAPH.peak_states else e for e in GRAPH.edges)
        return replace(GRAPH, edges=tuple(edges))

    yield "R difference", [with_r_difference(factor) for factor in FACTORS]
    for state in ("S", "Q", "PQ"):
        yield f"{state} slope", [with_slope(state, factor) for factor in FACTORS]
    yield "adaptation", [replace(GRAPH, adaptation=min(GRAPH.adaptation * factor, 1)) for factor in FACTORS]


def without(state: str) -> Graph:
    """As in the paper, each edge into a removed vertex goes to all of that vertex's successors."""
    graph = GRAPH
    for name in (vertex.name for vertex in GRAPH.vertices if vertex.state == state):
        into, out = ([edge for edge in graph.edges if getattr(edge, end) == name] for end in ("target", "source"))
        joined = [replace(b, source=a.source, penalty=a.penalty + b.penalty) for a in into for b in out]
        edges = [edge for edge in (*graph.edges, *joined) if name not in (edge.source, edge.target)]
        graph = replace(graph, edges=tuple(edges), vertices=tuple(v for v in graph.vertices if v.name != name))
    return graph


def fast_hearts(cases: list[Case]) -> Score:
    """Live, on the beats in the middle of eight intervals at 160 to 225 bpm."""
    result = Score()
    for case in cases:
        beats = case.labels[0].beats
        bpm = 8 * 60 * case.fs / np.maximum(beats[8:] - beats[:-8], 1)
        fast = 4 + np.flatnonzero((bpm > 160) & (bpm < 225) & within(beats[4:-4], case.labels[0].scored))
        if len(fast):
            around = np.c_[beats[fast - 1] + beats[fast], beats[fast] + beats[fast + 1]] // 2
            result += score(beats, find_beats(case.leads[0], case.fs, GRAPH), case.fs, around)
    return result


def main() -> None:
    data = parser(__doc__).parse_args().data
    mitdb, qtdb = (list(read_database(data, name)) for name in ("mitdb", "qtdb"))
    unseen = [replace(case, database="qtdb-unseen") for case in qtdb if case.patient.startswith("qtdb")]
    rows = [
        [case.name, live.hits + live.missed, *(f"{each.missed}, {each.false}" for each in (offline, live))]
        for case, offline, live in zip(mitdb, scores(mitdb, GRAPH), scores(mitdb, GRAPH, 0.25), strict=True)
    ]
    table(["record", "beats", "offline: missed, false", "250 ms: missed, false"], rows)
    rows = [["The paper, mitdb, offline", "", "", "about 99.6", 0.80]]
    for name, cases in (("mitdb, fitted on it", mitdb), ("qtdb", qtdb), ("qtdb's patients not in mitdb", unseen)):
        for when, max_delay in (("offline", math.inf), ("250 ms", 0.25)):
            result = total(cases, GRAPH, max_delay)
            rows.append([f"{name}, {when}", result.sensitivity, result.ppv, result.f1, result.error_rate])
    table(["", "Se", "PPV", "F1", "error rate"], rows)
    others = {name: list(read_database(data, name)) for name in ("exercise", "tele", "icu", "cudb")}
    rows = []
    for name, cases in others.items():
        fast = fast_hearts(cases)
        rows.append([name, total(cases, GRAPH, 0.25).f1, fast.hits + fast.missed, fast.f1 if fast.hits else ""])
    table(["250 ms", "F1", "fast beats", "their F1"], rows)
    swept = ([name, *(total(mitdb, graph).f1 for graph in graphs)] for name, graphs in sweeps())
    table(["F1, with this constant times", *map(str, FACTORS)], swept)
    results = ((state, total(mitdb, without(state))) for state in PAPER_WITHOUT)
    rows = [[state, r.f1, 100 * r.hits / (r.hits + r.missed + r.false), PAPER_WITHOUT[state]] for state, r in results]
    table(["without", "F1", "accuracy", "the paper's accuracy"], rows)


if __name__ == "__main__":
    main()
