"""Turn a NumPy formula on a run of rows into one vector loop, a *sweep*, that kernels can call.

This is the one place, with `vector_math`, where lagwise writes LLVM instructions itself, through Numba's
`intrinsic`. A plain loop would be vectorised too, but LLVM does that slowly, does it again in every caller,
and leaves the last rows of each loop to go one by one. Most contexts of a tree have only such last rows.
A sweep takes `LANES` rows at a time from the start, and masks those beyond the end.

It works by tracing. The formula is called once with `_Lanes` objects in place of arrays, and each NumPy
operation on them emits the matching instruction. So

    @sweep(n_sums=1)
    def dot(x, y):
        return x * y

lets a kernel write `dot(n, pointer(matrix, (2, 10)), pointer(vector, 0))` for the sum of
`matrix[2, 10 + i] * vector[i]` over `i` in `range(n)`. With Numba switched off, the formula runs in NumPy.
The only formulas are those of `logit_rows`, and the tests compare each with a plain loop.

A *lane* is one position in a vector of `LANES` numbers. To *emit* is to write an instruction with LLVM's `builder`,
which happens at compile time. `Arithmetic` emits the vector form of each NumPy function, under the same name.
"""

import inspect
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
"""The rows that a sweep takes at a time. It writes all of them, so its output needs room for a multiple."""

_INDEX, _INT32, _DOUBLE = ir.IntType(64), ir.IntType(32), ir.DoubleType()


def _pointer_in_numpy(array: Any, index: int | tuple[int, int]) -> Any:
    """The numbers of a C-contiguous array from `index` to the end of their row. In a kernel, their address.

    For a matrix, `index` is (row, column), or a row alone. Unlike a slice, an address costs nothing to make
    or to compile, but it has no length and keeps no memory alive.
    """
    if isinstance(index, tuple):
        return array[index[0], index[1] :]
    return array[index:] if array.ndim == 1 else array[index]


def _pointer_in_kernel(typing_context: Any, array: Any, index: Any) -> Any:
    """Give Numba the signature of `pointer` and the function that emits it, or None for an array that does not suit.

    The address is that of the array's data plus row times row length plus column. `gep` is LLVM's pointer addition.
    """
    if not (isinstance(array, types.Array) and array.layout == "C" and array.ndim <= 2):
        return None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        fields = cgutils.create_struct_proxy(array)(context, builder, value=arguments[0])
        if isinstance(index, types.Integer):
            places = [context.cast(builder, arguments[1], index, types.int64), _INDEX(0)]
        else:
            given = zip(cgutils.unpack_tuple(builder, arguments[1]), index, strict=True)
            places = [context.cast(builder, place, kind, types.int64) for place, kind in given]
        offset = places[0]
        if array.ndim == 2:
            offset = builder.add(builder.mul(offset, builder.extract_value(fields.shape, 1)), places[1])
        return builder.gep(fields.data, [offset])

    return types.CPointer(array.dtype)(array, index), emit


pointer: Callable[[Any, int | tuple[int, int]], Any]
pointer = _pointer_in_numpy if numba.config.DISABLE_JIT else intrinsic(_pointer_in_kernel)


class _Lanes(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands in for an array while a formula is traced, and emits what NumPy would do to `LANES` numbers.

    A comparison gives 0.0 or 1.0. Assigning to `[:]` stores the numbers at `address`.
    """

    def __init__(self, arithmetic: Arithmetic, value: Any, address: Any = None) -> None:
        self.arithmetic, self.value, self.address = arithmetic, value, address

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any) -> "_Lanes":
        values = (one.value if isinstance(one, _Lanes) else self.arithmetic.real(one) for one in inputs)
        return _Lanes(self.arithmetic, getattr(self.arithmetic, ufunc.__name__)(*values))

    def __setitem__(self, whole: slice, other: "_Lanes") -> None:
        self.value = other.value
        self.arithmetic.builder.store(self.value, self.address, align=8)


def _broadcast(builder: Any, value: Any) -> Any:
    """Emit a vector with `value` in every lane."""
    # Put the value in lane 0, and then shuffle with a mask of zeros, which copies that lane to all.
    first = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, LANES)(None))


def _load(builder: Any, address: Any, mask: Any, item: Any) -> Any:
    """Emit the load of a vector of `item`s. Lanes outside `mask` are 0, and their memory is not touched."""
    vector, size = ir.VectorType(item, LANES), 8 if item == _DOUBLE else 4  # bytes of a float64 or an int32
    if mask is None:
        return builder.load(address, align=size)
    arguments = [address, _INT32(size), mask, vector(None)]
    signature = ir.FunctionType(vector, [one.type for one in arguments])
    name = f"llvm.masked.load.v{LANES}{item.intrinsic_name}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _sum_of_lanes(arithmetic: Arithmetic, vector: Any) -> Any:
    """Emit the sum of a vector, by adding its halves until one lane is left."""
    builder = arithmetic.builder
    while (half := vector.type.count // 2) > 0:
        places = (ir.VectorType(_INT32, half)(list(range(at, at + half))) for at in (0, half))
        vector = arithmetic.add(*(builder.shuffle_vector(vector, vector, one) for one in places))
    return builder.extract_element(vector, _INDEX(0))


def _define_loop(function: Any, formula: Callable[..., Any], items: Sequence[Any]) -> None:
    """Emit the body of `function`: the formula on whole vectors of rows, then once on the masked rest.

    `items` has, for each argument of the formula, the type that it points to, or None if it is one number.
    """
    function.linkage = "internal"
    function.attributes.add("noinline")
    function.attributes.add("optsize")  # or LLVM would unroll the loop, which only costs compile time
    builder, (n_rows, *arguments) = ir.IRBuilder(function.append_basic_block()), function.args
    arithmetic = Arithmetic(builder, LANES)
    zeros = arithmetic.real(0)
    # Each sum is kept as a vector of running totals, whose lanes are added up at the end.
    sums = [cgutils.alloca_once_value(builder, zeros) for _ in function.ftype.return_type.elements]

    def operand(argument: Any, item: Any, row: Any, mask: Any) -> _Lanes:
        if item is None:
            return _Lanes(arithmetic, _broadcast(builder, argument))
        address = builder.bitcast(builder.gep(argument, [row]), ir.VectorType(item, LANES).as_pointer())
        value = _load(builder, address, mask, item)
        if item != _DOUBLE:  # integers become floats, so that formulas have only one type
            value = builder.sitofp(value, arithmetic.reals)
        return _Lanes(arithmetic, value, address)

    def apply_formula(row: Any, mask: Any) -> None:
        terms = formula(*(operand(*pair, row, mask) for pair in zip(arguments, items, strict=True)))
        for total, term in zip(sums, terms if isinstance(terms, tuple) else [terms], strict=False):
            value = term.value if mask is None else builder.select(mask, term.value, zeros)
            builder.store(arithmetic.add(builder.load(total), value), total)

    n_whole = builder.and_(n_rows, _INDEX(-LANES))  # rounds down to a multiple of LANES, a power of 2
    with cgutils.for_range_slice(builder, _INDEX(0), n_whole, _INDEX(LANES)) as (row, _):
        apply_formula(row, None)
    with builder.if_then(builder.icmp_signed("<", n_whole, n_rows)):
        n_left = _broadcast(builder, builder.trunc(builder.sub(n_rows, n_whole), _INT32))
        # The mask is true in the lanes whose number is below that of the rows left.
        apply_formula(n_whole, builder.icmp_signed("<", n_left.type(list(range(LANES))), n_left))
    totals = [_sum_of_lanes(arithmetic, builder.load(one)) for one in sums]
    builder.ret(cgutils.make_anonymous_struct(builder, totals))


def _emit_call(
    formula: Callable[..., Any], n_sums: int, context: Any, builder: Any, signature: Any, arguments: Any
) -> Any:
    """Emit a call to the formula's loop, which is defined on its first use in each compiled function."""
    values, items = [context.cast(builder, arguments[0], signature.args[0], types.int64)], []
    for value, kind in zip(arguments[1:], signature.args[1:], strict=True):
        is_pointer = isinstance(kind, types.CPointer)
        items.append(context.get_value_type(kind.dtype) if is_pointer else None)
        values.append(value if is_pointer else context.cast(builder, value, kind, types.float64))
    shape = ir.FunctionType(ir.LiteralStructType([_DOUBLE] * n_sums), [one.type for one in values])
    name = ".".join([formula.__module__, formula.__name__, *map(str, items)])
    function = cgutils.get_or_insert_function(builder.module, shape, name)
    if function.is_declaration:  # it has no body yet
        _define_loop(function, formula, items)
    sums = cgutils.unpack_tuple(builder, builder.call(function, values), n_sums)
    if n_sums > 1:
        return context.make_tuple(builder, signature.return_type, sums)
    return sums[0] if sums else context.get_dummy_value()


def _run_in_numpy(formula: Callable[..., Any], n_rows: int, *arguments: Any) -> Any:
    terms = formula(*(one[:n_rows] if isinstance(one, np.ndarray) else one for one in arguments))
    return None if terms is None else np.sum(terms, axis=-1)


def sweep(n_sums: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make a sweep from a formula that returns `n_sums` terms, each of which is summed over the rows.

    A kernel calls the sweep with the number of rows, followed by the formula's arguments: each is a `pointer`
    to float64 or int32, or a single number. The formula may assign to the whole of a float64 argument.
    """
    result = {0: types.none, 1: types.float64}.get(n_sums) or types.UniTuple(types.float64, n_sums)

    def build(formula: Callable[..., Any]) -> Any:
        if numba.config.DISABLE_JIT:
            return partial(_run_in_numpy, formula)

        def typed(typing_context: Any, *kinds: Any) -> Any:
            return result(*kinds), partial(_emit_call, formula, n_sums)

        # Numba reads an intrinsic's arguments from its signature, so `typed` is given the formula's.
        names = ["typing_context", "n_rows", *inspect.signature(formula).parameters]
        parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
        typed.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return intrinsic(typed)

    return build
