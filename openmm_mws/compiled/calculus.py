"""Differentiate expression trees with SymPy, by Lepton's conventions at kinks and jumps."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import sympy

from ..expressions import Node
from ..expressions.tree import apply
from .printing import NotCompilable, whole_exponent


def _function(name: str, derivative: Callable[..., Any]) -> Any:
    """Make a function that SymPy does not rewrite. `derivative` gets the arguments, and then their derivatives."""

    def differentiate(self: Any, variable: Any) -> Any:
        slopes = [argument.diff(variable) for argument in self.args]
        return derivative(*self.args, *slopes) if any(slope != 0 for slope in slopes) else sympy.S.Zero

    return type(name, (sympy.Function,), {"_eval_derivative": differentiate})


def _select(condition: Any, a: Any, b: Any) -> Any:
    return a if a == b else _OWN["select"](condition, a, b)


_OWN: dict[str, Any] = {
    **{name: _function(name, lambda *_: sympy.S.Zero) for name in ("step", "delta", "floor", "ceil")},
    "select": _function("select", lambda c, a, b, _, da, db: _select(c, da, db)),
    "min": _function("min", lambda a, b, da, db: _select(_OWN["step"](a - b), db, da)),
    "max": _function("max", lambda a, b, da, db: _select(_OWN["step"](a - b), da, db)),
    "abs": _function("abs", lambda a, da: (2 * _OWN["step"](a) - 1) * da),
    "sqrt": _function("sqrt", lambda a, da: da / (2 * _OWN["sqrt"](a))),
    # The root of a square distance, which pulls no way at zero.
    "length": _function("length", lambda a, da: da * _select(a, 1 / (2 * _OWN["length"](a)), sympy.S.Zero)),
    "power": _function(
        "power", lambda a, b, da, db: b * _OWN["power"](a, b - 1) * da + sympy.log(a) * _OWN["power"](a, b) * db
    ),
}
_SYMPYS = ("exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "erf", "erfc")
_TO_SYMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(sympy, name) for name in _SYMPYS},
    **_OWN,
    "+": sympy.Add,
    "*": sympy.Mul,
    "^": _OWN["power"],
    "-": lambda a: -a,
    "recip": lambda a: 1 / a,
    "square": lambda a: a**2,
    "cube": lambda a: a**3,
    "sec": lambda a: 1 / sympy.cos(a),
    "csc": lambda a: 1 / sympy.sin(a),
    "cot": lambda a: 1 / sympy.tan(a),
}
_RENAMED = {"Add": "+", "Mul": "*", "Pow": "^", "power": "^", "length": "sqrt", "Abs": "abs"}


class Calculus:
    """Symbolic work on one expression. Its numbers become `constants`, named c0, c1 and so on.

    SymPy would otherwise fold them in ways that overflow, and a change of one would need a new compilation. The symbol
    r is a distance, and r2 its square.
    """

    def __init__(self) -> None:
        self.constants: list[float] = []
        self.r = sympy.Symbol("r", positive=True)

    def constant(self, value: float) -> Any:
        self.constants.append(float(value))
        return sympy.Symbol(f"c{len(self.constants) - 1}")

    def symbolic(self, root: Node, names: Mapping[str, Any], functions: Mapping[str, Callable[..., Any]]) -> Any:
        """Return `root` in SymPy's terms, with these meanings for its names and its further functions."""

        def visit(node: Node, arguments: list[Any]) -> Any:
            if node.operation == "name":
                if node.value not in names:
                    raise NotCompilable(f"it uses {node.value!r}")
                return names[node.value]
            if node.operation == "number":
                return float(node.value)
            if node.operation not in functions and all(isinstance(argument, float) for argument in arguments):
                return float(apply(node.operation, arguments))
            exponent = arguments[-1] if node.operation == "^" and isinstance(arguments[-1], float) else None
            if exponent is not None and (n := whole_exponent(Node("number", value=exponent))) is not None:
                return arguments[0] ** n
            if exponent == 0.5:
                return _OWN["sqrt"](arguments[0])
            return (functions.get(node.operation) or _TO_SYMPY[node.operation])(*map(lifted, arguments))

        def lifted(value: Any) -> Any:
            return self.constant(value) if isinstance(value, float) else value

        return lifted(root.fold(visit))

    def trees(self, expressions: Sequence[Any]) -> list[Node]:
        """Undo `symbolic`. Even powers of r are written in r2, which often spares the square root."""

        @functools.cache
        def tree(expression: Any) -> Node:
            base, n = expression.as_base_exp() if expression.is_Pow else (expression, 1)
            if base == self.r and sympy.sympify(n).is_Integer:
                square = Node("name", value="r2")
                even = Node("^", (square, Node("number", value=float(n // 2))))
                return (
                    Node("*", (Node("sqrt", (square,)), even))
                    if n % 2 and n != 1
                    else Node("sqrt", (square,))
                    if n % 2
                    else even
                )
            if expression.is_Symbol:
                return Node("name", value=expression.name)
            if expression.is_number and not expression.atoms(*_OWN.values()):
                if not expression.is_extended_real:
                    raise NotCompilable(f"it has the constant {expression}")
                return Node("number", value=float(expression))
            name = _RENAMED.get(type(expression).__name__, type(expression).__name__)
            if name not in _TO_SYMPY:
                raise NotCompilable(f"it simplifies to {name}")
            return Node(name, tuple(map(tree, expression.args)))

        return [tree(sympy.sympify(expression)) for expression in expressions]


def call(name: str, *arguments: Any) -> Any:
    """Apply one of Lepton's functions, or "length", to SymPy's expressions."""
    return _TO_SYMPY[name](*map(sympy.sympify, arguments))
