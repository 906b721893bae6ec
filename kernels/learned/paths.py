"""The paths through Start -> R -> Start, where R may stand only at a candidate.

A path is one account of which candidates were beats, and it carries the rhythm that follows from that account. At
each examined candidate every path goes on in two ways, passing over it or taking it:

    cost'[path, move] = cost[path] - rhythm network(the path's intervals, the careful network's context)[move]

Both moves have a cost, so a later candidate can show that an earlier choice was wrong. Paths with the same last two
beats have the same future and are merged, and the N_PATHS cheapest go on. Costs are held as weights, exp(-cost),
scaled to add up to one: the weight of the paths through a candidate is then the chance that it is a beat.
"""

import numpy as np

from beatgraph.kernels.dense import LANES, hidden_layer, layer
from beatgraph.kernels.jit import Array, Real, Record, inline, subroutine
from beatgraph.kernels.learned.consulting import describe_advice
from beatgraph.kernels.learned.features import append, contrast, near, squash, versus
from beatgraph.kernels.learned.memory import slot_of
from beatgraph.kernels.learned.state import LONGEST_RR, N_CONTEXT, N_PATHS, N_RECENT

f32 = np.float32
_KEENNESS = 8
_RESTING_RR = 100.0  # ticks, assumed until there are two beats
_LIGHTEST = 4e-4  # a path with less weight is dropped


@inline
def start_path(s: Record, path: Record) -> None:
    path.weight, path.last, path.before, path.place, path.steady_rr = 1, -1, -1, -2 * LONGEST_RR, _RESTING_RR
    for i in range(3):
        path.rr[i], path.spread[i] = _RESTING_RR, 0.15
    s.n_paths, s.recent.usual_rr, s.recent.certainty, s.kept.sure_place = 1, _RESTING_RR, 0.75, path.place


@inline
def is_free(s: Record, path: Record, place: float) -> bool:
    return bool((place - path.place) * s.track.samples_per_tick >= s.rules.refractory)


@inline
def _describe(recent: Record, path: Record, c: Record, free: bool) -> int:
    f, steady, previous = c.rhythm, path.steady_rr, slot_of(recent.n - 1)
    since = f32(min(max(c.place - path.place, 1), LONGEST_RR))
    k = append(f, 0, 2 * contrast(since, 30))
    k = append(f, k, 3 * contrast(since, 120))
    k = append(f, k, 3 * contrast(since, steady))
    for rr in (steady, path.rr[0], path.rr[1], path.rr[2], recent.usual_rr, f32(max(2 * steady - path.rr[0], 1))):
        k = append(f, k, near(_KEENNESS, since, rr))
    k = append(f, k, squash(abs(since / steady - 1) / (2 * path.spread[0] + f32(0.03))) - 1)
    k = append(f, k, squash(abs(since / path.rr[0] - 1) / (2 * path.spread[1] + f32(0.03))) - 1)
    k = append(f, k, 4 * abs(since / steady - np.floor(since / steady + 0.5)) - 1)
    for i in range(3):
        k = append(f, k, 2 * contrast(path.spread[i], 0.1))
    k = append(f, k, near(_KEENNESS, path.rr[0], steady))
    k = append(f, k, near(_KEENNESS, path.rr[1], steady))
    k = append(f, k, versus(steady, recent.usual_rr))
    k = append(f, k, 3 * contrast(steady, 90))
    k = append(f, k, 2 * contrast(path.n_beats, 3))
    k = append(f, k, f32(0.4) * np.log(path.weight) + 1)
    for number in (path.last, path.before):
        slot, known = slot_of(number), f32(number >= max(recent.n - N_RECENT, 0))
        k = append(f, k, known * 2 * c.likeness[slot] * abs(c.likeness[slot]))
        k = append(f, k, known * versus(c.size, recent.size[slot]))
        k = append(f, k, known * squash(recent.odds[slot] * f32(0.3)))
    # What this path has answered for already: the time up to the candidate before.
    k = append(f, k, near(_KEENNESS, min(max(recent.place[previous] - path.place, 1), LONGEST_RR), steady))
    k = append(f, k, 2 * contrast(min(c.tick - recent.tick[previous], 400) + 3, 30))
    k = append(f, k, f32(path.last == recent.n - 1))
    k = append(f, k, f32(since >= LONGEST_RR))
    return append(f, k, f32(free))


@subroutine
def cost_moves(s: Record, model: Record, path: Record) -> None:
    """Set the path's `passing` and `taking`, for the candidate that the careful network has just scored."""
    c, free = s.candidate, is_free(s, path, s.candidate.place)
    describe_advice(s, path, c.rhythm, _describe(s.recent, path, c, free))
    layer(c.rhythm, model.rhythm_0, c.hidden_0)
    for j in range(N_CONTEXT):
        c.hidden_0[j] = max(c.hidden_0[j] + c.scores[LANES + j], f32(0))
    hidden_layer(c.hidden_0[:N_CONTEXT], model.rhythm_1, c.hidden_1)
    layer(c.hidden_1[:LANES], model.rhythm_2, c.moves)
    path.passing = np.log(path.weight) + c.moves[0]
    path.taking = np.log(path.weight) + c.moves[1] + c.scores[0] if free else -np.inf


@subroutine
def add_beat(path: Record, number: int, place: float, size: Real) -> None:
    """`number` is that of its candidate, or -1 if it had none."""
    rr = f32(place - path.place)
    if rr >= LONGEST_RR:
        path.n_beats, path.last = 0, -1
    else:
        if path.n_beats > 1:
            for i, usual in enumerate((path.steady_rr, path.rr[0], path.rr[1])):
                path.spread[i] += f32(0.12) * (min(abs(rr / usual - 1), f32(0.5)) - path.spread[i])
        step = rr - path.steady_rr
        if path.n_beats > 2:  # one odd interval moves it little
            step = min(max(step, f32(-0.3) * path.steady_rr), f32(0.3) * path.steady_rr)
        path.steady_rr += max(f32(0.2), 1 / path.n_beats) * step
        path.rr[0], path.rr[1], path.rr[2] = rr, path.rr[0], path.rr[1]
    path.last, path.before, path.place, path.size = number, path.last, place, size
    path.n_beats = min(path.n_beats + 1, 16)


@inline
def take(recent: Record, path: Record) -> None:
    """Extend the path by a beat at the newest of the recent candidates."""
    slot = slot_of(recent.n - 1)
    add_beat(path, recent.n - 1, recent.place[slot], recent.size[slot])
    path.holds[slot] = 1


@inline
def _merge(into: Record, other: Record) -> None:
    """The heavier one's intervals go on."""
    share = other.weight / (into.weight + other.weight)
    for slot in range(N_RECENT):
        into.holds[slot] += share * (other.holds[slot] - into.holds[slot])
    into.weight, other.weight = into.weight + other.weight, 0


@inline
def _keep_the_heaviest(paths: Array, n: int) -> int:
    """Sort them to the front, through the array's spare last element."""
    n_kept, total = 0, f32(0)
    while n_kept < min(n, N_PATHS):
        best = n_kept
        for h in range(n_kept + 1, n):
            best = h if paths[h].weight > paths[best].weight else best
        if n_kept and paths[best].weight < _LIGHTEST:
            break
        if best != n_kept:
            paths[2 * N_PATHS] = paths[n_kept]
            paths[n_kept] = paths[best]
            paths[best] = paths[2 * N_PATHS]
        n_kept, total = n_kept + 1, total + paths[n_kept].weight
    for h in range(n_kept):
        paths[h].weight /= total
    return n_kept


@subroutine
def extend(recent: Record, paths: Array, n_paths: int) -> int:
    """Make both moves on each path, and revise the recent candidates' chances. Returns how many paths go on."""
    slot, top, total, n = slot_of(recent.n - 1), f32(-np.inf), f32(0), n_paths
    for path in paths[:n_paths]:
        top = max(top, path.passing, path.taking)
    for path in paths[:n_paths]:
        path.passing, path.taking = np.exp(max(path.passing - top, f32(-40))), np.exp(path.taking - top)
        total += path.passing + path.taking
    for h in range(n_paths):
        path = paths[h]
        path.holds[slot], path.weight = 0, path.passing / total
        if path.taking > 1e-12:
            paths[n] = path
            paths[n].weight = path.taking / total
            take(recent, paths[n])
            n += 1
        if recent.place[slot] - path.place >= LONGEST_RR:
            path.last = path.before = -1
    for i in range(N_RECENT):
        recent.chance[i] = 0
    for h in range(n):
        for i in range(N_RECENT):
            recent.chance[i] += paths[h].weight * paths[h].holds[i]
    for h in range(n):
        for other in paths[h + 1 : n]:
            path = paths[h]
            if path.weight and other.weight and path.last == other.last and path.before == other.before:
                if path.weight >= other.weight:
                    _merge(path, other)
                else:
                    _merge(other, path)
    return _keep_the_heaviest(paths, n)
