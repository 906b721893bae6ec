"""Functions that a kernel calls without Numba's search for a template and an implementation."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from numba import types
from numba.core.typing import signature
from numba.cpython.builtins import do_minmax
from numba.extending import models, register_model
from numba.np.arrayobj import load_item, store_item


class Direct(types.Callable, types.Opaque):  # type: ignore[misc]
    """Such a function is its own Numba type."""

    def get_call_type(self, typing: Any, kinds: Sequence[Any], keywords: Any) -> Any:
        """The signature of a call with arguments of these types."""
        raise NotImplementedError

    def lower(self, context: Any, builder: Any, call: Any, values: Sequence[Any]) -> Any:
        raise NotImplementedError

    def get_call_signatures(self) -> tuple[tuple[()], bool]:
        return (), True

    def get_impl_key(self, _call: Any) -> "Direct":
        return self


class _Primitive(Direct):
    def __init__(self, name: str, typed: Callable[..., Any], lower: Callable[..., Any]) -> None:
        super().__init__(name)
        self._typed, self._lower = typed, lower

    def get_call_type(self, typing: Any, kinds: Sequence[Any], keywords: Any) -> Any:
        return self._typed(typing, *map(types.unliteral, kinds), **keywords)

    def lower(self, context: Any, builder: Any, call: Any, values: Sequence[Any]) -> Any:
        return self._lower(context, builder, call, values)


register_model(_Primitive)(models.OpaqueModel)


def is_plain_index(array: Any, index: Any) -> bool:
    return isinstance(array, types.Array) and array.ndim == 1 and array.is_c_contig and isinstance(index, types.Integer)


def _address(context: Any, builder: Any, call: Any, values: Sequence[Any]) -> Any:
    (kind, index_kind, *_), (array, index, *_) = call.args, values
    fields = context.data_model_manager[kind]
    index = context.cast(builder, index, index_kind, types.intp)
    if index_kind.signed and getattr(index, "constant", -1) < 0:
        from_the_end = builder.add(index, fields.get(builder, array, "nitems"))
        index = builder.select(builder.icmp_signed("<", index, index.type(0)), from_the_end, index)
    return builder.gep(fields.get(builder, array, "data"), [index])


def get_item(context: Any, builder: Any, call: Any, values: Sequence[Any]) -> Any:
    if is_plain_index(*call.args):
        return load_item(context, builder, call.args[0], _address(context, builder, call, values))
    return context.get_function(operator.getitem, call)(builder, values)


def set_item(context: Any, builder: Any, call: Any, values: Sequence[Any]) -> None:
    store_item(context, builder, call.args[0], values[2], _address(context, builder, call, values))


def _type_at(typing: Any, array: Any, _index: Any) -> Any:
    return typing.resolve_function_type(operator.getitem, (array, types.uintp), {})


def _type_put(_typing: Any, array: Any, index: Any, _value: Any) -> Any:
    return signature(types.void, array, types.uintp, array.dtype) if is_plain_index(array, index) else None


def _extreme(name: str, beats: Any) -> Direct:
    def typed(typing: Any, *kinds: Any) -> Any:
        return signature(typing.unify_types(*kinds), *kinds) if len(kinds) > 1 else None

    return _Primitive(name, typed, lambda c, builder, call, values: do_minmax(c, builder, call.args, values, beats))


def _conversion(name: str, result: Callable[[Any], Any]) -> Direct:
    def lower(context: Any, builder: Any, call: Any, values: Sequence[Any]) -> Any:
        return context.cast(builder, values[0], call.args[0], call.return_type)

    return _Primitive(name, lambda _typing, kind: signature(result(kind), kind), lower)


AT, PUT = _Primitive("at", _type_at, get_item), _Primitive("put", _type_put, set_item)
#: Numba compiles each of these to machine code of its own, anew for every mix of types and constants.
BUILTINS = {
    min: _extreme("min", operator.lt),
    max: _extreme("max", operator.gt),
    int: _conversion("int", lambda kind: kind if isinstance(kind, types.Integer) else types.intp),
    bool: _conversion("bool", lambda _kind: types.boolean),
}
