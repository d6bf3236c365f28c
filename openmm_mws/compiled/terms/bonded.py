"""Forces that depend on the length of a bond, or on the angle between two."""

import openmm

from ..derivatives import derivative
from .base import Energy, ListedTerm, Setting, Term, custom_columns, rows_of

#: The code that finds the vector ``apart`` between the two particles of a bond, and its length ``r``.
BOND = ["apart = geometry.separation(points, members[k, 0], members[k, 1], box)", "r = geometry.length(apart)"]


def _bonds(force: openmm.Force, setting: Setting, text: str, columns: list[str]) -> Term:
    particles, table = rows_of(force, "Bond", 2)
    energy = Energy(setting, text, columns, table)
    pushing = ["geometry.pull(forces, members[k, 0], members[k, 1], apart, factor * {0} / r if r > 0.0 else 0.0)"]
    slopes, periodic = [derivative(energy.expression, "r")], force.usesPeriodicBoundaryConditions()
    return ListedTerm(setting, energy, particles, {"r": "r"}, BOND, slopes, pushing, periodic)


def harmonic_bonds(force: openmm.HarmonicBondForce, setting: Setting) -> Term:
    return _bonds(force, setting, "0.5*k*(r - length)^2", ["length", "k"])


def custom_bonds(force: openmm.CustomBondForce, setting: Setting) -> Term:
    return _bonds(force, setting, force.getEnergyFunction(), custom_columns(force, "Bond"))


def _angles(force: openmm.Force, setting: Setting, text: str, columns: list[str]) -> Term:
    particles, table = rows_of(force, "Angle", 3)
    energy = Energy(setting, text, columns, table)
    reading = [
        "first, apex, last = members[k, 0], members[k, 1], members[k, 2]",
        "a, b = geometry.separation(points, first, apex, box), geometry.separation(points, last, apex, box)",
        "theta = geometry.angle(a, b)",
    ]
    pushing = [f"geometry.bend(forces, {arm}, factor * {{0}})" for arm in ("first, apex, a, b", "last, apex, b, a")]
    slopes, periodic = [derivative(energy.expression, "theta")], force.usesPeriodicBoundaryConditions()
    return ListedTerm(setting, energy, particles, {"theta": "theta"}, reading, slopes, pushing, periodic)


def harmonic_angles(force: openmm.HarmonicAngleForce, setting: Setting) -> Term:
    return _angles(force, setting, "0.5*k*(theta - rest)^2", ["rest", "k"])


def custom_angles(force: openmm.CustomAngleForce, setting: Setting) -> Term:
    return _angles(force, setting, force.getEnergyFunction(), custom_columns(force, "Angle"))
