"""exp and log for use inside kernels, written as plain arithmetic so that the compiler can vectorise their loops.

A call to the C library would keep its whole loop scalar, which doubles the time of a logit fit. Each function
splits a power of two off its argument by working on the bits of the double, and sums a short series for the rest.
Both are accurate to a few units in the last place.

Python runs the plain `vector_exp` and `vector_log`. In a kernel, Numba's low-level extension interface replaces
them with the LLVM instructions that `Arithmetic` emits. A double has 52 bits of fraction below 11 of exponent, and
that exponent is stored plus 1023.
"""

import math
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

_LN2_HIGH = 6.93147180369123816490e-01  # few enough bits that a multiple of it is exact
_LN2_LOW = 1.90821492927058770002e-10  # the rest of ln 2
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD  # the bits of the double sqrt(1/2)
_TWO_TO_52_BITS = 0x4330000000000000  # those of 2^52. Putting a whole number n in its fraction gives 2^52 + n
_LOWEST_EXPONENT = -700.0  # a little lower, 2^k would no longer fit in the exponent
# Over their ranges, the first term that each series leaves out is about 1e-16 or less.
_EXP_TERMS, _LOG_TERMS = 13, 10


def vector_exp(x: float) -> float:
    """exp(x) for x <= 700. Below -700 it returns exp(-700), so the result is never 0."""
    return math.exp(max(x, _LOWEST_EXPONENT))


def vector_log(x: float) -> float:
    """log(x) for a finite x of at least 1e-300."""
    return math.log(x)


class Arithmetic:
    """Emits LLVM instructions on one number, or on a vector of `width` numbers for `sweeps.lanes`.

    The methods have NumPy's names. Each instruction has a flag of its own, or else a caller's fastmath flags would
    let the compiler simplify away the deliberate rounding in `exp`.
    """

    def __init__(self, builder: Any, width: int | None = None) -> None:
        self.builder = builder
        self.reals, self.wholes = (
            kind if width is None else ir.VectorType(kind, width)
            for kind in (ir.DoubleType(), ir.IntType(64))
        )
        self.add, self.subtract, self.multiply, self.divide = (
            partial(emit, flags=["contract"])
            for emit in (builder.fadd, builder.fsub, builder.fmul, builder.fdiv)
        )
        self.equal, self.greater, self.greater_equal = (
            partial(self._holds, one) for one in ("==", ">", ">=")
        )
        self.maximum, self.minimum = (partial(self._extreme, one) for one in "><")

    def real(self, value: float) -> Any:
        """A constant."""
        return self.reals(float(value))

    def _holds(self, relation: str, left: Any, right: Any) -> Any:
        """1 where the relation holds, and else 0."""
        return self.builder.select(
            self.builder.fcmp_ordered(relation, left, right), self.real(1), self.real(0)
        )

    def _extreme(self, relation: str, left: Any, right: Any) -> Any:
        """`left` where it stands in this relation to `right`, and else `right`."""
        return self.builder.select(self.builder.fcmp_ordered(relation, left, right), left, right)

    def negative(self, x: Any) -> Any:
        return self.subtract(self.real(-0.0), x)

    def _multiply_add(self, left: Any, right: Any, addend: Any) -> Any:
        """left * right + addend, any of which may be a Python float."""
        left, right, addend = (self.real(x) if isinstance(x, float) else x for x in (left, right, addend))
        return self.add(self.multiply(left, right), addend)

    def _polynomial(self, x: Any, coefficients: list[float]) -> Any:
        """The sum of coefficients[i] * x^i, by Horner's rule on the even and the odd terms apart, which can run
        side by side.
        """
        square = self.multiply(x, x)
        halves = []
        for terms in (coefficients[0::2], coefficients[1::2]):
            total: Any = terms[-1]
            for term in reversed(terms[:-1]):
                total = self._multiply_add(total, square, term)
            halves.append(total)
        return self._multiply_add(halves[1], x, halves[0])

    def exp(self, x: Any) -> Any:
        """exp(x) = 2^k exp(r), with |r| <= ln(2) / 2 and a Taylor series for exp(r)."""
        builder, x = self.builder, self.maximum(x, self.real(_LOWEST_EXPONENT))
        shifted = self._multiply_add(x, 1 / math.log(2), _ROUNDER)
        k = self.subtract(shifted, self.real(_ROUNDER))
        r = self._multiply_add(k, -_LN2_LOW, self._multiply_add(k, -_LN2_HIGH, x))
        series = self._polynomial(r, [1 / math.factorial(power) for power in range(_EXP_TERMS)])
        # Multiply by 2^k, by adding k to the exponent. The low bits of `shifted` hold k.
        exponent = builder.shl(builder.bitcast(shifted, self.wholes), self.wholes(52))
        return builder.bitcast(builder.add(builder.bitcast(series, self.wholes), exponent), self.reals)

    def log(self, x: Any) -> Any:
        """log(2^k m) = k ln(2) + 2 atanh((m - 1) / (m + 1)), with m between sqrt(1/2) and sqrt(2)."""
        builder, whole = self.builder, self.wholes
        # This offset makes the exponent go up at sqrt(2) and not at 2.
        bits = builder.add(builder.bitcast(x, whole), whole((1023 << 52) - _SQRT_HALF_BITS))
        biased = builder.or_(builder.lshr(bits, whole(52)), whole(_TWO_TO_52_BITS))
        k = self.subtract(builder.bitcast(biased, self.reals), self.real(2.0**52 + 1023))
        fraction = builder.and_(bits, whole((1 << 52) - 1))
        m = builder.bitcast(builder.add(fraction, whole(_SQRT_HALF_BITS)), self.reals)
        s = self.divide(self.subtract(m, self.real(1)), self.add(m, self.real(1)))
        series = self._polynomial(self.multiply(s, s), [2 / (2 * power + 1) for power in range(_LOG_TERMS)])
        return self._multiply_add(k, math.log(2), self.multiply(s, series))


def _install(function: Any, method: Any) -> None:
    """Make kernels compile a call of `function` as the instructions that the `Arithmetic` method emits."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return method(Arithmetic(builder), *arguments)

    type_callable(function)(lambda context: lambda x: types.float64)
    lower_builtin(function, types.float64)(emit)


_install(vector_exp, Arithmetic.exp)
_install(vector_log, Arithmetic.log)
