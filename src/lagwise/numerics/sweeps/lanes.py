"""Turn a NumPy formula on lines of numbers into one vector loop for kernels.

LLVM takes long to vectorise a loop, and its last rows then go one by one, which is all that a small context has.
A sweep is written in vector instructions from the start, and masks its last rows.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lagwise.numerics.vector_math import Arithmetic

LANES = 16
"""The rows of one turn. A line that a sweep writes needs room for a whole number of turns."""

_INDEX = ir.IntType(64)


class _Lanes(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands in for an array, and emits what NumPy would do to it. A comparison gives 0 or 1."""

    def __init__(self, do: Arithmetic, value: Any, address: Any = None) -> None:
        self.do, self.value, self.address = do, value, address

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any) -> "_Lanes":
        values = (one.value if isinstance(one, _Lanes) else self.do.real(one) for one in inputs)
        return _Lanes(self.do, getattr(self.do, ufunc.__name__)(*values))

    def __setitem__(self, whole: slice, other: "_Lanes") -> None:
        self.value = other.value
        self.do.builder.store(self.value, self.address, align=8)


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _load(builder: Any, address: Any, mask: Any, item: Any) -> Any:
    vector, size = ir.VectorType(item, LANES), 8 if item == ir.DoubleType() else 4
    if mask is None:
        return builder.load(address, align=size)
    arguments = [address, ir.IntType(32)(size), mask, vector(None)]
    signature = ir.FunctionType(vector, [one.type for one in arguments])
    name = f"llvm.masked.load.v{LANES}{item.intrinsic_name}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _total(do: Arithmetic, vector: Any) -> Any:
    while (half := vector.type.count // 2) > 0:
        places = (ir.VectorType(ir.IntType(32), half)(list(range(at, at + half))) for at in (0, half))
        vector = do.add(*(do.builder.shuffle_vector(vector, vector, one) for one in places))
    return do.builder.extract_element(vector, _INDEX(0))


def _define(function: Any, formula: Callable[..., Any], items: Sequence[Any]) -> None:
    """`items` has the type of each line's numbers, or None for an argument that is one number."""
    function.linkage = "internal"
    function.attributes.add("noinline")
    function.attributes.add("optsize")  # or it would be unrolled
    builder, (count, *arguments) = ir.IRBuilder(function.append_basic_block()), function.args
    do = Arithmetic(builder, LANES)
    sums = [cgutils.alloca_once_value(builder, do.real(0)) for _ in function.ftype.return_type.elements]

    def operand(argument: Any, item: Any, at: Any, mask: Any) -> _Lanes:
        if item is None:
            return _Lanes(do, _spread(builder, argument))
        address = builder.bitcast(builder.gep(argument, [at]), ir.VectorType(item, LANES).as_pointer())
        value = _load(builder, address, mask, item)
        return _Lanes(do, value if item == ir.DoubleType() else builder.sitofp(value, do.reals), address)

    def turn(at: Any, mask: Any) -> None:
        terms = formula(*(operand(*pair, at, mask) for pair in zip(arguments, items, strict=True)))
        for total, term in zip(sums, terms if isinstance(terms, tuple) else [terms], strict=False):
            value = term.value if mask is None else builder.select(mask, term.value, do.real(0))
            builder.store(do.add(builder.load(total), value), total)

    whole = builder.and_(count, _INDEX(-LANES))
    with cgutils.for_range_slice(builder, _INDEX(0), whole, _INDEX(LANES)) as (at, _):
        turn(at, None)
    with builder.if_then(builder.icmp_signed("<", whole, count)):
        left = _spread(builder, builder.trunc(builder.sub(count, whole), ir.IntType(32)))
        turn(whole, builder.icmp_signed("<", left.type(list(range(LANES))), left))
    builder.ret(cgutils.make_anonymous_struct(builder, [_total(do, builder.load(one)) for one in sums]))


def _call(
    formula: Callable[..., Any], n_sums: int, context: Any, builder: Any, signature: Any, arguments: Any
) -> Any:
    (kinds,), (count, *values) = signature.args, cgutils.unpack_tuple(builder, arguments[0])
    items = []
    for place, kind in enumerate(kinds[1:]):
        items.append(context.get_data_type(kind.dtype) if isinstance(kind, types.CPointer) else None)
        if items[-1] is None:
            values[place] = context.cast(builder, values[place], kind, types.float64)
    values.insert(0, context.cast(builder, count, kinds[0], types.int64))
    shape = ir.FunctionType(ir.LiteralStructType([ir.DoubleType()] * n_sums), [one.type for one in values])
    name = ".".join([formula.__module__, formula.__name__, *map(str, items)])
    function = cgutils.get_or_insert_function(builder.module, shape, name)
    if function.is_declaration:
        _define(function, formula, items)
    sums = cgutils.unpack_tuple(builder, builder.call(function, values), n_sums)
    if n_sums > 1:
        return context.make_tuple(builder, signature.return_type, sums)
    return sums[0] if sums else context.get_dummy_value()


def _in_numpy(formula: Callable[..., Any], count: int, *arguments: Any) -> Any:
    terms = formula(*(one[:count] if isinstance(one, np.ndarray) else one for one in arguments))
    return None if terms is None else np.sum(terms, axis=-1)


def sweep(n_sums: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A kernel calls the result with a count of rows, then `line`s of float64 or int32, or single numbers.

    The formula may assign to a whole float64 line. Each of the `n_sums` terms that it returns is summed.
    """
    result = types.UniTuple(types.float64, n_sums) if n_sums > 1 else types.float64 if n_sums else types.none

    def build(formula: Callable[..., Any]) -> Any:
        def typed(context: Any, *arguments: Any) -> Any:
            return result(types.StarArgTuple.from_types(arguments)), partial(_call, formula, n_sums)

        return partial(_in_numpy, formula) if numba.config.DISABLE_JIT else intrinsic(typed)

    return build
