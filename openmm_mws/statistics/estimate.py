"""Averages with errors that respect correlation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """A measured `value` and its `error` (one standard error): two floats, or two arrays of one shape.

    >>> print(Estimate(0.09651, 0.00083))
    0.09651 ± 0.00083
    """

    value: Any
    error: Any

    def __getitem__(self, index: Any) -> "Estimate":
        return Estimate(self.value[index], self.error[index])

    def __str__(self) -> str:
        if np.ndim(self.value) or not 0 < self.error < np.inf:
            return f"{self.value} ± {self.error}"
        digits = max(0, 1 - int(np.floor(np.log10(self.error))))
        return f"{self.value:.{digits}f} ± {self.error:.{digits}f}"


@dataclass(frozen=True, eq=False)
class Average:
    """A value, and the amount by which each block of time moves it.

    Each block's sum already holds all particles, so their correlation needs no model. Functions of averages carry the
    blocks along to first order, and with them all correlation between lags and between quantities.
    """

    value: Array
    influence: Array  #: (blocks, *value.shape)

    @classmethod
    def of(cls, sums: Array, counts: Array) -> "Average":
        """Pool `sums` (blocks, rows, ...) that hold `counts` (blocks, rows) samples."""
        counts = counts.reshape(counts.shape + (1,) * (sums.ndim - counts.ndim))
        total = counts.sum(axis=0)
        value = sums.sum(axis=0) / total
        known = np.where(np.count_nonzero(counts, axis=0) > 2, 1.0, np.nan)
        return cls(value, (sums - counts * value) / total * known)

    def map(self, linear: Callable[[Array], Array]) -> "Average":
        """Apply a linear function, written for arrays with one extra axis in front."""
        return Average(linear(self.value[None])[0], linear(self.influence))

    def __truediv__(self, other: "Average") -> "Average":
        ratio = self.value / other.value
        return Average(ratio, (self.influence - ratio * other.influence) / other.value)

    def estimate(self) -> Estimate:
        # A control variate can cancel all the noise; what is left is rounding, which blocks do not see.
        error = np.maximum(np.sqrt(variance_of_sum(self.influence)), 1e-9 * np.abs(self.value))
        return Estimate(self.value, error) if error.ndim else Estimate(float(self.value), float(error))

    def independent_blocks(self) -> float:
        """Return the number of independent samples that the series of a scalar is worth."""
        variance = variance_of_sum(self.influence)
        return float(len(self.influence) * (self.influence**2).sum() / variance) if variance != 0 else np.inf


def variance_of_sum(series: Array) -> Array:
    """Estimate the variance of the sum over the first axis of a stationary series from which the mean was removed.

    This is Geyer's initial monotone sequence (Statistical Science 7, 473, 1992): autocovariances are added in pairs
    for as long as the pairs are positive, so the data choose the window.
    """
    n = len(series)
    if n < 4:
        return np.full(series.shape[1:], np.nan)
    power = np.abs(np.fft.rfft(series, 2 * n, axis=0)) ** 2
    covariance = np.fft.irfft(power, 2 * n, axis=0)[: n - n % 2]
    pairs = np.minimum.accumulate(np.maximum(covariance[0::2] + covariance[1::2], 0), axis=0)
    variance = np.maximum(2 * pairs.sum(axis=0) - covariance[0], covariance[0] / 2)
    # The series is worth this many windows. One went into the mean, and with few left the error follows Student's t.
    windows = np.maximum(n / np.maximum(4 * np.count_nonzero(pairs, axis=0) - 1, 1), 5)
    return variance * windows / (windows - 3)
