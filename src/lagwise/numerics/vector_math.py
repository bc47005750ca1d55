"""exp and log for use inside kernels, as arithmetic that the compiler can vectorise.

A call to the C library would keep its whole loop scalar. Both are accurate to a few units in the last
place. Kernels in other files inline them, so clear Numba's cache after an edit here.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

_LN2_HIGH = 6.93147180369123816490e-01  # few enough bits that a multiple of it is exact
_LN2_LOW = 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_TWO_TO_52_BITS = 0x4330000000000000
_LOWEST_EXPONENT = -700.0


def vector_exp(x: float) -> float:
    """exp(x) for x <= 700. Below -700 it returns exp(-700), so the result is never 0."""
    return math.exp(max(x, _LOWEST_EXPONENT))


def vector_log(x: float) -> float:
    """log(x) for a finite x of at least 1e-300."""
    return math.log(x)


class _Arithmetic:
    """Emits LLVM instructions directly, as a caller's fastmath flags would undo the rounding tricks."""

    real, whole = ir.DoubleType(), ir.IntType(64)

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def add(self, value: Any, constant: float) -> Any:
        return self.builder.fadd(value, self.real(constant))

    def multiply_add(self, left: Any, right: Any, addend: Any) -> Any:
        signature = ir.FunctionType(self.real, [self.real] * 3)
        fused = self.builder.module.declare_intrinsic("llvm.fmuladd", [self.real], signature)
        return self.builder.call(
            fused, [self.real(x) if isinstance(x, float) else x for x in (left, right, addend)]
        )

    def polynomial(self, x: Any, coefficients: list[float]) -> Any:
        """Even and odd terms apart, which halves the chain of dependent instructions."""
        square = self.builder.fmul(x, x)
        halves = []
        for terms in (coefficients[0::2], coefficients[1::2]):
            total: Any = terms[-1]
            for term in reversed(terms[:-1]):
                total = self.multiply_add(total, square, term)
            halves.append(total)
        return self.multiply_add(halves[1], x, halves[0])


def _emit_exp(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """exp(x) = 2^k exp(r), with |r| <= ln(2) / 2 and a Taylor series for exp(r)."""
    do = _Arithmetic(builder)
    floor = do.real(_LOWEST_EXPONENT)
    x = builder.select(builder.fcmp_ordered(">", arguments[0], floor), arguments[0], floor)
    shifted = do.multiply_add(x, 1 / math.log(2), _ROUNDER)
    k = do.add(shifted, -_ROUNDER)
    r = do.multiply_add(k, -_LN2_LOW, do.multiply_add(k, -_LN2_HIGH, x))
    series = do.polynomial(r, [1 / math.factorial(power) for power in range(13)])
    exponent = builder.shl(builder.bitcast(shifted, do.whole), do.whole(52))
    return builder.bitcast(builder.add(builder.bitcast(series, do.whole), exponent), do.real)


def _emit_log(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """log(2^k m) = k ln(2) + 2 atanh((m - 1) / (m + 1)), with m between sqrt(1/2) and sqrt(2)."""
    do = _Arithmetic(builder)
    bits = builder.add(builder.bitcast(arguments[0], do.whole), do.whole((1023 << 52) - _SQRT_HALF_BITS))
    biased = builder.or_(builder.lshr(bits, do.whole(52)), do.whole(_TWO_TO_52_BITS))
    k = do.add(builder.bitcast(biased, do.real), -(2.0**52 + 1023))
    fraction = builder.and_(bits, do.whole((1 << 52) - 1))
    m = builder.bitcast(builder.add(fraction, do.whole(_SQRT_HALF_BITS)), do.real)
    s = builder.fdiv(do.add(m, -1.0), do.add(m, 1.0))
    series = do.polynomial(builder.fmul(s, s), [2 / (2 * power + 1) for power in range(10)])
    return do.multiply_add(k, math.log(2), builder.fmul(s, series))


def _install(function: Any, emit: Any) -> None:
    instructions = intrinsic(lambda typing_context, x: (types.float64(types.float64), emit))
    overload(function, jit_options={"fastmath": False})(lambda x: lambda x: instructions(x))


_install(vector_exp, _emit_exp)
_install(vector_log, _emit_log)
