"""Learning a graph from labelled records, with a quarter of the labels held out."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from beatgraph.analysis.records import Labelled
from beatgraph.analysis.scoring import Score, within
from beatgraph.device.errors import UserError, need
from beatgraph.learn.graphs.excerpts import EXCERPT_S, Excerpt, cut, total_score
from beatgraph.learn.graphs.search import FILTERS, search, starts_with, two_state_graphs
from beatgraph.stream import Graph

FEWEST_LABELS = 8
_HELD_OUT = 4  # one excerpt in this many
_GENERATIONS = 30
_CHECK_EVERY = 5  # generations between scores on all the training labels


class Step(NamedTuple):
    graph: Graph
    training: Score
    held_out: Score


def check_start(graph: Graph) -> None:
    if graph.costs:
        raise UserError("this graph's costs are a network, not constants; docs/detector.md says how to train it")
    if not graph.peak_states:
        raise UserError("the graph has no peak state, so it can find no beat")
    for peak in graph.peak_states:
        reached = {edge.target for edge in graph.edges if edge.source == peak}
        for _ in graph.states:
            reached |= {edge.target for edge in graph.edges if edge.source in reached}
        if peak not in reached:
            raise UserError(
                f"the graph has no cycle through its peak state {peak}, so it could find that beat only once"
            )


def split(records: list[Labelled], seed: int) -> tuple[list[Excerpt], list[Excerpt]]:
    """Training and held-out excerpts, three to one, drawn at random from within each record."""
    if len(rates := sorted({record.fs for record in records})) > 1:
        raise UserError(
            f"the records have mixed rates ({', '.join(f'{fs:g}' for fs in rates)} Hz); learn from those of one rate"
        )
    counts = [within(record.labels.beats, record.labels.scored).sum() for record in records]
    if sum(counts) < FEWEST_LABELS:
        raise UserError(
            f"too few labels: there are {sum(counts)}, and learning and testing need at least {FEWEST_LABELS}"
        )
    rng, training, held_out = np.random.default_rng(seed), list[Excerpt](), list[Excerpt]()
    for record in records:
        seconds = np.diff(record.labels.scored).sum() / record.fs
        excerpts = cut(record.signal, record.fs, record.labels, min(EXCERPT_S, max(seconds / _HELD_OUT, 0.5)))
        for place, i in enumerate(rng.permutation(len(excerpts))):
            (held_out if place % _HELD_OUT == 1 else training).append(excerpts[i])
    return training, held_out


def _fitted(
    start: Graph, training: list[Excerpt], max_delay: float, seed: int, pool: Executor, on_work: Callable[[float], None]
) -> Iterator[Graph]:
    need("cmaes", "learn", "fitting a morph graph")
    from beatgraph.learn.graphs.fitting import fit_constants

    yield start
    for done, graph in enumerate(fit_constants(start, training, max_delay, pool, seed, _GENERATIONS), 1):
        on_work(done / _GENERATIONS)
        if done % _CHECK_EVERY == 0:
            yield graph


def learn(
    training: list[Excerpt],
    held_out: list[Excerpt],
    start: Graph | None,
    max_delay: float,
    pool: Executor,
    *,
    beyond_the_paper: bool = True,
    seed: int = 0,
    on_work: Callable[[float], None] = lambda share: None,
) -> Iterator[Step]:
    """Each step has fewer training errors than the one before. The held-out labels decide nothing."""
    if start and start.engine == "morph":
        graphs = _fitted(start, training, max_delay, seed, pool, on_work)
    else:
        usual = [graph for each in FILTERS for graph in starts_with(each)] if beyond_the_paper else two_state_graphs()
        graphs = search([start] if start else usual, training, max_delay, beyond_the_paper, pool, on_work)
    fewest = np.inf
    for graph in graphs:
        score = total_score(training, graph, max_delay, pool)
        if score.missed + score.false < fewest:
            fewest = score.missed + score.false
            yield Step(graph, score, total_score(held_out, graph, max_delay, pool))
        if not fewest:
            return
