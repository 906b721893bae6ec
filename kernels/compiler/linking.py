"""Joins a kernel and its steps, optimises them once, and makes the machine code."""

import contextlib
import gc
import signal
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler
from numba.core.targetconfig import ConfigStack
from numba.core.typing import signature

from beatgraph.kernels.compiler.translation import Typing, translate


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._steps: dict[str, bytes] = {}
        self.update = self._steps.update

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        whole = self._final_module
        own = {function.name for function in whole.functions if not function.is_declaration}
        for _, bitcode in sorted(self._steps.items()):
            whole.link_in(binding.parse_bitcode(bitcode))
        for function in whole.functions:
            if not function.is_declaration and function.name not in own:
                function.linkage = "internal"
        passes, builder = self._codegen._module_pass_manager(opt=2)  # 3 takes longer, and is no faster
        passes.run(whole, builder)


@contextlib.contextmanager
def _collecting_seldom() -> Iterator[None]:
    """The compiler makes millions of small objects, and Python would look through all the old ones again and again."""
    usual = gc.get_threshold()
    gc.set_threshold(50_000, 2, 10)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """LLVM hands over its machine code by calling Python. A KeyboardInterrupt there would be lost, and the code too."""
    usual, held = {}, []
    with contextlib.suppress(ValueError):  # only the main thread is interrupted
        for number in (signal.SIGINT, signal.SIGTERM):
            if callable(signal.getsignal(number)):
                usual[number] = signal.signal(number, lambda number, _: held.append(number))
    try:
        yield
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])


class KernelCompiler(compiler.CompilerBase):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        state, target = self.state, self.state.targetctx
        library = _Library(target.codegen(), function.__qualname__)
        library.enable_object_caching()
        with _collecting_seldom(), ConfigStack().enter(state.flags.copy()):
            lowering = translate(function, state.args, Typing(state.typingctx, target), library, inline=False)
            with target.push_code_library(library):
                lowering.create_cpython_wrapper(state.flags.release_gil)
        description = lowering.fndesc
        with _uninterrupted():
            entry_point = target.get_executable(library, description, lowering.env)
        return compiler.compile_result(
            typing_context=state.typingctx,
            target_context=target,
            entry_point=entry_point,
            library=library,
            signature=signature(description.restype, *state.args),
            objectmode=False,
            lifted=(),
            fndesc=description,
            environment=lowering.env,
            metadata={},
            reload_init=[],
        )
