"""Conditioning for graphs with fixed constants: smooth, thin out, remove the baseline, and scale beats to one.

The scale is the median of the largest swing in each of the last few periods, so that neither one artefact
nor one pause moves it. In the first period it is the largest swing so far, if that stands well clear of the rest.
"""

import numpy as np

from beatgraph.kernels.jit import Array, Record, inline, kernel
from beatgraph.kernels.smooth import SMOOTHER, smooth

N_PERIODS = 7
_BLOCK = 128
_ROUNDING, _TINY = 1e-11, 1e-25  # smaller swings are the filter's own rounding
_STANDS_CLEAR = 12.0  # times the mean swing; a first wave that is smaller is scaled to less than one
_LARGEST = 50.0  # in scaled units; keeps one spike from dwarfing every other cost

CONDITIONER = np.dtype(
    [
        ("smoother", SMOOTHER),
        ("held", np.float64, (_BLOCK,)),
        ("smoothed", np.float64, (_BLOCK,)),
        ("samples_per_step", np.int64),
        ("until_step", np.int64),
        ("pole", np.float64),  # of the high-pass
        ("last_level", np.float64),
        ("swing", np.float64),
        ("period_steps", np.int64),
        ("n_steps", np.int64),
        ("largest", np.float64),
        ("first_total", np.float64),  # of the swings in the first period
        ("largest_by_period", np.float64, (N_PERIODS,)),
        ("scale", np.float64),
    ],
    align=True,
)


@inline
def _end_period(state: Record) -> None:
    period = state.n_steps // state.period_steps - 1
    state.largest_by_period[period % N_PERIODS], state.largest = state.largest, 0.0
    known = state.largest_by_period[: min(period + 1, N_PERIODS)]
    state.scale = np.inf
    for candidate in known:
        no_larger = 0
        for other in known:
            no_larger += other <= candidate
        if 2 * no_larger > len(known):
            state.scale = min(state.scale, candidate)


@inline
def _step(state: Record, level: float) -> float:
    swing = state.pole * (state.swing + level - state.last_level)
    state.swing = swing if abs(swing) > _ROUNDING * abs(level) + _TINY else 0.0
    state.last_level, state.largest = level, max(state.largest, abs(state.swing))
    state.n_steps += 1
    if state.n_steps % state.period_steps == 0:
        _end_period(state)
    elif state.n_steps < state.period_steps:
        state.first_total += abs(state.swing)
        state.scale = max(state.largest, _STANDS_CLEAR * state.first_total / state.n_steps)
    return min(max(state.swing / state.scale, -_LARGEST), _LARGEST) if state.scale > 0 else 0.0


@kernel
def condition(states: Array, samples: Array, out: Array) -> int:
    """Write a value to `out` for every `samples_per_step` samples, and return how many."""
    state, n_out = states[0], 0
    for first in range(0, len(samples), _BLOCK):
        block = samples[first : first + _BLOCK]
        smooth(state.smoother, block, state.held, state.smoothed)
        for i in range(len(block)):
            state.until_step -= 1
            if state.until_step == 0:
                state.until_step = state.samples_per_step
                out[n_out] = _step(state, state.smoothed[i])
                n_out += 1
    return n_out
