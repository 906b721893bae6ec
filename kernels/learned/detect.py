"""Samples in, committed rows out: smooth, find candidates, cost them, and extend the paths."""

import numpy as np

from beatgraph.kernels.commit import NEVER
from beatgraph.kernels.jit import Array, Record, inline, kernel, subroutine
from beatgraph.kernels.learned.candidates import BEND_TICKS, at, nominate_leader, sample_of, take_tick
from beatgraph.kernels.learned.dense import hidden_layer, multiply
from beatgraph.kernels.learned.features import describe_fully, describe_quickly
from beatgraph.kernels.learned.memory import clear, is_negligible, remember
from beatgraph.kernels.learned.paths import offer_beat, settle
from beatgraph.kernels.learned.placing import place_peak
from beatgraph.kernels.learned.state import (
    BLOCK,
    MIN_LOOK,
    N_FEATURES,
    N_NODES,
    N_QUICK,
    N_WAITING,
    QUICK_WIDTHS,
    REACH,
)
from beatgraph.kernels.smooth import smooth

#: The quick network's word is final when its log-odds are beyond this, which they mostly are.
SURE = 6.0
_QUICK_HIDDEN = QUICK_WIDTHS[1]


@inline
def _score(s: Record, model: Record, raw: Array, trace: Array) -> float:
    c = s.candidate
    describe_quickly(s.track, s.memory, raw, c)
    hidden_layer(c.features[:N_QUICK], model.quick_0, c.hidden_0[:_QUICK_HIDDEN])
    multiply(c.hidden_0[:_QUICK_HIDDEN], model.quick_1[0], c.scores)
    quick, tracing = c.scores[0], s.n_traced < len(trace)
    if abs(quick) < SURE or tracing:
        describe_fully(s.track, s.memory, c)
    if abs(quick) < SURE:
        hidden_layer(c.features, model.careful_0, c.hidden_0)
        hidden_layer(c.hidden_0, model.careful_1, c.hidden_1)
        multiply(c.hidden_1, model.careful_2[0], c.scores)
    if tracing:
        row = trace[s.n_traced]
        row.at, row.quick, row.logit = sample_of(s.track, c.tick), quick, c.scores[0]
        for k in range(N_FEATURES):
            row.features[k] = c.features[k]
        s.n_traced += 1
    return c.scores[0]


@subroutine
def _judge_next(s: Record, model: Record, raw: Array, nodes: Array, trace: Array) -> None:
    track, c = s.track, s.candidate
    c.tick = track.waiting[track.n_judged & (N_WAITING - 1)]
    c.look, c.size = track.tick - 1 - c.tick, at(track.bend, c.tick)
    track.n_judged += 1
    if c.look < MIN_LOOK or is_negligible(s.memory, c.tick, c.size):
        return
    log_odds = _score(s, model, raw, trace)
    chance = 1 / (1 + np.exp(-log_odds))
    if log_odds > s.paths.bias:
        newest = s.trail.now - 1
        peak = place_peak(track, s.memory, raw, c, newest - s.trail.delay, newest)
        offer_beat(s.paths, s.trail, nodes, peak, c, chance)
    remember(s.memory, c, chance)


@inline
def _earliest_new_beat(track: Record) -> float:
    """No candidate that is still to be judged can place its peak before this sample."""
    tick = track.leader if track.leader_bend > 0 else track.tick - BEND_TICKS
    if track.n_judged < track.n_found:
        tick = track.waiting[track.n_judged & (N_WAITING - 1)]
    return sample_of(track, tick - REACH - 3)


@inline
def _take_block(s: Record, model: Record, raw: Array, nodes: Array, rows: Array, trace: Array, n: int) -> None:
    """Take the ticks that fall in the `n` samples just smoothed. A tick is known at the first sample after it."""
    track, first = s.track, s.trail.now
    for i in range(n):
        raw[(first + i) & (len(raw) - 1)] = s.held[i]
    position = track.tick * track.samples_per_tick
    sample = int(np.ceil(position))
    while sample < first + n:
        i = np.uint64(sample - first)
        previous = s.smoothed[i - np.uint64(1)] if i else track.last_smoothed
        take_tick(track, s.smoothed[i] + (sample - position) * (previous - s.smoothed[i]))
        s.trail.now = sample + 1
        position = track.tick * track.samples_per_tick
        sample = int(np.ceil(position))
        oldest = track.waiting[track.n_judged & (N_WAITING - 1)]
        if track.n_judged < track.n_found and track.tick > oldest + track.look:
            _judge_next(s, model, raw, nodes, trace)
        if sample > s.paths.next_check:
            settle(s.paths, s.trail, nodes, rows, sample, _earliest_new_beat(track))
    s.trail.now, track.last_smoothed = first + n, s.smoothed[n - 1]


@kernel
def advance(
    stream: Array, models: Array, raw: Array, nodes: Array, rows: Array, trace: Array, samples: Array, final: bool
) -> int:
    """Take `samples`, and if `final` end the stream. Stops early when `rows` is nearly full: see `n_taken`.

    Returns the number of rows written, or its complement (~n) if there is more to attend to: the call
    stopped early, or a sample was missing.
    """
    s, model = stream[0], models[0]
    if s.trail.now == 0:
        clear(s.memory)
    s.trail.n_rows, s.n_taken, s.saw_missing = 0, 0, False
    while s.n_taken < len(samples):
        if s.trail.n_rows + N_NODES + BLOCK // 4 > len(rows):
            return ~s.trail.n_rows
        block = samples[s.n_taken : s.n_taken + BLOCK]
        s.saw_missing |= smooth(s.smoother, block, s.held, s.smoothed)
        _take_block(s, model, raw, nodes, rows, trace, len(block))
        s.n_taken += len(block)
    if final:
        nominate_leader(s.track)
        while s.track.n_judged < s.track.n_found:
            _judge_next(s, model, raw, nodes, trace)
        settle(s.paths, s.trail, nodes, rows, NEVER, np.inf)
    return ~s.trail.n_rows if s.saw_missing else s.trail.n_rows
