"""Exact results for a particle in a harmonic well, from the linear system of its position and its noise."""

import math
from dataclasses import dataclass

import numpy as np
from openmm import unit
from scipy import linalg

from .._arguments import BOLTZMANN, positive, positive_array
from .._types import Array, Value
from ..noise import Noise, sources_of
from ..noise.source import shares
from ..statistics.response import terms_up_to


@dataclass(frozen=True, eq=False)
class ExactResponse:
    """An exact `response` curve, its `terms` by (j, k), and its long-time `limit`, as in a `ResponseResult`."""

    response: Array
    terms: dict[tuple[int, int], Array]
    limit: float


class HarmonicWell:
    """Exact steady-state results for one axis of ``ξ dx/dt = -k x + f``, with ξ = mass × frictionCoeff.

    >>> from openmm_mws import OUNoise, reducedTemperature
    >>> well = HarmonicWell(reducedTemperature(1), 1, OUNoise(persistenceTime=0.5), stiffness=2)
    >>> round(well.variance, 12)
    0.25
    """

    def __init__(
        self, temperature: Value, frictionCoeff: Value, noise: Noise, *, stiffness: Value, mass: Value = 1
    ) -> None:
        kT = BOLTZMANN * positive(temperature, unit.kelvin, "temperature")
        self._xi = positive(mass, unit.dalton, "mass") * positive(frictionCoeff, unit.picosecond**-1, "frictionCoeff")
        self._k = positive(stiffness, unit.kilojoule_per_mole / unit.nanometer**2, "stiffness")
        amplitude = math.sqrt(2 * self._xi * kT)
        sources = sources_of(noise)
        self._order = max(source.order for source in sources if source.weighted)

        # d(state) = drift @ state dt + kick @ dw, where the state is x and then every source's variables.
        parts = [
            s.first_order() if s.order else (np.zeros((0, 0)), np.zeros((0, s.size)), np.zeros(0)) for s in sources
        ]
        self._drift = -linalg.block_diag(self._k / self._xi, *(a for a, _, _ in parts))
        self._drift[0, 1:] = np.concatenate([c for _, _, c in parts]) * amplitude / self._xi
        direct = np.concatenate([source.gain * (source.order == 0) for source in sources]) * amplitude / self._xi
        self._kick = np.vstack([direct, linalg.block_diag(*(b for _, b, _ in parts))])
        self._covariance = linalg.solve_continuous_lyapunov(self._drift, -self._kick @ self._kick.T)
        #: The variance of x, in nm².
        self.variance = float(self._covariance[0, 0])

        # The weight p_jk grows by (the (j-k)-th derivative of F̂) × channels[j] @ dw.
        self._channels = [
            np.concatenate(
                [s.polynomial[j] @ e if j <= s.order else 0 * e for s, e in zip(sources, shares(sources), strict=True)]
            )
            / amplitude
            for j in range(self._order + 1)
        ]

    def _times(self, t: Value) -> Array:
        return positive_array(t, unit.picosecond, "t", or_zero=True)

    def msd(self, t: Value) -> Array:
        """Return the mean square displacement along one axis."""
        return 2 * (
            self.variance - (linalg.expm(self._drift * self._times(t)[..., None, None]) @ self._covariance)[..., 0, 0]
        )

    def forceResponse(self, t: Value) -> ExactResponse:
        """Return the paper's first sensitivity index: the response of ⟨x⟩ to F̂ = 1."""
        starts = {(j, k): self._kick @ self._channels[j] * (j == k) for j, k in terms_up_to(self._order)}
        return self._response(self._drift, starts, self._times(t))

    def stiffnessResponse(self, t: Value) -> ExactResponse:
        """Return the paper's second sensitivity index: the response of ⟨x²⟩ to F̂ = x."""
        identity = np.eye(len(self._drift))
        drift = np.kron(self._drift, identity) + np.kron(identity, self._drift)  # How the second moments evolve.
        starts = {}
        for j, k in terms_up_to(self._order):
            # The covariance of the present state with x at a time s ago is exp(drift s) times that with x now.
            memory = np.linalg.matrix_power(-self._drift, j - k) @ self._covariance[0]
            kicked = np.outer(self._kick @ self._channels[j], memory)
            starts[j, k] = (kicked + kicked.T).ravel()
        return self._response(drift, starts, self._times(t))

    def _response(self, drift: Array, starts: dict[tuple[int, int], Array], t: Array) -> ExactResponse:
        """Each term is the k-th time derivative of the integral of ``exp(drift t) start``."""
        evolution = linalg.expm(drift * t[..., None, None])[..., 0, :]
        terms, limit = {}, 0.0
        for (j, k), start in starts.items():
            if k == 0:
                final = -np.linalg.solve(drift, start)
                terms[j, k] = final[0] - evolution @ final
                limit += final[0]
            else:
                terms[j, k] = math.comb(j, k) * evolution @ np.linalg.matrix_power(drift, k - 1) @ start
        return ExactResponse(np.sum(list(terms.values()), axis=0), terms, float(limit))
