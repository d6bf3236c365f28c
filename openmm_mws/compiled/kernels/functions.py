"""Elementary functions without calls or branches, since the C library's would stop the vectorizer."""

import math

import numpy as np

from .caching import inline
from .simd import bits_of, from_bits, fused

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EXP_EVEN, _EXP_ODD = (tuple(1 / math.factorial(n) for n in range(top, -1, -2)) for top in (12, 13))
_ATANH = tuple(2 / n for n in range(21, 0, -2))
_SINE = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(15, 0, -2))
_COSINE = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(16, -1, -2))
_LONG_SINE = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(21, 0, -2))
#: π in three parts. The first is so short that its product with a count of up to 2²⁶ is exact.
_PI = 3.1415926218032837, math.pi - 3.1415926218032837, 1.2246467991473532e-16
_HALF_ROOT = int(np.float64(math.sqrt(0.5)).view(np.int64))
_WHOLE = 1.5 * 2**52  # Adding this leaves the nearest whole number in the last bits.


@inline
def _polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    value = coefficients[0]
    for i in range(1, len(coefficients)):
        value = fused(value, x, coefficients[i])
    return value


@inline
def exp(x: float) -> float:
    """2ⁿ exp(r), with |r| at most ln 2 / 2. The power is applied in halves, since alone it may be out of range."""
    x = 710.0 if x > 710.0 else -746.0 if x < -746.0 else x
    shifted = fused(x, 1 / math.log(2), _WHOLE)
    n = shifted - _WHOLE
    r = fused(n, -_LN2_LOW, fused(n, -_LN2_HIGH, x))
    series = fused(_polynomial(r * r, _EXP_ODD), r, _polynomial(r * r, _EXP_EVEN))
    half = bits_of(shifted) >> 1
    return series * from_bits((half + 1023) << 52) * from_bits((bits_of(shifted) - half + 1023) << 52)


@inline
def positive_log(x: float) -> float:
    """n ln 2 + 2 atanh((m - 1)/(m + 1)), with m within a factor √2 of 1."""
    exponent = (bits_of(x) - _HALF_ROOT) >> 52
    m = from_bits(bits_of(x) - (exponent << 52))
    ratio = (m - 1) / (m + 1)
    return fused(float(np.int32(exponent)), math.log(2), ratio * _polynomial(ratio * ratio, _ATANH))


@inline
def log(x: float) -> float:
    tiny = x < 2.0**-1000  # The smallest numbers have no exponent of their own.
    value = positive_log(x * 2.0**100 if tiny else x) - (100 * math.log(2) if tiny else 0.0)
    value = value if x < np.inf else x
    value = -np.inf if x == 0 else value
    return np.nan if x < 0 else value


@inline
def tanh(x: float) -> float:
    """Near zero the exponential would cancel, and it is the quotient of two series."""
    grown, near = exp(2 * min(abs(x), 20.0)), abs(x) < 0.34
    above = abs(x) * _polynomial(x * x, _EXP_ODD) if near else 2.0
    below = _polynomial(x * x, _EXP_EVEN) if near else grown + 1
    return x if x != x else math.copysign(above / below if near else 1 - above / below, x)


@inline
def _reduced_sine(x: float, half_turns: float, shifted: float) -> float:
    """sin(x - π `half_turns`), with the sign that the last bit of `shifted` gives."""
    r = fused(half_turns, -_PI[2], fused(half_turns, -_PI[1], fused(half_turns, -_PI[0], x)))
    value = from_bits(bits_of(r * _polynomial(r * r, _LONG_SINE)) ^ (bits_of(shifted) << 63))
    return 1.0 if value > 1 else -1.0 if value < -1 else value


@inline
def sin(x: float) -> float:
    shifted = fused(x, 1 / math.pi, _WHOLE)
    return _reduced_sine(x, shifted - _WHOLE, shifted)


@inline
def cos(x: float) -> float:
    shifted = fused(x, 1 / math.pi, 0.5) + _WHOLE
    return _reduced_sine(x, shifted - _WHOLE - 0.5, shifted)


@inline
def circle(turns: float) -> tuple[float, float]:
    """The cosine and the sine, to 1e-11, of an angle of at most half a turn, from those of half the angle."""
    half = math.pi * turns
    sine, cosine = half * _polynomial(half * half, _SINE), _polynomial(half * half, _COSINE)
    return fused(-2 * sine, sine, 1.0), 2 * sine * cosine
