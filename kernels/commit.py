"""The commit rule that every engine shares.

Back-pointers form a tree of segment boundaries in `nodes`. Node 0 is the root, the last boundary
committed, and a parent always stands before its children, so each sweep is one pass over the array.
The *heads* are the last boundaries of the surviving paths; -1 marks a path that was dropped.

1. The newest boundary that every head descends from is final. It is part of the offline optimum.
2. Each boundary has a `due` time: a beat's deadline, or else the end of the window. When that time
   comes, the boundary is committed if the best path has it, and every path that lacks it is dropped.
   If the best path does not have it, the paths that do are dropped: they could only be late.

When `sweep_is_due`, an engine applies the rule as `enforce(newest_due(...))`, `newest_agreed`, `commit`.
"""

import numpy as np

from beatgraph.kernels.jit import Array, Record, at, inline, put, subroutine

NEVER = 2**62
#: No boundary stays undecided for more steps than this, which bounds memory when `max_delay` is infinite.
WINDOW_STEPS = 2**15
# On a flat line, paths may run side by side for a whole window. With no beat at stake, so many are swept less often.
_CROWD, _IDLE_STRIDES = 1024, 64

_SEGMENT = [
    ("end", np.int64),  # the boundary: the exclusive end of the segment that it closes
    ("mean", np.float64),
    ("peak", np.float64),  # where the beat is, if the engine knows that itself
    ("confidence", np.float32),
    ("clutter", np.float32),  # the signal between beats, as a share of this beat's size
    ("state", np.int32),
    ("sign", np.int32),  # +1 or -1 if the segment is a peak, else 0
]
NODE = np.dtype(
    [
        *_SEGMENT,
        ("due", np.int64),
        ("shift", np.float64),  # gfpop: if not NaN, `mean` is the next segment's mean less this
        ("opens", np.int32),  # gfpop: the sign of the peak that starts here and is still unreported
        ("parent", np.int32),
        ("mark", np.int32),  # this and the next are scratch for the sweeps
        ("next", np.int32),
    ],
    align=True,
)
#: What an engine puts out. A row that is not `closed` reports a beat whose segment goes on. One that is `early` was
#: given out before the end of its complex had been seen. Where `peak` marks the earlier of two swings, `to_main` is the
#: samples from there to the main one, which the models of kinds and of signal quality take for the beat's place.
ROW = np.dtype(
    [*_SEGMENT, ("decided_at", np.int64), ("closed", np.bool_), ("early", np.bool_), ("to_main", np.float32)],
    align=True,
)
TRAIL = np.dtype(
    [
        ("n_nodes", np.int64),
        ("n_rows", np.int64),
        ("now", np.int64),  # steps taken so far
        ("delay", np.int64),  # a peak at step p is reported by step p + delay
        ("stride", np.int64),  # steps from one use of the rule to the next
        ("last_due", np.int64),  # the latest deadline of any peak so far
    ],
    align=True,
)


@inline
def add_node(trail: Record, nodes: Array, parent: int, end: int, state: int) -> int:
    index = trail.n_nodes
    trail.n_nodes += 1
    node = at(nodes, index)
    node.parent, node.end, node.state = parent, end, state
    node.due = end + WINDOW_STEPS
    node.mean, node.shift, node.sign, node.opens = 0.0, np.nan, 0, 0
    return index


@inline
def set_deadline(trail: Record, node: Record, peak: int) -> None:
    node.due = min(node.due, peak + trail.delay)
    trail.last_due = max(trail.last_due, node.due)


@inline
def sweep_is_due(trail: Record) -> bool:
    idle = trail.n_nodes > _CROWD and trail.now > trail.last_due
    return bool(trail.now % (trail.stride * (_IDLE_STRIDES if idle else 1)) == 0)


@inline
def newest_due(nodes: Array, head: int, horizon: int) -> int:
    """The last boundary of this path that cannot wait until step `horizon`; the root if there is none."""
    while head > 0 and nodes[head].due >= horizon:
        head = nodes[head].parent
    return head


@subroutine
def free_unreached(trail: Record, nodes: Array, heads: Array) -> None:
    """Where most nodes are dead by each sweep, this spares the other passes. It needs every mark to be zero."""
    for head in heads:
        at(nodes, max(head, 0)).mark = 1
    for i in range(trail.n_nodes - 1, 0, -1):
        if at(nodes, i).mark:
            at(nodes, at(nodes, i).parent).mark = 1
    _close_up(trail, nodes, heads, 0)


@subroutine
def _close_up(trail: Record, nodes: Array, heads: Array, root: int) -> None:
    """Keep the marked nodes from `root` on, and zero their marks."""
    # Number the survivors first: moving one overwrites marks that later nodes still need.
    nodes[root].mark, kept, last = 0, 0, root
    for i in range(root + 1, trail.n_nodes):
        node = at(nodes, i)
        if node.mark:
            kept += 1
            node.mark, node.parent = kept, at(nodes, node.parent).mark
            at(nodes, last).next, last = i, i
    for h in range(len(heads)):
        put(heads, h, at(nodes, max(at(heads, h), 0)).mark if at(heads, h) >= 0 else -1)
    here = root
    for k in range(kept + 1):
        put(nodes, k, at(nodes, here))
        at(nodes, k).mark, here = 0, at(nodes, here).next
    trail.n_nodes = kept + 1


@subroutine
def enforce(trail: Record, nodes: Array, heads: Array, forced: int, horizon: int) -> None:
    """Drop the paths that lack the boundary `forced`, or have a later one that is due."""
    for node in nodes[:forced]:
        node.mark = 0
    nodes[forced].mark = 1
    for node in nodes[forced + 1 : trail.n_nodes]:
        node.mark = at(nodes, node.parent).mark & (node.due >= horizon)
    for h in range(len(heads)):
        put(heads, h, at(heads, h) if at(nodes, max(at(heads, h), 0)).mark else -1)


@subroutine
def newest_agreed(trail: Record, nodes: Array, heads: Array) -> int:
    """The last boundary that all paths share. Leaves each node marked with the paths through it."""
    for node in nodes[: trail.n_nodes]:
        node.mark = 0
    n_paths, agreed = 0, 0
    for head in heads:
        at(nodes, max(head, 0)).mark += head >= 0
        n_paths += head >= 0
    for i in range(trail.n_nodes - 1, 0, -1):
        node = at(nodes, i)
        agreed = max(agreed, i * (node.mark == n_paths))
        at(nodes, node.parent).mark += node.mark
    return agreed


@subroutine
def emit(trail: Record, nodes: Array, rows: Array, last: int) -> None:
    """Write the segments from the root to the boundary `last`, oldest first."""
    here = last
    while here > 0:
        trail.n_rows += 1
        here = nodes[here].parent
    here, r = last, trail.n_rows
    while here > 0:
        r -= 1
        node, row = nodes[here], rows[r]
        row.end, row.state, row.mean, row.sign = node.end, node.state, node.mean, node.sign
        row.peak, row.confidence, row.clutter = node.peak, node.confidence, node.clutter
        row.decided_at, row.closed = trail.now - 1, True
        here = node.parent


@subroutine
def commit(trail: Record, nodes: Array, heads: Array, rows: Array, last: int) -> None:
    """Emit up to `last`, make it the root, and free the nodes that `newest_agreed` found on no path."""
    emit(trail, nodes, rows, last)
    _close_up(trail, nodes, heads, last)
    if nodes[0].opens == 0:
        nodes[0].due = NEVER
