"""The spectra that the paper names."""

import math
from collections.abc import Sequence

import numpy as np
from openmm import unit

from .._arguments import brief, positive, whole
from .._limits import NOISE_ORDER, NOISE_VARIABLES
from .._types import Json, Value
from .base import Noise
from .source import Source


def _lorentzian(sigma: float, ell: float, omega: float) -> Source:
    """One mode of the paper's eq:matrices_for_PSD1, divided through by ℓ."""
    rotation = np.array([[1, -omega / ell], [omega / ell, 1]])
    return Source(np.array([rotation, np.eye(2) / ell]), np.array([sigma, 0]))


def _matern(ell: float, order: int) -> Source:
    """``(1 + d/ℓdt)^order f = ẇ``: the paper's eq:matrices_for_PSD2."""
    return Source(np.array([[[math.comb(order, j) / ell**j]] for j in range(order + 1)]), np.ones(1))


class WhiteNoise(Noise):
    """A flat spectrum: an ordinary heat bath."""

    def __init__(self) -> None:
        super().__init__([Source(np.ones((1, 1, 1)), np.ones(1))])

    def _arguments(self) -> Json:
        return {}


class _TimedNoise(Noise):
    """A spectrum with one time scale."""

    def _set_time(self, persistence: Value, correlation: Value) -> float:
        if (persistence is None) == (correlation is None):
            raise TypeError(f"{type(self).__name__} needs exactly one of persistenceTime and correlationTime")
        if correlation is None:
            self._tau = positive(persistence, unit.picosecond, "persistenceTime")
        else:
            self._tau = positive(correlation, unit.picosecond, "correlationTime") / math.sqrt(2)
        return self._tau

    def getPersistenceTime(self) -> unit.Quantity:
        """Return τp."""
        return self._tau * unit.picosecond

    def getCorrelationTime(self) -> unit.Quantity:
        """Return τc = √2 τp, the root-mean-square width of the correlation function."""
        return math.sqrt(2) * self._tau * unit.picosecond


class OUNoise(_TimedNoise):
    """Ornstein–Uhlenbeck noise, ``1 / (1 + ω²τp²)``. Give exactly one of τp and τc = √2 τp.

    >>> float(OUNoise(persistenceTime=0.5).spectrum(2).round(12))
    0.5
    """

    def __init__(self, *, persistenceTime: Value = None, correlationTime: Value = None) -> None:
        super().__init__([_matern(1 / self._set_time(persistenceTime, correlationTime), 1)])

    def _arguments(self) -> Json:
        return {"persistenceTime": self._tau}


class PSD1Noise(_TimedNoise):
    """The paper's PSD1, ``(1 + 5ω²τc²/2) / (1 + 3ω²τc² + 25ω⁴τc⁴/4)``. Give exactly one of τp and τc = √2 τp."""

    def __init__(self, *, persistenceTime: Value = None, correlationTime: Value = None) -> None:
        ell = 0.4 / self._set_time(persistenceTime, correlationTime)
        super().__init__([_lorentzian(1, ell, ell / 2)])

    def _arguments(self) -> Json:
        return {"persistenceTime": self._tau}


class PSD2Noise(_TimedNoise):
    """The paper's PSD2 (Matérn), ``(1 + ω²τc²/2r)^-r`` for order r. Give exactly one of τp and τc = √2 τp.

    Order 1 is `OUNoise`. Each further order makes the force once more differentiable, and the estimates noisier.
    """

    def __init__(self, *, persistenceTime: Value = None, correlationTime: Value = None, order: int = 2) -> None:
        self._order = whole(order, "order")
        NOISE_ORDER.check(self._order, "The noise")
        ell = math.sqrt(self._order) / self._set_time(persistenceTime, correlationTime)
        super().__init__([_matern(ell, self._order)])

    def _arguments(self) -> Json:
        return {"persistenceTime": self._tau, "order": self._order}


class LorentzianNoise(Noise):
    """A sum of modes, each ``(sigma, ell, omega)`` with correlation ``σ²ℓ exp(-ℓ|t|) cos(ωt) / 2``.

    `ell` and `omega` are rates (1/ps). Only the ratios of the `sigma` matter.
    """

    def __init__(self, modes: Sequence[Sequence[Value]]) -> None:
        if len(modes) == 0 or any(not hasattr(mode, "__len__") or len(mode) != 3 for mode in modes):
            raise ValueError(f"modes must be a list of one or more (sigma, ell, omega), not {brief(modes)}")
        NOISE_VARIABLES.check(2 * len(modes), "The noise")
        rate = unit.picosecond**-1
        self._modes = [
            [
                positive(sigma, unit.dimensionless, "sigma"),
                positive(ell, rate, "ell"),
                positive(omega, rate, "omega", or_zero=True),
            ]
            for sigma, ell, omega in modes
        ]
        super().__init__(_lorentzian(*mode) for mode in self._modes)

    def _arguments(self) -> Json:
        return {"modes": self._modes}
