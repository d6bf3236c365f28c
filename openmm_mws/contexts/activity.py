"""The active force in a running Context."""

from collections.abc import Mapping

import numpy as np
import openmm

from .._types import Array
from ..dynamics import variables
from ..dynamics.program import STARTED
from ..expressions import VECTOR_FUNCTIONS, evaluate, parse
from . import reading
from .binding import Binding
from .internals import plain_step


def value_of(expression: str, scalars: Mapping[str, float], arrays: Mapping[str, Array], masses: Array) -> Array:
    """Return what one of the program's expressions gives for each coordinate."""
    return evaluate(parse(expression, VECTOR_FUNCTIONS, checked=False), {**scalars, **arrays, "m": masses[:, None]})


def arrays_of(binding: Binding, integrator: openmm.CustomIntegrator) -> dict[str, Array]:
    """Return all that a drive's expressions may use for each particle."""
    motion = {"x": reading.positions(binding.context), "v": reading.velocities(binding.context)}
    return binding.variables_of(integrator) | motion


def active_forces(binding: Binding, integrator: openmm.CustomIntegrator) -> Array:
    variables.refresh(integrator)
    masses, scalars = binding.record.masses, variables.global_values(integrator)
    total, drives = np.zeros((len(masses), 3)), variables.drive_programs(variables.recipe_of(integrator))
    if not scalars[STARTED]:
        return total
    arrays, scalars = arrays_of(binding, integrator), scalars | {"dt": variables.step_size(integrator)}
    if sensed := {variable for drive in drives for variable, _ in drive.sense if variable in drive.force}:
        # Those variables are from where the last step began. The next one senses where the particles are now.
        def ahead() -> dict[str, Array]:
            plain_step(integrator, 1)
            return {name: variables.per_dof(integrator, name) for name in sensed}

        arrays |= binding.trial(ahead)
    for drive in drives:
        total += np.where(masses[:, None] > 0, value_of(drive.force, scalars, arrays, masses), 0) * drive.frame.axes
    return total
