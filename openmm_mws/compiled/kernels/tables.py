"""Look up tabulated functions. All of a force's tables lie in one array, `data`, as `compiled.tables` lays them out."""

import numpy as np

from ..._types import Array
from .caching import inline

#: Where the four numbers of a spline's interval begin along one axis, and the weight of each of them.
Weights = tuple[np.uint64, float, float, float, float]

_ONE, _TWO, _THREE, _FOUR = (np.uint64(n) for n in range(1, 5))
#: The largest number below 1/2. Adding it and dropping the fraction rounds as C's ``round`` does.
_NEARLY_HALF = 0.49999999999999994


@inline
def _clamped(x: float, last: float) -> np.uint64:
    """Return the whole part of x, kept from 0 to `last`. NaN gives 0, so no argument leads outside a table."""
    x = x if x > 0.0 else 0.0
    return np.uint64(np.int64(x if x < last else last))


@inline
def nearest(x: float, last: float) -> np.uint64:
    """Return the index of a discrete function's entry. Beyond its ends it is the first or the `last`."""
    return _clamped(x + _NEARLY_HALF, last)


@inline
def wrapped(data: Array, axis: np.uint64, x: float) -> float:
    """Return the image of x in the range of a periodic spline."""
    low, high = data[axis], data[axis + _ONE]
    turns = (x - low) / (high - low)
    return low + (high - low) * (turns - np.floor(turns))


@inline
def interval(data: Array, axis: np.uint64, x: float) -> tuple[np.uint64, float, float, bool]:
    """Return the interval that holds x, the share of it above x, its width, and whether x is out of range.

    From `axis` on, `data` has the ends of the range, the intervals per unit of x, the last interval, and the knots.
    """
    low, high, last, knots = data[axis], data[axis + _ONE], data[axis + _THREE], axis + _FOUR
    i = _clamped((x - low) * data[axis + _TWO], last)
    if x >= data[knots + i + _ONE] and i < last:  # Rounding can put a knot in the interval before it.
        i += _ONE
    width = data[knots + i + _ONE] - data[knots + i]
    return i, (data[knots + i + _ONE] - x) / width, width, x < low or x > high


@inline
def for_value(found: tuple[np.uint64, float, float, bool]) -> Weights:
    """Return the weights of the value and the second derivative at each end of an `interval`."""
    i, a, width, outside = found
    b, scale = 1.0 - a, width * width * (1 / 6)
    if outside:
        return _TWO * i, 0.0, 0.0, 0.0, 0.0
    return _TWO * i, a, (a * a * a - a) * scale, b, (b * b * b - b) * scale


@inline
def for_slope(found: tuple[np.uint64, float, float, bool]) -> Weights:
    """Return the derivatives of the weights of `for_value`."""
    i, a, width, outside = found
    b, scale = 1.0 - a, width * (1 / 6)
    if outside:
        return _TWO * i, 0.0, 0.0, 0.0, 0.0
    return _TWO * i, -1.0 / width, (1.0 - 3.0 * a * a) * scale, 1.0 / width, (3.0 * b * b - 1.0) * scale


@inline
def _weighted(weights: Weights, a: float, b: float, c: float, d: float) -> float:
    return 0.0 + (weights[1] * a + weights[3] * c) + (weights[2] * b + weights[4] * d)


@inline
def spline1(data: Array, start: np.uint64, x: Weights) -> float:
    k = start + x[0]
    return _weighted(x, data[k], data[k + _ONE], data[k + _TWO], data[k + _THREE])


@inline
def spline2(data: Array, start: np.uint64, x: Weights, y: Weights, row: np.uint64) -> float:
    """`row` is the distance in `data` from one number to the next along y."""
    k = start + y[0] * row
    a, b = spline1(data, k, x), spline1(data, k + row, x)
    return _weighted(y, a, b, spline1(data, k + _TWO * row, x), spline1(data, k + _THREE * row, x))


@inline
def spline3(
    data: Array, start: np.uint64, x: Weights, y: Weights, z: Weights, row: np.uint64, plane: np.uint64
) -> float:
    """`plane` is the distance in `data` from one number to the next along z."""
    k = start + z[0] * plane
    a, b = spline2(data, k, x, y, row), spline2(data, k + plane, x, y, row)
    return _weighted(z, a, b, spline2(data, k + _TWO * plane, x, y, row), spline2(data, k + _THREE * plane, x, y, row))
