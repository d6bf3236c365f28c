"""Read the weights out of a running Context."""

import math

import numpy as np
import openmm
from numpy.typing import NDArray

from .._arguments import BOLTZMANN, unknown
from .._types import Array
from ..dynamics import variables as stored
from ..dynamics.program import tags, weight_variable
from ..dynamics.recipe import Recipe
from ..noise.sampled import explicit_share
from ..statistics.response import terms_up_to
from .layout import Layout

AXES = ("x", "y", "z")


class WeightReader:
    """Turns the variables of an integrator into the paper's weights, for as long as its settings stay the same.

    `recipe` is the integrator's own, or one of its variants.
    """

    def __init__(self, integrator: openmm.CustomIntegrator, layout: Layout, recipe: Recipe) -> None:
        stored.refresh(integrator)
        self.recipe, self.layout = recipe, layout
        self.dt = stored.step_size(integrator)
        self._program = stored.noise_program(recipe, self.dt)
        self._names = set(stored.per_dof_names(integrator))
        self._perturbations = {each.name: i for i, each in enumerate(recipe.perturbations)}
        self.noise = self._program.noise
        self.dimensions = recipe.dimensions
        self.memory: float = integrator.getGlobalVariableByName("mws_memory")
        self.masses = layout.masses
        count = len(self.masses)
        self.temperature = np.broadcast_to(stored.get_setting(integrator, "temperature"), count)
        self.friction = np.broadcast_to(stored.get_setting(integrator, "friction"), count)
        #: √(2ξkT), which is zero for a particle that has no noise or no mass.
        self.amplitude: Array = np.sqrt(2 * self.masses * self.friction * BOLTZMANN * self.temperature)
        self._inverse = np.divide(1, self.amplitude, out=np.zeros(count), where=self.amplitude > 0)[:, None]
        self._delay = self.memory
        if recipe.inertial and recipe.scheme == "averaged":
            self._delay -= explicit_share(float(self.friction.mean()) * self.dt)
        self.terms = terms_up_to(self.noise.order)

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
        """Return 1 for each particle on which a perturbation may act directly, and 0 for the rest."""
        index = perturbation_index(self.recipe, name)
        mask = (self.masses > 0).astype(float)
        particles = None if index is None else self.recipe.perturbations[index].particles
        if index is None or particles is None:
            return mask
        if max(particles) >= len(mask):
            raise ValueError(f"Perturbation {name!r} names particle {max(particles)}, but there are {len(mask)}")
        named = np.isin(np.arange(len(mask)), particles)
        if (named & self.layout.sites).any():
            if weight_variable(tags(index)[1], 0, 0) not in self._names:
                raise ValueError(
                    f"Perturbation {name!r} names the virtual site {np.argmax(named & self.layout.sites)}, which an "
                    "integrator's steps skip. Use a ForcePerturbation, or a FieldPerturbation in an integrator that is "
                    "not part of a CompoundIntegrator."
                )
        elif not mask[named].any():
            raise ValueError(f"Perturbation {name!r} acts only on massless particles, which never move")
        return mask * named

    def weights(self, variables: dict[str, Array], name: str, targets: Array, among: Array | float = 1) -> Array:
        """Return each particle's p_jk for a perturbation, with shape (terms, N) and up to a constant.

        `among` is 1 for the particles whose weights are wanted, and 0 for the rest.
        """
        channels = self.noise.channels
        if name not in self._perturbations:
            self._refuse_silent(name, targets * among > 0)
            diagonal = channels @ self.wiener(variables)[:, :, AXES.index(name)]
            return np.array([diagonal[j] * (j == k) for j, k in self.terms]) * targets * among

        sums = np.zeros((len(channels), channels.shape[1], len(self.masses), self.dimensions))
        for tag, mask in zip(tags(self._perturbations[name]), (targets * among, among), strict=True):
            if weight_variable(tag, 0, 0) in self._names:
                for b, (_, order) in enumerate(self._program.normals):
                    for i in range(order + 1):
                        sums[i, b] += (variables[weight_variable(tag, b, i)][:, : self.dimensions].T * mask).T
        self._refuse_silent(name, sums[0].any(axis=(0, 2)))
        sums = sums.sum(axis=-1) * (math.sqrt(self.dt) * self._inverse[:, 0])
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


def perturbation_index(recipe: Recipe, name: str) -> int | None:
    """Return the place of a named perturbation in a recipe, or None for the constant force along an axis."""
    names = [each.name for each in recipe.perturbations]
    if name not in (*names, *AXES[: recipe.dimensions]):
        raise unknown("perturbation", name, [*names, *AXES[: recipe.dimensions]])
    return names.index(name) if name in names else None
