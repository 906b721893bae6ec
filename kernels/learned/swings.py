"""Where a complex has two opposite swings of like size, such as a tall R and a deep S, its point is the earlier.

Either would do for an interval. But a rule that the stream's first beats cannot sway gives every recording of one heart
the same point, and the earlier one can be given out sooner.
"""

import numpy as np

from beatgraph.kernels.jit import Array, Real, Record, at, inline, subroutine
from beatgraph.kernels.learned.candidates import envelope_at

#: The earlier swing is chosen from this share of the later one's size. A settled template needs more to move to it, and
#: less to leave it, so that breathing cannot move the point to and fro.
LIKE_SIZE, TO_MOVE, TO_STAY = 0.6, 0.8, 0.4
#: The most ticks from one swing's peak to the other's.
FARTHEST = 7
_ONSET = 5  # ticks before the earlier peak at which the baseline is read
_QUIET, _BEFORE_COMPLEX = 0.5, 12  # of the candidate's size; ticks


@inline
def has_a_baseline(track: Record, c: Record) -> bool:
    """Whether the signal is quiet before the candidate. In noise, any peak has an opposite one before it."""
    return bool(envelope_at(track, c.tick - _BEFORE_COMPLEX) < _QUIET * c.size)


@subroutine
def earlier_swing(slopes: Array, peak: int, sign: Real, least_share: float) -> float:
    """The index, with a fraction, of the opposite peak that leads straight into the one at index `peak`.

    NaN unless it stands at least `least_share` as far from the baseline. `slopes[i]` is the step that ends at index i.
    """
    if not 1 < peak < len(slopes):
        return np.nan
    top, stroke = peak - 1 if sign * at(slopes, peak) <= 0 else peak, 0.0
    first = max(top - FARTHEST, 1)
    while top > first and sign * at(slopes, top) > 0:
        stroke += sign * at(slopes, top)
        top -= 1
    height = 0.0
    for i in range(max(top - _ONSET, 0), top + 1):
        height -= sign * at(slopes, i)
    before, after = at(slopes, top), at(slopes, top + 1)
    if stroke == 0 or sign * before > 0 or height < least_share * (stroke - height):
        return np.nan
    return top - 0.5 + float(before / (before - after))
