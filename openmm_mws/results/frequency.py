"""A result by frequency."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._arguments import BOLTZMANN, angular, unknown
from .._types import Array, Value
from ..errors import ReliabilityWarning
from ..statistics import checks, frequency
from ..statistics.checks import Check
from ..statistics.estimate import Average, Estimate, blend, ratio_of
from . import summary
from .drawing import COLORS, axes_or_new, band, plain_logarithms
from .tables import Tabular, components, with_errors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNITS = {
    "mobility": "ps/dalton",
    "mobilityTensor": "ps/dalton",
    "velocitySpectrum": "nm²/ps",
    "effectiveTemperature": "K",
}


class Frequencies:
    """Some frequencies that the lags `time` resolve."""

    def __init__(self, omega: Value, time: Array, interval: float) -> None:
        self.omega = angular(omega, "omega")
        if self.omega.ndim > 1 or self.omega.size == 0:
            raise ValueError(f"omega must be a number or a list of them, not an array of shape {self.omega.shape}")
        low, high = frequency.resolved(time, interval)
        for value in self.omega[(self.omega < low * (1 - 1e-9)) | (self.omega > high * (1 + 1e-9))][:1]:
            span = (
                f"{low:.6g} ≤ omega ≤ {high:.6g} /ps" if low <= high else f"nothing, since {low:.6g} > {high:.6g} /ps"
            )
            cure = "a longer maxLag" if value < low else "a shorter reportInterval, or a minLag,"
            raise ValueError(
                f"omega = {value:g} /ps cannot be resolved: lags from {time[0]:g} to {time[-1]:g} ps resolve {span}. "
                f"Measure with {cure} to go beyond."
            )
        matrices = [frequency.transform(time, self.omega.ravel()), *frequency.doubts(time, self.omega.ravel())]
        self._matrices = [matrix.reshape(*self.omega.shape, -1) for matrix in matrices]

    def rate(self, variants: Sequence[Average]) -> "tuple[Part, Part]":
        """Return the real and imaginary parts of ``-iω ∫ exp(iωt) dc``, from the estimates of a curve c."""
        return self._parts(variants, self._matrices)

    def susceptibility(self, variants: Sequence[Average]) -> "tuple[Part, Part]":
        """Return the same for ``∫ exp(iωt) dc``."""
        return self._parts(variants, [1j * matrix / self.omega[..., None] for matrix in self._matrices])

    def _parts(self, variants: Sequence[Average], matrices: Sequence[Any]) -> "tuple[Part, Part]":
        def applied(matrix: Array) -> Average:
            def linear(curves: Array) -> Array:
                return np.moveaxis(np.tensordot(matrix, curves, (-1, 1)), self.omega.ndim, 0)

            return blend([curve.map(linear) for curve in variants])

        def part(of: Callable[[Any], Array]) -> Part:
            value, *changes = (applied(of(matrix)) for matrix in matrices)
            # Only what stands out of the noise counts, since the statistical error already has the rest.
            squares = [np.fmax(each.value**2 - 9 * each.error**2, 0) for each in map(Average.estimate, changes)]
            return Part(value, np.sqrt(np.sum(squares, axis=0)))

        return part(np.real), part(np.imag)


class Part(NamedTuple):
    """A real or an imaginary part, and the `doubt` in it that comes from interpolating between the lags."""

    average: Average
    doubt: Array


class Field(NamedTuple):
    """A field's `estimate`, the same with its `statistical` error alone, and the size of the `doubt` between them."""

    estimate: Estimate
    statistical: Estimate
    doubt: Array

    @classmethod
    def of(cls, *parts: Part, factor: float = 1) -> "Field":
        """Make a real field of one part, or a complex one of two."""
        found = [(unit, part.average.estimate(), part.doubt) for unit, part in zip((1, 1j), parts, strict=False)]
        value = sum(unit * each.value for unit, each, _ in found)
        return cls(
            factor * Estimate(value, sum(unit * np.hypot(each.error, doubt) for unit, each, doubt in found)),
            factor * Estimate(value, sum(unit * each.error for unit, each, _ in found)),
            factor * np.sqrt(sum(part.doubt**2 for part in parts)),
        )

    @classmethod
    def temperature(cls, fluctuation: Part, response: Part) -> "Field":
        averages, doubts = (fluctuation.average, response.average), (fluctuation.doubt, response.doubt)
        plain = ratio_of(*averages)
        with np.errstate(divide="ignore", invalid="ignore"):
            doubt = np.hypot(doubts[0], plain.value * doubts[1]) / np.abs(response.average.value)
        return cls(ratio_of(*averages, doubts) / BOLTZMANN, plain / BOLTZMANN, doubt / BOLTZMANN)


class FrequencyResult(Tabular):
    """What ``atFrequency`` returns. Its fields are Estimates, whose first axis is that of `omega` if that is a list.

    A force ∝ exp(-iωt) gives a response ∝ exp(-iωt), so a lag is a positive imaginary part of a susceptibility.

    Attributes
    ----------
    omega
        The angular frequencies, in 1/ps.
    mobility, mobilityTensor
        Of a `MobilityResult`: the complex μ(ω) = -iω ∫ exp(iωt) dχ(t), and its tensor if that was measured.
    velocitySpectrum
        Of a `MobilityResult`: the two-sided spectrum of one component of the velocity, which is 2D at ω = 0.
    effectiveTemperature
        The ratio of fluctuation to dissipation in kelvin, such as S_v/2k Re μ. Not of a `ResponseResult`.
    susceptibility
        Of the other results: the complex ∫ exp(iωt) dR(t), for their response R(t).
    checks
        Those of the result in time, and "resolution" and "ratio". Either of these that fails is a `ReliabilityWarning`.
    """

    mobility: Estimate
    mobilityTensor: Estimate
    velocitySpectrum: Estimate
    effectiveTemperature: Estimate
    susceptibility: Estimate

    #: A pickle from release 0.3 has none.
    checks: Mapping[str, Check] = MappingProxyType({})

    def __init__(self, omega: Array, fields: Mapping[str, Field], inherited: Mapping[str, Check]) -> None:
        self.omega: Any = omega if omega.ndim else float(omega)
        self._fields = {name: field.estimate for name, field in fields.items()}
        vars(self).update(self._fields)
        own = {"resolution": checks.resolution(omega, {name: field[1:] for name, field in fields.items()})}
        if "effectiveTemperature" in fields:
            own["ratio"] = checks.ratio(omega, self.effectiveTemperature)
        self.checks = {**inherited, **own}
        for check in own.values():
            if not check.passed:
                warnings.warn(check.message, ReliabilityWarning, stacklevel=4)

    def _curves(self, name: str) -> dict[str, Estimate]:
        field, shape = self._fields[name], np.shape(self._fields[name].value)[np.ndim(self.omega) :]
        listed = Estimate(np.reshape(field.value, (-1, *shape)), np.reshape(field.error, (-1, *shape)))
        return components(name, listed, 1, axes=name == "mobilityTensor")

    def table(self) -> dict[str, Array]:
        """Return the columns of its table, by name: omega, and each real component with its error."""
        curves = {key: curve for name in self._fields for key, curve in self._curves(name).items()}
        return {"omega": np.atleast_1d(self.omega), **with_errors(curves)}

    def plot(self, ax: "Axes | None" = None, field: str | None = None) -> "Axes":
        """Draw a `field`, by default the effective temperature if there is one, and return the axes."""
        field = field or ("effectiveTemperature" if "effectiveTemperature" in self._fields else "susceptibility")
        if field not in self._fields:
            raise unknown("field", field, self._fields)
        ax, curves = axes_or_new(ax), self._curves(field)
        for i, (name, curve) in enumerate(curves.items()):
            band(ax, np.atleast_1d(self.omega), curve, color=COLORS[i % 6], marker=".", label=name)
        ax.set(xscale="log", xlabel="ω (1/ps)", ylabel=f"{field} ({_UNITS[field]})" if field in _UNITS else field)
        plain_logarithms(ax)
        if 1 < len(curves) <= 18:
            ax.legend(fontsize="small")
        return ax

    def __repr__(self) -> str:
        rows = [summary.Row(name, field, _UNITS.get(name, "")) for name, field in self._fields.items()]
        return summary.as_text(
            f"At omega = {np.array2string(np.asarray(self.omega), threshold=9)} /ps", rows, self.checks, []
        )
