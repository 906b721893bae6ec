"""Turns a solver's rows from steps into raw samples, and finds the peak of each peak segment in the raw signal."""

import numpy as np

from beatgraph.kernels.jit import Array, Record, inline, kernel
from beatgraph.kernels.smooth import is_missing

PEAK_FINDER = np.dtype(
    [
        ("samples_per_step", np.int64),
        ("offset", np.int64),  # the boundary before step k lies at sample k * samples_per_step + offset
        ("margin", np.int64),
        ("before", np.int64),
        ("min_rr", np.int64),
        ("n_samples", np.int64),
        ("start", np.int64),  # of the next segment
        ("last_peak", np.int64),
        ("usual_height", np.float64),
        ("centre", np.bool_),
        ("widest", np.int64),  # if not 0, the peak is the widest swing of either sign, up to this far past the segment
    ],
    align=True,
)


@kernel
def keep_samples(finders: Array, history: Array, samples: Array) -> bool:
    """Append to the ring `history`. True if a sample is missing."""
    finder, any_missing = finders[0], False
    for i in range(len(samples)):
        any_missing |= is_missing(samples[i])
        history[(finder.n_samples + i) & (len(history) - 1)] = np.nan if is_missing(samples[i]) else samples[i]
    finder.n_samples += len(samples)
    return any_missing


@inline
def _sign_of_widest_swing(history: Array, level_from: int, first: int, stop: int) -> int:
    total, n, highest, lowest = 0.0, 0, -np.inf, np.inf
    for i in range(level_from, stop):
        sample = history[i & (len(history) - 1)]
        if not np.isnan(sample):
            total, n = total + sample, n + 1
            if i >= first:
                highest, lowest = max(highest, sample), min(lowest, sample)
    return 1 if n * (highest + lowest) >= 2 * total else -1


@inline
def _place(finder: Record, history: Array, row: Record) -> None:
    mask, peak, top = len(history) - 1, -1, -np.inf
    first, stop = max(finder.start - finder.margin, 0), min(row.end + finder.margin + finder.widest, row.decided_at + 1)
    if finder.widest:
        row.sign = _sign_of_widest_swing(history, max(first - finder.before, 0), first, stop)
    for i in range(first, stop):
        if row.sign * history[i & mask] > top:
            peak, top = i, row.sign * history[i & mask]
    if finder.centre and peak >= 0:
        peak = (finder.start + row.end - 1) // 2
    if peak < 0 or peak - finder.last_peak < finder.min_rr:
        row.sign = 0
        return
    height = 0.0
    for i in range(max(peak - finder.before, 0), peak):
        if top - row.sign * history[i & mask] > height:
            height = top - row.sign * history[i & mask]
    # These graphs give no probability. A beat of the usual height is the nearest thing to a sure one.
    usual = finder.usual_height if finder.usual_height > 0 else height
    row.peak, row.clutter = peak, 0.0
    row.confidence = np.sqrt(min(height, usual) / max(height, usual)) if usual > 0 else 0.5
    finder.usual_height, finder.last_peak = usual + 0.2 * (min(height, 3 * usual) - usual), peak


@kernel
def find_peaks(finders: Array, history: Array, rows: Array, final: bool) -> None:
    """Rewrite `rows` in place. A peak segment too soon after the last beat loses its sign, and is no beat."""
    finder = finders[0]
    for row in rows:
        row.end = max(row.end * finder.samples_per_step + finder.offset, 0)
        row.decided_at = finder.n_samples - 1 if final else (row.decided_at + 1) * finder.samples_per_step - 1
    if final:
        rows[len(rows) - 1].end = finder.n_samples
    for row in rows:
        if row.sign:
            _place(finder, history, row)
        if row.closed:
            finder.start = row.end
