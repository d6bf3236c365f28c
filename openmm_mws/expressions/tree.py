"""Parse an expression by the grammar of OpenMM's Lepton, within limits that keep Lepton itself safe."""

import functools
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from .._limits import CHARACTERS, NESTING

#: Lepton's functions, with how many arguments each takes and what it computes.
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(np, name)) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: (1, getattr(np, name)) for name in ("asin", "acos", "atan", "abs", "floor", "ceil", "square")},
    "sec": (1, lambda a: 1 / np.cos(a)),
    "csc": (1, lambda a: 1 / np.sin(a)),
    "cot": (1, lambda a: 1 / np.tan(a)),
    "erf": (1, special.erf),
    "erfc": (1, special.erfc),
    "step": (1, lambda a: np.where(a >= 0, 1.0, 0.0)),
    "delta": (1, lambda a: np.where(a == 0, 1.0, 0.0)),
    "cube": (1, lambda a: a * a * a),
    "recip": (1, np.reciprocal),
    "atan2": (2, np.atan2),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "select": (3, lambda a, b, c: np.where(a != 0, b, c)),
}
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: functools.reduce(np.add, terms),
    "*": lambda *factors: functools.reduce(np.multiply, factors),
    "-": np.negative,
    "^": np.power,
}
#: An integrator's functions of whole vectors, and how many arguments each takes.
VECTOR_FUNCTIONS = {"_x": 1, "_y": 1, "_z": 1, "vector": 3, "dot": 2, "cross": 2}
_OF_VECTORS: dict[str, Callable[..., Any]] = {
    **{f"_{axis}": lambda a, k=k: a[..., k : k + 1] for k, axis in enumerate("xyz")},
    "vector": lambda a, b, c: np.stack([a[..., 0], b[..., 1], c[..., 2]], axis=-1),
    "dot": lambda a, b: np.vecdot(a, b)[..., None],
    "cross": np.cross,
}
#: The `value` of a negation or a reciprocal that was written as a difference or a quotient.
BINARY = ("binary",)
TOKEN = re.compile(r"\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>[^-+*/^(),\s]+\(?)|(?P<sign>\S))")


@dataclass(frozen=True, eq=False)
class Node:
    """A "number" or a "name" with its `value`, or an operation on `arguments`.

    An operation is a function's name, "^", a sum "+" or product "*" of any length, or the negation "-". A difference is
    a sum with a negation, and a quotient a product with a "recip". Definitions are written out by sharing their nodes.
    """

    operation: str
    arguments: tuple["Node", ...] = ()
    value: Any = None
    #: The number of nodes, counting a shared one each time that it is used.
    size: int = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", 1 + sum(argument.size for argument in self.arguments))

    def walk(self) -> Iterator["Node"]:
        """Yield each distinct node once, after its arguments."""
        seen, stack = set(), [(self, False)]
        while stack:
            node, ready = stack.pop()
            if ready:
                yield node
            elif node not in seen:
                seen.add(node)
                stack += [(node, True), *((argument, False) for argument in reversed(node.arguments))]

    def fold(self, visit: Callable[["Node", list[Any]], Any]) -> Any:
        """Return ``visit(node, what it returned for the arguments)`` at the root."""
        done: dict[Node, Any] = {}
        for node in self.walk():
            done[node] = visit(node, [done[argument] for argument in node.arguments])
        return done[self]

    def names(self) -> set[str]:
        """Return the variables that it uses."""
        return {node.value for node in self.walk() if node.operation == "name"}


def parse(text: str, functions: Mapping[str, int] | None = None, *, checked: bool = True) -> Node:
    """Parse ``expression; name = definition; ...``. `functions` has the arity of each further function.

    Text that OpenMM has already accepted need not be `checked` against the limits.
    """
    CHARACTERS.check(len(text) * checked, "it")
    depth = 0 if checked else -(10**9)
    arities = {name: arity for name, (arity, _) in FUNCTIONS.items()} | dict(functions or {})
    main, *definitions = text.split(";")
    defined: dict[str, Node] = {}
    for definition in filter(str.strip, reversed(definitions)):
        name, equals, body = definition.partition("=")
        if not equals or not name.strip():
            raise ValueError(f"{definition.strip()!r} does not define a name")
        defined[name.strip()] = _Parser(body, defined, arities).whole(depth)
    return _Parser(main, defined, arities).whole(depth)


class _Parser:
    """Recursive descent. A minus sign binds less tightly than a power, and powers group from the right."""

    def __init__(self, text: str, defined: Mapping[str, Node], arities: Mapping[str, int]) -> None:
        self._tokens = [(match.lastgroup, match[0].strip()) for match in TOKEN.finditer(text)][::-1]
        self._defined, self._arities = defined, arities

    def whole(self, depth: int) -> Node:
        node = self._sum(depth)
        if self._tokens:
            raise ValueError(f"unexpected {self._tokens[-1][1]!r}")
        return node

    def _accept(self, *signs: str) -> str | None:
        return self._tokens.pop()[1] if self._tokens and self._tokens[-1][1] in signs else None

    def _sum(self, depth: int) -> Node:
        terms = [self._product(depth)]
        while sign := self._accept("+", "-"):
            term = self._product(depth)
            terms.append(term if sign == "+" else Node("-", (term,), BINARY))
        return terms[0] if len(terms) == 1 else Node("+", tuple(terms))

    def _product(self, depth: int) -> Node:
        factors = [self._power(depth)]
        while sign := self._accept("*", "/"):
            factor = self._power(depth)
            factors.append(factor if sign == "*" else Node("recip", (factor,), BINARY))
        return factors[0] if len(factors) == 1 else Node("*", tuple(factors))

    def _power(self, depth: int) -> Node:
        NESTING.check(depth, "it")
        if self._accept("-"):
            return Node("-", (self._power(depth + 1),))
        base = self._atom(depth)
        return Node("^", (base, self._power(depth + 1))) if self._accept("^") else base

    def _atom(self, depth: int) -> Node:
        if not self._tokens:
            raise ValueError("it ends too soon")
        kind, token = self._tokens.pop()
        if kind == "number":
            return Node("number", value=float(token))
        if not token.endswith("("):
            if kind != "name":
                raise ValueError(f"unexpected {token!r}")
            return self._defined.get(token) or Node("name", value=token)
        arguments, function = [self._sum(depth + 1)], token[:-1]
        while function and self._accept(","):
            arguments.append(self._sum(depth + 1))
        if not self._accept(")"):
            raise ValueError("a parenthesis is not closed")
        if not function:
            return arguments[0]
        if function not in self._arities:
            raise ValueError(f"there is no function {function!r}")
        if len(arguments) != self._arities[function]:
            raise ValueError(f"{function} takes {self._arities[function]} argument(s), not {len(arguments)}")
        return Node(function, tuple(arguments))


def apply(operation: str, arguments: list[Any]) -> Any:
    """Return the value of one operation on numbers or arrays. A vector's components are along their last axis."""
    with np.errstate(all="ignore"):
        if operation in _OF_VECTORS:
            return _OF_VECTORS[operation](*np.broadcast_arrays(*arguments, np.zeros(3))[:-1])
        return (_OPERATORS.get(operation) or FUNCTIONS[operation][1])(*arguments)


def evaluate(root: Node, variables: Mapping[str, Any]) -> Any:
    """Return the value of an expression, for numbers or arrays."""

    def visit(node: Node, arguments: list[Any]) -> Any:
        if node.arguments:
            return apply(node.operation, arguments)
        return np.float64(node.value) if node.operation == "number" else variables[node.value]

    return root.fold(visit)
