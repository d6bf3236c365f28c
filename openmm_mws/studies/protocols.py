"""The script's own reporters, from which a scan with waiting times runs its protocol."""

import collections
import functools
import hashlib
import numbers
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
from openmm import app, unit

from .._types import Json
from ..dynamics.variables import step_size
from ..reporters import WeightReporter, together
from .outlines import is_installed

#: How many containers, objects and functions deep a reporter is read.
_DEPTH = 8


def _reporters(simulation: app.Simulation) -> dict[str, Any]:
    """Return them by name, if any of ours has waiting times."""
    waits = any(together.plan_of(each).waits for each in simulation.reporters if isinstance(each, WeightReporter))
    named = {f"{type(each).__name__} (reporter {i})": each for i, each in enumerate(simulation.reporters)}
    return {name: each for name, each in named.items() if waits and _is_scripts(type(each))}


def _is_scripts(kind: type) -> bool:
    return kind.__module__.partition(".")[0] not in ("builtins", "openmm", "openmm_mws", "mdtraj")


def rehearse(simulation: app.Simulation, step: int, time: float) -> None:
    """Let them set what held until a step, so that its checkpoint finds the box, settings and forces that it had."""
    if reporters := _reporters(simulation).values():
        simulation.context.setStepCount(max(step - 1, 0))
        simulation.context.setTime(time - min(step, 1) * step_size(simulation.integrator))
    for reporter in reporters:
        reporter.describeNextReport(simulation)


def describe(simulation: app.Simulation) -> Json:
    """Return each attribute of each of them, and its code, as a short text that changes when that is edited."""
    found = {}
    for name, reporter in _reporters(simulation).items():
        members = [each for kind in type(reporter).__mro__ if _is_scripts(kind) for each in _members(kind)]
        for key, value in {"the code": members, **getattr(reporter, "__dict__", {})}.items():
            text = " ".join(_words(value, _DEPTH))
            found[f"{key} of {name}"] = text if len(text) < 30 else hashlib.sha256(text.encode()).hexdigest()[:8]
    return found


def _members(kind: type) -> list[Any]:
    return [value for name, value in vars(kind).items() if isinstance(value, types.FunctionType) or name[:2] != "__"]


def _words(value: Any, depth: int) -> Iterator[str]:
    """Yield the numbers, text and instructions in a value, and in what the script's functions among it refer to."""
    inner: list[Any] = []
    if value is None or isinstance(value, str | numbers.Number | unit.Quantity):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield repr(value.shape) if value.dtype.hasobject else hashlib.sha256(value.tobytes()).hexdigest()
    elif isinstance(value, dict | list | tuple | collections.deque):
        inner = [part for item in value.items() for part in item] if isinstance(value, dict) else list(value)
    elif isinstance(value, types.CodeType):
        yield value.co_code.hex()
        inner = [*value.co_names, *value.co_consts]
    elif isinstance(value, types.FunctionType) and not is_installed(value.__code__.co_filename):
        used = [value.__globals__.get(name) for name in value.__code__.co_names]
        inner = [value.__code__, value.__defaults__, *map(_contents, value.__closure__ or ()), *used]
    elif isinstance(value, functools.partial):
        inner = [value.func, value.args, value.keywords]
    elif isinstance(value, property | staticmethod | classmethod | types.MethodType):
        inner = [getattr(value, name, None) for name in ("fget", "__func__", "__self__")]
    elif isinstance(value, types.SimpleNamespace) or (_is_scripts(type(value)) and not isinstance(value, type)):
        inner = [getattr(value, "__dict__", None)]
    for each in inner if depth else ():
        yield from _words(each, depth - 1)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has not been set.
        return None
