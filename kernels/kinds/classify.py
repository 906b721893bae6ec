"""Scores one beat in each lead, pools the leads, and learns from the answer what is normal for this stream."""

import numpy as np

from beatgraph.kernels.dense import hidden_layer, layer
from beatgraph.kernels.jit import Array, Record, inline, kernel
from beatgraph.kernels.kinds.features import describe_morphology, describe_timing
from beatgraph.kernels.kinds.state import EARLY, INTERVAL, N_WINDOW, NORMAL, PACED, UNKNOWN, VENTRICULAR
from beatgraph.kernels.learned.features import contrast, squash
from beatgraph.kernels.learned.memory import slot_of
from beatgraph.kernels.learned.state import LONGEST_RR, N_SHAPE

f32 = np.float32
_RESTING_RR = 100.0  # ticks
_SLOW = 0.06  # the weight of one beat in an old normal one
_LIKELY = 0.4  # a beat with no kind this likely is of none
# Movement makes beats look odd and invents wide ones, so from this clutter on a V must be all but certain.
_NOISY, _CERTAIN = 0.62, 0.97
# Whatever its shape, a beat is early only if this heart has been slower. Or a steady fast rhythm would confirm itself.
_EARLY_BELOW = 0.93
_FADE, _LARGEST_STEP = 0.995, 0.8  # of the habits, at each beat


@inline
def _soften(scores: Array) -> None:
    """Log-odds to chances, in place."""
    top, total = scores[0], f32(0)
    for kind in range(INTERVAL):
        top = max(top, scores[kind])
    for kind in range(INTERVAL):
        scores[kind] = np.exp(scores[kind] - top)
        total += scores[kind]
    for kind in range(INTERVAL):
        scores[kind] /= total
    scores[INTERVAL] = 1 / (1 + np.exp(-scores[INTERVAL]))


@inline
def _learn_morphology(lead: Record, slot: np.uint64, normality: float) -> None:
    for i in range(N_SHAPE):
        lead.shapes[i, slot] = lead.shape[i]
    lead.sizes[slot], lead.breadths[slot] = lead.own_size, lead.own_breadth
    if lead.present:
        lead.weight = min(lead.weight + normality, 100)
        rate = f32(normality * max(_SLOW, 1 / (lead.weight + 0.01)))
        for i in range(N_WINDOW):
            lead.normal[i] += rate * (lead.beat[i] - lead.normal[i])
        for i in range(len(lead.residuals)):
            lead.residuals[i] += rate * (min(lead.own_residuals[i], 4 * lead.residuals[i] + 0.3) - lead.residuals[i])
        lead.size += rate * min(max(lead.own_size - lead.size, -1), 1)


@inline
def _learn_timing(history: Record, rr: float) -> None:
    slot, pace, normal = slot_of(history.n), history.pace, history.pooled[INTERVAL]
    history.rr[slot], history.earliness[slot] = rr, squash(3 * contrast(rr, pace[2])) / 3
    for kind in range(INTERVAL):
        history.chances[kind, slot] = history.pooled[kind]
    if history.n:
        pace[2] += max(0.1, 1 / history.n) * (min(rr, 2 * pace[2]) - pace[2])
        history.n_nn = min(history.n_nn + normal, 100)
        change = min(abs(rr / history.last_nn - 1), 0.3)
        for i, least in enumerate((0.4, 0.08)):
            rate = normal * max(least, 1 / (history.n_nn + 0.01))
            pace[i] += rate * (rr - pace[i]) + 0.02 * (1 - normal) * (pace[2] - pace[i])
            history.unrest[i] += 0.5 * rate * (change - history.unrest[i])
        history.last_nn += normal * (rr - history.last_nn)


@inline
def _learn_habits(history: Record) -> None:
    """With one beat of hindsight: a sinus node that slows at once stays slow, and after a lost beat it does not."""
    if history.n >= 4:
        rr, n = history.rr, history.n
        own, last, before, earlier = rr[slot_of(n)], rr[slot_of(n - 1)], rr[slot_of(n - 2)], rr[slot_of(n - 3)]
        slowing, quickening = min(own, last) / max(before, earlier), min(before, earlier) / max(own, last)
        for i, step in enumerate((slowing, quickening, last / max(own, before), min(own, before) / last)):
            history.habits[i] = max(_FADE * history.habits[i], min(np.log(step), _LARGEST_STEP))
        history.slowest = max(history.slowest + (1 - _FADE) * (own - history.slowest), min(own, last))


@kernel
def classify(
    histories: Array,
    morphologies: Array,
    streams: Array,
    models: Array,
    position: float,
    next_position: float,
    chance: float,
    clutter: float,
    newest: int,
) -> tuple[int, float, float]:
    """The kind of the beat at this sample, its chance, and the chance that the interval before it is normal.

    No sample after `newest` is read. `next_position` is NaN if no later beat is known by then.
    """
    history, model, per_tick = histories[0], models[0], streams[0].track.samples_per_tick
    place, pooled, total = (position + streams[0].track.lag) / per_tick, history.pooled, 0.0
    if history.n == 0:
        history.pace[0] = history.pace[1] = history.pace[2] = history.last_nn = _RESTING_RR
    rr = min(max(place - history.place, 1.0), LONGEST_RR) if history.n else _RESTING_RR
    next_rr = 0.0 if np.isnan(next_position) else min((next_position - position) / per_tick, LONGEST_RR)
    n_shared = describe_timing(history, rr, next_rr, chance, min(clutter, 9.0))
    for kind in range(INTERVAL + 1):
        pooled[kind] = 0
    for number, lead in enumerate(morphologies):
        describe_morphology(history, lead, streams[number].track, place, rr, int(newest / per_tick), n_shared)
        hidden_layer(history.features, model.kinds_0, history.hidden_0)
        hidden_layer(history.hidden_0, model.kinds_1, history.hidden_1)
        layer(history.hidden_1, model.kinds_2, history.scores)
        weight = lead.present / (0.3 + lead.residuals[0] + lead.own_noise) ** 3 + 1e-12
        for kind in range(INTERVAL + 1):
            pooled[kind] += weight * history.scores[kind]
        total += weight
    for kind in range(INTERVAL + 1):
        pooled[kind] /= total
    _soften(pooled)
    if history.n and rr > _EARLY_BELOW * max(
        history.slowest, history.pace[1], history.rr[slot_of(history.n - 1)] * (history.n > 1)
    ):
        pooled[NORMAL], pooled[INTERVAL] = pooled[NORMAL] + pooled[EARLY], min(pooled[INTERVAL] + pooled[EARLY], f32(1))
        pooled[EARLY] = 0
    for lead in morphologies:
        _learn_morphology(lead, slot_of(history.n), (pooled[NORMAL] + pooled[PACED] + 0.3 * pooled[EARLY]) ** 2 + 0.005)
    _learn_timing(history, rr)
    _learn_habits(history)
    history.n, history.place, best = history.n + 1, place, NORMAL
    for kind in range(INTERVAL):
        best = kind if pooled[kind] > pooled[best] else best
    if pooled[best] < _LIKELY or (best == VENTRICULAR and clutter > _NOISY and pooled[best] < _CERTAIN):
        return UNKNOWN, float(1 - pooled[best]), float(pooled[INTERVAL])
    return best, float(pooled[best]), float(pooled[INTERVAL])
