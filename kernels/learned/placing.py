"""Where in the raw signal a beat's peak is: at a tick that the network picks, then between samples."""

import numpy as np

from beatgraph.kernels.jit import Array, Real, Record, inline, subroutine
from beatgraph.kernels.learned.candidates import BEND_TICKS, at, bend_sign, sample_of
from beatgraph.kernels.learned.state import REACH

_LOYALTY = 1.5  # the score that a tick gains for pointing the way that like beats did
_ALIKE = 0.8  # the likeness from which a recent beat counts as one of the same shape
_SHALLOW, _NOTCH_TICKS = 0.6, 8  # a notch: its depth in steepest slopes, and its width
_SEARCH_TICKS = 2.0  # how far the raw peak may be from the chosen tick


@inline
def _choose_tick(track: Record, c: Record) -> int:
    """With R and S waves of one size the network's choice could flip from beat to beat; loyalty holds it."""
    best, best_score = c.tick, -np.inf
    for offset in range(-REACH, min(REACH, c.look - BEND_TICKS) + 1):
        tick = c.tick + offset
        score = c.scores[1 + REACH + offset] + _LOYALTY * c.polarity * bend_sign(track, tick)
        if score > best_score:
            best, best_score = tick, score
    return best


@inline
def _climb(track: Record, c: Record, tick: int, sign: Real) -> int:
    """From the lower of two humps on one wide wave, cross the shallow notch to the higher."""
    best, top, notch = tick, np.float32(0), -_SHALLOW / c.gain
    for step in (-1, 1):
        level, here = np.float32(0), tick
        while level > notch and abs(here - tick) < _NOTCH_TICKS and here < c.tick + c.look - BEND_TICKS:
            level += sign * step * at(track.slope, max(here, here + step))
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
def place_peak(track: Record, memory: Record, raw: Array, c: Record, earliest: int, newest: int) -> float:
    """The peak's sample, with a fraction, within `earliest` and `newest`."""
    c.polarity = memory.polarity[c.twin] if c.likeness[c.twin] > _ALIKE else 0
    tick = _choose_tick(track, c)
    sign = bend_sign(track, tick)
    tick = _climb(track, c, tick, sign)
    c.polarity += np.float32(0.3) * (sign - c.polarity)
    centre, reach = sample_of(track, tick), _SEARCH_TICKS * track.samples_per_tick
    spread = int(0.7 * track.samples_per_tick)
    first, last = int(np.ceil(centre - reach)), min(int(centre + reach), newest - spread - 1)
    peak, top = first, -np.inf
    for i in range(first, last + 1):
        height = float(sign) * _height(raw, i, spread)
        if height > top:
            peak, top = i, height
    position = centre
    if first <= last:
        before, after = float(sign) * _height(raw, peak - 1, spread), float(sign) * _height(raw, peak + 1, spread)
        if before < top and after <= top:
            position = peak + 0.499 * (after - before) / (2 * top - before - after)
    return min(max(position, earliest, 0), newest)
