"""When to review: at the start, in doubt, and now and then. The detector and the judge both live by this schedule.

A review takes as long as detecting ten seconds of clean signal, so it waits until enough doubt has added up. A wrong
lock adds about one a second. Each review that changes nothing raises the amount that it takes, up to _MOST_DOUBT.
"""

import numpy as np

from beatgraph.kernels.jit import Real, Record, at, inline, subroutine
from beatgraph.kernels.learned.state import CHECK_TICKS, N_SWINGS

f32 = np.float32
_LEAST_DOUBT, _MOST_DOUBT = 1.0, 6.0
_NOW_AND_THEN = 240  # seconds
_START = 4  # for this many seconds each one is reviewed
CONFIRMED = 0.6
_SILENCE = 300  # ticks
_LARGER, _SMALLER, _OTHER_RATE = 1.35, 2.0, 1.55  # than at the last review; swings are roots
_UNEVEN = 0.1  # intervals with no pattern: only a review can tell fibrillation from a lively heart by its waves
_APART = 2 * CHECK_TICKS
_HEEDED = 0.2  # a review that changed this share of the beats is soon followed by another


@inline
def doubt_a_beat(review: Record, templates: Record, kind: int) -> None:
    """Its kind is becoming a habit, and no review has seen it."""
    if at(templates.confirmed, kind) < CONFIRMED:
        review.doubt += min(f32(0.4) * at(templates.weight, kind) - f32(0.35), f32(1.5))


@inline
def doubt_a_candidate(review: Record, chance: Real) -> None:
    review.doubt += f32(0.6) * min(f32(chance), f32(1) - f32(chance))


@subroutine
def is_due(s: Record, best: Record, heeds_rhythm: bool) -> bool:
    """Called at each `check_at`."""
    review, now = s.review, s.track.now
    rr, swing = best.steady_rr, max(review.swings[0], review.swings[1], review.swings[2])
    review.doubt += f32(_MOST_DOUBT / _NOW_AND_THEN) + f32(1.5) * f32(now - best.place > max(_SILENCE, 2 * rr))
    review.doubt += f32(not review.largest_swing / _SMALLER <= swing <= review.largest_swing * _LARGER)
    review.doubt += f32(not review.rr / _OTHER_RATE < rr < review.rr * _OTHER_RATE)
    review.doubt += f32(heeds_rhythm and min(best.spread[0], best.spread[1], best.spread[2]) > _UNEVEN)
    largest = review.swings[0]
    for second in range(N_SWINGS - 1, 0, -1):
        review.swings[second] = review.swings[second - 1]
        largest = max(largest, review.swings[second]) if second < 6 else largest
    review.swings[0], review.check_at = 0, review.check_at + CHECK_TICKS
    in_doubt = review.doubt >= _LEAST_DOUBT + review.patience and now - review.tick >= _APART
    if largest == 0 or not (in_doubt or now <= _START * CHECK_TICKS):
        return False
    review.largest_swing, review.rr = largest, rr
    return True


@inline
def note_outcome(review: Record, changed: float, unsure: float) -> None:
    """`changed` and `unsure` are the shares of the window's beats that the arbiter overturned, and left open."""
    review.patience = 0 if changed > _HEEDED else min(1.5 * review.patience + 0.5, _MOST_DOUBT - _LEAST_DOUBT)
    review.mended_at = review.tick if changed > _HEEDED else review.mended_at
    review.doubt = 8 * (changed + unsure)
