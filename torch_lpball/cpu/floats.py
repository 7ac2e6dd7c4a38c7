"""Floating-point tools that LLVM can vectorise, as it cannot a call to the C library."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .jit import inlined, kernel
from .lanes import Column, Lanes, column, floor, from_bits, maximum, rint, to_bits, where

Array = NDArray[Any]
Index = int | np.integer  # An unsigned one spares Numba the test for counting from the end.

FRACTION_BITS = 52
SMALLEST_NORMAL = 2.0**-1022
_SMALLEST = 2.0**-1074
_SMALLEST_NORMAL_SINGLE, _SMALLEST_SINGLE = 2.0**-126, 2.0**-149
_SINGLE_BITS = -1 << 29  # Those of a double that a float32 has too.
_FRACTION = (1 << FRACTION_BITS) - 1
_ONE, _SQRT_HALF, _TWO_52 = np.array([1.0, 0.5**0.5, 2.0**52]).view(np.int64).tolist()
# Adding this to a small whole number leaves its biased exponent in the lowest bits.
_BIAS = 2.0**52 + 1023

_LOG2_SERIES = np.array([2 / math.log(2) / (2 * k + 1) for k in range(10)])
_EXP2_SERIES = np.array([math.log(2) ** k / math.factorial(k) for k in range(14)])


@inlined
def polynomial(coefficients: Column, terms: int, x: Lanes) -> Lanes:
    """Horner's rule in four chains side by side, which cuts its latency. `terms` is 10, 14, ..."""
    square, top = x * x, terms - 10
    step = square * square
    first = coefficients[top + 8] * step + coefficients[top + 4]
    second = coefficients[top + 9] * step + coefficients[top + 5]
    third = coefficients[top + 6] * step + coefficients[top + 2]
    fourth = coefficients[top + 7] * step + coefficients[top + 3]
    while top > 0:
        first, second = first * step + coefficients[top], second * step + coefficients[top + 1]
        top -= 4
        third = third * step + coefficients[top + 2]
        fourth = fourth * step + coefficients[top + 3]
    first, second = first * step + coefficients[0], second * step + coefficients[1]
    return (first + second * x) + (third + fourth * x) * square


@inlined
def log_of_power(x: Lanes, p: float) -> tuple[Lanes, Lanes]:
    """`p * log2(x)` as a whole number and a fraction, for finite `x > 0`."""
    subnormal = x < SMALLEST_NORMAL
    word = to_bits(where(subnormal, x * 2.0**54, x)) + (_ONE - _SQRT_HALF)
    exponent = from_bits((word >> FRACTION_BITS) & 0x7FF | _TWO_52) - _BIAS
    exponent -= where(subnormal, 54.0, 0.0)
    mantissa = from_bits((word & _FRACTION) + _SQRT_HALF)

    s = (mantissa - 1.0) / (mantissa + 1.0)
    fraction = p * s * polynomial(column(_LOG2_SERIES, 0), len(_LOG2_SERIES), s * s)
    whole = rint(p * exponent + fraction)
    return whole, fraction + (p * exponent - whole)


@inlined
def two_to(whole: Lanes, fraction: Lanes) -> Lanes:
    result = polynomial(column(_EXP2_SERIES, 0), len(_EXP2_SERIES), fraction)
    half = rint(0.5 * whole)  # In two factors, so that the result may be subnormal.
    result *= from_bits(to_bits(half + _BIAS) << FRACTION_BITS)
    return result * from_bits(to_bits(whole - half + _BIAS) << FRACTION_BITS)


@inlined
def power(x: float, p: float) -> float:
    """`x**p` to a few units in the last place, for finite `x > 0` and a result within range."""
    whole, fraction = log_of_power(x, p)
    return two_to(whole, fraction)


@inlined
def round_down(value: Lanes, like: Array) -> Lanes:
    """The largest number of `like`'s dtype that is at most the magnitude `value`."""
    if like.itemsize == 8:
        # A subnormal double may have been rounded up by a large share of its size.
        return where(value < SMALLEST_NORMAL, maximum(value - _SMALLEST, 0.0), value)
    subnormal = floor(value / _SMALLEST_SINGLE) * _SMALLEST_SINGLE
    normal = from_bits(to_bits(value) & _SINGLE_BITS)
    return where(value < _SMALLEST_NORMAL_SINGLE, subnormal, normal)


@inlined
def smallest_positive(like: Array) -> float:
    return _SMALLEST if like.itemsize == 8 else _SMALLEST_SINGLE


@kernel
def add_exactly(total: float, error: float, term: float) -> tuple[float, float]:
    """One step of Kahan's summation: a long row must add up to 1e-13."""
    term -= error
    result = total + term
    return result, (result - total) - term


@inlined
def add_aside(total: Lanes, lost: Lanes, term: Lanes) -> tuple[Lanes, Lanes]:
    """Add `term`, and what rounding loses of it to `lost`. Unlike Kahan's, these steps overlap."""
    result = total + term
    return result, lost + (term - (result - total))
