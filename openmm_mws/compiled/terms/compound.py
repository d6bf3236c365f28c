"""A CustomCompoundBondForce: any function of the coordinates of a few particles."""

import functools

import numpy as np
import openmm

from ...forces import ActiveBondForce, active_kind
from .. import lepton
from ..derivatives import derivative
from ..lepton import Expression, Function
from ..tables import Tables
from .active import active_bonds
from .base import Energy, ListedTerm, Setting, Term, custom_columns

#: For each function of particles, the number that it takes, and the operation on their coordinates. Where the force
#: is not periodic its code is given no box, so that periodicdistance is the plain distance.
_GEOMETRY = {"distance": (2, "periodicdistance"), "angle": (3, "pointangle"), "dihedral": (4, "pointdihedral")}


def _of_particles(operation: str, *particles: Expression) -> Expression:
    """Return an operation on the coordinates of particles that are named p1, p2 and so on."""
    return Expression(operation, *(lepton.name(axis + each.value[1:]) for each in particles for axis in "xyz"))


def compound_bonds(force: openmm.CustomCompoundBondForce, setting: Setting) -> Term:
    if active_kind(force) is ActiveBondForce:
        return active_bonds(force, setting)
    rows, size = [force.getBondParameters(i) for i in range(force.getNumBonds())], force.getNumParticlesPerBond()
    particles = np.array([row[0] for row in rows], np.int64).reshape(-1, size)
    table, tables = np.array([row[1] for row in rows], float), Tables(force)
    for name, (count, operation) in _GEOMETRY.items():
        tables.functions[name] = Function(count, functools.partial(_of_particles, operation))
        tables.functions[f"point{name}"] = Function(3 * count, functools.partial(Expression, operation))
    energy = Energy(setting, force.getEnergyFunction(), custom_columns(force, "Bond"), table, tables=tables)
    places = {f"{name}{n + 1}": f"[members[k, {n}], {axis}]" for n in range(size) for axis, name in enumerate("xyz")}
    variables = {name: f"points{place}" for name, place in places.items()}
    slopes = [derivative(energy.expression, name) for name in places]
    pushing = [f"forces{place} -= factor * {{{i}}}" for i, place in enumerate(places.values())]
    return ListedTerm(
        setting, energy, particles, variables, [], slopes, pushing, force.usesPeriodicBoundaryConditions()
    )
