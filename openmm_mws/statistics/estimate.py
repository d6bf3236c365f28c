"""Averages with errors that respect correlation."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """A measured `value` and its `error` (one standard error): two floats, or two arrays of one shape.

    It takes a format, and can be multiplied or divided by an exact number. Two Estimates cannot be combined, because
    they do not know how they are correlated. If the value is complex, so is the error, with one part for each.

    >>> mobility = Estimate(0.09651, 0.00083)
    >>> print(mobility, f"{mobility:.3f}", -100 * mobility, sep="; ")
    0.09651 ± 0.00083; 0.097 ± 0.001; -9.651 ± 0.083
    """

    value: Any
    error: Any

    __array_ufunc__ = None  # So that NumPy's numbers leave a product to __rmul__.

    def __getitem__(self, index: Any) -> "Estimate":
        return Estimate(self.value[index], self.error[index])

    @property
    def real(self) -> "Estimate":
        """The real part, with its own error."""
        return Estimate(np.real(self.value), np.real(self.error))

    @property
    def imag(self) -> "Estimate":
        """The imaginary part, with its own error."""
        return Estimate(np.imag(self.value), np.imag(self.error))

    def __str__(self) -> str:
        if np.iscomplexobj(self.value):
            return f"({self.real}) + ({self.imag})i"
        if not np.ndim(self.value) and not np.isfinite(self.error):
            return f"{self.value:.4g} ± {self.error}"
        if np.ndim(self.value) or not 0 < self.error < np.inf:
            return f"{self.value} ± {self.error}"
        digits = max(0, 1 - int(np.floor(np.log10(self.error))))
        return f"{self.value:.{digits}f} ± {self.error:.{digits}f}"

    def __format__(self, spec: str) -> str:
        """A width pads the whole. The rest of `spec` applies to the value and to the error."""
        parts = re.fullmatch(r"(.?[<>^])?([-+ ]?)(\d*)(.*)", spec, re.DOTALL)
        assert parts is not None
        align, sign, width, number = parts.groups("")
        if np.iscomplexobj(self.value):
            return format(f"({self.real:{sign}{number}}) + ({self.imag:{sign}{number}})i", (align or ">") + width)

        def shown(values: Any, form: str) -> str:
            return np.array2string(np.asarray(values, float), formatter={"float_kind": lambda v: format(v, form)})

        text = f"{shown(self.value, sign + number)} ± {shown(self.error, number)}" if sign or number else str(self)
        return format(text, (align or ">") + width)

    def __mul__(self, factor: Any) -> "Estimate":
        if not _is_real(factor):
            return NotImplemented
        return Estimate(self.value * factor, self.error * abs(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Estimate":
        if not _is_real(divisor):
            return NotImplemented
        return Estimate(self.value / divisor, self.error / abs(divisor))

    def __neg__(self) -> "Estimate":
        return self * -1


def _is_real(value: Any) -> bool:
    return isinstance(value, int | float | np.number | np.ndarray) and np.isrealobj(value)


@dataclass(frozen=True, eq=False)
class Average:
    """A value, and the amount by which each block of time moves it.

    Each block's sum already holds all particles, so their correlation needs no model. Functions of averages carry the
    blocks along to first order, and with them all correlation between lags and between quantities.
    """

    value: Array
    influence: Array  #: (blocks, *value.shape)
    #: Whether the blocks are replicas, and not a series in time.
    independent: bool = False

    @classmethod
    def of(cls, sums: Array, counts: Array, sparse: int = 0) -> "Average":
        """Pool `sums` (blocks, rows, ...) that hold `counts` (blocks, rows) samples.

        The first `sparse` rows have samples in only a few blocks, and their errors are widened as Student's t asks.
        """
        counts = counts.reshape(counts.shape + (1,) * (sums.ndim - counts.ndim))
        total = counts.sum(axis=0)
        value = sums.sum(axis=0) / total
        filled = np.count_nonzero(counts, axis=0)
        known = np.where(filled > 2, 1.0, np.nan)
        known[:sparse] *= np.sqrt(filled[:sparse] / np.maximum(filled[:sparse] - 3, 0.5))
        return cls(value, (sums - counts * value) / total * known)

    def map(self, linear: Callable[[Array], Array]) -> "Average":
        """Apply a linear function, written for arrays with one extra axis in front."""
        return Average(linear(self.value[None])[0], linear(self.influence), self.independent)

    def __add__(self, other: "Average | Array") -> "Average":
        if not isinstance(other, Average):
            return Average(self.value + other, self.influence, self.independent)
        return Average(self.value + other.value, self.influence + other.influence, self.independent)

    def __sub__(self, other: "Average") -> "Average":
        return Average(self.value - other.value, self.influence - other.influence, self.independent)

    def __mul__(self, other: "Average") -> "Average":
        influence = self.influence * other.value + self.value * other.influence
        return Average(self.value * other.value, influence, self.independent)

    def __truediv__(self, other: "Average") -> "Average":
        ratio = self.value / other.value
        return Average(ratio, (self.influence - ratio * other.influence) / other.value, self.independent)

    def estimate(self) -> Estimate:
        variance = np.square(self.influence).sum(axis=0) if self.independent else variance_of_sum(self.influence)
        # A control variate can cancel all the noise; what is left is rounding, which blocks do not see.
        error = np.maximum(np.sqrt(variance), 1e-9 * np.abs(self.value))
        return Estimate(self.value, error) if error.ndim else Estimate(float(self.value), float(error))

    def independent_blocks(self) -> float:
        """Return the number of independent samples that the series of a scalar is worth."""
        variance = variance_of_sum(self.influence)
        return float(len(self.influence) * (self.influence**2).sum() / variance) if variance != 0 else np.inf


def ratio_of(numerator: Average, denominator: Average, doubts: tuple[Any, Any] = (0, 0)) -> Estimate:
    """Return a ratio, whose error grows without bound as the denominator comes within three errors of zero.

    The factor is that of Fieller's interval (J. R. Stat. Soc. B 16, 175, 1954), and sets in at ten errors. `doubts` are
    further errors of the two parts.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio, below = (numerator / denominator).estimate(), denominator.estimate()
        error = np.hypot(ratio.error, np.hypot(doubts[0], ratio.value * doubts[1]) / below.value)
        room = 1 - 9 * (below.error**2 + doubts[1] ** 2) / np.square(below.value)
        error = np.where(room <= 0, np.inf, error * np.maximum(0.91 / room, 1))
    return Estimate(ratio.value, error if error.ndim else float(error))


def blend_share(estimators: Sequence[Average]) -> Array | float:
    """Return the share of the first of one or two unbiased estimators that gives their blend the least variance."""
    if len(estimators) == 1:
        return 1.0
    first, second = estimators
    apart = first.influence - second.influence
    spread = (apart * apart).sum(axis=0)
    # Until there are blocks enough to tell, go with the second, which takes the fewer time derivatives.
    share = np.divide(-(second.influence * apart).sum(axis=0), spread, out=np.zeros_like(spread), where=spread > 0)
    return np.clip(share, 0, 1)


def blend(estimators: Sequence[Average], share: Array | float | None = None) -> Average:
    """Return the blend of one or two estimators of one thing, by default that of least variance."""
    share = blend_share(estimators) if share is None else share
    first, last = estimators[0], estimators[-1]
    return Average(
        last.value + share * (first.value - last.value), last.influence + share * (first.influence - last.influence)
    )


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
