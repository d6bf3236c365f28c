"""The estimator of the response of an observable."""

import math

import numpy as np
from numpy.typing import NDArray

from .._types import Array
from .correlator import Pairs
from .estimate import Average

#: The sums that are kept for each lag, besides one for each term: moments of Φ, and two for each weight p_j0.
MOMENTS = 4


def sums_per_lag(order: int) -> int:
    return (order + 1) * (order + 2) // 2 + 2 * (order + 1) + MOMENTS


def order_of(sums: Array) -> int:
    """Undo `sums_per_lag`, for sums of shape (..., sums, components)."""
    return next(order for order in range(sums.shape[-2]) if sums_per_lag(order) >= sums.shape[-2])


def terms_up_to(order: int) -> list[tuple[int, int]]:
    """Return the (j, k) of the paper's terms."""
    return [(j, k) for j in range(order + 1) for k in range(j + 1)]


def products(pairs: Pairs, now: Array, terms: list[tuple[int, int]]) -> Array:
    """Return one sample of each sum for each pair, as means over rows, with shape (pairs, sums, components).

    `now` is (derivatives, rows, components), Φ and its time derivatives. ``pairs.origin`` is Φ at the origins,
    (pairs, rows, components), and ``pairs.pulse`` is (pairs, terms, rows). A global observable has a single row.
    """
    then, rows = pairs.origin, now.shape[1]
    change = now[0] - then
    sums = [
        math.comb(j, k) * (pairs.pulse[:, i] @ now[k] if k else np.einsum("pr,prc->pc", pairs.pulse[:, i], change))
        for i, (j, k) in enumerate(terms)
    ]
    for pulse in (pairs.pulse[:, i] for i, (_, k) in enumerate(terms) if k == 0):
        sums.append(np.einsum("pr,prc->pc", pulse, then))
        sums.append(np.broadcast_to(pulse.sum(axis=1)[:, None], sums[0].shape))
    sums += [then.sum(axis=1), change.sum(axis=1), (then * then).sum(axis=1), (then * change).sum(axis=1)]
    return np.stack(sums, axis=1) / rows


def shifted(sums: Array, counts: Array, shift: Array, order: int) -> Array:
    """Return what the sums (blocks, lags, sums, components) of `products` would be if `shift` had been added to Φ."""
    result, counts = sums.copy(), counts[:, :, None]
    weights = slice(-MOMENTS - 2 * (order + 1), -MOMENTS)
    result[:, :, weights][:, :, 0::2] += shift * sums[:, :, weights][:, :, 1::2]
    then, change = sums[:, :, -MOMENTS], sums[:, :, -MOMENTS + 1]
    result[:, :, -MOMENTS:] += np.stack(
        [shift * counts, 0 * then, shift * (2 * then + shift * counts), shift * change], 2
    )
    return result


def term_curves(means: Average, terms: list[tuple[int, int]], short: int) -> Average:
    """Add up the pulses into each term's curve, (lags, terms, components), from the means of `products`.

    The first `short` lags, which are below one report, stand alone.

    Anything known at the origin may be subtracted from Φ, since the weight has zero mean from there on. The best linear
    forecast of Φ is: that is Φ at the origin for short lags and for a Φ that wanders, and the mean of Φ for long lags.
    """
    then, change, square, product = np.moveaxis(means.value[:, -MOMENTS:], 1, 0)
    variance = square - then**2
    varies = variance > 1e-12 * square
    slope = np.clip(np.divide(product - then * change, variance, out=np.zeros_like(then), where=varies), -2, 0)
    intercept = change - slope * then

    def centre(m: Array) -> Array:
        curves = m[:, :, : len(terms)].copy()
        for j in range(terms[-1][0] + 1):
            with_origin, alone = m[:, :, len(terms) + 2 * j], m[:, :, len(terms) + 2 * j + 1]
            curves[:, :, terms.index((j, 0))] -= slope * with_origin + intercept * alone
        return np.concatenate([curves[:, :short], curves[:, short:].cumsum(axis=1)], axis=1)

    return means.map(centre)


def lags_of_level(time: Array, start: float, end: float) -> NDArray[np.bool]:
    """Tell which lags lie between two fractions of the longest. The nearest to the second always counts."""
    inside = (time >= start * time[-1]) & (time <= end * time[-1])
    inside[np.abs(time - end * time[-1]).argmin()] = True
    return inside


def level(curve: Average, time: Array, start: float, end: float) -> Average:
    """Return the mean of a curve over the lags between two fractions of the longest."""
    return curve.map(lambda c: c[:, lags_of_level(time, start, end)].mean(axis=1))
