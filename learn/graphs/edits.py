"""Edits of a gfpop graph: the eleven for each edge of Fotoohinasab et al., and ours for the whole graph."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

from beatgraph.stream import Graph
from beatgraph.stream.graph_parts import Edge

_OPPOSITE = {"up": "down", "down": "up"}
MOST_STATES = 12
_STEP, _LONGEST_MIN_RR_S = 1.4, 0.36


def _new_names(graph: Graph, stem: str) -> Iterator[str]:
    return (name for i in itertools.count(2 if stem == "R" else 1) if (name := f"{stem}{i}") not in graph.states)


def _swap(graph: Graph, old: list[Edge], new: list[Edge]) -> Graph:
    at = graph.edges.index(old[0])
    before, after = ([edge for edge in part if edge not in old] for part in (graph.edges[:at], graph.edges[at:]))
    return replace(graph, edges=tuple(dict.fromkeys([*before, *new, *after])))


def _without_state(graph: Graph, edge: Edge, state: str) -> Iterator[Graph]:
    """Merge `edge` with the one on the other side of `state`, if that state has no other edges."""
    touching = [other for other in graph.edges if state in (other.source, other.target)]
    into, out = ([other for other in touching if getattr(other, end) == state] for end in ("target", "source"))
    if state not in graph.peak_states and len(into) == len(out) == 1 and into[0].source != out[0].target:
        yield _swap(graph, touching, [replace(edge, source=into[0].source, target=out[0].target)])


def paper_edits(graph: Graph, edge: Edge, least_gap: float) -> Iterator[Graph]:
    """Three ways to add a state, one to add two, two to delete one, a flip; gap and penalty halved and doubled."""
    first, second = itertools.islice(_new_names(graph, "N"), 2)
    start, end, way, back = edge.source, edge.target, edge.direction, _OPPOSITE[edge.direction]
    half, third = edge.penalty / 2, edge.penalty / 3
    for edges in (
        [Edge(start, first, way, edge.gap / 2, half), Edge(first, end, way, edge.gap / 2, half)],
        [Edge(start, first, back, 0.0, half), Edge(first, end, way, edge.gap, half)],
        [Edge(start, first, way, edge.gap, half), Edge(first, end, back, 0.0, half)],
        [
            Edge(start, first, way, 0.0, third),
            Edge(first, second, back, 0.0, third),
            Edge(second, end, way, edge.gap, third),
        ]
        if start not in graph.peak_states
        else [
            Edge(start, first, way, edge.gap, third),
            Edge(first, second, back, 0.0, third),
            Edge(second, end, way, 0.0, third),
        ],
        [replace(edge, direction=back)],
        [replace(edge, gap=2 * edge.gap or least_gap)],
        [replace(edge, gap=edge.gap / 2)],
        [replace(edge, penalty=2 * edge.penalty)],
        [replace(edge, penalty=half)],
    ):
        yield _swap(graph, [edge], edges)
    yield from _without_state(graph, edge, start)
    yield from _without_state(graph, edge, end)


def parallel_edits(graph: Graph) -> Iterator[Graph]:
    """Beside each peak state, another between the same neighbours: of the other sign, or larger, or smaller."""
    name = next(_new_names(graph, "R"))
    for into, out in itertools.product(graph.edges, graph.edges):
        if into.target == out.source and into.target in graph.peak_states:
            for flip, size in ((True, 1.0), (True, 2.0), (False, 2.0), (False, 0.5)):
                # Of two peaks that fit alike the one with the tighter gap should win, so it is made the cheaper.
                price = size if flip else 1.2 if size < 1 else 0.8
                pair = [
                    Edge(
                        source,
                        target,
                        _OPPOSITE[edge.direction] if flip else edge.direction,
                        edge.gap * size,
                        edge.penalty * price,
                    )
                    for edge, source, target in ((into, into.source, name), (out, name, out.target))
                ]
                yield replace(graph, edges=(*graph.edges, *pair), peak_states=(*graph.peak_states, name))


def tuning_edits(graph: Graph) -> Iterator[Graph]:
    """Finer steps than the paper's, on all edges at once; and steps of the filters and of the shortest interval."""
    for factor in (_STEP, 1 / _STEP):
        for gaps, penalties in ((factor**0.5, 1), (1, factor), (factor**0.5, factor), (factor**0.5, 1 / factor)):
            edges = (
                replace(e, gap=three_digits(e.gap * gaps), penalty=three_digits(e.penalty * penalties))
                for e in graph.edges
            )
            yield replace(graph, edges=tuple(edges))
        yield replace(graph, min_rr_s=min(three_digits(graph.min_rr_s * factor**0.5), _LONGEST_MIN_RR_S))
        if not (filters := graph.conditioning):
            continue
        for high, low in ((factor, 1), (1, factor), (factor**2, factor)):
            highpass_hz, lowpass_hz = three_digits(filters.highpass_hz * high), three_digits(filters.lowpass_hz * low)
            if highpass_hz < lowpass_hz < filters.rate_hz / 2:
                yield replace(graph, conditioning=replace(filters, highpass_hz=highpass_hz, lowpass_hz=lowpass_hz))


def three_digits(number: float) -> float:
    return float(f"{number:.3g}")


def candidates(graph: Graph, beyond_the_paper: bool) -> list[Graph]:
    """In a fixed order, the smallest first, so that ties go to the simpler graph."""
    least_gap = max(edge.gap for edge in graph.edges) / 4
    edited = [new for edge in graph.edges for new in paper_edits(graph, edge, least_gap)]
    edited += [*tuning_edits(graph), *parallel_edits(graph)] if beyond_the_paper else ()
    unique = [
        new for new in dict.fromkeys(edited) if new != graph and len(new.states) <= max(MOST_STATES, len(graph.states))
    ]
    return sorted(unique, key=lambda new: len(new.edges))
