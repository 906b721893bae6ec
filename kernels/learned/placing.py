"""Where a beat's peak is: at its template's point, or else at a tick that the network picks; then between samples."""

import numpy as np

from beatgraph.kernels.jit import Array, Real, Record, inline, subroutine
from beatgraph.kernels.learned.candidates import (
    BEND_TICKS,
    bend_sign,
    envelope_at,
    on_tick,
    sample_of,
    tick_at,
    tone_at,
)
from beatgraph.kernels.learned.shapes import SLOPES
from beatgraph.kernels.learned.state import FINE_BEFORE, REACH
from beatgraph.kernels.learned.swings import LIKE_SIZE, earlier_swing

_ALIKE = 0.72  # the correlation from which a beat is placed at its template's point
KNOWN_KIND = 2.5  # the weight from which a template's point is trusted
_TWINS = 0.97  # and from which it always is
_SHOULDER = 0.6  # in steepest slopes below a wave's top
_SHALLOW, _NOTCH_TICKS = 0.6, 8  # a notch: its depth in steepest slopes, and its width
_SEARCH_TICKS = 1.6  # how far the raw peak may be from the chosen tick
_QUIET, _BEFORE_COMPLEX = 0.6, 12  # of the candidate's size; ticks
LOUD_TONE = 0.1  # in steepest slopes: with more, the raw signal's peak is the tone's


@inline
def _climb(track: Record, c: Record, tick: int, sign: Real, widest: Real) -> int:
    """From the lower of two humps on one wide wave, cross the shallow notch to the higher."""
    best, top, notch = tick, np.float32(0), -_SHALLOW / c.gain
    for step in (-1, 1):
        level, here = np.float32(0), tick
        while level > notch and abs(here - tick) < min(_NOTCH_TICKS, widest) and here < c.tick + c.look - BEND_TICKS:
            level += sign * step * on_tick(track.slope, max(here, here + step))
            here += step
            if level > top and sign == bend_sign(track, here):
                best, top = here, level
    return best


@inline
def _height(raw: Array, i: int, spread: int) -> float:
    """The raw signal under a symmetric average of a few milliseconds, which moves no peak."""
    total = 0.0
    for j in range(-spread, spread + 1):
        total += (spread + 1 - abs(j)) * raw[(i + j) & (len(raw) - 1)]
    return total


@subroutine
def _choose_tick(track: Record, c: Record, widest: Real) -> int:
    """Place the candidate where the careful network would."""
    best = -REACH
    for offset in range(-REACH, min(REACH, c.look - BEND_TICKS) + 1):
        best = offset if c.scores[1 + REACH + offset] > c.scores[1 + REACH + best] else best
    c.peak_sign = bend_sign(track, c.tick + best)
    tick = _climb(track, c, c.tick + best, c.peak_sign, widest)
    c.place = tick
    return tick


@inline
def follow_template(templates: Record, c: Record) -> bool:
    """Place it as the beats like it were placed, so that R and S waves of one size cannot take turns.

    False if there are none, or that point is not yet in sight.
    """
    offset = c.between + c.shift[SLOPES, c.kind] + templates.point[c.kind]
    if c.match[SLOPES, c.kind] < _ALIKE or not -REACH <= offset <= min(c.look - 2, REACH):
        return False
    c.place, c.peak_sign = c.tick + np.float64(offset), templates.sign[c.kind]
    return True


@inline
def place_carefully(track: Record, templates: Record, c: Record) -> int:
    """Follow the template, unless that leaves the beat on a shoulder of the wave that the network chose, or far off.

    Returns the network's choice.
    """
    choice = _choose_tick(track, c, templates.widest)
    sign, follows = c.peak_sign, follow_template(templates, c)
    if abs(c.place - choice) > templates.widest:
        c.place, c.peak_sign = choice, sign
    elif follows and c.peak_sign == sign and c.match[SLOPES, c.kind] < _TWINS:
        point, rise = int(c.place + 0.5), np.float32(0)
        for tick in range(min(point, choice), max(point, choice)):
            rise += on_tick(track.slope, tick + 1)
        if sign * (rise if point < choice else -rise) * c.gain > _SHOULDER:
            c.place = choice
    return choice


@subroutine
def raw_peak(track: Record, raw: Array, tick: float, peak_sign: Real, newest: int) -> float:
    """The sample, with a fraction, of the raw signal's peak near this tick. NaN if none is in sight."""
    centre, reach, sign = sample_of(track, tick), _SEARCH_TICKS * track.samples_per_tick, float(peak_sign)
    spread = int(0.7 * track.samples_per_tick)
    first, last = int(np.ceil(centre - reach)), min(int(centre + reach), newest - spread - 1)
    peak, top = first, -np.inf
    for i in range(first, last + 1):
        height = sign * _height(raw, i, spread)
        if height > top:
            peak, top = i, height
    if first <= last:
        before, after = sign * _height(raw, peak - 1, spread), sign * _height(raw, peak + 1, spread)
        if before < top and after <= top:
            return peak + 0.499 * (after - before) / (2 * top - before - after)
    return np.nan


@inline
def _smoothed_peak(track: Record, c: Record, near: float, sign: Real) -> float:
    """Where the slope, which is free of tones, crosses zero."""
    for offset in (0, -1, 1):
        tick = int(near + 0.5) + offset
        before, after = sign * on_tick(track.slope, tick), sign * on_tick(track.slope, tick + 1)
        if tick < c.tick + c.look and before > 0 >= after:
            return sample_of(track, tick - 0.5 + float(before / (before - after)))
    return np.nan


@subroutine
def _refined(s: Record, raw: Array, near: float, sign: Real) -> float:
    """The sample, with a fraction, of the candidate's peak near this tick."""
    track, c = s.track, s.candidate
    if tone_at(track, c.tick) * c.gain > LOUD_TONE:
        position = _smoothed_peak(track, c, near, sign)
    else:
        position = raw_peak(track, raw, near, sign, s.newest)
    return sample_of(track, near) if np.isnan(position) else position


@inline
def _earlier_mark(track: Record, templates: Record, c: Record) -> float:
    """The tick of the swing before the candidate's place, if that is to be marked; else NaN."""
    k = c.kind
    # In noise, any peak has an opposite one before it. A template of a beat or two may be as noisy, or cut short.
    is_quiet = envelope_at(track, c.tick - _BEFORE_COMPLEX) <= _QUIET * c.size
    is_alike = c.match[SLOPES, k] >= _ALIKE and c.peak_sign == templates.sign[k]
    if is_alike and (templates.weight[k] > KNOWN_KIND or not is_quiet):
        is_earlier = templates.mark_sign[k] == -templates.sign[k]
        return float(c.place + templates.mark[k] - templates.point[k]) if is_earlier else np.nan
    if not is_quiet:
        return np.nan
    first = c.tick + np.float64(c.between) - FINE_BEFORE
    return float(first + earlier_swing(c.windows[SLOPES], int(c.place - first + 0.5), c.peak_sign, LIKE_SIZE))


@inline
def in_time(s: Record, position: float) -> float:
    """The sample `position`, moved if need be to where it is neither overdue nor still to come."""
    return float(min(max(position, s.newest - s.rules.delay, 0), s.newest))


@subroutine
def place_peak(s: Record, raw: Array, prefers_earlier: bool) -> float:
    """Refine the candidate's `place`, and set its `mark`. Returns the mark as a sample that is in time."""
    track, c = s.track, s.candidate
    earlier = _earlier_mark(track, s.templates, c) if prefers_earlier else np.nan
    position = _refined(s, raw, c.place, c.peak_sign)
    c.place = c.mark = tick_at(track, position)
    if not np.isnan(earlier):
        position = _refined(s, raw, earlier, -c.peak_sign)
        c.mark = tick_at(track, position)
    return in_time(s, position)
