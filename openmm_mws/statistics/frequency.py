"""From a curve in time to one in frequency."""

import numpy as np
from numpy.typing import NDArray
from scipy import interpolate, special

from .._types import Array


def resolved(time: Array, interval: float) -> tuple[float, float]:
    """Return the lowest and the highest frequency that the lags resolve. maxLag may be an `interval` longer."""
    return 2 * np.pi / (time[-1] + interval), 0.5 / time[0]


def transform(time: Array, omega: Array) -> NDArray[np.complex128]:
    """Return the matrix (frequencies, lags) that turns a curve c through the origin into ``-iω ∫ exp(iωt) dc(t)``.

    That is ``c'(0) + ∫ exp(iωt) c''(t) dt``, which is done exactly for the cubic spline through the points, so lags may
    be further apart than a period. The curve is taken to be straight beyond the last lag. Its curvature is faded out
    over the second half of the lags, where the plateau check finds none, since a sudden end would add noise.
    """
    return _through(np.append(0, time), np.arange(len(time) + 1), omega)


def doubts(time: Array, omega: Array) -> list[NDArray[np.complex128]]:
    """Return matrices like that of `transform`, for its errors from what the lags do not show.

    The curve may jump at the origin and go on smoothly from there, as it seems to if something relaxes within the
    shortest lag. And it may swing between later lags, which leaving out every other one shows at least fourfold.
    """
    knots, full = np.append(0, time), transform(time, omega)
    if len(time) < 6:
        return [full]
    places = np.arange(len(knots))
    thinned = places[(places < 5) | (places % 2 == len(time) % 2)]
    return [_through(knots, places[1:], omega) - full, (_through(knots, thinned, omega) - full) / 4]


def _through(knots: Array, used: NDArray[np.intp], omega: Array) -> NDArray[np.complex128]:
    """Return the transform of the spline through some of the knots. The first knot is the origin."""
    spline = interpolate.CubicSpline(knots[used], np.eye(len(knots))[used, 1:])
    fade = np.sin(np.pi * np.minimum(1 - knots / knots[-1], 0.5)) ** 2
    curvature = spline(knots, 2) * fade[:, None]
    width = np.diff(knots)
    angle, phase = np.outer(omega, width / 2), np.exp(1j * np.outer(omega, knots[:-1] + width / 2)) * width
    mean, half_rise = (curvature[1:] + curvature[:-1]) / 2, np.diff(curvature, axis=0) / 2
    even, odd = (phase * special.spherical_jn(n, angle) for n in (0, 1))
    return -1j * np.outer(omega, spline(0)) + spline(0, 1) + even @ mean + 1j * odd @ half_rise
