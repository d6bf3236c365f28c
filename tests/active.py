"""Exact results for driven particles, which share no code with the package."""

import numpy as np
from scipy import integrate, linalg, sparse
from scipy.sparse.linalg import spsolve


def exponential_msd(t, variance, rate, omega=0.0):
    """The mean square displacement along one axis, for a velocity with the correlation variance e^(-rate t) cos(ωt)."""
    z = rate + 1j * omega + 0 * t
    return 2 * variance * np.real(t / z + np.expm1(-z * t) / z**2)


def gaussian_msd(t, noise):
    """The same for a velocity with that noise's correlation, by quadrature."""
    grid = np.linspace(0, t.max(), 4001)
    twice = integrate.cumulative_trapezoid(noise.correlation(grid), grid, initial=0)
    return 2 * np.interp(t, grid, integrate.cumulative_trapezoid(twice, grid, initial=0))


class Swimmer:
    """A swimmer in 2D, in U = depth cos x, or depth cos x cos y on a `lattice`.

    Its Fokker-Planck equation is solved in Fourier modes of x, y and the angle.
    """

    def __init__(
        self,
        xi,
        kT,
        depth,
        speed,
        diffusion=0,
        tumbling=0,
        omega=0,
        lattice=False,
        modes=(12, 10),
        light=0,
        taxis=0,
        following=0,
    ):
        """Its speed has the factor 1 + light cos x, and h = -taxis sin x + following × its velocity steers it."""
        self.light, self.taxis, self.following = light, taxis, following
        self.xi, self.kT, self.depth, self.speed, self.lattice = xi, kT, depth, speed, lattice
        self.numbers = [np.arange(-n, n + 1) for n in (modes[0], modes[0] * lattice, modes[1])]
        m = self.numbers[2]
        self.turning = self.on(2, sparse.diags(-diffusion * m**2 - 1j * omega * m - tumbling * (m != 0)))

    def on(self, axis, matrix):
        x, y, angle = (matrix if a == axis else sparse.identity(len(n)) for a, n in enumerate(self.numbers))
        return sparse.kron(x, sparse.kron(y, angle), "csr")

    def cos(self, axis):
        return self.on(axis, sparse.diags([0.5, 0.5], [-1, 1], [len(self.numbers[axis])] * 2))

    def sin(self, axis):
        return self.on(axis, sparse.diags([-0.5j, 0.5j], [-1, 1], [len(self.numbers[axis])] * 2))

    def steady(self, pull=0.0, boost=1.0):
        """Return the mean velocities along x and y under a pull along x, and the mean of U over its depth."""
        shape, force = self.cos(0), [self.sin(0), 0 * self.sin(0)]
        if self.lattice:
            shape, force = self.cos(0) @ self.cos(1), [self.sin(0) @ self.cos(1), self.cos(0) @ self.sin(1)]
        one, swim = sparse.identity(shape.shape[0]), (self.cos(2), self.sin(2))
        speed = boost * self.speed * (one + self.light * self.cos(0))
        velocity = [(self.depth * force[a] + pull * (a == 0) * one) / self.xi + speed @ swim[a] for a in (0, 1)]
        across, turn = (-self.sin(2), self.cos(2)), self.on(2, sparse.diags(1j * self.numbers[2]))
        generator = self.turning + turn @ across[0] @ self.sin(0) * self.taxis
        for a in (0, 1):
            # A move along an axis turns the swimmer too, whether a force or the bath makes it.
            derivative = self.on(a, sparse.diags(1j * self.numbers[a])) + self.following * turn @ across[a]
            generator = generator + derivative @ (self.kT / self.xi * derivative - velocity[a])
        # The equation of the uniform mode is empty, and the norm takes its place.
        norm = np.eye(1, one.shape[0], one.shape[0] // 2)[0]
        density = spsolve((generator + sparse.diags(norm)).tocsc(), norm.astype(complex))
        return np.array([(norm @ (each @ density)).real for each in (*velocity, shape)])

    def mobility(self):
        """Return μ_xx and μ_yx."""
        return self.steady(pull=1e-4)[:2] / 1e-4

    def response_to_speed(self):
        return (self.steady(boost=1.001)[2] - self.steady(boost=0.999)[2]) / 0.002


class Beads:
    """One axis of ξ dx/dt = -stiffness x + bath + loadings η, where each η is OU noise of unit variance."""

    def __init__(self, stiffness, xi, kT, loadings, tau):
        count, modes = loadings.shape
        self.count, self.xi = count, xi * np.ones(count)
        self.drift = np.block(
            [
                [-stiffness / self.xi[:, None], loadings / self.xi[:, None]],
                [np.zeros((modes, count)), -np.eye(modes) / tau],
            ]
        )
        noise = np.diag([*(2 * kT / self.xi), *[2 / tau] * modes])
        self.covariance = linalg.solve_continuous_lyapunov(self.drift, -noise)

    def propagator(self, t):
        return linalg.expm(self.drift * t[:, None, None])

    def msd(self, t):
        """Return (times, beads)."""
        return 2 * np.einsum("tii->ti", self.covariance - self.propagator(t) @ self.covariance)[:, : self.count]

    def response(self, t):
        """Return (times, moved bead, pulled bead)."""
        grown = np.linalg.solve(self.drift, self.propagator(t) - np.eye(len(self.drift)))
        return grown[:, : self.count, : self.count] / self.xi
