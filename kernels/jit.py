"""How every kernel is compiled."""

import importlib
from collections.abc import Callable, Collection
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

#: `kernels/compiler/` and `kernels/cache.py` build on Numba's internals, so they serve only the versions that they were
#: tested with. They check no bounds.
QUICK_VERSIONS = ("0.68.",)
IS_QUICK = numba.__version__.startswith(QUICK_VERSIONS) and not numba.config.BOUNDSCHECK
_WAY = importlib.import_module("beatgraph.kernels.compiler.quick" if IS_QUICK else "beatgraph.kernels.plain")
#: How far some kernels are, from 0 to 1; None unless one of them had to be compiled, and that can be told.
share_compiled: Callable[[Collection[Any]], float | None] = _WAY.share_compiled

Array: TypeAlias = NDArray[Any]
Real: TypeAlias = float | np.float32
#: One element of a structured array. Inside a kernel its fields read as attributes.
Record: TypeAlias = Any

_Function = TypeVar("_Function", bound=Callable[..., Any])
KERNELS: list[Any] = []


def kernel(function: _Function) -> _Function:
    """Compile an entry point when it is first called, and keep it on disk for the next process."""
    KERNELS.append(_WAY.entry_point(function))
    return cast(_Function, KERNELS[-1])


def cache_report() -> tuple[str, int, int]:
    """Of the kernels used so far: where they are kept, how many had to be compiled, and how many cannot be kept."""
    folders = [each.stats.cache_path for each in KERNELS if each.signatures]
    n_compiled = sum(bool(each.stats.cache_misses) for each in KERNELS)
    return ", ".join(sorted(set(filter(None, folders)))), n_compiled, folders.count(None)


def inline(function: _Function) -> _Function:
    """Compile a step of a kernel. It can be called from kernels only, and costs no call."""
    return cast(_Function, _WAY.step(function, inline=True))


def subroutine(function: _Function) -> _Function:
    """Like `inline`, for a step too large or too rare to copy into its callers."""
    return cast(_Function, _WAY.step(function, inline=False))


#: array[index], and array[index] = value, with no test for a negative index.
at: Callable[[Array, Any], Record] = _WAY.AT
put: Callable[[Array, Any, Any], None] = _WAY.PUT


@intrinsic
def multiply_add(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c in one instruction where the processor has it. Unlike `fastmath`, it licenses nothing else."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        function = builder.module.declare_intrinsic("llvm.fmuladd", [double], ir.FunctionType(double, [double] * 3))
        return builder.call(function, arguments)

    return numba.float64(numba.float64, numba.float64, numba.float64), generate


@intrinsic
def prefetch(_typing: Any, array: Any, _index: Any) -> Any:
    """Start to bring array[index] into the processor's cache, and do not wait for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, number = context.make_array(signature.args[0])(context, builder, arguments[0]).data, ir.IntType(32)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", (), kind)
        builder.call(function, [address, number(0), number(3), number(1)])  # for reading, into every level, as data
        return context.get_dummy_value()

    return numba.void(array, numba.int64), generate
