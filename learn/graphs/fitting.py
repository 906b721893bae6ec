"""Fits a graph's constants and leaves its shape alone, by CMA-ES on their logarithms.

Constants of one kind that are equal stay equal, so a graph that treats both signs alike goes on doing so, and
those that are zero stay zero. Most excerpts are easy for any sensible graph, so each generation is tried on a
sample that favours the excerpts with errors so far, weighted to estimate the errors on all of them.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from cmaes import CMA

from beatgraph.learn.graphs.edits import three_digits
from beatgraph.learn.graphs.excerpts import Excerpt
from beatgraph.stream import Graph
from beatgraph.stream.arrays import Array

_SAMPLE = 100  # excerpts in a generation
_FIRST_STEP, _WIDEST = 0.3, 3.0  # in the logarithm
_EXPLORE = 0.15  # errors that every excerpt is presumed to have, so that none goes untried
_MAX_MIN_RR_S = 0.24  # 250 bpm must stay possible, whatever the records hold

Key = tuple[str, float]


def _map_constants(graph: Graph, change: Callable[[Key], float]) -> Graph:
    def changed(item: Any, *fields: str) -> Any:
        values = {field: getattr(item, field) for field in fields}
        return replace(item, **{f: three_digits(change((f, v))) for f, v in values.items() if 0 < v < 1e9})

    vertices = [changed(vertex, "min_s", "max_s", "slope_per_s") for vertex in graph.vertices]
    scaled: Graph = changed(graph, "min_rr_s", "unknown_bias", "adaptation", "max_peak_slope_per_s")
    filters = graph.conditioning and changed(graph.conditioning, "highpass_hz", "lowpass_hz")
    if filters:
        lowpass_hz = min(filters.lowpass_hz, 0.45 * filters.rate_hz)
        filters = replace(filters, lowpass_hz=lowpass_hz, highpass_hz=min(filters.highpass_hz, 0.9 * lowpass_hz))
    return replace(
        scaled,
        edges=tuple(changed(edge, "gap", "penalty") for edge in graph.edges),
        vertices=tuple(replace(v, max_s=min(max(v.max_s, v.min_s), 1.0), min_s=min(v.min_s, 1.0)) for v in vertices),
        conditioning=filters,
        adaptation=min(scaled.adaptation, 1.0),
        min_rr_s=min(scaled.min_rr_s, _MAX_MIN_RR_S),
    )


def _errors(excerpts: list[Excerpt], max_delay: float, graph: Graph) -> Array:
    try:
        scores = [excerpt.score(graph, max_delay) for excerpt in excerpts]
    except ValueError:  # these constants do not fit in `max_delay`
        return np.full(len(excerpts), np.nan)
    return np.array([score.missed + score.false for score in scores], float)


def fit_constants(
    start: Graph, excerpts: list[Excerpt], max_delay: float, pool: Executor, seed: int, generations: int
) -> Iterator[Graph]:
    """Yields the centre of the search after each generation."""
    index: dict[Key, int] = {}

    def note(key: Key) -> float:
        index.setdefault(key, len(index))
        return key[1]

    def graph_at(point: Array) -> Graph:
        return _map_constants(start, lambda key: key[1] * np.exp(np.clip(point[index[key]], -_WIDEST, _WIDEST)))

    _map_constants(start, note)
    rng, search = np.random.default_rng(seed), CMA(np.zeros(max(len(index), 2)), _FIRST_STEP, seed=seed)
    difficulty = np.concatenate(list(pool.map(lambda one: _errors([one], max_delay, start), excerpts)))
    for _ in range(generations):
        odds = np.sqrt(difficulty) + difficulty / 4 + _EXPLORE * min(difficulty.mean() + 0.1, 1)
        chance = np.minimum(_SAMPLE * odds / odds.sum(), 1)
        chosen = np.flatnonzero(rng.random(len(excerpts)) < chance)
        points = [search.ask() for _ in range(search.population_size)]
        errors = np.array(
            list(pool.map(partial(_errors, [excerpts[i] for i in chosen], max_delay), map(graph_at, points)))
        )
        estimates = np.nan_to_num(errors @ (1 / chance[chosen]), nan=1e18)
        search.tell(list(zip(points, estimates.tolist(), strict=True)))
        better_half = np.nan_to_num(errors[np.argsort(estimates, kind="stable")[: len(points) // 2]])
        difficulty[chosen] += 0.7 * (better_half.mean(axis=0) - difficulty[chosen])
        yield graph_at(search.mean)
