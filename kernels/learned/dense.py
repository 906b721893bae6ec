"""A matrix-vector product with its sums in vector registers, and the perceptrons built from it.

A layer's weights have the shape (blocks, inputs + 1, LANES): each block gives LANES outputs, and its
last row holds their biases. Numba's own vectoriser keeps such sums in memory, several times slower.

A network's time goes on fetching its weights, so they are *paired*: a 32-bit word holds the upper halves of
two floats, one from each half of the row.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from beatgraph.kernels.jit import Array, inline

LANES = 32


def pair(rows: Array) -> Array:
    """Rows of LANES floats, rounded to 8 significant bits, as rows of half as many words."""
    halves = (rows.astype(np.float32).view(np.uint32) + np.uint32(0x8000)) >> 16
    return halves[..., : LANES // 2] | halves[..., LANES // 2 :] << 16


def _unpair(builder: Any, words: Any) -> Any:
    low = builder.shl(words, ir.Constant(words.type, [16] * (LANES // 2)))
    high = builder.and_(words, ir.Constant(words.type, [-(2**16)] * (LANES // 2)))
    in_order = ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(range(LANES)))
    return builder.bitcast(builder.shuffle_vector(low, high, in_order), ir.VectorType(ir.FloatType(), LANES))


@intrinsic
def multiply(_typing: Any, x: Any, weights: Any, out: Any) -> Any:
    """out[j] = weights[n, j] + sum of x[i] * weights[i, j], for contiguous arrays and an even n = len(x)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, weights, out = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        vector, size = ir.VectorType(ir.FloatType(), LANES), x.nitems.type
        fmuladd = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{LANES}f32"
        )
        zeros, first_lane = ir.Constant(vector, None), ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)

        def row(i: Any) -> Any:
            paired = signature.args[1].dtype == types.uint32
            stored = ir.VectorType(ir.IntType(32), LANES // 2) if paired else vector
            start = builder.gep(weights.data, [builder.mul(i, size(stored.count))])
            loaded = builder.load(builder.bitcast(start, stored.as_pointer()), typ=stored, align=4)
            return _unpair(builder, loaded) if paired else loaded

        # Two sums, so that each multiply-add need not wait for the one before.
        sums = [cgutils.alloca_once_value(builder, start) for start in (row(x.nitems), zeros)]
        with cgutils.for_range_slice(builder, size(0), x.nitems, size(2)) as (first, _):
            for k, total in enumerate(sums):
                i = builder.add(first, size(k))
                value = builder.insert_element(zeros, builder.load(builder.gep(x.data, [i])), size(0))
                spread = builder.shuffle_vector(value, zeros, first_lane)
                builder.store(builder.call(fmuladd, [spread, row(i), builder.load(total)]), total)
        result = builder.fadd(*(builder.load(total) for total in sums))
        builder.store(result, builder.bitcast(out.data, vector.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.void(x, weights, out), generate


@inline
def hidden_layer(x: Array, weights: Array, out: Array) -> None:
    for block in range(weights.shape[0]):
        multiply(x, weights[block], out[block * LANES :])
    for j in range(len(out)):
        out[j] = max(out[j], np.float32(0))
