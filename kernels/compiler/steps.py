"""The steps of a kernel are compiled only as far as LLVM's language, and linked into each kernel that reaches them.

Left alone, Numba optimises each step and makes machine code of it that nothing calls, then does the same to all of it
again in each caller. It also compiles a step anew for each constant that it is given.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from numba import types
from numba.core.typing import signature
from numba.extending import models, register_model

from beatgraph.kernels.cache import StepCache
from beatgraph.kernels.compiler.calls import Direct
from beatgraph.kernels.compiler.translation import Modules, translate


class Translated(NamedTuple):
    description: Any
    modules: dict[str, bytes]


class Step(Direct):
    """One that is not inlined is kept on disk too, so that an interrupted compile loses little."""

    def __init__(self, function: Callable[..., Any], inline: bool) -> None:
        super().__init__(f"{function.__qualname__} at {id(function):x}")
        self.py_func, self._inline = function, inline
        self.size, self.is_done = len(function.__code__.co_code), False
        self._versions: dict[tuple[Any, ...], Translated] = {}

    def get_call_type(self, typing: Any, kinds: Sequence[Any], _keywords: Any) -> Any:
        kinds = tuple(map(types.unliteral, kinds))
        if kinds not in self._versions:
            self._versions[kinds] = self._translated(typing, kinds)
            for step in [self, *steps_of(self.py_func)]:
                step.is_done = True
        return signature(self._versions[kinds].description.restype, *kinds)

    def _translated(self, typing: Any, kinds: tuple[Any, ...]) -> Translated:
        cache = None
        with contextlib.suppress(RuntimeError):  # nowhere to keep it
            cache = None if self._inline else StepCache(self.py_func)
        if cache and (kept := cache.load_overload(kinds, typing.target)):
            return Translated(*kept)
        modules = Modules(typing.target.codegen())
        translated = Translated(translate(self.py_func, kinds, typing, modules, self._inline).fndesc, dict(modules))
        if cache:
            cache.keep(kinds, typing.target, tuple(translated))
        return translated

    def lower(self, context: Any, builder: Any, call: Any, values: Sequence[Any]) -> Any:
        description, modules = self._versions[call.args]
        context.active_code_library.update(modules)
        # No step raises, so its status is not looked at.
        return context.call_internal_no_propagate(builder, description, call, values)[1]


register_model(Step)(models.OpaqueModel)


def steps_of(function: Callable[..., Any]) -> set[Step]:
    """All that it names, and that they name."""
    found: set[Step] = set()
    callers = [function]
    while callers:
        caller = callers.pop()
        for named in map(caller.__globals__.get, caller.__code__.co_names):
            if isinstance(named, Step) and named not in found:
                found.add(named)
                callers.append(named.py_func)
    return found
