"""The shapes that `fitNoise` tries, as sums of exponentials, which are far quicker to evaluate than a `Noise`."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._types import Array
from .base import Noise
from .linear import LinearNoise
from .spectra import LorentzianNoise, OUNoise, PSD1Noise, PSD2Noise

TIMED = {"ou": OUNoise, "psd1": PSD1Noise, "psd2": PSD2Noise}


@dataclass(frozen=True, eq=False)
class Shape:
    """One of the `TIMED` kinds, whose parameter is -log τp, or "lorentzian", or "oscillator".

    A "lorentzian" has a mode for each entry of `swings`. Its parameters are the logarithms of its variance, except for
    the first mode, and of its rate ℓ; and if it swings, asinh(ω/ℓ).

    An "oscillator" has the spectrum ``(1 + b²x²) / ((1 - x²)² + 4ζ²x²)`` with x = ω/ω₀, and its parameters are the
    logarithms of ω₀, ζ and b. Unlike a sum of modes, its correlation can be round at t = 0, or have a negative tail.
    """

    kind: str
    parameters: Array
    swings: tuple[bool, ...] = ()

    def _modes(self) -> list[tuple[float, float, float]]:
        """Return the variance, ℓ and ω of each mode."""
        if self.kind != "lorentzian":
            rate = math.exp(self.parameters[0])
            return [(1, 0.4 * rate, 0.2 * rate) if self.kind == "psd1" else (1, rate, 0)]
        values, modes = iter([0, *self.parameters]), []
        for swings in self.swings:
            variance, rate = math.exp(next(values)), math.exp(next(values))
            modes.append((variance, rate, rate * math.sinh(next(values)) if swings else 0))
        return modes

    def bounds(self, rates: Array) -> Array:
        """Return the least and the most of each parameter, given those of the logarithm of a rate."""
        if self.kind == "oscillator":
            return np.array([rates, (-7, 7), (-5, 7)])
        modes = [[(-25, 25), rates, *[(0.02, 7)] * swings] for swings in self.swings or (False,)]
        return np.array([pair for mode in modes for pair in mode])[1:]

    def switched(self, mode: int) -> "Shape":
        """Return the shape in which that mode stops swinging, or starts to."""
        at, swings = 2 * mode + 1 + sum(self.swings[:mode]), list(self.swings)
        swings[mode] = not swings[mode]
        parameters = np.insert(self.parameters, at, 0.5) if swings[mode] else np.delete(self.parameters, at)
        return Shape(self.kind, parameters, tuple(swings))

    def noise(self) -> Noise:
        if self.kind in TIMED:
            return TIMED[self.kind](persistenceTime=math.exp(-self.parameters[0]))
        if self.kind == "oscillator":
            omega, zeta, b = np.exp(self.parameters)
            return LinearNoise(A=omega * np.array([[2 * zeta, -1], [1, 0]]), B=np.diag([b, 1]), C=[1, 0])
        return LorentzianNoise([(math.sqrt(variance / rate), rate, omega) for variance, rate, omega in self._modes()])

    def _poles(self, apart: float = 1e-4) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
        """Return the sizes and the rates of the exponentials, for a power of 1. PSD2's repeated one is set `apart`."""
        if self.kind == "psd2":
            rates = math.sqrt(2) * math.exp(self.parameters[0]) * np.array([1 - apart, 1 + apart], complex)
            sizes = np.array([1, -1]) / rates
        elif self.kind == "oscillator":
            omega, zeta, b = np.exp(self.parameters)
            root = zeta + np.sqrt(complex(zeta**2 - 1 if abs(zeta**2 - 1) > apart**2 else apart**2))
            roots = np.array([root, 1 / root])
            sizes, rates = (1 - (b * roots) ** 2) / (roots * (roots[::-1] ** 2 - roots**2)), omega * roots
        else:
            terms = [(v / (1 + (w > 0)), r + 1j * s * w) for v, r, w in self._modes() for s in (1, -1)[: 1 + (w > 0)]]
            sizes, rates = np.array(terms, complex).T
        return sizes / np.sum(2 * sizes / rates).real, rates

    def correlation(self, t: Array, step: Array, count: Array) -> Array:
        """Return its mean over `count` times, a `step` apart, from each `t` on. That is a geometric series."""
        sizes, rates = self._poles()
        terms, many = np.exp(-t[:, None] * rates), count > 1
        decay, n = -step[many, None] * rates, count[many, None]
        terms[many] *= np.expm1(n * decay) / (n * np.expm1(decay))
        return (terms @ sizes).real

    def spectrum(self, omega: Array) -> Array:
        if self.kind == "psd2":
            return 1 / (1 + (omega / math.exp(self.parameters[0])) ** 2 / 2) ** 2
        if self.kind == "oscillator":
            x, (zeta, b) = omega / math.exp(self.parameters[0]), np.exp(self.parameters[1:])
            return (1 + (b * x) ** 2) / ((1 - x**2) ** 2 + (2 * zeta * x) ** 2)
        sizes, rates = self._poles()
        return np.maximum((2 * rates / (rates**2 + omega[:, None] ** 2) @ sizes).real, 1e-300)

    def beyond(self, t: float) -> float:
        """Return the largest share of the power that can come from the correlation after that time."""
        sizes, rates = self._poles()
        return float(np.abs((np.exp(-np.linspace(t, 2 * t, 20)[:, None] * rates) @ (2 * sizes / rates)).real).max())

    def frequencies(self) -> Array:
        """Return the angular frequency of each exponential, from the most lasting to the briefest."""
        rates = self._poles()[1]
        return np.abs(rates.imag)[np.argsort(rates.real)]

    def scatter(self, t: Array) -> Array:
        """Return the covariance, up to a factor, of a correlation that is measured at the times `t` of a long series.

        That is ``R(s - t) + R(s + t)``, where R is the correlation convolved with itself (Bartlett, Suppl. J. R. Stat.
        Soc. 8, 27, 1946).
        """
        sizes, rates = self._poles(0.02)
        for i in range(len(rates)):  # The formula needs distinct rates.
            while np.any(np.abs(rates[:i] - rates[i]) < 1e-3 * abs(rates[i])):
                rates[i] *= 1.002
        gaps = rates[:, None] ** 2 - rates**2 + np.diag(np.full(len(rates), np.inf))
        constants = sizes**2 / rates + 4 * sizes * ((sizes * rates) @ (1 / gaps))
        lags = np.array([np.abs(t[:, None] - t), t[:, None] + t])
        lags, places = np.unique(lags, return_inverse=True)  # Evenly spaced times give few different lags.
        convolved = ((constants + sizes**2 * lags[:, None]) * np.exp(-rates * lags[:, None])).real.sum(axis=1)
        return convolved[places].reshape(2, len(t), len(t)).sum(axis=0)
