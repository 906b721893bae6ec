"""From a Python function to LLVM's language, by the few of Numba's passes that the kernels need.

So a kernel can hold no closure, `with`, `try`, `raise`, generator or keyword argument.
"""

import hashlib
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

from llvmlite import binding
from numba.core import bytecode, funcdesc, interpreter, ssa
from numba.core.ir_utils import build_definitions
from numba.core.rewrites.static_binop import DetectStaticBinops
from numba.core.rewrites.static_getitem import RewriteConstGetitems
from numba.core.typed_passes import PreLowerStripPhis, type_inference_stage

from beatgraph.kernels.compiler.calls import BUILTINS, Direct
from beatgraph.kernels.compiler.lowering import Lowering


class Typing:
    """Numba's typing context, with a memory: type inference asks it the same few questions thousands of times."""

    def __init__(self, context: Any, target: Any) -> None:
        self._context, self.target = context, target
        self._calls: dict[Any, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_value_type(self, value: Any) -> Any:
        if isinstance(value, Direct):
            return value
        return (callable(value) and BUILTINS.get(value)) or self._context.resolve_value_type(value)

    def resolve_function_type(self, function: Any, kinds: Sequence[Any], keywords: Any) -> Any:
        key = function, *kinds, *dict(keywords).items()
        if key not in self._calls:
            self._calls[key] = type(self._context).resolve_function_type(self, function, kinds, keywords)
        return self._calls[key]

    def _resolve_user_function_type(self, *call: Any) -> Any:
        return type(self._context)._resolve_user_function_type(self, *call)


class Modules(dict[str, bytes]):
    """The bitcode of a function and of all that it calls, by name. To Numba it is the library being written."""

    def __init__(self, codegen: Any) -> None:
        self.create_ir_module = codegen._create_empty_module

    def add_ir_module(self, module: Any) -> None:
        self[module.name] = binding.parse_assembly(str(module)).as_bitcode()

    def add_linking_library(self, library: Any) -> None:
        """One of Numba's own. It links only what is needed by then, so its name sorts last."""
        bitcode = library._get_module_for_linking().as_bitcode()
        self[f"~{hashlib.sha256(bitcode).hexdigest()}"] = bitcode


def _read(function: Callable[..., Any], kinds: Sequence[Any]) -> Any:
    identity = bytecode.FunctionIdentity.from_function(function)
    # Numba names a function by counting functions and types. A name on disk must mean the same in every process.
    identity.unique_id = int(hashlib.sha256(str(kinds).encode()).hexdigest()[:12], 16)
    identity.unique_name = f"{identity.modname}.{identity.func_qualname}${identity.unique_id}"
    code = interpreter.Interpreter(identity).interpret(bytecode.ByteCode(identity))
    code._reset_analysis_variables()
    code._definitions = build_definitions(code.blocks)
    for rewrite in (DetectStaticBinops, RewriteConstGetitems):
        for label, block in code.blocks.items():
            if (each := rewrite(SimpleNamespace())).match(code, block, None, None):
                code.blocks[label] = each.apply()
    code = ssa.reconstruct_ssa(code)
    code._definitions = build_definitions(code.blocks)
    return code


def translate(function: Callable[..., Any], kinds: Sequence[Any], typing: Typing, library: Any, inline: bool) -> Any:
    """Adds the function, for arguments of these types, to the library. Gives the `Lowering` that did."""
    code, target = _read(function, kinds), typing.target
    variables, result, calls, _ = type_inference_stage(typing, target, code, kinds, None)
    code = PreLowerStripPhis()._strip_phi_nodes(code)
    description = funcdesc.PythonFunctionDescriptor.from_specialized_function(
        code,
        variables,
        result,
        calls,
        lambda name, _kinds, **tags: target.mangler(name, (), **tags),
        inline,
        noalias=False,
        abi_tags=(),
    )
    with target.push_code_library(library):
        lowering = Lowering(target, library, description, code, metadata={})
        lowering.lower()
    description.typemap = description.calltypes = None
    return lowering
