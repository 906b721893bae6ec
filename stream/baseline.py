"""Whether a long interval shows a heart at rest, or an amplifier that showed nothing."""

import numpy as np

from beatgraph.kernels.learned.state import GROUP, RING, TICK_HZ
from beatgraph.kernels.review.layout import WINDOW
from beatgraph.stream.arrays import Array

#: A shorter interval is left to the judge.
LONG_S = 2.5
# In ticks: from a peak to the edges of its complex, and to the end of its T wave; and how long a dead stretch is.
_QRS, _T_WAVE, _DEAD = 10, 60, round(0.6 * TICK_HZ)
# A lead that is held or railed bends less than a living one: for the size of its complexes, and than it usually does.
_LEAST_BEND, _LEAST_OF_USUAL = 0.05, 0.45
_MOST_DRIFT = 1.0  # of the complex's height


def has_a_baseline(track: Array, usual_quiet: float, last_position: float, position: float, newest: int) -> bool:
    """Of one lead, between the beats at these samples. It reads only what the judge may: the last seconds."""
    per_tick, lag = float(track["samples_per_tick"]), float(track["lag"])
    last, peak, now = int((last_position + lag) / per_tick), int((position + lag) / per_tick), int(newest / per_tick)
    at_peak = GROUP + np.arange(peak - _QRS, min(peak + _QRS, now)) % RING
    between = GROUP + np.arange(max(last + _T_WAVE, now + 1 - WINDOW), peak - _QRS) % RING
    if len(between) < _DEAD or not len(at_peak):
        return True
    quietest = np.convolve(np.abs(track["bend"][between]), np.ones(_DEAD) / _DEAD, "valid").min()
    is_dead = quietest < min(_LEAST_BEND, _LEAST_OF_USUAL * usual_quiet) * np.abs(track["bend"][at_peak]).max()
    drift, height = (np.ptp(np.cumsum(track["slope"][ticks])) for ticks in (between, at_peak))
    return bool(not is_dead and drift < _MOST_DRIFT * height)
