"""Derivatives in the very form that Lepton gives them, which decides where they overflow and where they are 0/0."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

from .lepton import E, number, simplified

_ZERO, _ONE = number(0), number(1)


def _arcsine(a: E) -> E:
    return E("recip", E("sqrt", E("-", _ONE, E("square", a))))


def _bell(sign: int, a: E) -> E:
    return E("*", number(sign * 2 / math.sqrt(math.pi)), E("exp", E("neg", E("square", a))))


#: The derivative of each function of one argument, at that argument.
_SLOPES: dict[str, Callable[[E], E]] = {
    "sqrt": lambda a: E("c*", E("recip", E("sqrt", a)), value=0.5),
    "exp": lambda a: E("exp", a),
    "log": lambda a: E("recip", a),
    "sin": lambda a: E("cos", a),
    "cos": lambda a: E("neg", E("sin", a)),
    "sec": lambda a: E("*", E("sec", a), E("tan", a)),
    "csc": lambda a: E("neg", E("*", E("csc", a), E("cot", a))),
    "tan": lambda a: E("square", E("sec", a)),
    "cot": lambda a: E("neg", E("square", E("csc", a))),
    "asin": _arcsine,
    "acos": lambda a: E("neg", _arcsine(a)),
    "atan": lambda a: E("recip", E("c+", E("square", a), value=1.0)),
    "sinh": lambda a: E("cosh", a),
    "cosh": lambda a: E("sinh", a),
    "tanh": lambda a: E("-", _ONE, E("square", E("tanh", a))),
    "erf": functools.partial(_bell, 1),
    "erfc": functools.partial(_bell, -1),
    "square": lambda a: E("c*", a, value=2.0),
    "cube": lambda a: E("c*", E("square", a), value=3.0),
    "recip": lambda a: E("neg", E("recip", E("square", a))),
}


def derivative(expression: E, variable: str) -> E:
    """Return the derivative, simplified. That of a jump is zero."""

    def visit(part: E, slopes: list[E]) -> E:
        if not slopes:
            return _ONE if part.operation == "name" and part.value == variable else _ZERO
        if part.operation == "table":
            by_each = (E("table", *part.arguments, value=replace(part.value, by=i)) for i in range(len(slopes)))
            return _total([(E("*", by, slope), slope) for by, slope in zip(by_each, slopes, strict=True)])
        return _of_several(part, slopes) if len(slopes) > 1 else _of_one(part, part.inner, slopes[0])

    return simplified(expression.map(visit))


def _of_one(part: E, a: E, slope: E) -> E:
    operation = part.operation
    if slope.constant == 0 or operation in ("step", "delta", "floor", "ceil"):
        return _ZERO
    if operation in ("c+", "c*", "neg"):
        return slope if operation == "c+" else E(operation, slope, value=part.value)
    if operation == "^c":
        return E("*", E("c*", E("^c", a, value=part.value - 1), value=part.value), slope)
    if operation == "abs":
        return E("*", slope, E("c+", E("c*", E("step", a), value=2.0), value=-1.0))
    return E("*", _SLOPES[operation](a), slope)


def _total(terms: list[tuple[E, E]]) -> E:
    """Add up the first of each pair, unless the second, a derivative in it, is zero."""
    kept = [term for term, slope in terms if slope.constant != 0]
    return functools.reduce(functools.partial(E, "+"), kept) if kept else _ZERO


def _less(first: E, second: E, first_slope: E, second_slope: E) -> E:
    if second_slope.constant == 0:
        return _ZERO if first_slope.constant == 0 else first
    return E("neg", second) if first_slope.constant == 0 else E("-", first, second)


def _of_several(part: E, slopes: list[E]) -> E:
    (a, b, *_), (da, db, *_) = part.arguments, slopes
    match part.operation:
        case "+":
            return _total([(da, da), (db, db)])
        case "-":
            return _less(da, db, da, db)
        case "*":
            return _total([(E("*", a, db), db), (E("*", b, da), da)])
        case "/":
            above = _less(E("*", b, da), E("*", a, db), da, db)
            return above if above is _ZERO else E("/", above, E("square", b))
        case "^":
            by_base = E("*", b, E("^", a, E("c+", b, value=-1.0)))
            return E("+", E("*", by_base, da), E("*", E("*", E("log", a), part), db))
        case "atan2":
            return E("/", E("-", E("*", b, da), E("*", a, db)), E("+", E("square", a), E("square", b)))
        case "min" | "max":
            return E("select", E("step", E("-", a, b)), *((db, da) if part.operation == "min" else (da, db)))
        case "select":
            return E("select", a, *slopes[1:])
    # Only the distance, the angle and the dihedral of points are left.
    return _total([(E("*", E("slope", *part.arguments, value=i), slope), slope) for i, slope in enumerate(slopes)])
