"""Forces that depend on the angle between three particles."""

import openmm
import sympy

from ..printing import indented
from .base import Energy, ListedTerm, Setting, Term, custom_columns, listed_column, periodic_box, rows_of


def _angles(force: openmm.Force, setting: Setting, text: str, columns: list[str]) -> Term:
    particles, table = rows_of(force, "Angle", 3)
    energy, theta = Energy(setting, columns, table), sympy.Symbol("theta")
    expression = energy.read(text, {"theta": theta})
    printer, (value, slope) = energy.code(
        [expression, expression.diff(theta)], lambda name: name if name == "theta" else listed_column(name)
    )
    loop = [
        "first, apex, last = members[k, 0], members[k, 1], members[k, 2]",
        "a, b = angles.arm(points, first, apex, box), angles.arm(points, last, apex, box)",
        "theta = angles.angle(a, b)",
        *printer.inside,
        f"angles.bend(forces, first, apex, a, b, factor * {slope})",
        f"angles.bend(forces, last, apex, b, a, factor * {slope})",
        f"total += {value}",
    ]
    body = [*printer.before, "for k in range(len(members)):", *indented(loop)]
    return ListedTerm(setting, energy, body, periodic_box(force, setting), particles)


def harmonic_angles(force: openmm.HarmonicAngleForce, setting: Setting) -> Term:
    return _angles(force, setting, "k*(theta - rest)^2/2", ["rest", "k"])


def custom_angles(force: openmm.CustomAngleForce, setting: Setting) -> Term:
    return _angles(force, setting, force.getEnergyFunction(), custom_columns(force, "Angle"))
