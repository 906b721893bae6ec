"""What a stream has taught so far: its recent beats and non-beats, their rhythm, and the average beat."""

import numpy as np

from beatgraph.kernels.jit import Record, inline, subroutine
from beatgraph.kernels.learned.state import N_BEATS, N_OTHERS, N_SHAPE, TEMPLATE

_SAME_BEAT = 24  # ticks within which two accepted candidates are one beat
_RESTING_RR = 100.0  # ticks, assumed until there are two beats
LONGEST_RR = 400.0
_SLOW = 0.04  # the weight of one beat in the long-term averages
# A candidate with under 8% of the smallest recent beat's amplitude (sizes are square roots) is not judged,
# unless no beat has come for 1.5 s: then the gain may have changed.
_NEGLIGIBLE, _PATIENCE = 0.28, 188


@inline
def beat_slot(memory: Record, back: int) -> int:
    return (memory.n_beats - 1 - back) & (N_BEATS - 1)


@inline
def other_slot(memory: Record, back: int) -> int:
    return N_BEATS + ((memory.n_others - 1 - back) & (N_OTHERS - 1))


@inline
def ticks_since_beat(memory: Record, tick: int) -> np.float32:
    if memory.n_beats == 0:
        return np.float32(LONGEST_RR)
    return np.float32(min(tick - memory.tick[beat_slot(memory, 0)], LONGEST_RR))


@inline
def is_negligible(memory: Record, tick: int, size: float) -> bool:
    return bool(size < _NEGLIGIBLE * memory.smallest_beat and ticks_since_beat(memory, tick) < _PATIENCE)


@inline
def _store(memory: Record, slot: int, candidate: Record, chance: float) -> None:
    for i in range(N_SHAPE):
        memory.shapes[i, slot] = candidate.shape[i]
    memory.tick[slot], memory.size[slot], memory.chance[slot] = candidate.tick, candidate.size, chance
    memory.since_beat[slot] = candidate.since_beat
    if slot < N_BEATS:
        memory.polarity[slot] = candidate.polarity


@inline
def _median_rr(memory: Record) -> float:
    known = min(memory.n_beats, N_BEATS)
    for i in range(known):
        rr, shorter = memory.since_beat[i], 0
        for j in range(known):
            shorter += (memory.since_beat[j] < rr) | ((memory.since_beat[j] == rr) & (j < i))
        if shorter == (known - 1) // 2 and known > 1:
            return rr
    return _RESTING_RR


@inline
def _update_averages(memory: Record, candidate: Record, chance: float) -> None:
    weight = max(_SLOW, 1.0 / memory.n_beats) * (1.0 if memory.n_beats == 1 else (2 * chance - 1) ** 2)
    norm = 1e-12
    for i in range(N_SHAPE):
        memory.template[i] += weight * (candidate.shape[i] - memory.template[i])
        norm += memory.template[i] ** 2
    scale = np.float32(1 / np.sqrt(norm))
    for i in range(N_SHAPE):
        memory.shapes[i, TEMPLATE] = memory.template[i] * scale
    # Steps are bounded, so that one artefact cannot spoil the average for long.
    usual = memory.size[TEMPLATE] if memory.n_beats > 1 else candidate.size
    memory.size[TEMPLATE] = usual + 2 * weight * (min(max(candidate.size, 0.7 * usual), 1.4 * usual) - usual)

    rr = candidate.since_beat
    memory.median_rr = _median_rr(memory)
    if memory.n_beats <= N_BEATS:
        memory.steady_rr = memory.median_rr
    else:
        memory.steady_rr += 2 * weight * min(max(rr - memory.steady_rr, -20.0), 20.0)
    memory.rr_spread += 0.12 * (min(abs(rr / memory.median_rr - 1), 0.5) - memory.rr_spread)
    memory.smallest_beat = candidate.size
    for slot in range(N_BEATS):
        memory.smallest_beat = min(memory.smallest_beat, memory.size[slot])


@inline
def clear(memory: Record) -> None:
    memory.median_rr = memory.steady_rr = _RESTING_RR


@subroutine
def remember(memory: Record, candidate: Record, chance: float) -> None:
    memory.certainty += 0.05 * (abs(2 * chance - 1) - memory.certainty)
    last = beat_slot(memory, 0)
    if chance <= 0.5:
        memory.n_others += 1
        _store(memory, other_slot(memory, 0), candidate, chance)
    elif candidate.since_beat >= _SAME_BEAT:
        memory.n_beats += 1
        _store(memory, beat_slot(memory, 0), candidate, chance)
        _update_averages(memory, candidate, chance)
    elif chance > memory.chance[last]:
        candidate.since_beat += memory.since_beat[last]
        _store(memory, last, candidate, chance)
