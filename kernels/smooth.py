"""The causal filter in front of every conditioned graph: two mains notches and a low-pass."""

import numpy as np

from beatgraph.kernels.jit import Array, Record, inline, multiply_add

#: Anything larger is no measurement and would overflow single precision: it counts as missing.
LARGEST_SAMPLE = 1e30
# Keeps the filter's memory clear of denormal numbers, which are slow, on a flat line.
_BIAS = 1e-100

#: y[n] = gain * (x[n] + b1 x[n-1] + x[n-2]) - a1 y[n-1] - a2 y[n-2]
SECTION = np.dtype([(name, np.float64) for name in ("gain", "b1", "a1", "a2")])
SMOOTHER = np.dtype(
    [
        ("notch_50", SECTION),
        ("notch_60", SECTION),
        ("lowpass", SECTION),
        ("memory", np.float64, (8,)),  # the last two values before and after each section
        ("offset", np.float64),
        ("held", np.float64),  # the last sample, less the offset
        ("n_missing", np.int64),  # the length of the current gap
        ("longest_bridge", np.int64),  # after a longer gap, the signal goes on from where it stopped
    ],
    align=True,
)


@inline
def is_missing(sample: float) -> bool:
    return not abs(sample) <= LARGEST_SAMPLE


@inline
def _section(coefficients: tuple[float, float, float], x0: float, x1: float, x2: float, y1: float, y2: float) -> float:
    b1, a1, a2 = coefficients
    return multiply_add(-a1, y1, multiply_add(-a2, y2, multiply_add(b1, x1, x2) + x0))


@inline
def _coefficients(section: Record) -> tuple[float, float, float]:
    return section.b1, section.a1, section.a2


@inline
def _bridge_gaps(state: Record, samples: Array, held: Array) -> bool:
    any_missing, offset = False, state.offset
    for i in range(len(samples)):  # the usual case, in a loop that vectorises
        any_missing |= is_missing(samples[i])
        held[i] = samples[i] - offset
    if any_missing or state.n_missing:
        for i in range(len(samples)):
            if is_missing(samples[i]):
                state.n_missing += 1
            else:
                state.offset = samples[i] - state.held if state.n_missing > state.longest_bridge else state.offset
                state.held, state.n_missing = samples[i] - state.offset, 0
            held[i] = state.held
    elif len(samples):
        state.held = held[len(samples) - 1]
    return any_missing


@inline
def smooth(state: Record, samples: Array, held: Array, out: Array) -> bool:
    """Filter `samples` into `out`, with the unfiltered but gapless signal in `held`. True if any was missing."""
    notch_50, notch_60 = _coefficients(state.notch_50), _coefficients(state.notch_60)
    lowpass, gain = _coefficients(state.lowpass), state.notch_50.gain * state.notch_60.gain * state.lowpass.gain
    m = state.memory
    x1, x2, u1, u2, v1, v2, y1, y2 = m[0], m[1], m[2], m[3], m[4], m[5], m[6], m[7]
    any_missing = _bridge_gaps(state, samples, held)
    for i in range(len(samples)):
        x0 = multiply_add(gain, held[i], _BIAS)
        u0 = _section(notch_50, x0, x1, x2, u1, u2)
        v0 = _section(notch_60, u0, u1, u2, v1, v2)
        y0 = _section(lowpass, v0, v1, v2, y1, y2)
        x1, x2, u1, u2, v1, v2, y1, y2 = x0, x1, u0, u1, v0, v1, y0, y1
        out[i] = y0
    m[0], m[1], m[2], m[3], m[4], m[5], m[6], m[7] = x1, x2, u1, u2, v1, v2, y1, y2
    return any_missing
