"""The early commit: a beat of the stream's main shape is given out as soon as its peak has passed.

The newest slopes x are fitted with the main template T, cut off `age` ticks after its mark:

    misfit = 1 - max over age of (x . T[age])^2 / (|x|^2 |T[age]|^2)

A *match* is a small misfit, at about the template's size, at a time when the best path expects a beat. Every match is
later compared with what the paths made of that place, and matches are given out only after a run of them was right.
So a stream in which something else begins as its beats do, such as an atrial pacing spike, waits for the glance.

A match teaches nothing. Its candidate is examined like any other, and the templates learn only from the paths.
"""

import numpy as np

from beatgraph.kernels.dense import slide
from beatgraph.kernels.jit import Array, Record, at, inline, subroutine
from beatgraph.kernels.learned.candidates import APART, BEND_TICKS, envelope_at, on_tick, tick_at, tone_at
from beatgraph.kernels.learned.deciding import give_beat, passes
from beatgraph.kernels.learned.features import measure_clutter
from beatgraph.kernels.learned.looks import SURE, UNRIVALLED, chance_of
from beatgraph.kernels.learned.memory import likeliest_near, slot_of
from beatgraph.kernels.learned.placing import LOUD_TONE, in_time, raw_peak
from beatgraph.kernels.learned.schedule import CONFIRMED
from beatgraph.kernels.learned.spans import largest
from beatgraph.kernels.learned.state import GLANCE, N_FITTED, N_KEPT, N_RECENT, N_SHAPE, REACH, SHAPE_BEFORE

f32 = np.float32
_N_CUTS = 4  # ticks from the mark on, in which the template may be cut off
_ONES = np.ones(N_FITTED, f32)
_LEAST_AGE = 0.6  # ticks. Sooner than this, the raw signal has not fallen far enough to place the peak
_MOST_MISFIT = 0.12
_SMALLEST, _LARGEST = 0.6, 1.6  # times the template's size
_SOONEST, _LATEST = 0.6, 1.6  # times the best path's steady interval
# Most false matches are premature. One is given from this share of the interval on, or sooner in an uneven rhythm.
_ON_TIME, _SPREADS = 0.88, 2.0
_RISEN, _LEVELLED = 0.4, 0.15  # shares of the template's upstroke, and of the signal's own
_TRUSTED = 3  # matches in a row that were right
_AFTER_A_FALSE_MATCH = -32
_SIZE_RATE = 0.05  # the weight of one match in their usual size
_SAME_MARK = 0.3  # ticks
_QUIET = 0.75  # of the beat's own bend: anything larger since the last beat is noise, or a pacing spike
_BEFORE_COMPLEX, _AFTER_COMPLEX = 11, 18  # ticks
# The clutter of a clean signal: that of its baseline, and the ticks' worth that each beat adds. Any more is noise.
_CLUTTER_BETWEEN, _CLUTTER_OF_A_BEAT = 0.32, 15.0
_DOUBTFUL = -1.0  # log-odds: an earlier candidate above this must be examined first


@inline
def _mark_of(templates: Record) -> float:
    """The main template's mark, as an index into its slopes."""
    return SHAPE_BEFORE + float(at(templates.mark, templates.main))


@inline
def _slope_of(shape: Array, i: int) -> np.float32:
    return at(shape, i) if 0 <= i < N_SHAPE else f32(0)


@subroutine
def next_turn(s: Record, stop: int) -> int:
    """The first tick before `stop` at which the signal has risen as the main template does, and levelled off.

    Returns `stop` if there is none. This cheap test spares nearly all ticks the fit.
    """
    track, templates, early = s.track, s.templates, s.early
    if early.next_tick >= stop:
        return stop
    shape, top, sign = (
        templates.average[templates.main],
        int(_mark_of(templates)),
        at(templates.mark_sign, templates.main),
    )
    upstroke = sign * (_slope_of(shape, top) + _slope_of(shape, top - 1) + _slope_of(shape, top - 2))
    least = f32(_RISEN) * upstroke * at(templates.scale, templates.main)
    may_rise = 0 < least < largest(track.rise, early.next_tick - 1, stop - 1)
    for tick in range(early.next_tick, stop if may_rise else 0):
        rise = sign * on_tick(track.rise, tick - 1)
        if rise > least and sign * on_tick(track.slope, tick) < f32(_LEVELLED) * rise:
            early.next_tick = tick
            return tick
    early.next_tick = stop
    return stop


@inline
def _correlate(track: Record, shape: Array, early: Record, first: int) -> np.float32:
    """Fill `early.sums` for the shape cut off at index `first`, and at those after it.

    The slopes are scaled by the returned gain, which keeps their squares within single precision.
    """
    gain, shifted = f32(1) / (abs(on_tick(track.rise, track.now - 1)) + f32(1e-30)), early.shifted
    for i in range(N_FITTED):
        early.slopes[i] = gain * on_tick(track.slope, track.now + 1 - N_FITTED + i)
    for i in range(N_FITTED + _N_CUTS):
        slope = _slope_of(shape, first + 1 - N_FITTED + i)
        shifted[0, i], shifted[1, i] = slope, slope * slope
        shifted[2, i] = slope * _slope_of(shape, first + 2 - N_FITTED + i)
    slide(early.slopes, shifted[0], early.sums[0])
    slide(_ONES, shifted[1], early.sums[1])
    slide(_ONES, shifted[2], early.sums[2])
    return gain


@inline
def _fit(track: Record, templates: Record, early: Record) -> tuple[float, float, float]:
    """The least misfit of the main template, the ticks since its mark there, and the signal's size over its own.

    Between two whole ticks the template is a + between * d, and least squares give `between`.
    """
    mark, least, age, size, xx = _mark_of(templates), 1.0, 0.0, 0.0, f32(1e-12)
    gain, sums = _correlate(track, templates.average[templates.main], early, int(mark)), early.sums
    for i in range(N_FITTED):
        xx += early.slopes[i] * early.slopes[i]
    for cut in range(_N_CUTS):
        xa, aa = sums[0, cut], sums[1, cut] + f32(1e-12)
        xd, ad, dd = sums[0, cut + 1] - xa, sums[2, cut] - aa, sums[1, cut + 1] - f32(2) * sums[2, cut] + aa
        between = min(max((aa * xd - ad * xa) / max(dd * xa - ad * xd, f32(1e-12)), f32(0)), f32(1))
        product, energy = max(xa + between * xd, f32(0)), aa + between * (f32(2) * ad + between * dd)
        misfit = float(f32(1) - product * product / (xx * energy))
        if misfit < least:
            least, age, size = misfit, int(mark) + cut + float(between) - mark, float(product / energy)
    return least, age, size / (gain * at(templates.scale, templates.main))


@inline
def _score_the_last_match(early: Record, recent: Record, look: int) -> None:
    if recent.n > N_RECENT and recent.mark[slot_of(recent.n)] > early.mark:
        return  # the paths have forgotten it
    number, chance = likeliest_near(recent, early.mark, N_RECENT)
    if chance < 0.5:
        early.run = _AFTER_A_FALSE_MATCH
    elif look >= GLANCE and abs(recent.mark[slot_of(number)] - early.mark) > _SAME_MARK:  # a shorter look misses peaks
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
    # Under a very short deadline the best path may have taken this beat already, on seeing its upstroke.
    is_taken = track.look < GLANCE and track.now - best.place <= REACH
    since = track.now - (best.place - best.rr[0] if is_taken else max(best.place, s.kept.sure_place))
    last_rr = best.rr[1] if is_taken else best.rr[0]
    if not (model.heeds_rhythm and _SOONEST < since / best.steady_rr < _LATEST):
        return False
    misfit, age, size = _fit(track, templates, early)
    if not (misfit < _MOST_MISFIT and age >= _LEAST_AGE and _SMALLEST < size < _LARGEST):
        return False
    c.look = 0  # whatever was compared last, it is no longer the candidate
    c.peak_sign = at(templates.mark_sign, templates.main)
    position = raw_peak(track, raw, track.now - age, c.peak_sign, s.newest)
    early.usual_size += (_SIZE_RATE if early.usual_size else 1.0) * (size - early.usual_size)
    bend = at(templates.size, templates.main) * f32(np.sqrt(size / early.usual_size))
    if np.isnan(position) or tone_at(track, track.now) > LOUD_TONE * bend * bend / BEND_TICKS:
        return False
    if early.mark:
        _score_the_last_match(early, s.recent, track.look)
    early.matched_at = track.now
    early.origin = track.now - age - at(templates.mark, templates.main)
    early.mark = c.mark = tick_at(track, position)
    # The next match waits until the paths have an opinion of this one, and a beat is expected again.
    early.next_tick = int(early.origin + max(track.look + GLANCE, _SOONEST * best.steady_rr - GLANCE))
    c.odds, peak = max(early.usual_odds, f32(SURE)), in_time(s, position)
    is_trusted = early.run >= _TRUSTED and at(templates.confirmed, templates.main) >= CONFIRMED
    is_trusted &= early.odds > SURE or track.look < GLANCE  # with less than a glance, the networks are seldom sure
    is_on_time = since > (_ON_TIME - _SPREADS * best.spread[0]) * min(best.steady_rr, last_rr)
    is_on_time &= best.n_beats > 2 and last_rr < _LATEST * best.steady_rr  # a rhythm has resumed after any pause
    is_legal = peak >= s.rules.free_at and passes(s.rules, chance_of(c.odds))
    measure_clutter(track, c, min(int(early.origin + 0.5), track.now + GLANCE), bend)
    is_quiet = _loudest_since(track, track.now - since) < _QUIET * bend
    is_quiet &= c.clutter < _CLUTTER_BETWEEN + _CLUTTER_OF_A_BEAT / best.steady_rr
    early.is_given = is_trusted and is_on_time and is_quiet and is_legal and (is_taken or _is_undisputed(s, best))
    if early.is_given:
        early.clutter = c.clutter
        early.place = c.place = c.mark + at(templates.point, templates.main) - at(templates.mark, templates.main)
        give_beat(s, rows, peak, c.place, c.peak_sign, chance_of(c.odds), c.clutter, True)
    return bool(early.is_given)
