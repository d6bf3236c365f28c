"""Write expressions as Python for Numba. Names are looked up and numbers reformatted, so no text gets through.

The code does Lepton's operations in Lepton's order, with two shortcuts that change only a last bit: elementary
functions that vectorize, and a shared reciprocal in place of a quotient. Neither is taken before a jump. Near the edge
of a domain only the functions are, since they keep to their ranges.
"""

import enum
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ..expressions import VECTOR_FUNCTIONS
from .lepton import Expression, Table

HEADER = """import math
import numpy as np
from openmm_mws.compiled.kernels import blocks, directed, functions, geometry, pairs, random, rows
from openmm_mws.compiled.kernels import simd, tables, team
from openmm_mws.compiled.kernels.caching import jit, job
"""

_VECTORIZED = ("exp", "log", "tanh", "sin", "cos")
_FORMS = {
    **{name: f"math.{name}({{0}})" for name in ("sqrt", "tan", "asin", "acos", "atan", "sinh", "cosh", "erf", "erfc")},
    **{name: f"math.{name}({{0}})" for name in _VECTORIZED},
    **{name: f"np.{name}({{0}})" for name in ("abs", "floor", "ceil")},
    **{sign: f"{{0}} {sign} {{1}}" for sign in "+-*/"},
    "sec": "1.0 / math.cos({0})",
    "csc": "1.0 / math.sin({0})",
    "cot": "1.0 / math.tan({0})",
    "step": "1.0 if {0} >= 0.0 else 0.0",
    "delta": "1.0 if {0} == 0.0 else 0.0",
    "square": "{0} * {0}",
    "cube": "{0} * {0} * {0}",
    "recip": "1.0 / {0}",
    "neg": "0.0 - {0}",
    "^": "math.pow({0}, {1})",
    "atan2": "math.atan2({0}, {1})",
    "min": "{0} if {0} < {1} else {1}",
    "max": "{0} if {0} > {1} else {1}",
    "select": "{1} if {0} != 0.0 else {2}",
    "periodicdistance": "geometry.distance({0}, {1}, {2}, {3}, {4}, {5}, box)",
}
_OF_POINTS = {"pointangle": "point_angle", "pointdihedral": "point_dihedral"}
#: Lepton interprets an expression that has vector functions, and then treats NaN and -0 otherwise.
_INTERPRETED = {"neg": "-{0}", "min": "{1} if {1} < {0} else {0}", "max": "{1} if {0} < {1} else {0}"}
_SMOOTH = {"+", "-", "*", "c+", "c*", "neg", "square", "cube", "exp", "sin", "cos", "tanh", "erf", "erfc", "atan"}
_JUMPS = ("floor", "ceil", "step", "delta")


class Care(enum.IntEnum):
    """What the last bit of a value can do to the whole expression."""

    #: Nothing more than its own size.
    SMOOTH = 0
    #: Take it over the edge of a function's domain, as under a root or in a denominator.
    EDGE = 1
    #: Take it over a jump.
    JUMP = 2


class NotCompilable(ValueError):
    """There is no compiled form of this."""


class Term(NamedTuple):
    """Code for one number, and whether it changes within the loop."""

    code: str
    varies: bool


def literal(value: float) -> Term:
    return Term(f"({float(value)!r})" if math.isfinite(value) else f"({value})".replace("inf", "np.inf"), False)


def indented(lines: Iterable[str], levels: int = 1) -> list[str]:
    return ["    " * levels + line for line in lines]


class Printer:
    """Collects one assignment for each distinct operation: those that vary in `inside`, and the rest in `before`.

    `lookup` gives the term for a name along an axis, and `number` that for a constant. The name `distance` is of a
    variable whose reciprocal is worth sharing. Tables are read from ``constants``, or given by `looked_up`.
    """

    def __init__(
        self,
        lookup: Callable[[str, int], Term],
        prefix: str = "t",
        *,
        number: Callable[[float], Term] = literal,
        interpreted: bool = False,
        distance: str | None = None,
        looked_up: Callable[[Expression], Term] | None = None,
    ) -> None:
        self.before: list[str] = []
        self.inside: list[str] = []
        self._lookup, self._prefix, self._number, self._distance = lookup, prefix, number, distance
        self._looked_up = looked_up
        self._forms = _FORMS | _INTERPRETED if interpreted else _FORMS
        self._named: dict[str, Term] = {}
        self._done: dict[tuple[Expression, int, Care], Term] = {}

    def __call__(self, node: Expression, axis: int = 0, care: Care = Care.SMOOTH) -> Term:
        if (node, axis, care) not in self._done:
            self._done[node, axis, care] = self._print(node, axis, care)
        return self._done[node, axis, care]

    def _assign(self, form: str, *terms: Term) -> Term:
        code = self._forms.get(form, form).format(*(term.code for term in terms))
        if code not in self._named:
            term = self._named[code] = Term(f"{self._prefix}{len(self._named)}", any(term.varies for term in terms))
            (self.inside if term.varies else self.before).append(f"{term.code} = {code}")
        return self._named[code]

    def _print(self, node: Expression, axis: int, care: Care) -> Term:
        name, arguments = node.operation, node.arguments
        if not arguments:
            return self._assign("{0}", self._lookup(node.value, axis) if name == "name" else self._number(node.value))
        if name == "table":
            if self._looked_up is not None:
                return self._assign("{0}", self._looked_up(node))
            # A discrete function jumps between its entries, and a spline at the ends of its range.
            return self._table(node.value, [self(argument, axis, Care.JUMP) for argument in arguments])
        if name in VECTOR_FUNCTIONS:
            return self._vector(name, arguments, axis, care)
        if name in ("/", "recip") and care == Care.SMOOTH and (inverse := self._inverse(arguments[-1], axis)):
            return self._assign("*", self(node.inner, axis), inverse) if name == "/" else inverse
        whole = name == "^c" and abs(node.value) < 2**31 and node.value == int(node.value)
        smooth = name in _SMOOTH or name == "select" or (whole and node.value > 0)
        cares = [care if smooth else max(care, Care.EDGE)] * len(arguments)
        cares[0] = Care.JUMP if name in (*_JUMPS, "select") else care if name == "/" else cares[0]
        terms = [self(argument, axis, each) for argument, each in zip(arguments, cares, strict=True)]
        if whole:
            return self._power(terms[0], int(node.value))
        if name in ("c+", "c*", "^c"):
            return self._assign(name.strip("c"), *terms, self._assign("{0}", self._number(node.value)))
        if name in _OF_POINTS:
            return self._call(f"geometry.{_OF_POINTS[name]}(({{}}), box)", *terms)
        if name == "slope" and len(terms) > 6:
            function = _OF_POINTS["pointangle" if len(terms) == 9 else "pointdihedral"]
            gradient = self._call(f"geometry.{function}_gradient(({{}}), box)", *terms)
            return self._assign(f"{{0}}[{node.value}]", gradient)
        if name == "slope":
            direction = self._assign("geometry.direction({0}, {1}, {2}, {3}, {4}, {5}, box)", *terms)
            return self._assign(f"{'-' * (node.value > 2)}{{0}}[{node.value % 3}]", direction)
        if name in _VECTORIZED and care != Care.JUMP and terms[0].varies:
            return self._assign(f"functions.{name}({{0}})", *terms)
        return self._assign(name, *terms)

    def _table(self, table: Table, arguments: list[Term]) -> Term:
        def place(index: int) -> Term:
            return self._assign("np.uint64({0})", self._number(float(index)))

        if not table.axes:
            if table.by is not None:
                return literal(0)
            entry = place(table.start)
            for k, (argument, size) in enumerate(zip(arguments, table.shape, strict=True)):
                last = self._assign("{0}", self._number(size - 1.0))
                index = self._assign("tables.nearest({0}, {1})", argument, last)
                index = self._assign("*", index, place(math.prod(table.shape[:k]))) if k else index
                entry = self._assign("+", entry, index)
            return self._assign("constants[{0}]", entry)
        weights = []
        for k, (argument, axis) in enumerate(zip(arguments, map(place, table.axes), strict=True)):
            x = self._assign("tables.wrapped(constants, {0}, {1})", axis, argument) if table.periodic else argument
            interval = self._assign("tables.interval(constants, {0}, {1})", axis, x)
            weights.append(
                self._assign("tables.for_slope({0})" if k == table.by else "tables.for_value({0})", interval)
            )
        strides = [place(2**k * math.prod(table.shape[:k])) for k in range(1, len(weights))]
        return self._call(f"tables.spline{len(weights)}(constants, {{}})", place(table.start), *weights, *strides)

    def _call(self, form: str, *terms: Term) -> Term:
        """Like `_assign`, for a form that takes all the terms in one place."""
        return self._assign(form.format(", ".join(["{}"] * len(terms))), *terms)

    def _inverse(self, node: Expression, axis: int) -> Term | None:
        """Return the reciprocal of a power of the distance, or of what does not vary."""
        n = {"square": 2, "cube": 3}.get(node.operation, 1)
        base = node.inner if n > 1 else node
        if base.operation == "name" and base.value == self._distance:
            return self._power(self(base, axis), -n)
        term = self(node, axis, Care.EDGE)
        return None if term.varies else self._assign("recip", term)

    def _power(self, base: Term, n: int) -> Term:
        base, result = self._assign("recip", base) if n < 0 else base, None
        for place, bit in enumerate(reversed(f"{abs(n):b}")):
            base = self._assign("square", base) if place else base
            if bit == "1":
                result = base if result is None else self._assign("*", result, base)
        return result or literal(1)

    def _vector(self, name: str, arguments: tuple[Expression, ...], axis: int, care: Care) -> Term:
        def product(first: int, second: int) -> Term:
            return self._assign("*", self(arguments[0], first % 3, care), self(arguments[1], second % 3, care))

        if name == "vector":
            return self(arguments[axis], axis, care)
        if name == "dot":
            return self._assign("{0} + {1} + {2}", *(product(k, k) for k in range(3)))
        if name == "cross":
            return self._assign("-", product(axis + 1, axis + 2), product(axis + 2, axis + 1))
        return self(arguments[0], "xyz".index(name[1]), care)
