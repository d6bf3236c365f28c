"""A force's tabulated functions, laid out in one array for `kernels.tables`.

In any number of dimensions, OpenMM's continuous functions are products of cubic splines, natural or periodic. Along
each axis, such a spline is fixed by the value and the second derivative at each knot.
"""

import functools

import numpy as np
import openmm
from scipy.interpolate import CubicSpline

from .._types import Array
from ..expressions.tree import FUNCTIONS
from .lepton import Expression, Function, Table
from .printing import NotCompilable


class Tables:
    """The `data` of all tabulated functions of a force, and the `functions` by their names."""

    def __init__(self, force: openmm.Force) -> None:
        self.data: Array = np.empty(0)
        self.functions: dict[str, Function] = {}
        for i in range(force.getNumTabulatedFunctions()):
            name = force.getTabulatedFunctionName(i)
            if name in (*FUNCTIONS, *"+-*^", "name", "number"):  # The parser could not tell it from its own operations.
                raise NotCompilable(f"it has a tabulated function named {name!r}; give that another name")
            table = self._add(force.getTabulatedFunction(i))
            self.functions[name] = Function(len(table.shape), functools.partial(Expression, "table", value=table))

    def _store(self, numbers: Array) -> int:
        start, self.data = len(self.data), np.concatenate([self.data, numbers.ravel()])
        return start

    def _add(self, function: openmm.TabulatedFunction) -> Table:
        kind, given = type(function).__name__, function.getFunctionParameters()
        if kind == "Discrete1DFunction":
            given = [given]
        # They are the size of each axis if there are several, the values with x running fastest, and any ranges.
        place = {"1": 0, "2": 2, "3": 3}[kind[-10]]
        values, ranges = np.array(given[place], float), np.reshape(given[place + 1 :], (-1, 2))
        shape = tuple(given[:place]) or (len(values),)
        if not len(values):
            raise NotCompilable("it has an empty table")
        if kind.startswith("Discrete"):
            return Table(self._store(values), shape)
        if not (np.isfinite(values).all() and np.isfinite(ranges).all()):
            raise NotCompilable("it has a spline through numbers that are not finite")
        values, axes, periodic = values.reshape(shape[::-1]), [], function.getPeriodic()
        for axis, (size, (low, high)) in enumerate(zip(shape, ranges, strict=True)):
            knots = low + np.arange(size) * (high - low) / (size - 1)
            axes.append(self._store(np.array([low, high, (size - 1) / (high - low), size - 2, *knots])))
            along = np.moveaxis(values, -1 - axis, 0)
            values = np.moveaxis(_with_second_derivatives(along, (high - low) / (size - 1), periodic), 0, -1 - axis)
        return Table(self._store(values), shape, tuple(axes), periodic)


def _with_second_derivatives(values: Array, spacing: float, periodic: bool) -> Array:
    """Return twice as many rows: each row of `values`, and then the second derivative of the spline through them."""
    knots = np.arange(len(values))
    # OpenMM lets the ends of a periodic function differ by rounding.
    fitted = np.concatenate([values[:-1], values[:1]]) if periodic else values
    second = CubicSpline(knots, fitted, bc_type="periodic" if periodic else "natural")(knots, 2) / spacing**2
    return np.stack([values, second], axis=1).reshape(-1, *values.shape[1:])
