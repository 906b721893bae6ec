"""How every kernel is compiled."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

from beatgraph.kernels.cache import KernelCache
from beatgraph.kernels.steps import Step

Array: TypeAlias = NDArray[Any]
Real: TypeAlias = float | np.float32
#: One element of a structured array. Inside a kernel its fields read as attributes.
Record: TypeAlias = Any

_Function = TypeVar("_Function", bound=Callable[..., Any])
KERNELS: list[Any] = []

# Without Numba's runtime (`_nrt`) an allocation is a compile error, and no array is reference counted.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile an entry point when it is first called, and keep it on disk for the next process."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # nowhere to keep it: slower to start, but it works
        dispatcher._cache = KernelCache(function)
    KERNELS.append(dispatcher)
    return cast(_Function, dispatcher)


def cache_report() -> tuple[str, int, int]:
    """Of the kernels used so far: where they are kept, how many had to be compiled, and how many cannot be kept."""
    folders = [each.stats.cache_path for each in KERNELS if each.signatures]
    n_compiled = sum(bool(each.stats.cache_misses) for each in KERNELS)
    return ", ".join(sorted(set(filter(None, folders)))), n_compiled, folders.count(None)


def inline(function: _Function) -> _Function:
    """Compile a step of a kernel. It can be called from kernels only, and costs no call."""
    return cast(_Function, Step(function, forceinline=True, **_OPTIONS))


def subroutine(function: _Function) -> _Function:
    """Like `inline`, for a step too large or too rare to copy into its callers."""
    # Said outright, or it would be inherited from an inlined caller.
    return cast(_Function, Step(function, forceinline=False, **_OPTIONS))


def inline_view(function: _Function) -> _Function:
    """Like `inline`, for a step that returns part of an array, which without the runtime a real call cannot."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


@inline_view
def at(array: Array, index: int) -> Record:
    return array[np.uint64(index)]  # unsigned, so that Numba does not test for a negative index


@inline
def put(array: Array, index: int, value: Any) -> None:
    array[np.uint64(index)] = value


@intrinsic
def multiply_add(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c in one instruction where the processor has it. Unlike `fastmath`, it licenses nothing else."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        function = builder.module.declare_intrinsic("llvm.fmuladd", [double], ir.FunctionType(double, [double] * 3))
        return builder.call(function, arguments)

    return numba.float64(numba.float64, numba.float64, numba.float64), generate
