"""The poles and zeros of the spectrum of any (A, B, C). Unlike the matrices, they do not depend on the variables."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.sparse import csgraph

from .._types import Array

Complex = NDArray[np.complex128]

#: A kick to a derivative of f counts as rounding if it is below this share of B.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Roots:
    """The spectrum ``|N(iω)/D(iω)|²``, with ``N(s) = Π (1 + s/zero)`` and ``D(s) = Π (1 + s/pole)``.

    The real parts of all are positive, except for a zero at a real frequency.
    """

    poles: Complex
    zeros: Complex

    @property
    def order(self) -> int:
        """The r for which the spectrum falls as ``ω^-2r``."""
        return len(self.poles) - len(self.zeros)

    def log_power(self, omega: Array) -> Array:
        """Return the logarithm of the spectrum, which is 0 at ω = 0."""
        return log_power(self.zeros, omega) - log_power(self.poles, omega)

    @property
    def rates(self) -> Array:
        """The moduli of the poles, with those of a cluster made equal."""
        return np.abs(_gathered(self.poles))

    def frequencies(self) -> Array:
        """Return angular frequencies that resolve every peak and dip, and that move smoothly with the roots."""
        roots = np.concatenate([_gathered(self.poles), _gathered(self.zeros)])[:, None]
        near = np.abs(roots.imag + roots.real * np.array([-9, -3, -1, -0.3, 0.3, 1, 3, 9]))
        moduli = np.abs(roots)
        return np.concatenate(
            [np.hypot(near, roots.real / 30).ravel(), np.geomspace(moduli.min() / 30, moduli.max() * 30, 200)]
        )

    def deepest_dip(self) -> tuple[float, float]:
        """Return the power at the bottom of the deepest dip over that at its sides, and the angular frequency there.

        One side is ω = 0. The other is the highest mean over a band that starts at the dip, which a narrow line of
        little power does not raise. A spectrum that never rises gives about 1.
        """
        omega = np.unique(np.concatenate([[0], self.frequencies(), np.abs(self.zeros.imag)]))
        # Rounding can put both of two zeros that should be at ±ω on one side.
        with np.errstate(divide="ignore"):
            power = np.exp(np.minimum(self.log_power(omega), self.log_power(-omega)))
        areas = np.diff(omega) * (power[1:] + power[:-1]) / 2
        dips = [(1.0, 0.0)]
        for i in np.flatnonzero(power[:-1] < power[1:]):
            side = np.max(np.cumsum(areas[i:]) / (omega[i + 1 :] - omega[i]))
            dips.append((power[i] / (min(side, 1) if i else side), omega[i]))
        return min(dips)


def _gathered(roots: Complex) -> Complex:
    """Move each root to the mean of those near it. Rounding splits a repeated root widely, but keeps that mean."""
    apart = np.abs(roots[:, None] - roots) / (0.4 * np.abs(roots.real[:, None]) + 1e-12 * np.abs(roots[:, None]))
    near = np.exp(-(np.minimum(apart, 3) ** 8))
    return near @ roots / near.sum(axis=1)


def log_product(roots: Complex | Array, omega: Array) -> Complex:
    """Return the logarithm of ``Π (1 + iω/root)``. The product itself can overflow."""
    return np.log(1 + 1j * omega[:, None] / roots).sum(axis=1)


def log_power(roots: Complex | Array, omega: Array) -> Array:
    """Return the logarithm of ``Π |1 + iω/root|²``, to full precision even where that is near 1."""
    x = 1j * omega[:, None] / roots
    rise = 2 * x.real + np.abs(x) ** 2
    return np.where(rise > -0.5, np.log1p(np.maximum(rise, -0.5)), 2 * np.log(np.abs(1 + x))).sum(axis=1)


def trimmed(a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    """Drop the variables that no chain of non-zero entries links to a kick and to f, and give the rest like sizes."""
    # In this matrix, one more variable stands for the kicks and for f, which closes those chains into loops.
    loop = np.block([[a - np.diag(np.diag(a)), np.linalg.norm(b, axis=1)[:, None]], [c, 0]])
    labels = csgraph.connected_components(loop != 0, connection="strong")[1]
    kept = labels[:-1] == labels[-1]
    a, b, c = a[np.ix_(kept, kept)], b[kept], c[kept]
    if not kept.any():
        return a, b, c
    # Even out what reaches each variable from the kicks and what reaches f from it, over the range of A's rates.
    # The absolute values keep either from being zero where two chains cancel.
    moduli = np.abs(linalg.eigvals(a))
    rates = np.geomspace(moduli.min(), moduli.max(), 8)[:, None, None]
    shifted = a + rates * np.eye(len(a))
    inverse = np.linalg.inv(shifted)
    reached = np.linalg.norm(rates * np.abs(inverse) @ np.abs(shifted) @ np.abs(inverse @ b), axis=(0, 2))
    seen = np.linalg.norm(rates * np.abs(c[None] @ inverse) @ np.abs(shifted) @ np.abs(inverse), axis=(0, 1))
    scale = np.sqrt(reached / seen)
    return a * scale / scale[:, None], b / scale[:, None], c * scale


def roots_of(a: Array, b: Array, c: Array) -> Roots:
    """Find the roots. A mode that cancels out of f stays, as a pole and an equal zero."""
    # Rotate the variables so that the first is f and each further one adds a derivative of f. The first to be kicked
    # is then number r.
    first = linalg.qr(c[:, None])[0]
    chain, rotation = linalg.hessenberg(first.T @ a.T @ first, calc_q=True)
    chain, kicks = chain.T, (first @ rotation).T @ b / np.linalg.norm(b)
    r = 1 + int(np.argmax(np.linalg.norm(kicks, axis=1) > _ROUNDING))
    poles = linalg.eigvals(a)
    if r == len(a):
        return Roots(poles, np.zeros(0, complex))
    # Holding f at zero fixes the normal that kicks variable r, and leaves a motion of the later variables. The zeros
    # are its rates when the other normals are estimated as well as can be, which is Kalman's filter. Those rates and
    # their negatives are the eigenvalues of the filter's Hamiltonian matrix.
    size = np.linalg.norm(kicks[r - 1])
    seen, direction = chain[r - 1, r:] / size, kicks[r - 1] / size
    along = kicks[r:] @ direction
    drift, across = chain[r:, r:] - np.outer(along, seen), kicks[r:] - np.outer(along, direction)
    if b.shape[1] == 1:  # Then a zero of negative real part just gives the same spectrum as its mirror image.
        zeros = linalg.eigvals(drift)
        return Roots(poles, np.abs(zeros.real) + 1j * zeros.imag)
    both = linalg.eigvals(np.block([[drift, across @ across.T], [np.outer(seen, seen), -drift.T]]))
    return Roots(poles, both[np.argsort(both.real)[len(drift) :]])
