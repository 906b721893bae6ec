"""Two looks at each candidate, which spend time only where there is doubt.

A *glance* comes GLANCE ticks after it. A beat that `early.py` has given out needs no network. Of the other candidates
the sift, then the glance network, rule out most, and give out a beat that is sure and of a known kind. An *examination*
follows once the look ahead has passed. There the careful network costs whatever is still in doubt, and the paths go on.
"""

import numpy as np

from beatgraph.kernels.dense import hidden_layer, layer, layer_after_hidden, odds_layer
from beatgraph.kernels.jit import Array, Real, Record, at, inline, subroutine
from beatgraph.kernels.learned.candidates import BEND_TICKS, bend_at, on_tick, sample_of, swing_before
from beatgraph.kernels.learned.consulting import consult, is_worth_consulting
from beatgraph.kernels.learned.deciding import give_beat, passes
from beatgraph.kernels.learned.features import describe_at_a_glance, describe_briefly, describe_fully, measure_clutter
from beatgraph.kernels.learned.memory import remember, slot_of
from beatgraph.kernels.learned.paths import cost_moves, extend, is_free, take
from beatgraph.kernels.learned.placing import KNOWN_KIND, follow_template, place_carefully, place_peak
from beatgraph.kernels.learned.shapes import (
    CHANGES,
    SLOPES,
    compare_with_recent,
    compare_with_templates,
    read_shape,
    read_slopes,
)
from beatgraph.kernels.learned.state import (
    EXAMINED,
    GLANCE,
    GLANCED,
    LONGEST_RR,
    MIN_LOOK,
    N_GLANCE,
    N_KEPT,
    N_SIFT,
    N_TIMING,
    SIFTED,
    TAKEN,
    WIDTHS,
)

#: The log-odds below which the sift and the glance rule a candidate out, and above which a glance is sure of it.
SIFTED_OUT, RULED_OUT, SURE = -6.5, -5.0, 5.0
_AUDIT = 64  # one sure beat in this many is costed carefully all the same, so that no mistake can become a habit
# An early beat needs no network in a steady stream. Where a second shape is as common, one of the two may be a pacing
# spike that was learned as a beat, and only the networks can undo that.
_STEADY_RUN, _STEADY_ODDS, _STEADY_SHARE, _CERTAIN = 24, 6.5, 0.8, 0.97
_RIPPLE = 0.4  # of the smallest kind of beat. Sizes are roots, so this is a sixth of its height
_SPOT_CHECK = 8  # one early beat in this many is shown to the glance network all the same
_ODDS_RATE = 0.25  # the weight of one glance in the usual odds of a match
_IN_GRAVE_DOUBT = 1.0  # log-odds
_AS_FORETOLD = 1.5  # ticks from where a match expects its candidate
_AS_IT_BEGAN = 0.9  # a match whose whole complex correlates less with its template is costed carefully
UNRIVALLED = 0.95  # at a sure beat, a path with this weight is the only one to go on
_SAME_COMPLEX, _SIFTED_FOR = 15, 250  # ticks
_COMPLEX_SHARE = 0.16  # of an interval. In a racing heart the T wave is as near as an S wave usually is
# A gap may have hidden a complex and left its T wave, which then looks like a beat that is long overdue.
_T_WAVE, _BLANK = 44, 24  # ticks
_STILL, _AFTER_A_BLANK = 1e-4, 3.0  # of the candidate's size; log-odds
_GLANCE_HIDDEN = WIDTHS["glance"][1]


@inline
def chance_of(odds: Real) -> float:
    return 1 / (1 + np.exp(-np.float64(odds)))


@subroutine
def trace_look(s: Record, trace: Array, stage: int, tick: int, odds: Real, n_features: int) -> None:
    row = trace[s.n_traced]
    row.stage, row.at, row.odds, row.n_paths = stage, sample_of(s.track, tick), odds, s.n_paths
    for k in range(n_features):
        row.features[k] = s.candidate.features[k]
    s.n_traced += 1


@inline
def _raw_read(model: Record, raw: Array) -> int:
    """Features of the raw signal teach a network one recorder's rate and filter, so only older weights get them."""
    return 0 if model.heeds_review else len(raw)


@inline
def _look_at(s: Record, tick: int) -> None:
    read_slopes(s.track, s.candidate, tick, s.track.now - tick)
    read_shape(s.candidate)
    compare_with_templates(s.templates, s.candidate, np.int64(SLOPES))


@inline
def _note_sure_beat(s: Record) -> None:
    c, kept, recent = s.candidate, s.kept, s.recent
    while kept.n > kept.n_examined and c.tick - at(kept.tick, (kept.n - 1) & (N_KEPT - 1)) <= _SAME_COMPLEX:
        kept.n -= 1
    if c.place - kept.sure_place < min(LONGEST_RR, 1.5 * recent.usual_rr):
        recent.usual_rr += 0.1 * (c.place - kept.sure_place - recent.usual_rr)
    elif c.place - kept.sure_place < LONGEST_RR:  # unsure beats may lie between them
        recent.usual_rr *= 1.02
    kept.sure_place, kept.sure_size, kept.n_sure = c.place, c.size, kept.n_sure + 1


@inline
def _is_matched(early: Record, tick: int) -> bool:
    """Whether this candidate is the one that the main template's last match foretold."""
    return bool(early.mark > 0 and abs(tick - early.origin) <= _AS_FORETOLD)


@inline
def _is_steady(s: Record) -> bool:
    """Whether nearly all beats are of the main shape, and the networks have long had no doubt of its matches."""
    share = at(s.templates.weight, s.templates.main) / s.templates.total
    return bool(
        s.early.run >= _STEADY_RUN
        and s.early.odds > _STEADY_ODDS
        and share > _STEADY_SHARE
        and s.recent.certainty > _CERTAIN
    )


@inline
def _is_a_ripple(s: Record, best: Record, tick: int) -> bool:
    """Whether the candidate is far smaller than any beat of a steady stream, at a time when none is overdue."""
    is_small = bend_at(s.track, tick) < _RIPPLE * s.templates.smallest
    return bool(is_small and tick - s.kept.sure_place < best.steady_rr and _is_steady(s))


@inline
def _take_the_match(s: Record, tick: int) -> None:
    """Make the candidate the beat that was given out early, with no network asked."""
    track, c = s.track, s.candidate
    c.tick, c.look, c.size, c.swing = tick, 0, bend_at(track, tick), swing_before(track, min(tick + GLANCE, track.now))
    c.mark, c.odds, c.clutter = s.early.mark, max(s.early.usual_odds, np.float32(SURE)), s.early.clutter
    c.place, c.peak_sign = s.early.place, at(s.templates.sign, s.templates.main)


@inline
def _ask_the_networks(s: Record, model: Record, raw: Array, best: Record, trace: Array, tick: int) -> None:
    """Set the candidate's odds, by the sift and if need be by the glance network."""
    c = s.candidate
    describe_briefly(s, best, tick)
    s.review.swings[0] = max(s.review.swings[0], c.swing)
    layer(c.features[:N_SIFT], model.sift_0, c.hidden_0)
    c.odds, stage = odds_layer(c.hidden_0, model.sift_1), SIFTED
    if s.n_traced < len(trace):
        trace[s.n_traced].sift = c.odds
    # The sift sees no shape. It saves time between beats, but must never be what keeps a stream silent.
    if c.odds > SIFTED_OUT or tick - max(best.place, s.kept.sure_place) > _SIFTED_FOR:
        _look_at(s, tick)
        compare_with_recent(s.recent, c)
        describe_at_a_glance(s, best, raw[: _raw_read(model, raw)])
        hidden_layer(c.features[:N_GLANCE], model.glance_0, c.hidden_0)
        layer(c.hidden_0[:_GLANCE_HIDDEN], model.glance_1, c.hidden_1)
        c.odds, stage = odds_layer(c.hidden_1, model.glance_2), GLANCED
    if s.n_traced < len(trace):
        trace_look(s, trace, stage, tick, c.odds, N_SIFT if stage == SIFTED else N_GLANCE)


@subroutine
def glance(s: Record, model: Record, raw: Array, paths: Array, rows: Array, trace: Array, tick: int) -> bool:
    """True if the candidate is a sure beat that has been given out, now or early."""
    c, kept, early = s.candidate, s.kept, s.early
    # A bend needs signal on both sides. At the very start it would be the filter's own.
    if tick <= BEND_TICKS or s.track.now - tick < MIN_LOOK or tick - kept.sure_place <= _SAME_COMPLEX:
        return False
    if _is_a_ripple(s, paths[0], tick) and not len(trace):
        s.review.swings[0] = max(s.review.swings[0], swing_before(s.track, min(tick + GLANCE, s.track.now)))
        return False
    is_matched = _is_matched(early, tick)
    is_given = is_matched and early.is_given != 0
    # Training needs every look, so a traced stream always asks the networks.
    if is_given and _is_steady(s) and kept.n_sure % _SPOT_CHECK != 0 and not len(trace):
        _take_the_match(s, tick)
        s.review.swings[0] = max(s.review.swings[0], c.swing)
        _note_sure_beat(s)
        sure = True
    else:
        _ask_the_networks(s, model, raw, paths[0], trace, tick)
        if is_matched:
            early.usual_odds += (_ODDS_RATE if early.usual_odds else 1.0) * (c.odds - early.usual_odds)
            early.odds = c.odds
        sure = c.odds > SURE and at(s.templates.weight, c.kind) > KNOWN_KIND and follow_template(s.templates, c)
        if sure:
            peak = place_peak(s, raw, model.heeds_rhythm)
            _note_sure_beat(s)
            nothing_before = kept.n == kept.n_examined and s.recent.n == s.recent.n_decided
            if nothing_before and peak >= s.rules.free_at and passes(s.rules, chance_of(c.odds)):
                give_beat(s, rows, peak, c.place, c.peak_sign, chance_of(c.odds), c.clutter, False)
                is_given = True
    if c.odds > RULED_OUT:
        slot = np.uint64(kept.n & (N_KEPT - 1))
        kept.tick[slot], kept.odds[slot], kept.sure[slot] = tick, c.odds, sure and kept.n_sure % _AUDIT != 0
        kept.n += 1
    return bool(sure and is_given)


@inline
def cost_paths(s: Record, model: Record, paths: Array, trace: Array) -> None:
    c = s.candidate
    for h in range(s.n_paths):
        path = paths[h]
        cost_moves(s, model, path)
        if s.n_traced < len(trace):
            row = trace[s.n_traced]
            row.weight[h], row.free[h] = path.weight, is_free(s, path, c.place)
            row.beats[h, 0], row.beats[h, 1] = path.last, path.before
            for k in range(len(c.rhythm)):
                row.rhythm[h, k] = c.rhythm[k]


@inline
def _follows_a_blank(track: Record, c: Record) -> bool:
    """Where its complex would have been, samples were missing or the lead was railed."""
    steepest = np.float32(0)
    for tick in range(c.tick - _T_WAVE - _BLANK, c.tick - _T_WAVE):
        steepest = max(steepest, abs(on_tick(track.slope, tick)))
    return bool(c.tick > _T_WAVE + _BLANK and steepest < _STILL * c.size)


@inline
def _cost_carefully(s: Record, model: Record, raw: Array, paths: Array, trace: Array) -> None:
    c, recent = s.candidate, s.recent
    describe_briefly(s, paths[0], c.tick)
    compare_with_recent(recent, c)
    describe_at_a_glance(s, paths[0], raw[: _raw_read(model, raw)])
    n_features = describe_fully(s, raw[: _raw_read(model, raw)])
    layer(c.features[N_TIMING:], model.careful_0, c.hidden_0)
    layer_after_hidden(c.hidden_0, model.careful_1, c.hidden_1, c.active)
    layer_after_hidden(c.hidden_1, model.careful_2, c.scores, c.active)
    if model.heeds_rhythm and _follows_a_blank(s.track, c):
        c.scores[0] -= _AFTER_A_BLANK
    s.templates.widest = _COMPLEX_SHARE * paths[0].steady_rr if model.heeds_rhythm else np.inf
    choice = place_carefully(s.track, s.templates, c)
    # An earlier mark brings the deadline forward, and a candidate in grave doubt needs all of its time.
    peak = place_peak(s, raw, model.heeds_rhythm and c.scores[0] > _IN_GRAVE_DOUBT)
    if model.heeds_review and is_worth_consulting(s, c.scores[0]):
        consult(s, model)
    cost_paths(s, model, paths, trace)
    if s.n_traced < len(trace):
        trace_look(s, trace, EXAMINED, c.tick, c.scores[0], n_features)
    slot = remember(recent, c, peak, c.scores[0])
    recent.choice[slot], recent.fit[slot] = choice, c.fit[CHANGES, s.templates.main]
    s.n_paths = extend(recent, paths, s.n_paths)


@subroutine
def examine(s: Record, model: Record, raw: Array, paths: Array, trace: Array) -> None:
    c, kept, recent = s.candidate, s.kept, s.recent
    waiting = np.uint64(kept.n_examined & (N_KEPT - 1))
    tick, odds, tracing = kept.tick[waiting], kept.odds[waiting], s.n_traced < len(trace)
    kept.n_examined += 1
    _look_at(s, tick)
    sure = kept.sure[waiting] and paths[0].weight > UNRIVALLED and follow_template(s.templates, c)
    sure = sure and not (_is_matched(s.early, tick) and c.match[SLOPES, c.kind] < _AS_IT_BEGAN)
    if sure and is_free(s, paths[0], c.place - 2):
        s.n_paths, paths[0].weight = 1, 1
        measure_clutter(s.track, c, tick, c.size)
        recent.chance[remember(recent, c, place_peak(s, raw, model.heeds_rhythm), odds)] = chance_of(odds)
        take(recent, paths[0])
        if tracing:
            trace_look(s, trace, TAKEN, tick, odds, 0)
    else:
        _cost_carefully(s, model, raw, paths, trace)
    slot = slot_of(recent.n - 1)
    recent.certainty += 0.05 * (abs(2 * recent.chance[slot] - 1) - recent.certainty)
    if tracing:
        trace[s.n_traced - 1].peak, trace[s.n_traced - 1].chance = recent.peak[slot], recent.chance[slot]
