"""The directions of an integrator's swimmers."""

from collections.abc import Mapping

import numpy as np
import openmm
from openmm import unit

from .._arguments import finite_array
from .._types import Array, Value
from ..dynamics import variables
from ..dynamics.program import STARTED
from .binding import Binding
from .streams import key_from


def names_of(integrator: openmm.CustomIntegrator) -> list[str]:
    """Name the variable of each drive that has a direction."""
    if names := variables.direction_variables(variables.recipe_of(integrator)):
        return names
    raise ValueError("The particles have no orientations. Give the integrator an ActiveBrownian or a RunAndTumble.")


class Orientations:
    """Picks each particle's direction out of the variables: that of the drive which moves it, or else of the first."""

    def __init__(self, integrator: openmm.CustomIntegrator, count: int) -> None:
        self._names, self._owners = names_of(integrator), np.zeros(count, int)
        if len(self._names) > 1:
            drives = [drive for drive in variables.forcing_of(integrator).drives if drive.direction]
            acts = np.array([drive.impulse(np.ones(count), 1) > 0 for drive in drives])
            for particle in np.flatnonzero(acts.sum(axis=0) > 1)[:1]:
                raise ValueError(f"Particle {particle} swims under two drives, so it has no single orientation")
            self._owners = acts.argmax(axis=0)

    def __call__(self, values: Mapping[str, Array]) -> Array:
        return np.array([values[name] for name in self._names])[self._owners, np.arange(len(self._owners))]


def get(integrator: openmm.CustomIntegrator) -> Array:
    names, binding = names_of(integrator), Binding.driving(integrator)
    values = binding.variables_of(integrator) if binding else {n: variables.per_dof(integrator, n) for n in names}
    count, moving = len(values[names[0]]), binding.record.masses > 0 if binding else np.ones(1, bool)
    found = Orientations(integrator, count)(values) * moving[:, None]
    undrawn = moving & ~found.any(axis=1)
    if binding is None and (count == 1 or not found.any()):
        raise ValueError(
            "Only a Context tells how many particles there are, so make that before asking for orientations"
        )
    if binding and undrawn.any() and not integrator.getGlobalVariableByName(STARTED):
        # Not the numbers of NumPy's generator with the same seed, from which the script may have its positions.
        seed = key_from(f"orientations {binding.generator.key}".encode())
        drawn = np.random.default_rng(seed).normal(size=found.shape)
        drawn[:, variables.recipe_of(integrator).dimensions :] = 0
        found[undrawn] = (drawn / np.linalg.norm(drawn, axis=1, keepdims=True))[undrawn]
        _store(integrator, found)
    return found


def put(integrator: openmm.CustomIntegrator, orientations: Value) -> None:
    binding, dimensions = Binding.driving(integrator), variables.recipe_of(integrator).dimensions
    names_of(integrator)
    given = finite_array(orientations, unit.dimensionless, "orientations")
    count = len(binding.record.masses) if binding else len(np.atleast_2d(given))
    if given.shape not in [(*rows, width) for rows in ((), (count,)) for width in (dimensions, 3)] or not count:
        raise ValueError(f"orientations must be one vector, or have the shape ({count}, 3), and not {given.shape}")
    vectors = np.zeros((count, 3))
    vectors[:, : given.shape[-1]] = given
    sizes = np.abs(vectors).max(axis=1, keepdims=True)  # Their squares might overflow or vanish.
    moving = binding.record.masses > 0 if binding else np.ones(count, bool)
    for particle in np.flatnonzero(moving & (sizes[:, 0] == 0))[:1]:
        raise ValueError(f"The orientation of particle {particle} is zero, which is no direction")
    vectors[moving] /= sizes[moving]
    for particle in np.flatnonzero(moving & (np.abs(vectors[:, 2]) > 1e-6))[:1] if dimensions == 2 else ():
        raise ValueError(f"In two dimensions an orientation has no z, and that of particle {particle} has")
    vectors[:, dimensions:] = vectors[~moving] = 0
    vectors[moving] /= np.linalg.norm(vectors[moving], axis=1, keepdims=True)
    _store(integrator, vectors)
    if binding is not None:
        binding.reorientations += 1


def _store(integrator: openmm.CustomIntegrator, vectors: Array) -> None:
    steps = [integrator.getComputationStep(i) for i in range(integrator.getNumComputations())]
    for name in () if integrator.getGlobalVariableByName(STARTED) else names_of(integrator):
        if name not in next((expression for _, variable, expression in steps if variable == name), name):
            raise ValueError(
                "This integrator draws its orientations in its first step, whatever they were: it was stored by a "
                "release before 0.5, or has a drive of your own that does. Take one step first."
            )
    for name in names_of(integrator):
        integrator.setPerDofVariableByName(name, vectors)
