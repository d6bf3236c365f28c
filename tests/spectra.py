"""Linear noises that are not in the paper's form, and exact results from their own matrices."""

import numpy as np
from scipy import linalg


def pair(damping, frequency):
    return np.array([[damping, -frequency], [frequency, damping]])


def ratio(zeros, poles):
    """Return (A, B, C) of ``Π (s + zero) / Π (s + pole)``, in which f is a mix of z and its derivatives."""
    a, c = -np.eye(len(poles), k=1), np.zeros(len(poles))
    a[-1] = np.poly(-np.array(poles)).real[:0:-1]
    c[: len(zeros) + 1] = np.atleast_1d(np.poly(-np.array(zeros))).real[::-1]
    return a, np.eye(len(poles))[:, -1:], c


def disguised(matrices, random):
    """Return the same noise in variables that are mixed at random and differ in size by up to eight decades."""
    a, b, c = matrices
    turn, sizes = linalg.qr(random.normal(size=a.shape))[0], 10 ** random.uniform(-4, 4, (len(a), 1))
    return sizes * (turn @ a @ turn.T) / sizes.T, sizes * (turn @ b), c @ turn.T / sizes[:, 0]


def random_system(random, decades):
    """Return disguised matrices of 2 to 8 variables, and the r for which their spectrum falls as ω^-2r.

    Poles may be complex or repeated, and zeros are on either side. B has up to three columns, and a rank of 1 or 2.
    """
    count, blocks = random.integers(2, 9), []
    while (left := count - sum(map(len, blocks))) > 0:
        rate, kind = 10 ** random.uniform(0, decades), random.integers(4) if left > 1 else 0
        double = pair(10 ** random.uniform(-1.5, 0), 1) if kind == 2 else np.array([[1, -1], [0, 1]])
        blocks.append(rate * (double if kind > 1 else np.ones((1, 1))))
    a, c, order = linalg.block_diag(*blocks), random.normal(size=count), random.integers(1, min(count, 4) + 1)
    # The kicks must not reach f or its first r - 2 derivatives.
    free = linalg.qr(np.array([c @ np.linalg.matrix_power(a, j) for j in range(order)]).T)[0][:, order - 1 :]
    columns = min(count - 1, 3)  # With more, rounding could make BBᵀ non-singular.
    rank = random.integers(1, 3)
    b = free @ random.normal(size=(free.shape[1], rank)) @ random.normal(size=(rank, columns))
    return disguised((a, b, c), random), order


def spectrum(matrices, omega):
    a, b, c = matrices
    shifted = a + 1j * np.append(0, omega)[:, None, None] * np.eye(len(a))
    power = np.sum(np.abs(c @ np.linalg.solve(shifted, b)) ** 2, axis=1)
    return power[1:] / power[0]


def trap_msd(matrices, t, xi, kt, k):
    """Return the MSD along one axis of ``ξ dx/dt = -k x + f``, where f has the power 2ξkT at zero frequency."""
    a, b, c = matrices
    drift = -linalg.block_diag(k / xi, a)
    drift[0, 1:] = c * np.sqrt(2 * kt / xi) / np.linalg.norm(c @ np.linalg.solve(a, b))
    covariance = linalg.solve_continuous_lyapunov(drift, -linalg.block_diag(0, b @ b.T))
    return 2 * (covariance[0, 0] - (linalg.expm(drift * t[:, None, None]) @ covariance)[:, 0, 0])


TWO_MODES = np.diag([2.0, 7.0]), np.ones((2, 1)), np.array([1.0, 2.0])
#: Of order 2, with complex poles and a zero in the right half plane.
SMOOTH = ratio([-5], [3, 4 + 5j, 4 - 5j])
