"""A convolution as a matrix product, a tile at a time, with the tile's sums in vector registers.

Weights lie in one flat array: for each TILE_CHANNELS outputs, a row for each input and then a row of biases.
"""

import contextlib
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from beatgraph.kernels.dense import arrays_of, load, spread_multiply_add
from beatgraph.kernels.jit import Array, subroutine

#: A tile has this many positions and channels, so every map has a multiple of them.
TILE_POSITIONS, TILE_CHANNELS = 6, 16
#: AVX-512 has registers for the sums of two tiles, which then share their inputs. The results are the same.
_HAS_ROOM_FOR_TWO = False
with contextlib.suppress(RuntimeError):  # on some systems LLVM cannot tell
    _HAS_ROOM_FOR_TWO = bool(binding.get_host_cpu_features().get("avx512f"))


def tiled(matrix: Array) -> Array:
    """A matrix of shape (inputs + 1, outputs), in the order in which `convolve` reads it."""
    return matrix.reshape(len(matrix), -1, TILE_CHANNELS).swapaxes(0, 1).ravel()


def _tiles(n_tiles: int) -> Any:
    """For TILE_POSITIONS steps p, and the outputs j of so many tiles side by side:

    out[p * n_out + j] = max(least, adds * itself + bias[j] + sum of x[p * stride + i] * weights[i, j])
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, weights, out = arrays_of(context, builder, signature, arguments)
        _, stride, n_in, _, _, n_out, adds, least = arguments
        vector, size = ir.VectorType(ir.FloatType(), TILE_CHANNELS), stride.type

        def row(tile: int, i: Any) -> Any:
            number = builder.add(builder.mul(builder.add(n_in, size(1)), size(tile)), i)
            return load(builder, weights, builder.mul(number, size(TILE_CHANNELS)), vector)

        biases = [row(tile, n_in) for tile in range(n_tiles)]
        sums = [[cgutils.alloca_once_value(builder, bias) for bias in biases] for _ in range(TILE_POSITIONS)]
        with cgutils.for_range(builder, n_in) as loop:
            rows = [row(tile, loop.index) for tile in range(n_tiles)]
            for p, totals in enumerate(sums):
                value = builder.load(builder.gep(x.data, [builder.add(loop.index, builder.mul(stride, size(p)))]))
                for weight, total in zip(rows, totals, strict=True):
                    builder.store(spread_multiply_add(builder, value, weight, builder.load(total)), total)
        zeros, ones = (ir.Constant(vector, [value] * TILE_CHANNELS) for value in (0.0, 1.0))
        floor = spread_multiply_add(builder, least, ones, zeros)
        for p, totals in enumerate(sums):
            for tile, total in enumerate(totals):
                first = builder.add(builder.mul(n_out, size(p)), size(tile * TILE_CHANNELS))
                before = builder.select(adds, load(builder, out, first, vector), zeros)
                value = builder.fadd(builder.load(total), before)
                value = builder.select(builder.fcmp_ordered(">", value, floor), value, floor)
                builder.store(value, builder.bitcast(builder.gep(out.data, [first]), vector.as_pointer()), align=4)
        return context.get_dummy_value()

    def tiles(
        _typing: Any, x: Any, _stride: Any, _n_in: Any, w: Any, out: Any, _n: Any, _adds: Any, _least: Any
    ) -> Any:
        size = types.int64
        return types.void(x, size, size, w, out, size, types.boolean, types.float32), generate

    return intrinsic(tiles)


_one_tile, _two_tiles = _tiles(1), _tiles(2)


@subroutine
def convolve(
    x: Array, stride: int, n_in: int, weights: Array, out: Array, n_out: int, n_steps: int, adds: bool, rectifies: bool
) -> int:
    """Each step reads `n_in` values of x, `stride` after the last, and writes `n_out`, or adds to them.

    Returns the number of weights that it read.
    """
    channel, least = 0, np.float32(0 if rectifies else -np.inf)
    while channel < n_out:
        rows = weights[channel * (n_in + 1) :]
        takes_two = _HAS_ROOM_FOR_TWO and n_out - channel > TILE_CHANNELS
        for step in range(0, n_steps, TILE_POSITIONS):
            inputs, outputs = x[step * stride :], out[step * n_out + channel :]
            if takes_two:
                _two_tiles(inputs, stride, n_in, rows, outputs, n_out, adds, least)
            else:
                _one_tile(inputs, stride, n_in, rows, outputs, n_out, adds, least)
        channel += TILE_CHANNELS * (2 if takes_two else 1)
    return n_out * (n_in + 1)
