"""Short ways from Numba's language to LLVM's, for what kernels mostly do: arithmetic, fields and indexing.

Numba's own ways give the same machine code, from several times as many instructions that LLVM then removes.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, lowering
from numba.core import ir as numba_ir

from beatgraph.kernels.compiler.calls import Direct, get_item, is_plain_index, set_item


class Lowering(lowering.Lower):  # type: ignore[misc]
    def _values(self, variables: Any, kinds: Any) -> list[Any]:
        return [self._cast_var(variable, kind) for variable, kind in zip(variables, kinds, strict=True)]

    def pre_lower(self) -> None:
        super().pre_lower()
        if not self.fndesc.inline:
            self.function.attributes.add("noinline")

    def lower_block(self, block: Any) -> None:
        for statement in block.body:
            self.loc = statement.loc
            if isinstance(statement, numba_ir.Assign):
                name = statement.target.name
                self.storevar(self.lower_assign(self.typeof(name), statement), name)
            else:
                self.lower_inst(statement)

    def storevar(self, value: Any, name: str, argidx: Any = None) -> None:
        if name in self._singly_assigned_vars:
            self._blk_local_varmap[name] = value
        else:
            self.builder.store(value, self.getvar(name))

    def getvar(self, name: str) -> Any:
        if name not in self.varmap:
            with self.builder.goto_entry_block():
                self.varmap[name] = self.builder.alloca(self.context.get_value_type(self.typeof(name)))
        return self.varmap[name]

    def lower_call(self, result: Any, call: Any) -> Any:
        function, typed = self.typeof(call.func.name), self.fndesc.calltypes[call]
        if not isinstance(function, Direct):
            return super().lower_call(result, call)
        values = self.fold_call_args(function, typed, call.args, call.vararg, call.kws)
        value = function.lower(self.context, self.builder, typed, values) or self.context.get_dummy_value()
        return self.context.cast(self.builder, value, typed.return_type, result)

    def lower_binop(self, result: Any, expression: Any, function: Any) -> Any:
        typed = self.fndesc.calltypes[expression]
        if function is operator.pow or not all(isinstance(kind, types.Number) for kind in typed.args):
            return super().lower_binop(result, expression, function)
        values = self._values((expression.lhs, expression.rhs), typed.args)
        value = self.context.get_function(function, typed)(self.builder, values)
        return self.context.cast(self.builder, value, typed.return_type, result)

    def lower_getitem(self, result: Any, expression: Any, array: Any, index: Any, typed: Any) -> Any:
        if not is_plain_index(*typed.args):
            return super().lower_getitem(result, expression, array, index, typed)
        value = get_item(self.context, self.builder, typed, self._values((array, index), typed.args))
        return self.context.cast(self.builder, value, typed.return_type, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, typed: Any) -> None:
        if is_plain_index(*typed.args[:2]) and typed.args[2] == typed.args[0].dtype:
            set_item(self.context, self.builder, typed, self._values((array, index, value), typed.args))
        else:
            super().lower_setitem(array, index, value, typed)

    def lower_expr(self, result: Any, expression: Any) -> Any:
        owner = expression.op == "getattr" and self.typeof(expression.value.name)
        if isinstance(owner, types.Record) and isinstance(kind := owner.typeof(expression.attr), types.NestedArray):
            array = self._nested(kind, self.loadvar(expression.value.name), owner.offset(expression.attr))
            return self.context.cast(self.builder, array, kind, result)
        return super().lower_expr(result, expression)

    def _nested(self, kind: Any, record: Any, offset: int) -> Any:
        """An array within a record: all of it is constant but its address."""
        model, item = self.context.data_model_manager[kind], self.context.get_data_type(kind.dtype)
        known = {
            "nitems": kind.nitems,
            "itemsize": kind.size // kind.nitems,
            "shape": kind.shape,
            "strides": kind.strides,
        }
        constant = ir.Constant(model.get_value_type(), [known.get(field) for field in model._fields])
        return model.set(self.builder, constant, cgutils.get_record_member(self.builder, record, offset, item), "data")
