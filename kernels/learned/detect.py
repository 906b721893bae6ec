"""Samples in, committed rows out: smooth, find candidates, cost them, and extend the paths."""

import numpy as np

from beatgraph.kernels.commit import NEVER
from beatgraph.kernels.jit import Array, Record, inline, kernel, subroutine
from beatgraph.kernels.learned.candidates import BEND_TICKS, bend_at, known_at, nominate, sample_of, take_ticks
from beatgraph.kernels.learned.dense import hidden_layer, multiply
from beatgraph.kernels.learned.features import describe_fully, describe_quickly, measure_clutter
from beatgraph.kernels.learned.memory import LONGEST_RR, clear, is_negligible, remember, ticks_since_beat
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
SURE = 5.0
_ONLY_HUM = 1000.0  # with this sharpness, what is left after the notches is their leak and rounding
# Hours of plain noise hold a few shapes that pass for a beat. Without a rhythm to join, a candidate that does not
# stand clear of its surroundings has to be surer by these log-odds. All three come from 12 hours of white noise.
_CLUTTERED, _DOUBT_AT_THE_START, _DOUBT_LATER = 0.5, 2.5, 4.0
# Beyond this it is not even judged, which spares 19 in 20 of white noise's. Beats at 240 bpm stay under 0.62.
_ONLY_NOISE = 0.7
_QUICK_HIDDEN = QUICK_WIDTHS[1]


@inline
def _score(s: Record, model: Record, trace: Array) -> None:
    c = s.candidate
    hidden_layer(c.features[:N_QUICK], model.quick_0, c.hidden_0[:_QUICK_HIDDEN])
    multiply(c.hidden_0[:_QUICK_HIDDEN], model.quick_1[0], c.scores)
    quick, tracing = c.scores[0], s.n_traced < len(trace)
    if abs(quick) < SURE or tracing:
        describe_fully(s.track, s.memory, c)
    if abs(quick) < SURE:
        hidden_layer(c.features, model.careful_0, c.hidden_0)
        hidden_layer(c.hidden_0, model.careful_1, c.hidden_1)
        multiply(c.hidden_1, model.careful_2[0], c.scores)
    doubt = 0.0
    if c.since_beat >= LONGEST_RR and c.clutter > _CLUTTERED:
        doubt = _DOUBT_AT_THE_START if c.tick < LONGEST_RR else _DOUBT_LATER
    c.scores[0] -= doubt
    if tracing:
        row = trace[s.n_traced]
        row.at, row.quick, row.logit, row.doubt = sample_of(s.track, c.tick), quick, c.scores[0], doubt
        for k in range(N_FEATURES):
            row.features[k] = c.features[k]
        s.n_traced += 1


@inline
def _next_candidate(track: Record) -> int:
    return track.waiting[track.n_judged & (N_WAITING - 1)] if track.n_judged < track.n_found else NEVER


@subroutine
def _judge_next(s: Record, model: Record, raw: Array, nodes: Array, trace: Array) -> None:
    track, c = s.track, s.candidate
    c.tick = _next_candidate(track)
    c.look, c.size = track.now - c.tick, bend_at(track, c.tick)
    track.n_judged += 1
    if c.look < MIN_LOOK or is_negligible(s.memory, c.tick, c.size):
        return
    loudest, c.since_beat = measure_clutter(track, c), ticks_since_beat(s.memory, c.tick)
    if min(c.since_beat, c.tick) >= LONGEST_RR and c.clutter > _ONLY_NOISE:
        return
    describe_quickly(track, s.memory, raw, c, loudest)
    if c.sharpness > _ONLY_HUM:
        return
    _score(s, model, trace)
    log_odds = c.scores[0]
    chance = 1 / (1 + np.exp(-log_odds))
    if log_odds > s.paths.bias:
        newest = s.trail.now - 1
        peak = place_peak(track, s.memory, raw, c, newest - s.trail.delay, newest)
        offer_beat(s.paths, s.trail, nodes, peak, c, chance)
        s.contested_until = peak + s.paths.refractory if log_odds < SURE else 0.0
    remember(s.memory, c, chance)


@inline
def _rival_waits(s: Record) -> bool:
    """Whether the next candidate could take the place of an unsure beat, and enough of it has been seen."""
    tick = _next_candidate(s.track)
    return tick + BEND_TICKS + s.track.patience <= s.track.now and sample_of(s.track, tick) < s.contested_until


@inline
def _earliest_new_beat(track: Record) -> float:
    """No candidate that is still to be judged can place its peak before this sample."""
    return sample_of(track, min(_next_candidate(track), track.now - BEND_TICKS - track.patience) - REACH - 3)


@inline
def _next_check_tick(s: Record) -> int:
    """The last tick that is known by the sample `next_check`."""
    if s.paths.next_check == NEVER:
        return NEVER
    tick = max(int(s.paths.next_check / s.track.samples_per_tick) - 1, s.track.now)
    while known_at(s.track, tick + 1) <= s.paths.next_check:
        tick += 1
    return tick


@inline
def _catch_up(s: Record, model: Record, raw: Array, nodes: Array, rows: Array, trace: Array) -> None:
    """Judge and commit, each at its own tick, as if no later sample had arrived."""
    track = s.track
    while True:
        judge_at, check_at = _next_candidate(track) + track.look, _next_check_tick(s)
        if min(judge_at, check_at) >= track.n_ticks:
            return
        track.now = min(judge_at, check_at)
        s.trail.now, horizon = known_at(track, track.now) + 1, known_at(track, track.now + 1)
        if judge_at <= check_at:
            _judge_next(s, model, raw, nodes, trace)
            continue
        while horizon > s.paths.next_due and _rival_waits(s):  # judged early, rather than too late to matter
            _judge_next(s, model, raw, nodes, trace)
        settle(s.paths, s.trail, nodes, rows, horizon, _earliest_new_beat(track))


@inline
def _take_block(s: Record, raw: Array, block: Array) -> None:
    start = s.n_samples & (len(raw) - 1)
    s.saw_missing |= smooth(s.smoother, block, raw[start:], s.smoothed[1:])
    take_ticks(s.track, s.smoothed[: len(block) + 1], s.n_samples)
    s.smoothed[0] = s.smoothed[len(block)]
    s.n_samples += len(block)
    s.n_taken += len(block)


@inline
def _finish(s: Record, model: Record, raw: Array, nodes: Array, rows: Array, trace: Array) -> None:
    track = s.track
    track.now, s.trail.now = track.n_ticks - 1, s.n_samples
    if track.now - BEND_TICKS - track.leader < track.patience:
        nominate(track, track.leader)
    while track.n_judged < track.n_found:
        _judge_next(s, model, raw, nodes, trace)
    settle(s.paths, s.trail, nodes, rows, NEVER, np.inf)


@kernel
def advance(
    stream: Array, models: Array, raw: Array, nodes: Array, rows: Array, trace: Array, samples: Array, final: bool
) -> int:
    """Take `samples`, and if `final` end the stream. Stops early when `rows` is nearly full: see `n_taken`.

    Returns the number of rows written, or its complement (~n) if there is more to attend to: the call
    stopped early, or a sample was missing.
    """
    s, model = stream[0], models[0]
    if s.n_samples == 0:
        clear(s.memory)
    s.trail.n_rows, s.n_taken, s.saw_missing = 0, 0, False
    while s.n_taken < len(samples):
        if s.trail.n_rows + N_NODES + BLOCK // 4 > len(rows):
            return ~s.trail.n_rows
        # Blocks end on multiples of BLOCK, so that none wraps around the ring `raw`.
        _take_block(s, raw, samples[s.n_taken : s.n_taken + BLOCK - s.n_samples % BLOCK])
        _catch_up(s, model, raw, nodes, rows, trace)
    if final:
        _finish(s, model, raw, nodes, rows, trace)
    return ~s.trail.n_rows if s.saw_missing else s.trail.n_rows
