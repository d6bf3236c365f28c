"""The estimator of χ(t) and MSD(t)."""

from collections.abc import Callable

import numpy as np

from .._types import Array
from .correlator import Pairs
from .estimate import Average

#: The sums that are kept for each lag.
SUMS = 5
MSD, PULSE, FREE_PULSE, COVARIANCE, FREE_VARIANCE = range(SUMS)


def sampler(origin: Array, now: Array, coupling: Array) -> Callable[[Pairs], Array]:
    """Return the function that gives one sample of the five sums for each pair, as means over degrees of freedom.

    `origin` is (2, DOFs): the positions, and those of free particles under the same noise. `now` is the same with time
    derivatives, (2, derivatives, DOFs). A pulse is (channels, DOFs) of independent Wiener increments, and the weight
    for the k-th derivative is ``coupling[k]`` times it; `coupling` is lower triangular.
    """
    # What multiplies each channel is this, plus the displacement since the origin for the first channel.
    fixed = coupling.T @ now
    fixed[:, 0] -= coupling[0, 0] * origin
    other_real, other_free = fixed[0, 1:].ravel(), fixed[1, 1:].ravel()
    other_covariance, other_variance = (other_real * other_free).sum(), (other_free * other_free).sum()

    def dot(a: Array, b: Array) -> Array:
        return np.einsum("...n,...n->...", a, b)

    def products(pairs: Pairs) -> Array:
        moved = origin - pairs.origin
        sums = np.empty((len(moved), SUMS))
        sums[:, MSD] = dot(moved[:, 0], moved[:, 0])
        moved *= coupling[0, 0]
        moved += fixed[:, 0]
        sums[:, PULSE : FREE_PULSE + 1] = dot(moved, pairs.pulse[:, :1])
        sums[:, COVARIANCE:] = dot(moved, moved[:, 1:])
        if other_real.size:
            others = pairs.pulse[:, 1:].reshape(len(moved), -1)
            sums[:, PULSE] += dot(others, other_real)
            sums[:, FREE_PULSE] += dot(others, other_free)
            sums[:, COVARIANCE:] += (other_covariance, other_variance)
        return sums / origin.shape[-1]

    return products


def chi(means: Average, time: Array, free_mobility: float | None) -> Average:
    """Add up the pulses into χ(t), from the means (lags, 5) of `sampler`'s sums.

    A free particle's response to a pulse is known to be its length times `free_mobility`. Whatever error the same
    noise makes in that is subtracted from the real response, in the proportion in which the two paths move together.
    """
    if free_mobility is None:
        return means.map(lambda m: m[..., PULSE].cumsum(axis=1))
    slope = means.value[:, COVARIANCE] / means.value[:, FREE_VARIANCE]
    controlled = means.map(lambda m: (m[..., PULSE] - slope * m[..., FREE_PULSE]).cumsum(axis=1))
    known = (slope * np.diff(time, prepend=0) * free_mobility).cumsum()
    return Average(controlled.value + known, controlled.influence)


def slope(curve: Average, time: Array, start: float, end: float) -> Average:
    """Return the slope of a curve through the origin, between the lags nearest to two fractions of the longest."""
    time = np.append(0, time)
    last = max(1, int(np.abs(time - end * time[-1]).argmin()))
    first = min(last - 1, int(np.abs(time - start * time[-1]).argmin()))
    return curve.map(lambda c: (c[:, last - 1] - (c[:, first - 1] if first else 0)) / (time[last] - time[first]))
