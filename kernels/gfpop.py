"""GFPOP, online. With C[s](m) the best cost of ending in state s at mean m, each sample y does

    C'[s](m) = (y - m)^2 + min( C[s](m), min over edges r -> s of ( penalty + min over allowed u of C[r](u) ) )

where u <= m - gap is allowed going up, and u >= m + gap going down. Each piece of each C[s] is one
surviving path. A missing sample costs nothing and allows no change.
"""

from typing import NamedTuple

import numpy as np

from beatgraph.kernels.commit import (
    NEVER,
    WINDOW_STEPS,
    add_node,
    commit,
    emit,
    enforce,
    free_unreached,
    newest_agreed,
    newest_due,
    set_deadline,
    sweep_is_due,
)
from beatgraph.kernels.jit import Array, Record, at, inline, kernel, put, subroutine
from beatgraph.kernels.pieces import FAR, best_mean, carry, change, crossings, lower_end, value
from beatgraph.kernels.smooth import is_missing

#: Edges are sorted by target. `opens` is the direction if the target is a peak state, else 0.
EDGE = np.dtype(
    [
        ("gap", np.float64),
        ("penalty", np.float64),
        ("source", np.int32),
        ("target", np.int32),
        ("direction", np.int32),
        ("opens", np.int32),
    ]
)
PROGRESS = np.dtype([("side", np.int64), ("baseline", np.float64), ("started", np.bool_)], align=True)
_SLACK = 1e-9  # relative; leaves the best path a sliver of means when a tight gap is committed


class Gfpop(NamedTuple):
    edges: Array
    pieces: Array  # [side, state, piece]: the functions of this step on one side, of the next on the other
    counts: Array  # [side, state]
    scratch: Array  # [3, piece]
    progress: Array
    trail: Array
    nodes: Array
    heads: Array
    rows: Array


@inline
def _function(g: Gfpop, side: int, state: int) -> Array:
    return at(at(g.pieces, side), state)[: at(at(g.counts, side), state)]


@inline
def _begin_segment(trail: Record, nodes: Array, edge: Record, piece: Record) -> None:
    """Gives a piece of the cost after an edge its own node, when it first wins."""
    index, parent, mean, opens = trail.n_nodes, piece.node, piece.previous_mean, edge.opens
    node, shift = at(nodes, index), edge.direction * edge.gap
    node.parent, node.end, node.state, node.opens, node.mark = parent, trail.now, edge.source, opens, 0
    node.sign, node.mean, node.shift = at(nodes, parent).opens, mean, shift if np.isnan(mean) else np.nan
    node.peak = edge.direction  # kept for `_hold_gap`; gfpop leaves finding the peak to its caller
    node.due = trail.now + WINDOW_STEPS
    if opens:
        set_deadline(trail, node, trail.now)
    trail.n_nodes, piece.node, piece.edge = index + 1, index, -1


@inline
def _minimum(
    g: Gfpop, edge: Record, f: Array, changed: Array, j: int, out: Array, sample: float, baseline: float, add: bool
) -> int:
    """Write the minimum of f and the pieces of `changed` from `j` on, and return its length. f wins ties."""
    n, i, low, latest = -1, 0, -FAR, len(f)
    while low < FAR:
        q = at(changed, j)
        q_end, level = q.upto, q.floor if q.weight == 0 else -np.inf
        while low < q_end:
            p = at(f, i)
            p_end = p.upto
            high = min(p_end, q_end)
            if p.floor < level and max(value(p, low), value(p, high)) < level:  # the usual case: under a flat piece
                n, latest = n + (latest != i), i
                carry(at(out, n), p, high, sample, baseline, add)
            else:
                from_q, upto, second = crossings(p, q, low, high)
                while True:
                    if upto > low:
                        if not from_q:
                            n, latest = n + (latest != i), i
                            carry(at(out, n), p, upto, sample, baseline, add)
                        elif latest == ~j:
                            at(out, n).upto = upto
                        else:
                            if q.edge >= 0:
                                _begin_segment(g.trail[0], g.nodes, edge, q)
                            n, latest = n + 1, ~j
                            carry(at(out, n), q, upto, sample, baseline, add)
                        low = upto
                    if not upto < high:
                        break
                    from_q, upto, second = not from_q, second, high
            low, i = high, i + (p_end <= q_end)
        j += 1
    return n + 1


@inline
def _step(g: Gfpop, trail: Record, sample: float) -> bool:
    """Write every state's next function to the other side. False, with nothing changed, if a buffer is too small."""
    progress, n_nodes, capacity = g.progress[0], trail.n_nodes, g.pieces.shape[2]
    side, baseline, e, n_edges = progress.side, progress.baseline, 0, len(g.edges) * progress.started
    pieces, counts, changed = at(g.pieces, side), at(g.counts, side), g.scratch[0]
    for state in range(len(counts)):
        f, n, out, spare = at(pieces, state), at(counts, state), at(at(g.pieces, 1 - side), state), 1
        last = False
        while e < n_edges and at(g.edges, e).target == state:
            edge = at(g.edges, e)
            source, n_source, first = at(pieces, edge.source), at(counts, edge.source), 0
            # A minimum has at most three pieces for each of its inputs'. The last segment needs a node too.
            if 3 * (n + 2 * n_source + 1) > capacity or trail.n_nodes + 2 * n_source + 2 > len(g.nodes):
                trail.n_nodes = n_nodes
                return False
            if edge.direction > 0:  # a constant direction lets each call be compiled for its own
                change(source, n_source, 1, edge.gap, edge.penalty, e, changed)
            else:
                first = capacity - change(source, n_source, -1, edge.gap, edge.penalty, e, changed)
            e += 1
            last = e == n_edges or at(g.edges, e).target != state
            into = out if last else at(g.scratch, spare)
            n = _minimum(g, edge, f, changed, first, into, sample, baseline, last)
            f, spare = into, 3 - spare
        if 2 * n > capacity:  # `_hold_gap` may cut every piece in two
            trail.n_nodes = n_nodes
            return False
        for i in range(0 if last else n):
            carry(at(out, i), at(f, i), at(f, i).upto, sample, baseline, True)
        put(at(g.counts, 1 - side), state, n)
    progress.side, progress.baseline, progress.started = 1 - side, 0.0, True
    return True


@subroutine
def _best_path(g: Gfpop) -> tuple[int, int, float, float]:
    """The cheapest path's place among the heads, its state, mean and cost."""
    best, n, best_state, mean, lowest = 0, 0, 0, 0.0, np.inf
    for state in range(g.pieces.shape[1]):
        f = _function(g, g.progress[0].side, state)
        for i in range(len(f)):
            m = best_mean(f, i)
            cost = value(at(f, i), m)
            if cost < lowest:
                best, best_state, mean, lowest = n + i, state, m, cost
        n += len(f)
    return best, best_state, mean, lowest


@inline
def _fix_means(nodes: Array, head: int, mean: float, upto: int) -> None:
    """Work out the means that tight gaps tie to later ones, back from `head`, for the boundaries up to `upto`."""
    while head > 0:
        node = nodes[head]
        mean = node.mean if np.isnan(node.shift) else mean - node.shift
        if head <= upto:
            node.mean = mean
        head = node.parent


@subroutine
def _hold_gap(g: Gfpop, forced: int) -> None:
    """The mean before `forced` was tied to later ones and is now fixed: cut the means that would break its gap."""
    boundary, side = g.nodes[forced], g.progress[0].side
    direction = boundary.peak
    limit = boundary.mean + boundary.shift
    for state in range(g.pieces.shape[1]):
        f, n = _function(g, side, state), 0
        out = g.pieces[1 - side, state]
        for i in range(len(f)):
            # The mean just after the boundary is `fixed`, or else this piece's own mean less `offset`.
            here, fixed, offset = f[i].node, np.nan, 0.0
            while here > forced and f[i].floor < np.inf:
                node = g.nodes[here]
                fixed = fixed - node.shift if not np.isnan(node.shift) else node.mean
                offset, here = offset + node.shift, node.parent
            slack = _SLACK * (abs(limit) + abs(boundary.shift)) + 1e-30
            cut = limit + offset - direction * (slack + _SLACK * abs(offset))
            if not np.isnan(fixed):
                cut = -direction * FAR if direction * (fixed - limit) >= -slack else direction * FAR
            low, high = lower_end(f, i), f[i].upto
            cut = min(max(cut, low), high)
            for upto, allowed in ((cut, direction < 0), (high, direction > 0)):
                if upto > low:
                    out[n] = f[i]
                    out[n].upto, out[n].floor = upto, f[i].floor if allowed else np.inf
                    n, low = n + 1, upto
        g.counts[1 - side, state] = n
    g.progress[0].side = 1 - side
    boundary.shift = np.nan


@inline
def _gather_heads(g: Gfpop) -> Array:
    n = 0
    for state in range(g.pieces.shape[1]):
        for piece in _function(g, g.progress[0].side, state):
            put(g.heads, n, piece.node if piece.floor < np.inf else -1)
            n += 1
    return g.heads[:n]


@inline
def _scatter_heads(g: Gfpop) -> None:
    n = 0
    for state in range(g.pieces.shape[1]):
        for piece in _function(g, g.progress[0].side, state):
            piece.node = max(at(g.heads, n), 0)
            piece.floor = piece.floor if at(g.heads, n) >= 0 else np.inf
            n += 1


@inline
def _report_open_peak(g: Gfpop, trail: Record, state: int) -> None:
    """A beat is due while the best path is still in its segment, which starts at the root."""
    row, root = g.rows[trail.n_rows], g.nodes[0]
    row.end, row.state, row.sign = trail.now, state, root.opens
    row.decided_at, row.closed = trail.now - 1, False
    root.opens, root.due = 0, NEVER
    trail.n_rows += 1


@subroutine
def _settle(g: Gfpop, trail: Record) -> None:
    nodes, horizon = g.nodes, trail.now - 1 + trail.stride
    best, state, mean, g.progress[0].baseline = _best_path(g)
    heads = _gather_heads(g)
    free_unreached(trail, nodes, heads)
    head = heads[best]
    forced = newest_due(nodes, head, horizon)
    beat_due = nodes[forced].opens != 0 and nodes[forced].due < horizon
    still_open = beat_due and forced == head
    if beat_due and not still_open:  # commit the end of the peak too
        peak_start, forced = forced, head
        while nodes[forced].parent != peak_start:
            forced = nodes[forced].parent
    # A path that left the peak earlier might not contain the sample that the beat is put on.
    enforce(trail, nodes, heads, forced, NEVER if still_open else horizon)
    if forced > 0:
        _fix_means(nodes, head, mean, forced)
        if not np.isnan(nodes[forced].shift):
            _scatter_heads(g)
            _hold_gap(g, forced)
            heads = _gather_heads(g)
    last = newest_agreed(trail, nodes, heads)
    while last > forced and not np.isnan(nodes[last].shift):  # its mean still hangs on samples to come
        last = nodes[last].parent
    if last > forced:
        _fix_means(nodes, last, 0.0, last)
    commit(trail, nodes, heads, g.rows, last)
    _scatter_heads(g)
    if still_open:
        _report_open_peak(g, trail, state)


@kernel
def advance(g: Gfpop, samples: Array, final: bool) -> int:
    """Take samples until a buffer is nearly full, and return how many. If `final`, commit the best path."""
    trail = g.trail[0]
    trail.n_rows = 0
    for i in range(len(samples)):
        if trail.n_rows > len(g.rows) - len(g.nodes) - 2:
            return i
        if not is_missing(samples[i]) and not _step(g, trail, samples[i]):
            return i
        trail.now += 1
        if sweep_is_due(trail) and g.progress[0].started:
            _settle(g, trail)
    if final and trail.now > 0:
        best, state, mean, _ = _best_path(g)
        head = _gather_heads(g)[best]
        last = add_node(trail, g.nodes, head, trail.now, state)
        g.nodes[last].mean = mean if g.progress[0].started else np.nan
        g.nodes[last].sign = g.nodes[head].opens
        _fix_means(g.nodes, last, mean, last)
        emit(trail, g.nodes, g.rows, last)
    return len(samples)
