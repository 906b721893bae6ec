"""Compiling with our cut-down compiler and our cache. It offers what `kernels/plain.py` does."""

import contextlib
from collections.abc import Callable, Collection
from typing import Any

import numba

from beatgraph.kernels.cache import KernelCache
from beatgraph.kernels.compiler.calls import AT, PUT
from beatgraph.kernels.compiler.linking import KernelCompiler
from beatgraph.kernels.compiler.steps import Step, steps_of

__all__ = ["AT", "PUT", "entry_point", "share_compiled", "step"]
_LLVM_SHARE = 0.5  # the time to link a kernel and make its machine code, over that to translate its steps
# Without Numba's runtime (`_nrt`) an allocation is a compile error, and no array is reference counted.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def entry_point(function: Callable[..., Any]) -> Any:
    dispatcher = numba.njit(pipeline_class=KernelCompiler, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # nowhere to keep it: slower to start, but it works
        dispatcher._cache = KernelCache(function)
    return dispatcher


def step(function: Callable[..., Any], inline: bool) -> Any:
    return Step(function, inline)


def share_compiled(kernels: Collection[Any]) -> float | None:
    """How far these are, by the length of their steps' code; None unless one of them had to be compiled."""
    if not any(each.stats.cache_misses for each in kernels):
        return None
    steps = {each: steps_of(each.py_func) for each in kernels}
    work = [(float(step.size), step.is_done) for step in set().union(*steps.values())]
    work += [(_LLVM_SHARE * (1 + sum(step.size for step in steps[each])), bool(each.signatures)) for each in kernels]
    return sum(size for size, is_done in work if is_done) / sum(size for size, _ in work)
