"""The active force in a running Context."""

from collections.abc import Mapping

import numpy as np
import openmm

from .._types import Array
from ..dynamics import variables
from ..dynamics.program import STARTED
from ..expressions import evaluate, parse
from .binding import Binding


def value_of(expression: str, scalars: Mapping[str, float], arrays: Mapping[str, Array], masses: Array) -> Array:
    """Return what one of the program's expressions gives for each coordinate."""
    return evaluate(parse(expression, checked=False), {**scalars, **arrays, "m": masses[:, None]})


def active_forces(binding: Binding, integrator: openmm.CustomIntegrator) -> Array:
    variables.refresh(integrator)
    masses, scalars = binding.record.masses, variables.global_values(integrator)
    total = np.zeros((len(masses), 3))
    if scalars[STARTED]:
        arrays = binding.variables_of(integrator)
        for drive in variables.drive_programs(variables.recipe_of(integrator)):
            total += value_of(drive.force, scalars, arrays, masses) * drive.frame.axes * (masses > 0)[:, None]
    return total
