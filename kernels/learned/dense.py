"""A matrix-vector product with its sums in vector registers, and the perceptrons built from it.

A layer's weights have the shape (blocks, inputs + 1, LANES): each block gives LANES outputs, and its
last row holds their biases. Numba's own vectoriser keeps such sums in memory, several times slower.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from beatgraph.kernels.jit import Array, inline

LANES = 32


@intrinsic
def multiply(_typing: Any, x: Any, weights: Any, out: Any) -> Any:
    """out[j] = weights[n, j] + sum of x[i] * weights[i, j], for contiguous float32 and an even n = len(x)."""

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
            start = builder.gep(weights.data, [builder.mul(i, size(LANES))])
            return builder.load(builder.bitcast(start, vector.as_pointer()), typ=vector, align=4)

        # Two sums, so that each multiply-add need not wait for the one before.
        sums = [cgutils.alloca_once_value(builder, start) for start in (row(x.nitems), zeros)]
        with cgutils.for_range_slice(builder, size(0), x.nitems, size(2)) as (pair, _):
            for k, total in enumerate(sums):
                i = builder.add(pair, size(k))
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
