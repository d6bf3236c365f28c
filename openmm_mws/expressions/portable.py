"""Write an expression in the part of Lepton that compiles in a per-DOF step on every platform.

There GPU platforms compute with 3-vectors, and the code that they generate for reciprocals, general powers, sec, csc
and cot does not compile on OpenCL or on CUDA. Lepton also simplifies its way to such forms, to infinite literals, and
to NaN, on which it never returns. So divisions and differences carry a factor of one that it cannot see through, and
powers are written out.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from .._limits import OPERATIONS
from .tree import Node, apply

#: Stands for the factor of one until the text is finished.
_ONE = "\0"


class _Text(NamedTuple):
    text: str
    size: int = 1
    constant: float | None = None


def portable(root: Node, variables: Mapping[str, str], one: str) -> str:
    """Return text for `root`, with each name replaced by its entry in `variables`. `one` must evaluate to 1."""

    def visit(node: Node, arguments: list[_Text]) -> _Text:
        if node.operation == "name":
            return _Text(variables[node.value])
        constants = [argument.constant for argument in arguments]
        if None not in constants:
            return _number(float(apply(node.operation, constants)) if arguments else node.value)
        return _operation(node.operation, arguments)

    return root.fold(visit).text.replace(_ONE, one)


def _number(value: float) -> _Text:
    if not math.isfinite(value):
        raise ValueError(f"a constant part of it is {value}")
    return _Text(f"({value!r})", constant=value)


def _filled(form: str, *parts: _Text) -> _Text:
    size = 1 + sum(part.size * form.count(f"{{{i}}}") for i, part in enumerate(parts))
    OPERATIONS.check(size, "it")
    return _Text(form.format(*(part.text for part in parts)), size)


def _balanced(sign: str, parts: list[_Text]) -> _Text:
    """Join in halves: the time that Lepton takes over a chain grows as the cube of its length."""
    if len(parts) == 1:
        return parts[0]
    middle = len(parts) // 2
    return _filled(f"({{0}}{sign}{{1}})", _balanced(sign, parts[:middle]), _balanced(sign, parts[middle:]))


def _reciprocal(part: _Text) -> _Text:
    return _filled(f"({_ONE}/{{0}})", part)


def _operation(name: str, parts: list[_Text]) -> _Text:
    if name == "*" and any(part.constant == 0 for part in parts):
        return _number(0.0)
    if name in ("+", "*"):
        return _balanced(name, parts)
    if name == "-":
        return _filled(f"(({_ONE}-2)*{{0}})", *parts)
    if name == "recip":
        return _reciprocal(*parts)
    if name in ("sec", "csc", "cot"):
        return _reciprocal(_operation({"sec": "cos", "csc": "sin", "cot": "tan"}[name], parts))
    if name == "^":
        return _power(*parts)
    if name == "select" and parts[1].text == parts[2].text:
        return parts[1]
    if name == "select" and parts[0].constant is not None:
        return parts[1] if parts[0].constant else parts[2]
    return _filled(f"{name}({', '.join(f'{{{i}}}' for i in range(len(parts)))})", *parts)


def _power(base: _Text, exponent: _Text) -> _Text:
    n = exponent.constant
    if n == 0 or base.constant == 1:
        return _number(1.0)
    if base.constant == 0:  # As Lepton has it, whatever the exponent.
        return base
    if n is not None and n.is_integer() and abs(n) <= 64:
        factors = []
        for bit in reversed(f"{int(abs(n)):b}"):
            factors += [base] * int(bit)
            base = _Text(f"square({base.text})", base.size + 1)
        return _balanced("*", factors) if n > 0 else _reciprocal(_balanced("*", factors))
    if base.constant is not None and base.constant > 0:
        return _filled("exp({0}*{1})", _number(math.log(base.constant)), exponent)
    if n is not None and not n.is_integer():
        return _filled("sqrt({0})" if n == 0.5 else "exp({1}*log({0}))", base, exponent)
    # A negative base has a power only for a whole exponent, whose parity is the sign. Otherwise the root gives NaN.
    hidden = _filled(f"({{0}}+({_ONE}-1))", base)
    sign = "select(step({0}), 1, select({1}-floor({1}), sqrt({0}), 1-2*({1}-2*floor(0.5*{1}))))"
    return _filled(f"select({{1}}, {sign}*exp({{1}}*log(abs({{0}}))), 1)", hidden, exponent)
