"""ECGMorphGraph's recurrence, online. With B[v](t) the best cost of a path whose last segment is a v ending at t:

    B[v](t) = min over edges u -> v and durations d of  B[u](t - d) + bias + dt * sum of (x[i] - x[t - d])^2

over the segments x[t - d : t] that pass v's slope and shape tests and the edge's difference test. The sums,
maxima and minima of every open segment are updated as each sample comes, so a segment costs constant time
and no long sum loses precision. A peak vertex also needs a slope above its path's own threshold, which then
moves toward half that slope. The last vertex is UNK: one step long, free of tests, entered from any vertex.
"""

from typing import NamedTuple

import numpy as np

from beatgraph.kernels.commit import add_node, commit, emit, enforce, newest_agreed, newest_due
from beatgraph.kernels.jit import Array, Record, inline, inline_view, kernel, subroutine
from beatgraph.kernels.smooth import is_missing

ANY, UP, DOWN, FLAT, EITHER = range(5)  # slope tests; the first four are also the difference tests
MAX_AT_END, MIN_AT_END, MAX_INSIDE, MIN_INSIDE = range(1, 5)  # shape tests, with ANY

VERTEX = np.dtype(
    [
        ("slope", np.float64),  # per step
        ("slope_test", np.int32),
        ("shape_test", np.int32),
        ("shortest", np.int32),
        ("longest", np.int32),
        ("sign", np.int32),  # of the peak, or 0
        ("reach", np.int32),  # the longest segment that can follow it
    ]
)
#: Edges are sorted by target.
EDGE = np.dtype(
    [("bias", np.float64), ("difference", np.float64), ("test", np.int32), ("source", np.int32), ("target", np.int32)],
    align=True,
)
SETTINGS = np.dtype(
    [
        ("dt", np.float64),
        ("adaptation", np.float64),  # the weight of the newest peak in the threshold
        ("highest_threshold", np.float64),
        ("longest", np.int64),
        ("held", np.float64),  # stands in for a missing sample
    ]
)


class Morph(NamedTuple):
    vertices: Array
    edges: Array
    settings: Array
    # Rings by a segment's start, which is also the end of the one before. Their length is a power of two.
    first: Array
    squares: Array
    total: Array
    highest: Array
    lowest: Array
    cost: Array  # [vertex, end]
    threshold: Array  # [vertex, end]
    node: Array  # [vertex, end]
    # By duration, for the segments that end now.
    fit: Array
    rising: Array
    falling: Array
    passing: Array
    trail: Array
    nodes: Array
    heads: Array
    rows: Array


@inline
def _extend_segments(m: Morph, now: int, x: float) -> None:
    mask, settings = len(m.first) - 1, m.settings[0]
    new = (now - 1) & mask
    m.first[new], m.squares[new], m.total[new], m.highest[new], m.lowest[new] = x, 0.0, 0.0, x, x
    for d in range(1, min(settings.longest, now) + 1):
        s = np.uint64((now - d) & mask)
        m.squares[s] += (x - m.first[s]) ** 2
        m.total[s] += x
        m.highest[s], m.lowest[s] = max(m.highest[s], x), min(m.lowest[s], x)
        m.fit[d] = settings.dt * m.squares[s]
        m.rising[d] = (2 * m.highest[s] - m.first[s] - x) / d
        m.falling[d] = (m.first[s] + x - 2 * m.lowest[s]) / d


@inline
def _slope_passes(vertex: Record, rising: float, falling: float) -> bool:
    test, limit = vertex.slope_test, vertex.slope
    if test == FLAT:
        return max(rising, falling) <= limit
    return test == ANY or (test != DOWN and rising >= limit) or (test != UP and falling >= limit)


@inline
def _shape_passes(test: int, first: float, last: float, highest: float, lowest: float) -> bool:
    if test in (MAX_AT_END, MIN_AT_END):
        return last == (highest if test == MAX_AT_END else lowest)
    return test == ANY or (highest > max(first, last) if test == MAX_INSIDE else lowest < min(first, last))


@inline
def _allowed_difference(edge: Record) -> tuple[float, float]:
    test, limit = edge.test, edge.difference
    return (
        limit if test == UP else -limit if test == FLAT else -np.inf,
        -limit if test == DOWN else limit if test == FLAT else np.inf,
    )


@inline_view
def _passing_durations(m: Morph, vertex: Record, now: int, x: float) -> Array:
    n, mask = 0, len(m.first) - 1
    for d in range(vertex.shortest, min(vertex.longest, now) + 1):
        s = np.uint64((now - d) & mask)
        m.passing[n] = d
        n += _slope_passes(vertex, m.rising[d], m.falling[d]) & _shape_passes(
            vertex.shape_test, m.first[s], x, m.highest[s], m.lowest[s]
        )
    return m.passing[:n]


@inline
def _steepness(m: Morph, vertex: Record, d: int) -> float:
    return m.rising[d] if vertex.sign > 0 else m.falling[d]


@inline
def _close_segment(m: Morph, trail: Record, v: int, source: int, d: int) -> None:
    vertex, settings, mask = m.vertices[v], m.settings[0], len(m.first) - 1
    start, end = (trail.now - d) & mask, trail.now & mask
    index = add_node(trail, m.nodes, m.node[source, start], trail.now, v)
    node, threshold = m.nodes[index], m.threshold[source, start]
    node.mean, node.sign = m.total[start] / d, vertex.sign
    if vertex.sign:
        node.due = min(node.due, trail.now - d + trail.delay)
        threshold += settings.adaptation * (_steepness(m, vertex, d) / 2 - threshold)
        threshold = min(threshold, settings.highest_threshold)
    m.node[v, end], m.threshold[v, end] = index, threshold


@inline
def _step(m: Morph, trail: Record, x: float) -> None:
    now, mask, e = trail.now, len(m.first) - 1, 0
    _extend_segments(m, now, x)
    for v in range(len(m.vertices)):
        vertex = m.vertices[v]
        durations = _passing_durations(m, vertex, now, x)
        lowest, source, duration = np.inf, 0, 0
        while e < len(m.edges) and m.edges[e].target == v:
            edge = m.edges[e]
            least, most = _allowed_difference(edge)
            before, e = m.cost[edge.source], e + 1
            for d in durations:
                s = np.uint64((now - d) & mask)
                cost = before[s] + m.fit[d] + edge.bias
                if (
                    cost < lowest
                    and (d == now or least <= x - m.first[(now - d - 1) & mask] <= most)
                    and (vertex.sign == 0 or _steepness(m, vertex, d) >= m.threshold[edge.source, s])
                ):
                    lowest, source, duration = cost, edge.source, d
        m.cost[v, now & mask], m.node[v, now & mask] = lowest, -1
        if duration:
            _close_segment(m, trail, v, source, duration)


@inline
def _best_vertex(m: Morph, now: int) -> int:
    end, best = now & (len(m.first) - 1), 0
    for v in range(len(m.vertices)):
        if m.cost[v, end] < m.cost[best, end]:
            best = v
    return best


@subroutine
def _settle(m: Morph, trail: Record) -> None:
    now, mask, n = trail.now, len(m.first) - 1, 0
    horizon, best = now - 1 + trail.stride, _best_vertex(m, trail.now)
    baseline = m.cost[best, now & mask]
    for v in range(len(m.vertices)):
        for age in range(m.vertices[v].reach):
            m.heads[n] = m.node[v, np.uint64((now - age) & mask)]
            n += 1
    heads = m.heads[:n]
    enforce(trail, m.nodes, heads, newest_due(m.nodes, m.node[best, now & mask], horizon), horizon)
    commit(trail, m.nodes, heads, m.rows, newest_agreed(trail, m.nodes, heads))
    n = 0
    for v in range(len(m.vertices)):
        for age in range(m.vertices[v].reach):
            end = np.uint64((now - age) & mask)
            m.node[v, end], m.cost[v, end] = heads[n], m.cost[v, end] - baseline if heads[n] >= 0 else np.inf
            n += 1


@kernel
def advance(m: Morph, samples: Array, final: bool) -> int:
    """Take samples until a buffer is nearly full, and return how many. If `final`, commit the best path."""
    trail, settings = m.trail[0], m.settings[0]
    trail.n_rows = 0
    for i in range(len(samples)):
        if trail.n_rows > len(m.rows) - len(m.nodes) or trail.n_nodes + len(m.vertices) > len(m.nodes):
            return i
        settings.held = settings.held if is_missing(samples[i]) else samples[i]
        trail.now += 1
        _step(m, trail, settings.held)
        if trail.now % trail.stride == 0:
            _settle(m, trail)
    if final:
        emit(trail, m.nodes, m.rows, m.node[_best_vertex(m, trail.now), trail.now & (len(m.first) - 1)])
    return len(samples)
