"""Four operations on eight numbers at once, for the kernels of `many_states`, which treat all states alike.

Each is a line of NumPy when Python calls it, and a single vector instruction in a kernel, through Numba's low-level
extension interface. Plain loops would not do: the compiler vectorises only loops that are far longer than the usual
number of states, and the same kernels in plain loops took about twice as long.
A *lane* is one of the eight places in a vector register.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from lagwise.arrays import FloatArray

LANES = 8  # doubles in the widest vector register, and in a cache line


def load(array: FloatArray, group: Any) -> Any:
    """Read one group of `LANES` numbers from a contiguous array that is taken as a list of such groups."""
    return array.reshape(-1, LANES)[group].copy()


def store(array: FloatArray, group: Any, values: Any) -> None:
    """Write the group that `load` reads."""
    array.reshape(-1, LANES)[group] = values


def spread(value: Any) -> Any:
    """Put one number in every lane."""
    return np.full(LANES, value, np.float64)


def multiply_add(left: Any, right: Any, addend: Any) -> Any:
    """Return left * right + addend, lane by lane."""
    return left * right + addend


def aligned_zeros(*shape: int) -> FloatArray:
    """Return zeros that start a cache line, as a group that straddles two lines costs two reads."""
    size = math.prod(shape)
    memory = np.zeros(size + LANES)
    start = -memory.ctypes.data // memory.itemsize % LANES
    return memory[start : start + size].reshape(shape)


# The rest teaches Numba these functions.

# An emitter writes a function's LLVM instructions, given Numba's context, LLVM's builder, the signature and arguments.
_Emitter = Callable[[Any, Any, Any, Any], Any]
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    """Numba's type for a vector register."""


_LANES = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _compiles(
    function: Any, typer: Callable[..., Any], *argument_types: Any
) -> Callable[[_Emitter], _Emitter]:
    """Declare the signature of `function`, which `typer` gives. The decorated function emits its code."""
    type_callable(function)(lambda context: typer)
    return lower_builtin(function, *argument_types)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit a pointer to the group `arguments[1]` of the array `arguments[0]`."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [arguments[1]])


@_compiles(load, lambda array, group: _LANES(array, types.int64), types.Array, types.int64)
def _emit_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=8, typ=_VECTOR)


@_compiles(
    store,
    lambda array, group, values: types.void(array, types.int64, _LANES),
    types.Array,
    types.int64,
    _LANES,
)
def _emit_store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
    return context.get_dummy_value()


@_compiles(spread, lambda value: _LANES(types.float64), types.float64)
def _emit_spread(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    # Put the value in lane 0, and then shuffle with a mask of zeros, which copies that lane to all.
    first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[0], ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


@_compiles(multiply_add, lambda left, right, addend: _LANES(left, right, addend), _LANES, _LANES, _LANES)
def _emit_multiply_add(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    left, right, addend = arguments
    # The flag "contract" lets LLVM fuse the two operations into one instruction.
    return builder.fadd(builder.fmul(left, right, flags=["contract"]), addend, flags=["contract"])
