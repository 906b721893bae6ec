"""How every kernel is compiled."""

import contextlib
from collections.abc import Callable, Collection
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

from beatgraph.kernels.cache import KernelCache
from beatgraph.kernels.compiler.calls import AT, PUT
from beatgraph.kernels.compiler.linking import KernelCompiler
from beatgraph.kernels.compiler.steps import Step, steps_of

Array: TypeAlias = NDArray[Any]
Real: TypeAlias = float | np.float32
#: One element of a structured array. Inside a kernel its fields read as attributes.
Record: TypeAlias = Any

_Function = TypeVar("_Function", bound=Callable[..., Any])
KERNELS: list[Any] = []
_LLVM_SHARE = 0.5  # the time to link a kernel and make its machine code, over that to translate its steps

# Without Numba's runtime (`_nrt`) an allocation is a compile error, and no array is reference counted.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile an entry point when it is first called, and keep it on disk for the next process."""
    dispatcher = numba.njit(pipeline_class=KernelCompiler, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # nowhere to keep it: slower to start, but it works
        dispatcher._cache = KernelCache(function)
    KERNELS.append(dispatcher)
    return cast(_Function, dispatcher)


def cache_report() -> tuple[str, int, int]:
    """Of the kernels used so far: where they are kept, how many had to be compiled, and how many cannot be kept."""
    folders = [each.stats.cache_path for each in KERNELS if each.signatures]
    n_compiled = sum(bool(each.stats.cache_misses) for each in KERNELS)
    return ", ".join(sorted(set(filter(None, folders)))), n_compiled, folders.count(None)


def share_compiled(kernels: Collection[Any]) -> float | None:
    """How far these are, by the length of their steps' code; None unless one of them had to be compiled."""
    if not any(each.stats.cache_misses for each in kernels):
        return None
    steps = {each: steps_of(each.py_func) for each in kernels}
    work = [(float(step.size), step.is_done) for step in set().union(*steps.values())]
    work += [(_LLVM_SHARE * (1 + sum(step.size for step in steps[each])), bool(each.signatures)) for each in kernels]
    return sum(size for size, is_done in work if is_done) / sum(size for size, _ in work)


def inline(function: _Function) -> _Function:
    """Compile a step of a kernel. It can be called from kernels only, and costs no call."""
    return cast(_Function, Step(function, inline=True))


def subroutine(function: _Function) -> _Function:
    """Like `inline`, for a step too large or too rare to copy into its callers."""
    return cast(_Function, Step(function, inline=False))


#: array[index], and array[index] = value, with no test for a negative index.
at: Callable[[Array, Any], Record] = AT
put: Callable[[Array, Any, Any], None] = PUT


@intrinsic
def multiply_add(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c in one instruction where the processor has it. Unlike `fastmath`, it licenses nothing else."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        function = builder.module.declare_intrinsic("llvm.fmuladd", [double], ir.FunctionType(double, [double] * 3))
        return builder.call(function, arguments)

    return numba.float64(numba.float64, numba.float64, numba.float64), generate
