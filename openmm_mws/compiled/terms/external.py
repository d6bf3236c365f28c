"""Forces that depend on where one particle is."""

import openmm

from ..derivatives import derivative
from .base import Energy, ListedTerm, Setting, Term, custom_columns, rows_of


def external(force: openmm.CustomExternalForce, setting: Setting) -> Term:
    particles, table = rows_of(force, "Particle", 1)
    energy = Energy(setting, force.getEnergyFunction(), custom_columns(force, "Particle"), table)
    variables = {name: f"points[i, {axis}]" for axis, name in enumerate("xyz")}
    slopes = [derivative(energy.expression, name) for name in variables]
    pushing = [f"forces[i, {axis}] -= factor * {{{axis}}}" for axis in range(3)]
    # Only periodicdistance() reads the box.
    return ListedTerm(setting, energy, particles, variables, ["i = members[k, 0]"], slopes, pushing, periodic=True)
