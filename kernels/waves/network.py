"""From the signal around one beat to a score for each of its points at each step: a stack of dilated convolutions.

A score is the log-odds of the point standing at that step, against there being no such wave.
"""

import numpy as np

from beatgraph.kernels.dense import logistic
from beatgraph.kernels.jit import Array, Real, Record, at, inline, kernel, put, subroutine
from beatgraph.kernels.tiles import TILE_CHANNELS, convolve

f32 = np.float32
STEP_HZ = 125.0
STEPS_BEFORE, N_STEPS = 52, 144
#: The window is read at twice the rate of the steps, for the sake of QRS boundaries.
N_TIMES = 2 * N_STEPS + 1
TIMES_S = (np.arange(N_TIMES) / 2 - STEPS_BEFORE - 0.5) / STEP_HZ
N_INPUTS, WIDTH, DILATIONS = 8, 32, (1, 2, 4, 8, 16, 32, 2, 1)
N_POINTS = 9  # onset, peak and offset of P, of QRS, and of T

_QUARTER = N_TIMES // 4  # the baseline runs through the medians of the window's first and last quarters
_BASELINE = np.linspace(-1 / 6, 7 / 6, N_TIMES)
_QRS_FROM, _QRS_TO = (int(i) for i in np.flatnonzero(np.abs(TIMES_S) < 0.08)[[0, -1]])
_STEP_TIMES_S = TIMES_S[1::2].astype(f32)
_MARGIN = max(DILATIONS) * WIDTH  # zeros either side of `hidden`

#: Scratch for one beat. The maps are flat, step after step.
WORK = np.dtype(
    [
        ("hidden", f32, (_MARGIN + N_STEPS * WIDTH + _MARGIN,)),
        ("taps", f32, (N_STEPS * 3 * WIDTH,)),
        ("mixed", f32, (N_STEPS * WIDTH,)),
        ("scores", f32, (N_STEPS * TILE_CHANNELS,)),
        ("inputs", f32, (N_STEPS * N_INPUTS,)),
        ("window", np.float64, (N_TIMES,)),
        ("swell", np.float64, (N_STEPS,)),
        ("totals", f32, (N_POINTS, N_STEPS)),  # of the best path to each point at each step
        ("points", np.int64, (N_POINTS,)),  # those of the waves that are there
        ("steps", np.float64, (N_POINTS,)),
    ],
    align=True,
)


@subroutine
def _median(values: Array) -> float:
    """Of an even number of values. Counting ranks has no branch to mispredict, as sorting has."""
    half, below, above = len(values) // 2, -np.inf, np.inf
    for value in values:
        n_smaller = n_larger = 0
        for i in range(len(values)):
            n_smaller += at(values, i) < value
            n_larger += at(values, i) > value
        below = max(below, value if n_smaller < half else -np.inf)
        above = min(above, value if n_larger < half else np.inf)
    return (below + above) / 2


@inline
def _arcsinh(x: float) -> float:
    size = min(abs(x), 1e150)
    return float(np.copysign(np.log(size + np.sqrt(size * size + 1)), x))


@inline
def _tanh(x: Real) -> np.float32:
    return f32(2) * logistic(f32(2) * f32(x)) - f32(1)


@inline
def _level(window: Array) -> None:
    """Take off the baseline, and scale the complex to a height of one."""
    first, last, lowest, highest = _median(window[:_QUARTER]), _median(window[N_TIMES - _QUARTER :]), np.inf, -np.inf
    for i in range(N_TIMES):
        window[i] -= first + (last - first) * _BASELINE[i]
    for i in range(_QRS_FROM, _QRS_TO + 1):
        lowest, highest = min(lowest, window[i]), max(highest, window[i])
    for i in range(N_TIMES):
        window[i] /= highest - lowest + 1e-300


@subroutine
def describe(work: Record, previous_s: float, next_s: float) -> None:
    """Fill `inputs` from `window`, which it spoils, and from the times of the beats before and after."""
    level, swell, inputs = work.window, work.swell, work.inputs
    _level(level)
    for step in range(N_STEPS):
        before, after = max(step - 1, 0), min(step + 1, N_STEPS - 1)
        swell[step] = (level[2 * after + 1] - level[2 * before + 1]) / (after - before)
    for step in range(N_STEPS):
        k, middle = step * N_INPUTS, 2 * step + 1
        around = swell[step] + swell[(step + 2) % N_STEPS] + swell[(step + N_STEPS - 2) % N_STEPS]
        inputs[k] = _arcsinh(60 * (level[middle] - level[middle - 1])) / 2
        inputs[k + 1] = _arcsinh(60 * (level[middle + 1] - level[middle])) / 2
        inputs[k + 2] = _arcsinh(8 * level[middle])
        inputs[k + 3] = _arcsinh(80 * around / 3)
    for step in range(N_STEPS):
        k, time_s = step * N_INPUTS, _STEP_TIMES_S[step]
        inputs[k + 4] = f32(3) * time_s
        inputs[k + 5] = _tanh(time_s / f32(0.06))
        inputs[k + 6] = f32(2) * _tanh((time_s - f32(previous_s)) / f32(0.4)) - f32(1)
        inputs[k + 7] = _tanh((f32(next_s) - time_s) / f32(0.25))


@inline
def _gather_taps(work: Record, dilation: int) -> None:
    for step in range(N_STEPS):
        for tap in range(3):
            source, target = _MARGIN + (step + (tap - 1) * dilation) * WIDTH, (3 * step + tap) * WIDTH
            for j in range(WIDTH):
                put(work.taps, target + j, at(work.hidden, source + j))


@subroutine
def run_network(work: Record, weights: Array) -> None:
    """Fill `scores` from `inputs`."""
    hidden = work.hidden[_MARGIN:]
    n = convolve(work.inputs, N_INPUTS, N_INPUTS, weights, hidden, WIDTH, N_STEPS, False, False)
    for dilation in DILATIONS:
        _gather_taps(work, dilation)
        n += convolve(work.taps, 3 * WIDTH, 3 * WIDTH, weights[n:], work.mixed, WIDTH, N_STEPS, False, True)
        n += convolve(work.mixed, WIDTH, WIDTH, weights[n:], hidden, WIDTH, N_STEPS, True, False)
    convolve(hidden, WIDTH, WIDTH, weights[n:], work.scores, TILE_CHANNELS, N_STEPS, False, False)


@kernel
def describe_each(works: Array, windows: Array, previous_s: Array, next_s: Array, inputs: Array) -> None:
    """For training: a row of `inputs` for each row of `windows`."""
    work = works[0]
    for beat in range(len(windows)):
        for i in range(N_TIMES):
            work.window[i] = windows[beat, i]
        describe(work, previous_s[beat], next_s[beat])
        for i in range(N_STEPS * N_INPUTS):
            inputs[beat, i] = work.inputs[i]
