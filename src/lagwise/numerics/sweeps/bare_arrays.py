"""Arrays as only an address and a shape, for kernels that pass many of them to helpers.

Numba moves seven or more fields for each array at each call and each index. That was two thirds of the code
that such a kernel had to compile. Bare arrays keep their bounds checks, but an index may not be negative.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Value = TypeVar("Value")


class _Bare(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"bare({dtype}, {ndim})")


class _BareModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Bare) -> None:
        address = manager.lookup(kind.dtype).get_data_type().as_pointer()
        super().__init__(manager, kind, ir.LiteralStructType([address, *[cgutils.intp_t] * kind.ndim]))


def _bare_type(kind: Any) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        return types.BaseTuple.from_types([_bare_type(one) for one in kind], kind.instance_class)
    return _Bare(kind.dtype, kind.ndim) if isinstance(kind, types.Array) and kind.layout == "C" else kind


def _stripped(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        parts = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        return context.make_tuple(
            builder, _bare_type(kind), [_stripped(context, builder, *one) for one in parts]
        )
    if _bare_type(kind) == kind:
        return value
    array = context.make_array(kind)(context, builder, value)
    return cgutils.make_anonymous_struct(builder, [array.data, *cgutils.unpack_tuple(builder, array.shape)])


def _address(context: Any, builder: Any, kind: Any, array: Any, kinds: Any, places: Any) -> Any:
    """Places left out are 0."""
    array, offset = _stripped(context, builder, kind, array), None
    for axis in range(kind.ndim):
        if offset is not None:
            offset = builder.mul(offset, builder.extract_value(array, 1 + axis))
        if axis < len(places):
            place = context.cast(builder, places[axis], kinds[axis], types.intp)
            if context.enable_boundscheck:
                cgutils.do_boundscheck(context, builder, place, builder.extract_value(array, 1 + axis), axis)
            offset = place if offset is None else builder.add(offset, place)
    start = builder.extract_value(array, 0)
    return start if offset is None else builder.gep(start, [offset])


def _item_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (kind, kinds), (array, places) = signature.args[:2], arguments[:2]
    if isinstance(kinds, types.BaseTuple):
        return _address(context, builder, kind, array, kinds, cgutils.unpack_tuple(builder, places))
    return _address(context, builder, kind, array, [kinds], [places])


def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _item_address(context, builder, signature, arguments)
    return context.unpack_value(builder, signature.return_type, address)


def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    dtype = signature.args[0].dtype
    value = context.cast(builder, arguments[2], signature.args[2], dtype)
    context.pack_value(builder, dtype, value, _item_address(context, builder, signature, arguments))


def _is_item(array: Any, index: Any) -> bool:
    places = list(index) if isinstance(index, types.BaseTuple) else [index]
    return (
        isinstance(array, _Bare) and [isinstance(one, types.Integer) for one in places] == [True] * array.ndim
    )


register_model(_Bare)(_BareModel)
type_callable(operator.getitem)(lambda _: lambda array, at: array.dtype if _is_item(array, at) else None)
type_callable(operator.setitem)(
    lambda _: lambda array, at, value: types.none if _is_item(array, at) else None
)
type_callable(len)(lambda _: lambda array: types.intp if isinstance(array, _Bare) else None)
lower_builtin(operator.getitem, _Bare, types.Any)(_get)
lower_builtin(operator.setitem, _Bare, types.Any, types.Any)(_set)
lower_builtin(len, _Bare)(
    lambda context, builder, signature, arguments: builder.extract_value(arguments[0], 1)
)


def _typed_bare(typing: Any, kind: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _stripped(context, builder, kind, arguments[0])

    return _bare_type(kind)(kind), emit


def _typed_head(typing: Any, kind: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.insert_value(*arguments, 1)

    return (kind(kind, types.intp), emit) if isinstance(kind, _Bare) else None


def _typed_line(typing: Any, *kinds: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, *places = cgutils.unpack_tuple(builder, arguments[0])
        return _address(context, builder, kinds[0], array, kinds[1:], places)

    if not isinstance(_bare_type(kinds[0]), _Bare):
        return None
    return types.CPointer(kinds[0].dtype)(types.StarArgTuple.from_types(kinds)), emit


def _compiled_as(typed: Callable[..., Any]) -> Callable[[Value], Value]:
    """The decorated function says what is meant, and runs where Numba is switched off."""
    return lambda function: function if numba.config.DISABLE_JIT else intrinsic(typed)


@_compiled_as(_typed_bare)
def bare(value: Value) -> Value:
    """A contiguous array, or a named tuple with some. It keeps no memory alive, so give it a kernel's argument."""
    return value


@_compiled_as(_typed_head)
def head(array: Any, count: int) -> Any:
    """Of a bare array."""
    return array[:count]


@_compiled_as(_typed_line)
def line(array: Any, *places: int) -> Any:
    """`line(matrix, k, first)` is `matrix[k, first:]`, as an address without a length. Places left out are 0."""
    *leading, first = (*places, *[0] * (array.ndim - len(places)))
    return array[tuple(leading)][first:]
