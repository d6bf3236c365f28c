"""A noise as a recursion over steps of a given length."""

import math
from typing import Any

import numpy as np
from scipy import linalg

from .._types import Array
from .base import Noise, sources_of
from .source import Source, shares


class SampledSource:
    """The recursion ``Σ_j filter[j] Dʲz = g/√dt``, where D is a backward difference over dt and g standard normals.

    It comes from putting ``D / (1 - θ dt D)`` for d/dt, which keeps the power at zero frequency exact and is stable
    at any dt. θ is such that a real pole at the fastest rate ℓ decays by exactly exp(-ℓ dt) a step; the others are
    right to second order in that ℓ dt. As ℓ dt grows the noise turns white.

    The state is ``(z, Dz, ...)``, each entry divided by its stationary deviation `scale`. It thus stays of order one
    in single precision, and stays a fair sample when the step size is changed.
    """

    def __init__(self, source: Source, dt: float) -> None:
        self.source = source
        self.depth = depth = max(source.order, 1)
        size = source.size
        discrete = _discrete_polynomial(source, dt)

        # Work in a unit of time in which all differences are of similar size.
        rate = min(source.rates.max(), 1 / dt)
        h = rate * dt
        scaled = discrete * rate ** np.arange(depth + 1.0)[:, None, None]
        # The new Dʲz is a sum of old differences plus h^(depth-j) times the new highest one: solve for that.
        implicit = sum(scaled[j] * h ** (depth - j) for j in range(depth + 1))
        explicit = np.hstack([sum(scaled[j] * h ** (i - j) for j in range(i + 1)) for i in range(depth)])
        # Rotating g changes no statistics, and lets each component be drawn after the one before it.
        rotation = np.linalg.qr(np.linalg.inv(implicit).T)[0].T
        self.filter: Array = rotation @ discrete

        drift, kick = np.zeros((depth, size, depth * size)), np.zeros((depth, size, size))
        drift[-1] = -h * np.linalg.solve(implicit, explicit)
        kick[-1] = np.tril(h / math.sqrt(dt) * np.linalg.solve(implicit, rotation.T))
        for k in reversed(range(depth - 1)):
            drift[k] = h * (np.eye(size, depth * size, (k + 1) * size) + drift[k + 1])
            kick[k] = h * kick[k + 1]
        change, noise = np.vstack(list(drift)), np.vstack(list(kick))
        covariance = _stationary_covariance(change, noise)
        deviation = np.sqrt(np.diag(covariance))

        #: One step adds ``drift @ state + kick @ g`` to the state.
        self.drift: Array = change * deviation / deviation[:, None]
        self.kick: Array = noise / deviation[:, None]
        #: Each lower difference moves by ``cascade`` times the new value of the one above it.
        self.cascade: Array = h * deviation[size:] / deviation[:-size]
        self.covariance: Array = covariance / np.outer(deviation, deviation)
        self.scale: Array = deviation.reshape(depth, size) * rate ** np.arange(float(depth))[:, None]
        #: ``f √dt = output @ state[:size]``, of order one for white noise.
        self.output: Array = math.sqrt(dt) * source.output * self.scale[0]


def explicit_share(decay: float) -> float:
    """Return the θ for which taking θ of the old value and 1 - θ of the new gives a decay of exactly exp(-`decay`)."""
    return 0.5 - decay / 12 if decay < 1e-3 else 1 / decay + math.exp(-decay) / math.expm1(-decay)


def _ringing(source: Source) -> tuple[Array, Array]:
    """Return the frequency ω and the damping of each pole that swings further than it decays."""
    poles = np.linalg.eigvals(source.first_order()[0]) if source.order else np.ones(1)
    sharp = poles[poles.imag > 1.1 * poles.real]
    return sharp.imag.astype(float), sharp.real.astype(float)


def overdamping(source: Source, dt: float) -> float:
    """Return the largest share by which the recursion damps a resonance too much. It adds (1/2 - θ) ω² dt to that."""
    omega, damping = _ringing(source)
    if not omega.size:
        return 0.0
    return float((0.5 - explicit_share(source.rates.max() * dt)) * dt * np.max(omega**2 / damping))


def resonant_step(source: Source) -> float:
    """Return a step at which the `overdamping` is at most 1%. With the fastest rate ℓ, 1/2 - θ is below ℓ dt/12."""
    omega, damping = _ringing(source)
    least = np.min(damping / omega**2, initial=math.inf)
    return max(math.sqrt(0.12 * least / source.rates.max()), 0.02 * least) if omega.size else math.inf


def distortion(source: Source, dt: float, rate: float) -> float:
    """Return about the share by which the recursion misstates the noise's effect on motion that relaxes at a `rate`.

    That is the error of its spectrum up to a few times that rate, or else the power that it leaves out beyond the
    frequency 1/dt, where a spectrum with a zero can lie far above its value at ω = 0.
    """
    if not source.order or not rate:
        return 0.0
    low, high = (
        np.linspace(0, min(3 * rate, 0.3 / dt), 32),
        np.geomspace(1 / dt, 1 / dt + 30 * source.rates.max(), 256),
    )
    exact = source.spectrum(low)
    felt: Any = 1j * np.expm1(-1j * low * dt) / dt  # A backward difference is i times this, where d/dt is iω.
    sampled = Source(_discrete_polynomial(source, dt), source.output).spectrum(felt)
    excess = np.maximum(source.spectrum(high) / exact.max() - 1, 0)
    missed = 2 / np.pi * rate * np.trapezoid(excess / (rate**2 + high**2), high)
    return float(max(np.max(np.abs(sampled - exact) / np.maximum(exact, 0.1 * exact.max())), missed))


def _discrete_polynomial(source: Source, dt: float) -> Array:
    if source.order == 0:
        return np.array([source.polynomial[0], np.zeros_like(source.polynomial[0])])
    decay, n = source.rates.max() * dt, source.order
    if n > 1 and source.size == 1:
        # Rounding splits a repeated pole widely, but leaves the product of the poles alone.
        mean = abs(source.polynomial[0].item() / source.polynomial[n].item()) ** (1 / n) * dt
        decay = mean if decay < 1.1 * mean else decay
    theta = explicit_share(decay)
    return np.array(
        [
            sum(source.polynomial[i] * math.comb(n - i, j - i) * (-theta * dt) ** (j - i) for i in range(j + 1))
            for j in range(n + 1)
        ]
    )


def _stationary_covariance(drift: Array, kick: Array) -> Array:
    """Solve the discrete Lyapunov equation without forming ``1 + drift``, which would round a small drift away."""
    middle = np.eye(len(drift)) + drift / 2
    noise = np.linalg.solve(middle, kick)
    return linalg.solve_continuous_lyapunov(np.linalg.solve(middle, drift), -noise @ noise.T)


class SampledNoise:
    """All the sources of a noise at one step size, and the linear maps from their variables to the weights.

    The variables are, source after source, the state followed by the running sum of its z.
    """

    def __init__(self, noise: Noise, dt: float) -> None:
        self.sources = [SampledSource(source, dt) for source in sources_of(noise)]
        #: The highest time derivative in the response formula: the paper's n'.
        self.order = max(source.order for source in sources_of(noise) if source.weighted)
        self.rates = np.concatenate([source.rates for source in sources_of(noise)])
        self.fastest_rate = float(self.rates.max())
        channels, wiener, free = [], [], []
        for sampled, share in zip(self.sources, shares(sources_of(noise)), strict=True):
            source, scale = sampled.source, sampled.scale
            rows = min(source.order, self.order) + 1
            channels.append(np.zeros((self.order + 1, source.size)))
            channels[-1][:rows] = sampled.filter[:rows] @ share
            # Summing the recursion over steps turns each Dʲz into the present Dʲ⁻¹z, and z into its running sum.
            wiener.append(np.hstack([*(sampled.filter[1:] * scale[:, None, :]), dt * sampled.filter[0] * scale[0]]))
            path = np.zeros((self.order + 1, sampled.depth + 1, source.size))
            path[0, -1] = dt * source.output * scale[0]
            for k in range(1, rows):
                path[k, k - 1] = source.output * scale[k - 1]
            free.append(path.reshape(self.order + 1, -1))
        #: (order + 1, normals): the weights p_jk are driven by ``channels[j] @ dw``.
        self.channels: Array = np.hstack(channels)
        #: (normals, variables): the Wiener process ``w = √dt Σ g``, up to a constant.
        self.wiener: Array = linalg.block_diag(*wiener)
        #: (order + 1, variables): the integral of the noise and its differences, which is a free particle's path.
        self.free_path: Array = np.hstack(free)
        #: The variance of ``f √dt``.
        self.variance = float(
            sum(s.output @ s.covariance[: s.source.size, : s.source.size] @ s.output for s in self.sources)
        )
