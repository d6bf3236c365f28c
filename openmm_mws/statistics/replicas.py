"""Two-time curves from sums that come in parts: a replica each, or a block of cycles."""

import numpy as np
from scipy import special

from .._types import Array
from . import mobility, response
from .estimate import Average


class Parts:
    """`sums` (parts, waiting times, lags, ...) that hold `counts` samples. They are `independent`, or else a series.

    What is fitted to lower the noise of one part is fitted to the others. That adds no bias, however few they are.
    """

    def __init__(self, sums: Array, counts: Array, *, independent: bool) -> None:
        self.sums, self._counts, self._independent = sums, counts, independent
        each = self._spread(counts, sums)
        #: The number of samples that the other parts have, and their means, which are zero where they have none.
        self.elsewhere = each.sum(axis=0) - each
        self.others = (sums.sum(axis=0) - sums) / np.maximum(self.elsewhere, 1)

    @staticmethod
    def _spread(counts: Array, like: Array) -> Array:
        return counts.reshape(counts.shape + (1,) * (like.ndim - counts.ndim))

    def mean(self, sums: Array) -> Average:
        """Pool something that is linear in the sums. It is NaN where there is no sample.

        The errors of n replicas are widened by Student's t, so that 1.96 of them make a 95% interval.
        """
        counts = self._spread(self._counts, sums)
        total, filled = counts.sum(axis=0), np.count_nonzero(counts, axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            value = sums.sum(axis=0) / total
            student = np.sqrt(filled / (filled - 1)) * special.stdtrit(filled - 1, 0.975) / special.ndtri(0.975)
            factor = student if self._independent else np.where(filled > 3, 1, np.nan)
            return Average(value, (sums - counts * value) / total * factor, self._independent)


def chi(parts: Parts, estimator: mobility.WholeEstimator, *, controlled: bool) -> Average:
    """Return χ, (waiting times, lags, a, b), which is 1 × 1 without a tensor. The controls are `mobility.chi`'s."""
    sums, size = estimator.sums, estimator.sums.axes if estimator.sums.tensor else 1
    pulses = sums.view(parts.sums, "tensor pulses") if sums.tensor else sums.view(parts.sums, "pulses")[..., None]
    found = pulses[..., :size, :]
    if controlled:
        # A single run has only its own particles to fit to.
        fitted = np.where(parts.elsewhere > 0, parts.others, parts.sums)
        products = sums.view(fitted, "tensor products" if sums.tensor else "products")
        slopes = mobility.regression(products[..., :size, :], products[..., size:, :])
        known = estimator.known(parts.sums)[..., None]
        known = (known * np.eye(size)).reshape(*found.shape[:-2], -1, size) if sums.tensor else known.mean(axis=-2)
        flow, push = sums.view(parts.others, "mean")[..., None], sums.view(parts.sums, "push")[..., None, :]
        found = found - slopes @ (pulses[..., size:, :] - known)
        found -= flow * push if sums.tensor else push @ flow / sums.axes
    return parts.mean(found)


def covariance(parts: Parts, sums: mobility.Sums) -> Average:
    """Return that of the displacement about its mean, (waiting times, lags, axes, axes).

    The square of a measured mean includes its own variance. Each part's mean times that of the others does not.
    """
    mean, about_mean = mobility.displacements(sums, parts.mean(parts.sums))
    others = sums.view(np.where(parts.elsewhere > 0, parts.others, parts.mean(parts.sums).value), "mean")
    product = parts.mean(sums.view(parts.sums, "mean")[..., None] * others[..., None, :]).value
    return about_mean + (mean.value[..., None] * mean.value[..., None, :] - (product + product.swapaxes(-1, -2)) / 2)


def response_of(parts: Parts) -> Average:
    """Return the response, (waiting times, lags, components), from the sums of `response.products` for one weight."""
    slope, intercept = response.forecast(parts.others)
    with_change, with_origin, alone = np.moveaxis(parts.sums[..., :3, :], -2, 0)
    return parts.mean(with_change - slope * with_origin - intercept * alone)
