"""The estimator of the response of an observable."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._types import Array
from .correlator import Pairs
from .estimate import Average
from .frames import Frame, Shapes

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


@dataclass(frozen=True)
class Estimator:
    """The sums of `products`, for a Φ of so many `rows` and `components` under a noise of this `order`."""

    order: int
    rows: int
    components: int

    @property
    def shapes(self) -> Shapes:
        weight = len(terms_up_to(self.order)), self.rows
        return Shapes((self.rows, self.components), weight, (sums_per_lag(self.order), self.components))

    def ending_on(self, frame: Frame) -> Callable[[Pairs], Array]:
        return functools.partial(products, now=frame.now, terms=terms_up_to(self.order))


class WaveEstimator(Estimator):
    """For a Φ of one component. A second component of its sums has the square of the change, in the place of Φ₀²."""

    @property
    def shapes(self) -> Shapes:
        return Shapes(*super().shapes[:2], (sums_per_lag(self.order), 2))

    def ending_on(self, frame: Frame) -> Callable[[Pairs], Array]:
        first = super().ending_on(frame)

        def with_squares(pairs: Pairs) -> Array:
            sums, change = np.pad(first(pairs), ((0, 0), (0, 0), (0, 1))), (frame.origin - pairs.origin)[:, :, 0]
            sums[:, -2, 1] = np.vecdot(change, change) / self.rows
            return sums

        return with_squares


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


def forecast(means: Array) -> tuple[Array, Array]:
    """Return the slope and the intercept of the change of Φ against Φ at the origin, from the means of `products`.

    Anything known at the origin may be subtracted from Φ, since the weight has zero mean from there on. The best linear
    forecast of Φ is: that is Φ at the origin for short lags and for a Φ that wanders, and the mean of Φ for long lags.
    """
    then, change, square, product = np.moveaxis(means[..., -MOMENTS:, :], -2, 0)
    variance = square - then**2
    varies = variance > 1e-12 * square
    slope = np.clip(np.divide(product - then * change, variance, out=np.zeros_like(then), where=varies), -2, 0)
    return slope, change - slope * then


def term_curves(means: Average, terms: list[tuple[int, int]], short: int) -> Average:
    """Add up the pulses into each term's curve, (lags, terms, components), from the means of `products`.

    The first `short` lags, which are below one report, stand alone. Φ has its `forecast` subtracted.
    """
    slope, intercept = forecast(means.value)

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
