"""The one form to which every noise is reduced."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._types import Array


@dataclass(frozen=True, eq=False)
class Source:
    """A force ``f = output · z``, where ``Σ_j polynomial[j] dʲz/dtʲ = ẇ`` and ẇ is unit white noise.

    Order 0 is white noise, order 1 the paper's first case, and higher orders its Brunovsky form.
    """

    polynomial: Array  #: (order + 1, size, size)
    output: Array  #: (size,)
    weighted: bool = True  #: Whether a share of a perturbation is put on this source.

    @property
    def order(self) -> int:
        return len(self.polynomial) - 1

    @property
    def size(self) -> int:
        return len(self.output)

    @property
    def gain(self) -> Array:
        """What each component of ẇ gives to f at zero frequency. Its square is the source's power."""
        return np.linalg.solve(self.polynomial[0].T, self.output)

    @property
    def rates(self) -> Array:
        """The moduli of the poles. White noise has one, at infinity."""
        return np.abs(np.linalg.eigvals(self.first_order()[0])) if self.order else np.array([np.inf])

    def first_order(self) -> tuple[Array, Array, Array]:
        """Return (A, B, C) of ``dy = -A y dt + B dw``, ``f = C y``, with y = (z, ż, ...)."""
        states = self.order * self.size
        top = np.linalg.inv(self.polynomial[-1])
        a, b, c = -np.eye(states, k=self.size), np.zeros((states, self.size)), np.zeros(states)
        a[-self.size :] = top @ np.hstack(list(self.polynomial[:-1]))
        b[-self.size :] = top
        c[: self.size] = self.output
        return a, b, c

    def spectrum(self, omega: Array) -> Array:
        powers = (1j * omega[..., None]) ** np.arange(self.order + 1)
        transposed = np.einsum("...j,jab->...ba", powers, self.polynomial)
        return np.sum(np.abs(np.linalg.solve(transposed, self.output)) ** 2, axis=-1)

    def unreached(self, start: float, end: float) -> float:
        """Return the mean between two times t of ``2 ∫ correlation`` from t on: the power that has yet to show."""
        if self.order == 0:
            return 0.0
        a, c, column = self._balanced()
        fall = linalg.expm(-a * start) - linalg.expm(-a * end)
        return float(2 * c @ np.linalg.solve(a, np.linalg.solve(a, fall @ column)) / (end - start))

    def _balanced(self) -> tuple[Array, Array, Array]:
        """Return A, C and ⟨y f⟩, in units that make all entries of y alike. Its derivatives can differ by decades."""
        a, b, c = self.first_order()
        a, (scale, _) = linalg.matrix_balance(a, permute=False, separate=True)
        b, c = b / scale[:, None], c * scale
        return a, c, linalg.solve_continuous_lyapunov(a, b @ b.T) @ c

    def correlation(self, t: Array) -> Array:
        if self.order == 0:
            return np.where(t == 0, np.inf, 0.0)
        a, c, column = self._balanced()
        rates, modes = np.linalg.eig(a)
        if np.linalg.cond(modes) < 100:  # Far quicker, but a repeated pole has no such sum of exponentials.
            return np.real(np.exp(-np.abs(t)[..., None] * rates) @ (c @ modes * np.linalg.solve(modes, column)))
        rate, order = np.trace(a) / len(a), len(a)
        powers = [np.linalg.matrix_power(np.eye(order) - a / rate, k) for k in range(order + 1)]
        if order <= 4 and np.abs(powers[-1]).max() < 1e-13:  # One repeated pole gives a polynomial times its decay.
            series = [c @ power @ column / math.factorial(k) for k, power in enumerate(powers[:-1])]
            return np.exp(-rate * np.abs(t)) * np.polynomial.polynomial.polyval(rate * np.abs(t), series)
        return linalg.expm(-a * np.abs(t)[..., None, None]) @ column @ c


def shares(sources: tuple[Source, ...]) -> list[Array]:
    """Split a unit force among the sources: return each one's shift E of z, with ``Σ output · E = 1``.

    The weight p00 has variance ``t Σ |polynomial[0] E|²``, which is least when each term is parallel to the gain.
    """
    gains = [source.gain * source.weighted for source in sources]
    power = sum(gain @ gain for gain in gains)
    return [np.linalg.solve(source.polynomial[0], gain / power) for source, gain in zip(sources, gains, strict=True)]
