"""Forces that depend on where one particle is."""

from typing import Any

import openmm
import sympy

from ..calculus import call
from ..printing import indented
from .base import Energy, ListedTerm, Setting, Term, custom_columns, listed_column, rows_of


def external(force: openmm.CustomExternalForce, setting: Setting) -> Term:
    particles, table = rows_of(force, "Particle", 1)
    energy, axes = Energy(setting, custom_columns(force, "Particle"), table), {a: sympy.Symbol(a) for a in "xyz"}

    def periodic_distance(*ends: Any) -> Any:
        apart, constant = [a - b for a, b in zip(ends[:3], ends[3:], strict=True)], energy.calculus.constant
        for axis in (2, 1, 0):
            images = call("floor", apart[axis] * constant(1 / setting.box[axis, axis]) + sympy.S.Half)
            apart[: axis + 1] = (d - images * constant(setting.box[axis, k]) for k, d in enumerate(apart[: axis + 1]))
        return call("length", sum(d**2 for d in apart))

    expression = energy.read(force.getEnergyFunction(), axes, periodicdistance=(6, periodic_distance))
    printer, (value, *slopes) = energy.code(
        [expression, *map(expression.diff, axes.values())],
        lambda name: f"points[i, {'xyz'.index(name)}]" if name in axes else listed_column(name),
    )
    pushes = (f"forces[i, {axis}] -= factor * {slope}" for axis, slope in enumerate(slopes))
    loop = ["i = members[k, 0]", *printer.inside, *pushes, f"total += {value}"]
    return ListedTerm(
        setting, energy, [*printer.before, "for k in range(len(members)):", *indented(loop)], None, particles
    )
