"""Forces that depend on the dihedral angle of four particles."""

import openmm

from ..derivatives import derivative
from .base import Energy, ListedTerm, Setting, Term, custom_columns, rows_of


def _torsions(force: openmm.Force, setting: Setting, text: str, columns: list[str]) -> Term:
    particles, table = rows_of(force, "Torsion", 4)
    energy = Energy(setting, text, columns, table)
    reading = [
        "a = geometry.separation(points, members[k, 1], members[k, 0], box)",
        "b = geometry.separation(points, members[k, 1], members[k, 2], box)",
        "c = geometry.separation(points, members[k, 3], members[k, 2], box)",
        "theta = geometry.dihedral(a, b, c)",
    ]
    pushing = [
        "gradient, torque = geometry.dihedral_gradient(a, b, c), factor * {0}",
        *(f"forces[members[k, {i // 3}], {i % 3}] -= torque * gradient[{i}]" for i in range(12)),
    ]
    slopes, periodic = [derivative(energy.expression, "theta")], force.usesPeriodicBoundaryConditions()
    return ListedTerm(setting, energy, particles, {"theta": "theta"}, reading, slopes, pushing, periodic)


def periodic_torsions(force: openmm.PeriodicTorsionForce, setting: Setting) -> Term:
    return _torsions(force, setting, "k*(1 + cos(n*theta - phase))", ["n", "phase", "k"])


def rb_torsions(force: openmm.RBTorsionForce, setting: Setting) -> Term:
    """Ryckaert and Bellemans's polynomial is in the cosine of θ − π."""
    text = "c0 + c1*u + c2*u^2 + c3*u^3 + c4*u^4 + c5*u^5; u = -cos(theta)"
    return _torsions(force, setting, text, [f"c{n}" for n in range(6)])


def custom_torsions(force: openmm.CustomTorsionForce, setting: Setting) -> Term:
    return _torsions(force, setting, force.getEnergyFunction(), custom_columns(force, "Torsion"))
