"""The largest and the mean size of a ring's values over a span of ticks, GROUP ticks at a time.

Numba would take them one by one, since it may not reorder a sum or a maximum of floats.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from beatgraph.kernels.dense import arrays_of, load
from beatgraph.kernels.jit import Array, subroutine
from beatgraph.kernels.learned.state import GROUP, RING

_FLOATS, _INTS = ir.VectorType(ir.FloatType(), GROUP), ir.VectorType(ir.IntType(32), GROUP)
_ZEROS = ir.Constant(_FLOATS, None)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _reduction(term: Callable[[Any, Any], Any], join: Callable[[Any, Any, Any], Any]) -> Any:
    """A function of (ring, first, stop) that joins term(|value|) over those ticks, starting from zero.

    It goes back from the newest tick. A ring starts with a copy of its end, so no group has to wrap around.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        [ring], (_, first, stop) = arrays_of(context, builder, signature, arguments), arguments
        size, total = first.type, cgutils.alloca_once_value(builder, _ZEROS)
        n = builder.sub(stop, first)
        with cgutils.for_range_slice(builder, size(0), n, size(GROUP)) as (n_done, _):
            newest = builder.and_(builder.sub(builder.sub(stop, n_done), size(1)), size(RING - 1))
            values = load(builder, ring, builder.add(newest, size(1)), _INTS)
            sizes = builder.bitcast(builder.and_(values, _INTS([2**31 - 1] * GROUP)), _FLOATS)
            n_left = builder.trunc(builder.sub(n, n_done), _INTS.element)
            n_left = builder.insert_element(_INTS(None), n_left, _INTS.element(0))
            n_left = builder.shuffle_vector(n_left, n_left, _INTS(None))
            is_inside = builder.icmp_signed("<", _INTS(list(range(GROUP))[::-1]), n_left)
            terms = builder.select(is_inside, term(builder, sizes), _ZEROS)
            builder.store(join(builder, builder.load(total), terms), total)
        lanes = builder.load(total)
        for apart in (8, 4, 2, 1):
            lanes = join(builder, lanes, builder.shuffle_vector(lanes, lanes, _INTS([i ^ apart for i in range(GROUP)])))
        return builder.extract_element(lanes, _INTS.element(0))

    def reduce(_typing: Any, ring: Any, _first: Any, _stop: Any) -> Any:
        return types.float32(ring, types.int64, types.int64), generate

    return intrinsic(reduce)


_largest = _reduction(lambda _, sizes: sizes, _larger)
_total = _reduction(lambda _, sizes: sizes, ir.IRBuilder.fadd)
_n_moving = _reduction(lambda b, sizes: b.uitofp(b.fcmp_ordered(">", sizes, _ZEROS), _FLOATS), ir.IRBuilder.fadd)


@subroutine
def largest(ring: Array, first: int, stop: int) -> np.float32:
    """The largest size of the values from tick `first` to before `stop`; zero if there are none."""
    return np.float32(_largest(ring, first, stop))


@subroutine
def activity(ring: Array, first: int, stop: int) -> tuple[np.float32, np.float32]:
    """The mean size of those values, and the share of them that are not zero."""
    n = np.float32(max(stop - first, 1))
    return _total(ring, first, stop) / n, _n_moving(ring, first, stop) / n
