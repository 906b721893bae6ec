"""Runs the review's network on WINDOW slopes. Its input is free of the signal's unit, offset and sign."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from beatgraph.kernels.jit import Array, at, inline, put, subroutine
from beatgraph.kernels.review.layout import (
    GAP,
    LAYERS,
    MAPS,
    N_CELLS,
    N_VALUES,
    OUTPUTS,
    STARTS,
    WINDOW,
)
from beatgraph.kernels.tiles import TILE_CHANNELS, convolve

f32 = np.float32
_N_PARTS = 6  # of the window; the median of their steepest slopes is its unit
_LEAK = 0.96  # of the level, each tick: a high-pass at 0.8 Hz
_LARGEST, _KNEE = 60.0, 0.1  # in those units; from the knee on, values grow as their square root
WINDOW_AT, _STARTS = STARTS["window"], np.array(list(STARTS.values()))
_BEATS_AT, _SIGNS_AT, _N_HALVES = STARTS["beats"], STARTS["signs"], MAPS["signs"][0]
_PEAK_CELLS = 4  # either side: 128 ms
_STEPS = np.array(
    [
        (
            STARTS[layer.source] - layer.padding * MAPS[layer.source][1],
            layer.stride * MAPS[layer.source][1],
            STARTS[layer.target],
            layer.n_steps,
            *layer.shape,
            layer.adds,
            layer.target in OUTPUTS,
        )
        for layer in LAYERS
    ]
)


@intrinsic
def new_maps(_typing: Any) -> Any:
    """On the stack, so they last until the caller returns. At 100 kB they are too large for each stream to own."""

    def generate(context: Any, builder: Any, signature: Any, _arguments: Any) -> Any:
        space = cgutils.alloca_once(builder, ir.FloatType(), N_VALUES)
        space.align = 64
        maps, size = context.make_array(signature.return_type)(context, builder), cgutils.intp_t
        context.populate_array(maps, data=space, shape=[size(N_VALUES)], strides=[size(4)], itemsize=4, meminfo=None)
        return maps._getvalue()

    return types.float32[::1](), generate


@inline
def _unit(slopes: Array, steepest: Array) -> np.float32:
    """Flat parts are left out, and neither one huge spike nor one silent second moves it."""
    n = 0
    for part in range(_N_PARTS):
        top = f32(0)
        for i in range(part * WINDOW // _N_PARTS, (part + 1) * WINDOW // _N_PARTS):
            top = max(top, abs(at(slopes, 2 * i)))
        place = n
        while place and at(steepest, place - 1) < top:
            put(steepest, place, at(steepest, place - 1))
            place -= 1
        put(steepest, place, top)
        n += int(top > 0)
    return f32(at(steepest, max(n - 1, 0) // 2) + f32(1e-30))


@subroutine
def scale_window(maps: Array) -> None:
    """Complete the first map, whose first channel holds the slopes."""
    window = maps[WINDOW_AT : WINDOW_AT + 2 * WINDOW]
    gain, level, skew = f32(1) / _unit(window, maps), f32(0), f32(0)
    for i in range(WINDOW):
        slope = min(max(at(window, 2 * i) * gain, f32(-_LARGEST)), f32(_LARGEST))
        level = f32(_LEAK) * level + f32(0.5) * slope
        put(window, 2 * i, slope)
        put(window, 2 * i + 1, level)
        skew += level * min(abs(level), f32(2))
    sign = f32(1 if skew >= 0 else -1)
    for i in range(2 * WINDOW):
        window[i] *= sign / np.sqrt(abs(window[i]) + f32(_KNEE))


@subroutine
def run_network(weights: Array, maps: Array) -> None:
    for start in _STARTS:
        for i in range(start - GAP, start):
            put(maps, i, 0)
    first = 0
    for number in range(len(_STEPS)):
        source, stride, target, n_steps, n_in, n_out, adds, is_output = _STEPS[number]
        x, out = maps[source:], maps[target:]
        first += convolve(x, stride, n_in, weights[first:], out, n_out, n_steps, adds != 0, is_output == 0)


@inline
def beat_odds(maps: Array, cell: int) -> np.float32:
    return f32(at(maps, _BEATS_AT + (cell >> 1) * TILE_CHANNELS + (cell & 1)))


@inline
def is_peak(maps: Array, cell: int) -> bool:
    odds = beat_odds(maps, cell)
    for other in range(max(cell - _PEAK_CELLS, 0), min(cell + _PEAK_CELLS + 1, N_CELLS)):
        if beat_odds(maps, other) > odds or (beat_odds(maps, other) == odds and other < cell):
            return False
    return True


@inline
def sign_odds(maps: Array, sign: int, n_ticks: int) -> np.float32:
    """The mean log-odds of one of the SIGNS over the window's last `n_ticks`."""
    n, total = max(n_ticks * _N_HALVES // WINDOW, 1), f32(0)
    for half in range(_N_HALVES - n, _N_HALVES):
        total += at(maps, _SIGNS_AT + half * TILE_CHANNELS + sign)
    return total / f32(n)
