"""The morph recurrence for the graph Start -> R -> Start, where R may stand only at a candidate.

With `c` the learned cost of a beat at p (minus its log-odds, so that Start is free):

    best[p] = c + bias + min of best[q], over the beats q at least one refractory period before p

Only costs below zero can lie on a best path, so only those open one. Slot 0 holds the best path whose
last beat is too old to bar any candidate still to come; the other slots hold the younger ones.
"""

import numpy as np

from beatgraph.kernels.commit import NEVER, WINDOW_STEPS, add_node, commit, enforce, newest_agreed, newest_due
from beatgraph.kernels.jit import Array, Record, inline, subroutine
from beatgraph.kernels.learned.state import N_NODES, N_PATHS

START, R = 0, 1


@inline
def _cheapest(paths: Record, free_by: float) -> int:
    best = -1
    for h in range(N_PATHS):
        if paths.heads[h] >= 0 and paths.free_at[h] <= free_by and (best < 0 or paths.cost[h] < paths.cost[best]):
            best = h
    return best


@subroutine
def offer_beat(paths: Record, trail: Record, nodes: Array, peak: float, c: Record, chance: float) -> None:
    before, slot = _cheapest(paths, peak), 1
    while slot < N_PATHS and paths.heads[slot] >= 0:
        slot += 1
    if before < 0 or slot == N_PATHS or trail.n_nodes + 2 > N_NODES:
        return
    sample = int(peak + 0.5)
    start = add_node(trail, nodes, paths.heads[before], max(sample - paths.r_half_width, 0), START)
    beat = add_node(trail, nodes, start, min(sample + paths.r_half_width + 1, trail.now), R)
    node = nodes[beat]
    node.sign, node.peak, node.confidence, node.clutter = int(c.sign), peak, chance, c.clutter
    node.due = nodes[start].due = sample + min(trail.delay, WINDOW_STEPS)
    paths.heads[slot], paths.free_at[slot] = beat, peak + paths.refractory
    paths.cost[slot] = paths.cost[before] + paths.bias - c.scores[0]
    paths.next_check = 0


@inline
def _merge_free_paths(paths: Record, earliest: float) -> None:
    best = _cheapest(paths, earliest)
    if best >= 0:
        head, cost, free_at = paths.heads[best], paths.cost[best], paths.free_at[best]
        for h in range(N_PATHS):
            if paths.free_at[h] <= earliest or paths.cost[h] > cost:
                paths.heads[h] = -1
        paths.heads[0], paths.cost[0], paths.free_at[0] = head, cost, free_at


@subroutine
def settle(paths: Record, trail: Record, nodes: Array, rows: Array, horizon: int, earliest: float) -> None:
    """Apply the commit rule. It will next be applied at sample `horizon`, and no new beat can precede `earliest`."""
    _merge_free_paths(paths, earliest)
    best = _cheapest(paths, np.inf)
    lowest = paths.cost[best]
    # With the nodes nearly used up, which takes seconds of rival beats, everything is due.
    crowded = trail.n_nodes + 4 > N_NODES
    forced = newest_due(nodes, paths.heads[best], NEVER if crowded else horizon)
    enforce(trail, nodes, paths.heads, forced, horizon)
    commit(trail, nodes, paths.heads, rows, newest_agreed(trail, nodes, paths.heads))
    for h in range(N_PATHS):
        paths.cost[h] = paths.cost[h] - lowest if paths.heads[h] >= 0 else 0.0
    paths.next_check = paths.next_due = NEVER
    for i in range(1, trail.n_nodes):
        paths.next_due = min(paths.next_due, nodes[i].due)
        # Paths agree when a refractory period runs out; looking four times in one finds that soon enough.
        paths.next_check = min(paths.next_due, horizon + int(paths.refractory / 4))
