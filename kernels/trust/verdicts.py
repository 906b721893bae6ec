"""At each beat: choose the clearest lead, read its last review, and take one step of the network."""

import numpy as np

from beatgraph.kernels.dense import hidden_layer, layer, logistic
from beatgraph.kernels.jit import Array, Record, inline, kernel
from beatgraph.kernels.learned.features import append, contrast, squash
from beatgraph.kernels.learned.looks import chance_of
from beatgraph.kernels.learned.memory import slot_of
from beatgraph.kernels.learned.spans import activity
from beatgraph.kernels.trust.evidence import (
    beat_size,
    describe_intervals,
    describe_kinds,
    describe_review,
    describe_signal,
)
from beatgraph.kernels.trust.state import IRREGULAR, N_HIDDEN, N_MEMORY, READABLE, TRUE_INTERVAL

f32 = np.float32
_LONGEST_RR = 4000.0


@inline
def _clearest(streams: Array, n_leads: int, peak: int, now: int) -> int:
    """The lead in which this beat stands out most from the last two seconds. A flat stretch counts against it."""
    best, most = 0, f32(0)
    for lead in range(n_leads if n_leads > 1 else 0):
        track = streams[lead].track
        bending, moving = activity(track.bend, max(now - 250, 0), now)
        clarity = beat_size(track.bend, peak, now) * moving**4 / (bending + f32(1e-30))
        best, most = lead if clarity > most else best, max(clarity, most)
    return best


@inline
def _remember(trust: Record, place: float, last_place: float) -> None:
    if trust.n == 0 and not np.isnan(last_place):  # restored from a snapshot of before there was a judge
        trust.place[0], trust.n = last_place, 1
    slot = slot_of(trust.n)
    trust.rr[slot] = min(place - trust.place[slot_of(trust.n - 1)], _LONGEST_RR) if trust.n else 100.0
    trust.place[slot], trust.n = place, trust.n + 1


@inline
def _step(trust: Record, model: Record) -> None:
    """memory = keep * memory + (1 - keep) * tanh(new + reset * recalled)"""
    own, recalled, memory = trust.gates[0], trust.gates[1], trust.hidden[N_HIDDEN:]
    hidden_layer(trust.evidence, model.evidence_0, trust.hidden)
    layer(trust.hidden[:N_HIDDEN], model.gates_0, own)
    layer(memory, model.recall_0, recalled)
    for i in range(N_MEMORY):
        reset, keep = logistic(own[i] + recalled[i]), logistic(own[N_MEMORY + i] + recalled[N_MEMORY + i])
        new = f32(2) * logistic(f32(2) * (own[2 * N_MEMORY + i] + reset * recalled[2 * N_MEMORY + i])) - f32(1)
        memory[i] = new + keep * (memory[i] - new)
    hidden_layer(trust.hidden, model.verdict_0, trust.scores[0])
    layer(trust.scores[0], model.verdict_1, trust.scores[1])


@kernel
def judge(
    trusts: Array,
    histories: Array,
    morphologies: Array,
    streams: Array,
    models: Array,
    position: float,
    last_position: float,
    confidence: float,
    clutter: float,
    newest: int,
) -> tuple[float, float, float]:
    """The chances of the three VERDICTS, for the beat at this sample. No sample after `newest` is read."""
    trust, per_tick, lag = trusts[0], streams[0].track.samples_per_tick, streams[0].track.lag
    place, now = (position + lag) / per_tick, max(int((newest - 0.01) / per_tick), 1)
    _remember(trust, place, (last_position + lag) / per_tick)
    lead = _clearest(streams, len(morphologies), min(int(place + 0.5), now), now)
    k = append(trust.evidence, 0, squash(-0.3 * np.log(1.0001 - confidence)) - 1)
    k = append(trust.evidence, k, 4 * contrast(min(clutter, 9.0), 0.45))
    k = describe_signal(trust, streams[lead].track, morphologies[lead], now, describe_intervals(trust, k))
    describe_kinds(trust, histories[0], morphologies[lead], describe_review(trust, streams[lead].review, now, k))
    for i in range(len(trust.evidence)):  # one overflow must not spoil the memory for good
        trust.evidence[i] = trust.evidence[i] if abs(trust.evidence[i]) < 9 else 0
    _step(trust, models[0])
    scores = trust.scores[1]
    return chance_of(scores[TRUE_INTERVAL]), chance_of(scores[READABLE]), chance_of(scores[IRREGULAR])
