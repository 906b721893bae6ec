"""Where a complex has two opposite swings of like size, such as a tall R and a deep S, its *mark* is the earlier.

Either would do for an interval. But a rule that the stream's first beats cannot sway gives every recording of one heart
the same mark, and the earlier one can be given out sooner. The mark is only what is reported: the paths keep the
*place* that the networks were trained with, so the choice of swing changes no decision.
"""

import numpy as np

from beatgraph.kernels.jit import Array, Real, Record, at, inline, subroutine
from beatgraph.kernels.learned.state import SHAPE_BEFORE

#: The earlier swing is marked from this share of the later one's size.
LIKE_SIZE = 0.6
# A settled template needs more to move to it, and less to leave it, so that breathing cannot move the mark to and fro.
_SETTLED, _TO_MOVE, _TO_STAY = 8.0, 0.8, 0.35
_FARTHEST = 7  # ticks from one swing's peak to the other's
_ONSET = 5  # ticks before the earlier peak at which the baseline is read


@subroutine
def earlier_swing(slopes: Array, peak: int, sign: Real, least_share: float) -> float:
    """The index, with a fraction, of the opposite peak that leads straight into the one at index `peak`.

    NaN unless it stands at least `least_share` as far from the baseline. `slopes[i]` is the step that ends at index i.
    """
    if not 1 < peak < len(slopes):
        return np.nan
    top, stroke = peak - 1 if sign * at(slopes, peak) <= 0 else peak, 0.0
    first = max(top - _FARTHEST, 1)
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


@inline
def choose_mark(templates: Record, k: int) -> None:
    """Set where the beats of a template are marked, now that it has learned from one more."""
    point, sign = templates.point[k], templates.sign[k]
    least_share = LIKE_SIZE
    if templates.weight[k] > _SETTLED:
        least_share = _TO_STAY if templates.mark_sign[k] == -sign else _TO_MOVE
    earlier = earlier_swing(templates.average[k], int(SHAPE_BEFORE + point + 0.5), sign, least_share)
    if np.isnan(earlier):
        templates.mark[k], templates.mark_sign[k] = point, sign
    else:
        templates.mark[k], templates.mark_sign[k] = earlier - SHAPE_BEFORE, -sign
