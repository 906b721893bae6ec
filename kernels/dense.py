"""A matrix-vector product with its sums in vector registers, and the perceptrons built from it.

A layer's weights have the shape (blocks, inputs + 1, LANES): each block gives LANES outputs, and its
last row holds their biases. Numba's own vectoriser keeps such sums in memory, several times slower.

A network's time goes on fetching its weights, so they are *paired*: a 32-bit word holds the upper halves of
two floats, one from each half of the row.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from beatgraph.kernels.jit import Array, at, inline, put

LANES = 32
N_SHIFTS = 16


def rounded(weights: Array) -> Array:
    """To 8 significant bits."""
    return ((weights.astype(np.float32).view(np.uint32) + np.uint32(0x8000)) >> 16 << 16).view(np.float32)


def pair(rows: Array) -> Array:
    """Rows of LANES floats, rounded, as rows of half as many words."""
    halves = rounded(rows).view(np.uint32) >> 16
    return halves[..., : LANES // 2] | halves[..., LANES // 2 :] << 16


def _unpair(builder: Any, words: Any) -> Any:
    low = builder.shl(words, ir.Constant(words.type, [16] * (LANES // 2)))
    high = builder.and_(words, ir.Constant(words.type, [-(2**16)] * (LANES // 2)))
    in_order = ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(range(LANES)))
    return builder.bitcast(builder.shuffle_vector(low, high, in_order), ir.VectorType(ir.FloatType(), LANES))


def arrays_of(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    pairs = [pair for pair in zip(signature.args, arguments, strict=True) if isinstance(pair[0], types.Array)]
    return [context.make_array(kind)(context, builder, value) for kind, value in pairs]


def load(builder: Any, array: Any, start: Any, vector: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(array.data, [start]), vector.as_pointer()), typ=vector, align=4)


def spread_multiply_add(builder: Any, value: Any, row: Any, total: Any) -> Any:
    """total + value * row, for a scalar `value`."""
    vector = row.type
    fmuladd = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{vector.count}f32"
    )
    zeros, first_lane = ir.Constant(vector, None), ir.Constant(ir.VectorType(ir.IntType(32), vector.count), None)
    spread = builder.shuffle_vector(builder.insert_element(zeros, value, ir.IntType(32)(0)), zeros, first_lane)
    return builder.call(fmuladd, [spread, row, total])


def _weighted_sum(builder: Any, x: Any, row: Callable[[Any], Any], start: Any, out: Any, which: Any = None) -> None:
    """out = start + sum of x[i] * row(i), for an even number of i: all of x, or those in `which`."""
    vector, size = start.type, x.nitems.type
    # Two sums, so that each multiply-add need not wait for the one before.
    sums = [cgutils.alloca_once_value(builder, value) for value in (start, ir.Constant(vector, None))]
    with cgutils.for_range_slice(builder, size(0), (x if which is None else which).nitems, size(2)) as (first, _):
        for k, total in enumerate(sums):
            i = builder.add(first, size(k))
            i = builder.zext(builder.load(builder.gep(which.data, [i])), size) if which is not None else i
            value = builder.load(builder.gep(x.data, [i]))
            builder.store(spread_multiply_add(builder, value, row(i), builder.load(total)), total)
    result = builder.fadd(*(builder.load(total) for total in sums))
    builder.store(result, builder.bitcast(out.data, vector.as_pointer()), align=4)


def _generate_product(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    x, weights, out, *which = arrays_of(context, builder, signature, arguments)
    paired = signature.args[1].dtype == types.uint32
    stored = ir.VectorType(ir.IntType(32), LANES // 2) if paired else ir.VectorType(ir.FloatType(), LANES)

    def row(i: Any) -> Any:
        loaded = load(builder, weights, builder.mul(i, i.type(stored.count)), stored)
        return _unpair(builder, loaded) if paired else loaded

    _weighted_sum(builder, x, row, row(x.nitems), out, *which)
    return context.get_dummy_value()


@intrinsic
def multiply(_typing: Any, x: Any, weights: Any, out: Any) -> Any:
    """out[j] = weights[n, j] + sum of x[i] * weights[i, j], for contiguous arrays and an even n = len(x)."""
    return types.void(x, weights, out), _generate_product


@intrinsic
def _multiply_some(_typing: Any, x: Any, weights: Any, out: Any, which: Any) -> Any:
    return types.void(x, weights, out, which), _generate_product


@intrinsic
def slide(_typing: Any, taps: Any, x: Any, out: Any) -> Any:
    """out[j] = sum of taps[i] * x[i + j], for N_SHIFTS values of j, contiguous arrays and an even len(taps)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        taps, x, out = arrays_of(context, builder, signature, arguments)
        vector = ir.VectorType(ir.FloatType(), N_SHIFTS)
        _weighted_sum(builder, taps, lambda i: load(builder, x, i, vector), ir.Constant(vector, None), out)
        return context.get_dummy_value()

    return types.void(taps, x, out), generate


@inline
def layer(x: Array, weights: Array, out: Array) -> None:
    for block in range(weights.shape[0]):
        multiply(x, weights[block], out[block * LANES :])


@inline
def hidden_layer(x: Array, weights: Array, out: Array) -> None:
    layer(x, weights, out)
    for j in range(weights.shape[0] * LANES):
        out[j] = max(out[j], np.float32(0))


@inline
def layer_after_hidden(x: Array, weights: Array, out: Array, active: Array) -> None:
    """Like `layer` on the positive part of x. Most of that is zero, and is skipped. `active` is scratch."""
    n, idle = 0, 0
    for i in range(len(x)):
        put(active, n, i)
        n, idle = n + (x[i] > 0), idle if x[i] > 0 else i
    put(active, n, idle)  # to make their number even
    put(x, idle, 0 if n & 1 else at(x, idle))
    for block in range(weights.shape[0]):
        _multiply_some(x, weights[block], out[block * LANES :], active[: n + (n & 1)])


@inline
def odds_layer(x: Array, weights: Array) -> np.float32:
    """A last layer with one output, on the positive part of x. It spoils x."""
    n = len(weights) - LANES // 2
    for i in range(n):
        x[i] = max(x[i], np.float32(0)) * weights[i]
    for i in range(8):
        for other in range(8, n, 8):
            x[i] += x[other + i]
    return np.float32(((x[0] + x[1]) + (x[2] + x[3])) + ((x[4] + x[5]) + (x[6] + x[7])) + weights[n])


@inline
def logistic(x: np.float32) -> np.float32:
    """1 / (1 + exp(-x)) to within 3e-6. It makes no call, so a loop over it vectorises."""
    one = np.float32(1)
    y = min(max(x, np.float32(-16)), np.float32(16)) * np.float32(-1 / 32)
    power = one
    for order in range(6, 0, -1):  # Taylor's series for exp(y)
        power = one + power * y * (one / np.float32(order))
    for _ in range(5):
        power *= power
    return one / (one + power)
