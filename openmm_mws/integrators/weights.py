"""Read the weights out of a running Context."""

import math

import numpy as np
import openmm
from numpy.typing import NDArray
from openmm import unit

from .._arguments import BOLTZMANN, unknown
from .._types import Array
from ..noise.sampled import explicit_share
from .program import weight_variable

AXES = ("x", "y", "z")


def masses_of(system: openmm.System) -> Array:
    return np.array([system.getParticleMass(i).value_in_unit(unit.dalton) for i in range(system.getNumParticles())])


class WeightReader:
    """Turns the variables of an integrator into the paper's weights, for as long as its settings stay the same."""

    def __init__(self, context: openmm.Context) -> None:
        integrator = context.getIntegrator()
        integrator._refresh()
        self._context = context
        self._program = integrator._program()
        self._names = [integrator.getPerDofVariableName(i) for i in range(integrator.getNumPerDofVariables())]
        self._perturbations = integrator._record()["perturbations"]
        self._checkpoint_is_readable: bool | None = None
        self.noise = self._program.noise
        self.dt: float = integrator.getStepSize().value_in_unit(unit.picosecond)
        self.dimensions = integrator.getDimensions()
        self.memory: float = integrator.getGlobalVariableByName("mws_memory")
        self.masses = masses_of(context.getSystem())
        count = len(self.masses)
        self.temperature = np.broadcast_to(integrator._get("mws_temperature"), count)
        self.friction = np.broadcast_to(integrator._get("mws_friction"), count)
        #: √(2ξkT), which is zero for a particle that has no noise or no mass.
        self.amplitude: Array = np.sqrt(2 * self.masses * self.friction * BOLTZMANN * self.temperature)
        self._inverse = np.divide(1, self.amplitude, out=np.zeros(count), where=self.amplitude > 0)[:, None]
        self._delay = self.memory
        if integrator._inertial and integrator.getScheme() == "averaged":
            self._delay -= explicit_share(float(self.friction.mean()) * self.dt)
        #: The (j, k) of the paper's terms.
        self.terms = [(j, k) for j in range(self.noise.order + 1) for k in range(j + 1)]

    def read(self) -> dict[str, Array]:
        """Return every per-DOF variable as an (N, 3) array.

        OpenMM's getter builds a Python object for each particle. A checkpoint ends with the same numbers as plain
        doubles, and is some hundred times faster. That layout is not promised, so it is first checked on live data.
        """
        if self._checkpoint_is_readable:
            return self._from_checkpoint()
        values = {name: self._context.getIntegrator()._per_dof(name) for name in self._names}
        if self._checkpoint_is_readable is None and values[self._program.variables[0]].any():
            fast = self._from_checkpoint()
            self._checkpoint_is_readable = all(np.array_equal(fast[name], values[name]) for name in self._names)
        return values

    def _from_checkpoint(self) -> dict[str, Array]:
        count = len(self._names) * len(self.masses) * 3
        tail = np.frombuffer(self._context.createCheckpoint()[-8 * count :], dtype=np.float64)
        return dict(zip(self._names, tail.reshape(len(self._names), -1, 3), strict=True))

    def _noise_variables(self, variables: dict[str, Array]) -> Array:
        return np.array([variables[name][:, : self.dimensions] for name in self._program.variables])

    def wiener(self, variables: dict[str, Array]) -> Array:
        """Return w/√(2ξkT) for each normal, with shape (normals, N, dimensions)."""
        return np.einsum("bv,vnd->bnd", self.noise.wiener, self._noise_variables(variables)) * self._inverse

    def free_path(self, variables: dict[str, Array]) -> Array:
        """Return the path, and its differences, that each particle's noise would give it if it were free."""
        path = np.einsum("kv,vnd->knd", self.noise.free_path, self._noise_variables(variables))
        return path * (2 * BOLTZMANN * self.temperature[:, None] * self._inverse)  # √(2ξkT)/ξ

    def targets(self, name: str) -> Array:
        """Return 1 for each particle to which a perturbation may apply, and 0 for the rest."""
        valid = [*self._perturbations, *(axis for axis in AXES[: self.dimensions] if axis not in self._perturbations)]
        if name not in valid:
            raise unknown("perturbation", name, valid)
        mask = (self.masses > 0).astype(float)
        particles = self._perturbations.get(name, {}).get("particles")
        if particles is not None:
            if max(particles) >= len(mask):
                raise ValueError(f"Perturbation {name!r} names particle {max(particles)}, but there are {len(mask)}")
            mask *= np.isin(np.arange(len(mask)), particles)
        return mask

    def weights(self, variables: dict[str, Array], name: str, targets: Array) -> Array:
        """Return each particle's p_jk for a perturbation, with shape (terms, N) and up to a constant."""
        channels = self.noise.channels
        if name not in self._perturbations:
            self._refuse_silent(name, targets > 0)
            diagonal = channels @ self.wiener(variables)[:, :, AXES.index(name)]
            return np.array([diagonal[j] * (j == k) for j, k in self.terms]) * targets

        index = list(self._perturbations).index(name)
        sums = np.zeros((len(channels), channels.shape[1], len(self.masses), self.dimensions))
        for b, (_, order) in enumerate(self._program.normals):
            for i in range(order + 1):
                sums[i, b] = variables[weight_variable(index, b, i)][:, : self.dimensions]
        self._refuse_silent(name, sums[0].any(axis=(0, 2)) & (targets > 0))
        sums = sums.sum(axis=-1) * (math.sqrt(self.dt) * self._inverse[:, 0] * targets)
        # The discrete product rule pairs the k-th difference of Φ with the (j-k)-th of F̂ from k steps earlier, and
        # a delay of one step is 1 - Δ.
        return np.array(
            [
                channels[j]
                @ sum(math.comb(k, i) * (-1) ** i * sums[j - k + i] for i in range(k + 1))
                / self.dt ** (j - k)
                for j, k in self.terms
            ]
        )

    def _refuse_silent(self, name: str, acted_on: NDArray[np.bool]) -> None:
        silent = np.flatnonzero(np.logical_and(acted_on, self.amplitude == 0))
        if silent.size:
            raise ValueError(
                f"Perturbation {name!r} acts on particle {silent[0]}, which has no noise and therefore no weight. "
                "Give that particle a temperature above zero, or keep the perturbation off it."
            )

    def differences(self, history: Array) -> Array:
        """Return a quantity and its backward differences over dt, from its values at consecutive steps, oldest first.

        The averaged scheme lets only part of a force through in the step that switches it on, which delays the response
        by `memory` steps, and a leapfrog kick acts up to half a step early. Extrapolating undoes both.
        """
        if self._delay:
            history = history[1:] + self._delay * np.diff(history, axis=0)
        return np.array([np.diff(history, k, axis=0)[-1] / self.dt**k for k in range(self.noise.order + 1)])

    @property
    def history_length(self) -> int:
        """The number of consecutive steps that `differences` needs."""
        return self.noise.order + (2 if self._delay else 1)
