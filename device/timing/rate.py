"""Working out a sampling rate from times."""

import numpy as np

from beatgraph.stream.arrays import Array

_ROUND_WITHIN = 1.5e-3  # crystals are far closer than this to their nominal rate, which is nearly always whole


def estimate_rate(counts: Array, intervals_s: Array) -> float:
    """Samples a second, given how many came in each interval. Intervals with a gap in them are left out."""
    usual = counts * np.median(intervals_s / counts)
    stamp_step = np.abs(intervals_s - usual)
    # Stamps coarser than the samples make some intervals twice the others, and those are no gaps.
    coarse = np.quantile(stamp_step, 0.9)
    regular = stamp_step <= 0.7 * usual + coarse * 1.001
    if not np.median(intervals_s) > 0 or (intervals_s < 0.3 * usual).mean() > 0.1:  # sent in bursts
        regular = intervals_s < 1.0 + 3 * usual
    total_s = intervals_s[regular].sum()
    rate = float(counts[regular].sum() / total_s) if total_s > 0 else 0.0
    return float(round(rate)) if abs(rate - round(rate)) <= min(_ROUND_WITHIN * rate, 0.15 + 2e-4 * rate) else rate
