"""Whether a column's values could be a heart's intervals, where no name says so."""

import numpy as np

from beatgraph.device.files.choice import has_heartbeat
from beatgraph.device.packet import EARLIEST_UNIX_S
from beatgraph.stream.arrays import Array
from beatgraph.stream.species import SPECIES

#: The median interval of a human heart, from 250 to 25 bpm.
LIKELY_RR_S = (0.24, 2.4)
_STRETCH = 64  # intervals
_FEWEST = 5


def is_a_hearts(usual_s: float, species: str) -> bool:
    return LIKELY_RR_S[0] <= usual_s * SPECIES.get(species, 1.0) and usual_s <= LIKELY_RR_S[1]


def likely_unit(values: Array, species: str) -> float | None:
    """Give the seconds in the unit, a second or a millisecond, in which values could be a heart's intervals."""
    usual = float(np.median(values[values > 0])) if (values > 0).any() else 0.0
    return next((unit for unit in (1.0, 1e-3) if is_a_hearts(usual * unit, species)), None)


def pace_of(stamps: Array, rr: Array, n_intervals: int = _STRETCH) -> float:
    """Give the usual step of the stamps for each second of intervals, over stretches of so many."""
    known = np.isfinite(stamps)
    n_intervals = max(min(n_intervals, int(known.sum()) // 4), 1)
    steps, lengths = (np.diff(each[known][::n_intervals]) for each in (stamps, np.cumsum(rr)))
    return float(np.median(steps / lengths)) if len(steps) else np.nan


def add_up_to(values: Array, stamps: Array, stamp_unit_s: float | None, species: str) -> bool:
    """Whether values are the intervals between these stamps, which are in seconds or ms if they state no unit."""
    if len(values) < _FEWEST or not (values > 0).all() or not (unit := likely_unit(values, species)):
        return False
    steps, rr = np.diff(stamps), values * unit
    for seconds_per in [stamp_unit_s] if stamp_unit_s else [1.0, 1e-3]:
        # An ECG's counts may happen to add up too: about 2,000 of them, every 2 ms.
        could_be_ms = seconds_per == 1 and not stamp_unit_s and not (stamps > EARLIEST_UNIX_S).any()
        if could_be_ms and len(np.unique(steps)) == 1:
            return False
        if any(np.mean(np.abs(steps * seconds_per - each) < 0.002) > 0.6 for each in (rr[1:], rr[:-1])):
            return True
        if abs(pace_of(stamps, rr) * seconds_per - 1) < 0.05:
            return not (could_be_ms and has_heartbeat(values, 1000 / np.nanmean(steps), species))
    return False
