"""Simplify and differentiate an expression by exactly the rules of Lepton, OpenMM's evaluator.

Equal algebra is not enough. ``floor(i/n)`` and ``floor(i*(1/n))`` differ at i = n = 49, and ``0*log(x)`` is NaN at
x = 0 unless it is dropped. So every rule here is one that Lepton has, and they are tried in its order.
"""

import math
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from ..expressions import Node
from ..expressions.tree import BINARY, FUNCTIONS, apply


class Expression:
    """An `operation` on `arguments`. There is one object for each distinct expression, so ``is`` compares them.

    A "number" or a "name" has a `value`. So do "c+", "c*" and "^c", which add, multiply by or raise to a constant, and
    "slope", which is the derivative by the argument of that index of the distance of two points, the angle of three or
    the dihedral of four. The value of a "table" is a `Table`.
    """

    _made: ClassVar["weakref.WeakValueDictionary[Any, Expression]"] = weakref.WeakValueDictionary()
    operation: str
    arguments: tuple["Expression", ...]
    value: Any
    #: Equal for expressions that differ only in the order within sums and products.
    form: "Expression"

    def __new__(cls, operation: str, *arguments: "Expression", value: Any = None) -> "Expression":
        key = operation, arguments, repr(value)
        if (made := cls._made.get(key)) is None:
            made = cls._made[key] = super().__new__(cls)
            made.operation, made.arguments, made.value = operation, arguments, value
            forms = [argument.form for argument in arguments]
            forms = sorted(forms, key=id) if operation in ("+", "*") else forms
            made.form = made if tuple(forms) == arguments else cls(operation, *forms, value=value)
        return made

    @property
    def inner(self) -> "Expression":
        return self.arguments[0]

    @property
    def constant(self) -> float | None:
        return self.value if self.operation == "number" else None

    def map(self, visit: Callable[["Expression", list[Any]], Any]) -> Any:
        """Return ``visit(expression, what it returned for the arguments)``, calling it once for each distinct part."""
        done: dict[Expression, Any] = {}

        def result(part: Expression) -> Any:
            if part not in done:
                done[part] = visit(part, [result(argument) for argument in part.arguments])
            return done[part]

        return result(self)


E = Expression


class Function(NamedTuple):
    """A function that a force adds to Lepton's. `make` returns its expression, given so many arguments."""

    arity: int
    make: Callable[..., Expression]


@dataclass(frozen=True)
class Table:
    """A tabulated function whose numbers `start` somewhere in an array, or its derivative `by` one argument."""

    start: int
    #: The number of entries or knots for each argument.
    shape: tuple[int, ...]
    #: Where the range and the knots of each argument are in that array. A discrete function has none.
    axes: tuple[int, ...] = ()
    periodic: bool = False
    by: int | None = None


def number(value: float) -> E:
    return E("number", value=float(value))


def name(text: str) -> E:
    return E("name", value=text)


def _times(factor: float, a: E) -> E:
    return E("c*", a, value=float(factor))


def _plus(term: float, a: E) -> E:
    return E("c+", a, value=float(term))


def read(root: Node, functions: Mapping[str, Function] | None = None) -> E:
    """Return a parsed expression as Lepton would evaluate it."""

    def visit(node: Node, arguments: list[E]) -> E:
        if functions and node.operation in functions:
            return functions[node.operation].make(*arguments)
        if node.operation not in ("+", "*"):
            operation = {"-": "neg", "pow": "^"}.get(node.operation, node.operation)
            return E(operation, *arguments, value=None if arguments else node.value)
        result = arguments[0]
        for part, argument in zip(node.arguments[1:], arguments[1:], strict=True):
            inverse = {"+": "-", "*": "/"}[node.operation]
            result = E(inverse, result, argument.inner) if part.value == BINARY else E(node.operation, result, argument)
        return result

    return simplified(root.fold(visit))


def simplified(expression: E) -> E:
    """Work out the constant parts once, and then rewrite until nothing changes."""
    expression = expression.map(_folded)
    while (simpler := expression.map(_rewritten)).form is not expression.form:
        expression = simpler
    return expression


def _folded(part: E, arguments: list[E]) -> E:
    values, operation = [argument.constant for argument in arguments], part.operation
    if not values or None in values or (operation.isidentifier() and operation not in (*FUNCTIONS, "neg")):
        return E(operation, *arguments, value=part.value)
    return number(_evaluated(operation, part.value, *values))  # type: ignore[arg-type]


def _evaluated(operation: str, constant: Any, a: float, *rest: float) -> float:
    if operation in ("c+", "c*", "^c"):
        operation, rest = operation.strip("c"), (constant,)
    if operation in ("-", "neg"):
        return a - rest[0] if rest else -a
    if operation == "/":
        return a / rest[0] if rest[0] else a * math.copysign(math.inf, rest[0])
    if operation not in ("floor", "ceil"):
        try:  # The C library's, which NumPy's need not equal to the last bit.
            return getattr(math, "pow" if operation == "^" else operation)(a, *rest)
        except (AttributeError, ValueError, OverflowError):
            pass
    return float(apply(operation, [a, *rest]))


def _rewritten(part: E, arguments: list[E]) -> E:
    rule = _RULES.get(part.operation)
    simpler = rule and rule(*arguments, *[part.value] * (part.operation == "c*"))
    return simpler or E(part.operation, *arguments, value=part.value)


def _sum(a: E, b: E) -> E | None:
    for one, other in ((a, b), (b, a)):
        if one.constant is not None:
            return _plus(one.constant, other) if one.constant else other
    return E("-", a, b.inner) if b.operation == "neg" else E("-", b, a.inner) if a.operation == "neg" else None


def _difference(a: E, b: E) -> E | None:
    if a.form is b.form:
        return number(0)
    if a.constant == 0:
        return E("neg", b)
    if b.constant is not None:
        return _plus(-b.constant, a) if b.constant else a
    return E("+", a, b.inner) if b.operation == "neg" else None


def _without_signs(operation: str, a: E, b: E) -> E | None:
    """Cancel the negations in a product or a quotient, put them into a constant, or take them outside."""
    match a.operation, b.operation:
        case "neg", "neg":
            return E(operation, a.inner, b.inner)
        case "neg", "c*" if operation == "*":
            return E(operation, a.inner, _times(-b.value, b.inner))
        case "c*", "neg":
            return E(operation, _times(-a.value, a.inner), b.inner)
        case "neg", _:
            return E("neg", E(operation, a.inner, b))
        case _, "neg":
            return E("neg", E(operation, a, b.inner))
    return None


def _product(a: E, b: E) -> E | None:
    if 0 in (a.constant, b.constant):
        return number(0)
    if 1 in (a.constant, b.constant):
        return b if a.constant == 1 else a
    for one, other in ((a, b), (b, a)):
        if one.constant is not None:
            merges = other.operation == "c*"
            return _times(one.constant * other.value, other.inner) if merges else _times(one.constant, other)
    if unsigned := _without_signs("*", a, b):
        return unsigned
    if "recip" in (a.operation, b.operation):
        return E("/", a, b.inner) if b.operation == "recip" else E("/", b, a.inner)
    if a.form is b.form:
        return E("square", a)
    cubed = (other for one, other in ((a, b), (b, a)) if one.operation == "square" and one.inner.form is other.form)
    return next((E("cube", base) for base in cubed), None)


def _quotient(a: E, b: E) -> E | None:
    if a.form is b.form:
        return number(1)
    if a.constant in (0, 1):
        return E("recip", b) if a.constant else number(0)
    if b.constant == 1:
        return a
    if b.constant is not None:
        factor, rest = (a.value, a.inner) if a.operation == "c*" else (1.0, a)
        return _times(_evaluated("/", None, factor, b.constant), rest)
    return _without_signs("/", a, b) or (E("*", a, b.inner) if b.operation == "recip" else None)


def _power(a: E, b: E) -> E | None:
    if a.constant in (0, 1):
        return number(abs(a.value))
    if b.constant in (0, 1):
        return a if b.constant else number(1)
    if b.constant is None:
        return None
    named = {-1: "recip", 2: "square", 3: "cube", 0.5: "sqrt"}.get(b.constant)
    return E(named, a) if named else E("^c", a, value=b.constant)


def _scaled(a: E, factor: float) -> E | None:
    if a.operation == "c*":
        return _times(factor * a.value, a.inner)
    if a.constant is not None:
        return number(factor * a.constant)
    return _times(-factor, a.inner) if a.operation == "neg" else None


_RULES: dict[str, Callable[..., E | None]] = {
    "+": _sum,
    "-": _difference,
    "*": _product,
    "/": _quotient,
    "^": _power,
    "c*": _scaled,
    "neg": lambda a: a.inner if a.operation == "neg" else _scaled(a, -1.0),
    "sqrt": lambda a: E("abs", a.inner) if a.operation == "square" else None,
    "square": lambda a: a.inner if a.operation == "sqrt" else None,
    "select": lambda _, a, b: a if a.form is b.form or a.constant == b.constant == 0 else None,  # 0 and -0 too.
}
