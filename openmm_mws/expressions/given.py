"""Check an expression that a user has given, and set it inside one of ours."""

import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

from .._arguments import brief
from .._limits import CHARACTERS, OPERATIONS
from .portable import portable
from .tree import TOKEN, Node, apply, parse

AXES = ("x", "y", "z")


def _as_text(given: Any, name: str, kind: str) -> str:
    if isinstance(given, numbers.Real) and abs(given) < 1e308:  # type: ignore[operator]
        return repr(float(given))
    if not isinstance(given, str):
        raise TypeError(f"{name} must be {kind}, not {brief(given)}")
    CHARACTERS.check(len(given), name)
    return " ".join(given.split())


def _refuse(text: str, *strays: str) -> None:
    for stray in strays:
        if stray in text:
            raise ValueError(f"{stray!r} is not allowed (a power is written x^2)")


def checked(given: object, name: str, variables: tuple[str, ...] = AXES) -> str:
    """Return the argument of that `name` as text, if it is one whole expression in the `variables`."""
    listed = " and ".join(filter(None, [", ".join(variables[:-1]), variables[-1]]))
    text = _as_text(given, name, f"an expression in {listed}, such as 'sin({variables[0]})'")
    try:
        _refuse(text, ";", "**")
        for variable in sorted(parse(text).names() - set(variables)):
            raise ValueError(f"there is no variable {brief(variable)}")
        per_dof(text, dict.fromkeys(variables, "x"))
    except ValueError as error:
        raise ValueError(f"{name}={brief(text)} is not a valid expression in {listed}: {error}") from None
    return text


def per_dof(text: str, others: Mapping[str, str] | None = None) -> str:
    """Return a `checked` expression for an integrator's step. `others` has the text for each name but x, y and z."""
    return portable(parse(text), {**(others or {}), **{axis: f"_{axis}(x)" for axis in AXES}}, one="step(m)")


def as_definitions(
    given: object, name: str, *, renamed: Mapping[str, str], reserved: Collection[str], functions: Mapping[str, int]
) -> str:
    """Return the argument of that `name` as a definition of ``mws_<name>``, followed by any definitions of its own.

    Those get names that no other argument's have. Of its other variables, some are `renamed`, and none is `reserved`.
    """
    text = _as_text(given, name, "an expression")
    try:
        _refuse(text, "**")
        tree = parse(text, functions)
        OPERATIONS.check(tree.size, "it")
        for variable in sorted(tree.names()):
            if variable in reserved or variable.startswith("mws_"):
                raise ValueError(f"{brief(variable)} means something else to OpenMM there, so rename that parameter")
            if not variable.isidentifier():
                raise ValueError(f"{brief(variable)} is not a name")
        tree.fold(_constant)
    except ValueError as error:
        raise ValueError(f"{name}={brief(text)} is not a valid expression: {error}") from None
    main, *definitions = text.split(";")
    names, pieces = dict(renamed), []
    # As in OpenMM, a definition is seen by those before it.
    for number, definition in enumerate(filter(str.strip, reversed(definitions))):
        defined, _, body = definition.partition("=")
        pieces.append(f"mws_{name}_{number} = {_renamed(body, names)}")
        names[defined.strip()] = f"mws_{name}_{number}"
    return "; ".join([f"mws_{name} = {_renamed(main, names)}", *reversed(pieces)])


def _constant(node: Node, arguments: list[float | None]) -> float | None:
    """Return a node's value if it is constant. OpenMM's simplification may never end on one that is not finite."""
    if node.operation == "name" or node.operation == "periodicdistance" or None in arguments:
        return None
    value = float(apply(node.operation, arguments)) if arguments else node.value
    if not math.isfinite(value):
        raise ValueError(f"a constant part of it is {value}")
    return value


def _renamed(text: str, names: Mapping[str, str]) -> str:
    return "".join(names.get(token[0].strip(), token[0].strip()) for token in TOKEN.finditer(text))
