"""Damped Chebyshev stages, whose stable step grows as the square of their number."""

from typing import NamedTuple

from numpy.polynomial import Chebyshev

#: With this damping, each step multiplies a stiff mode by at most 0.75.
DAMPING = 0.3


class Stage(NamedTuple):
    """``K_j = K_(j-1) + momentum (K_(j-1) - K_(j-2)) + push G(K_(j-1))``, where G is a whole Euler step."""

    momentum: float
    push: float


def _origin(count: int) -> tuple[float, float]:
    """Return w₀ = 1 + 0.3/s² and w₁ = T_s(w₀)/T_s'(w₀), which makes the step of first order."""
    w0, last = 1 + DAMPING / count**2, Chebyshev.basis(count)
    return w0, float(last(w0) / last.deriv()(w0))


def stages(count: int) -> list[Stage]:
    """Return the stages for which a mode of rate λ is multiplied by T_s(w₀ - w₁ λ dt)/T_s(w₀). One is Euler's step."""
    w0, w1 = _origin(count)
    t = [float(Chebyshev.basis(j)(w0)) for j in range(count + 1)]
    return [Stage(0, w1 / w0), *(Stage(t[j - 2] / t[j], 2 * w1 * t[j - 1] / t[j]) for j in range(2, count + 1))]


def stability_limit(count: int) -> float:
    """Return the largest λ dt at which no mode grows."""
    w0, w1 = _origin(count)
    return 2 * w0 / w1
