"""The early commit: a beat of the stream's main shape is given out as soon as its peak has passed.

The newest slopes x are fitted with the main template T, cut off `age` ticks after its mark:

    misfit = 1 - max over age of (x . T[age])^2 / (|x|^2 |T[age]|^2)

A *match* is a small misfit, at about the template's size, at a time when the best path expects a beat. Every match is
later compared with what the paths made of that place, and matches are given out only after a run of them was right.
So a stream in which something else begins as its beats do, such as an atrial pacing spike, waits for the glance.

A match teaches nothing. Its candidate is examined like any other, and the templates learn only from the paths.
"""

import numpy as np

from beatgraph.kernels.jit import Array, Record, at, inline, subroutine
from beatgraph.kernels.learned.candidates import APART, BEND_TICKS, envelope_at, on_tick, tick_at, tone_at
from beatgraph.kernels.learned.deciding import give_beat, passes
from beatgraph.kernels.learned.features import measure_clutter
from beatgraph.kernels.learned.looks import SURE, UNRIVALLED, chance_of
from beatgraph.kernels.learned.memory import likeliest_near, slot_of
from beatgraph.kernels.learned.placing import LOUD_TONE, in_time, raw_peak
from beatgraph.kernels.learned.schedule import CONFIRMED
from beatgraph.kernels.learned.state import GLANCE, N_KEPT, N_RECENT, N_SHAPE, SHAPE_BEFORE

f32 = np.float32
_N_SLOPES = 12  # that are fitted
_LEAST_AGE = 0.75  # ticks. Sooner than this, the raw signal has not fallen far enough to place the peak
_MOST_MISFIT = 0.12
_SMALLEST, _LARGEST = 0.6, 1.6  # times the template's size
_SOONEST, _LATEST = 0.6, 1.6  # times the best path's steady interval
# Nearly all false matches are premature. One is given from this share of the interval on, or sooner in an uneven rhythm.
_ON_TIME, _SPREADS = 0.88, 2.0
_RISEN, _LEVELLED = 0.4, 0.15  # shares of the template's upstroke, and of the signal's own
_TRUSTED = 3  # matches in a row that were right
_AFTER_A_FALSE_MATCH = -32
_SAME_MARK = 0.3  # ticks
_QUIET = 0.75  # of the beat's own bend: anything larger since the last beat is noise, or a pacing spike
_BEFORE_COMPLEX, _AFTER_COMPLEX = 11, 18  # ticks
_DOUBTFUL = -1.0  # log-odds: an earlier candidate above this must be examined first


@inline
def _mark_of(templates: Record) -> float:
    """The main template's mark, as an index into its slopes."""
    return SHAPE_BEFORE + float(at(templates.mark, templates.main))


@inline
def _slope_of(shape: Array, i: int) -> np.float32:
    return at(shape, i) if 0 <= i < N_SHAPE else f32(0)


@inline
def next_turn(s: Record, stop: int) -> int:
    """The first tick before `stop` at which the signal has risen as the main template does, and levelled off.

    Returns `stop` if there is none. This cheap test spares nearly all ticks the fit.
    """
    track, templates, early = s.track, s.templates, s.early
    shape, top, sign = templates.average[templates.main], int(_mark_of(templates)), at(templates.mark_sign, templates.main)
    upstroke = sign * (_slope_of(shape, top) + _slope_of(shape, top - 1) + _slope_of(shape, top - 2))
    least = f32(_RISEN) * upstroke * at(templates.scale, templates.main)
    for tick in range(early.next_tick, stop if least > 0 else 0):
        rise = sign * on_tick(track.rise, tick - 1)
        if rise > least and sign * on_tick(track.slope, tick) < f32(_LEVELLED) * rise:
            early.next_tick = tick
            return tick
    early.next_tick = max(early.next_tick, stop)
    return stop


@inline
def _fit_between(track: Record, shape: Array, last: int) -> tuple[np.float32, np.float32, np.float32]:
    """Fit the newest slopes with the shape cut off between index `last` and the next, by least squares.

    Returns the misfit, the fraction of a tick past `last`, and the factor on the shape.
    """
    xx = xa = xd = aa = ad = dd = f32(1e-12)
    gain = f32(1) / (abs(on_tick(track.rise, track.now - 1)) + f32(1e-30))  # keeps the squares within single precision
    for back in range(_N_SLOPES):
        x, a = gain * on_tick(track.slope, track.now - back), _slope_of(shape, last - back)
        d = _slope_of(shape, last + 1 - back) - a
        xx, xa, xd = xx + x * x, xa + x * a, xd + x * d
        aa, ad, dd = aa + a * a, ad + a * d, dd + d * d
    between = min(max((aa * xd - ad * xa) / max(dd * xa - ad * xd, f32(1e-12)), f32(0)), f32(1))
    product, energy = max(xa + between * xd, f32(0)), aa + between * (f32(2) * ad + between * dd)
    return f32(1) - product * product / (xx * energy), between, product / (energy * gain)


@inline
def _fit(track: Record, templates: Record) -> tuple[float, float, float]:
    """The least misfit of the main template, the ticks since its mark there, and the signal's size over its own."""
    mark, least, age, size = _mark_of(templates), 1.0, 0.0, 0.0
    for last in range(int(mark), int(mark) + 4):
        misfit, between, factor = _fit_between(track, templates.average[templates.main], last)
        if misfit < least:
            least, age, size = float(misfit), last + float(between) - mark, float(factor)
    return least, age, size / at(templates.scale, templates.main)


@inline
def _score_the_last_match(early: Record, recent: Record) -> None:
    if recent.n > N_RECENT and recent.mark[slot_of(recent.n)] > early.mark:
        return  # the paths have forgotten it
    number, chance = likeliest_near(recent, early.mark, N_RECENT)
    if chance < 0.5:
        early.run = _AFTER_A_FALSE_MATCH
    elif abs(recent.mark[slot_of(number)] - early.mark) > _SAME_MARK:
        early.run = min(early.run, 0)
    else:
        early.run += 1


@inline
def _is_undisputed(s: Record, best: Record) -> bool:
    """Whether the paths agree on all that came before, and no candidate that waits for them may be a beat."""
    kept, recent = s.kept, s.recent
    for number in range(kept.n_examined, kept.n):
        if at(kept.odds, number & (N_KEPT - 1)) > _DOUBTFUL:
            return False
    return bool(recent.n == recent.n_decided and best.weight > UNRIVALLED)


@inline
def _loudest_since(track: Record, last_beat: float) -> np.float32:
    """The largest bend between the last beat's complex and this one."""
    loudest = f32(0)
    for tick in range(track.now - _BEFORE_COMPLEX, int(last_beat) + _AFTER_COMPLEX, -APART):
        loudest = max(loudest, envelope_at(track, tick))
    return loudest


@subroutine
def commit_early(s: Record, model: Record, raw: Array, best: Record, rows: Array) -> bool:
    """Fit the main template at a turn. True if that gave a beat out, which is then the stream's `candidate`."""
    track, templates, early, c = s.track, s.templates, s.early, s.candidate
    early.next_tick = track.now + 1
    since = track.now - max(best.place, s.kept.sure_place)
    if not (model.heeds_rhythm and _SOONEST < since / best.steady_rr < _LATEST):
        return False
    misfit, age, size = _fit(track, templates)
    if not (misfit < _MOST_MISFIT and age >= _LEAST_AGE and _SMALLEST < size < _LARGEST):
        return False
    c.look = 0  # whatever was compared last, it is no longer the candidate
    c.peak_sign = at(templates.mark_sign, templates.main)
    position = raw_peak(track, raw, track.now - age, c.peak_sign, s.newest)
    bend = at(templates.size, templates.main) * f32(np.sqrt(size))
    if np.isnan(position) or tone_at(track, track.now) > LOUD_TONE * bend * bend / BEND_TICKS:
        return False
    if early.mark:
        _score_the_last_match(early, s.recent)
    early.matched_at = track.now
    early.origin = track.now - age - at(templates.mark, templates.main)
    early.mark = c.mark = tick_at(track, position)
    early.next_tick = int(early.origin) + track.look + GLANCE  # by then the paths have an opinion of it
    c.odds, peak = max(early.odds, f32(SURE)), in_time(s, position)
    is_trusted = early.run >= _TRUSTED and at(templates.confirmed, templates.main) >= CONFIRMED
    is_on_time = since > (_ON_TIME - _SPREADS * best.spread[0]) * min(best.steady_rr, best.rr[0])
    is_on_time &= best.n_beats > 2 and best.rr[0] < _LATEST * best.steady_rr  # a rhythm has resumed after any pause
    is_legal = peak >= s.rules.free_at and passes(s.rules, chance_of(c.odds))
    is_quiet = _loudest_since(track, track.now - since) < _QUIET * bend
    early.is_given = is_trusted and is_on_time and is_quiet and is_legal and _is_undisputed(s, best)
    if early.is_given:
        measure_clutter(track, c, min(int(early.origin + 0.5), track.now + GLANCE), bend)
        early.clutter = c.clutter
        early.place = c.place = c.mark + at(templates.point, templates.main) - at(templates.mark, templates.main)
        give_beat(s, rows, peak, c.place, c.peak_sign, chance_of(c.odds), c.clutter, True)
    return bool(early.is_given)
