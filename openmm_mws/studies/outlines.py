"""Describe a value that cannot be pickled, so that two processes can tell whether theirs differ."""

import io
import itertools
import numbers
import re
import sys
import sysconfig
import threading
import types
from typing import Any

import numpy as np
import openmm
from openmm import unit

#: The most characters of an outline that a message shows.
_SHOWN = 200
_STANDARD = sysconfig.get_path("stdlib")


def is_installed(place: str) -> bool:
    """Tell whether a module's file or folder is that of a library."""
    return place.startswith(_STANDARD) or "site-packages" in place or "dist-packages" in place


def is_users(kind: type) -> bool:
    place = getattr(sys.modules.get(kind.__module__), "__file__", None)
    return bool(place) and not is_installed(str(place)) and not kind.__module__.startswith("openmm_mws.")


def outline(value: Any, depth: int = 0) -> str:
    kind = type(value)
    if value is None or issubclass(kind, str | numbers.Number | np.ndarray | unit.Quantity):
        return repr(value) if depth else kind.__name__
    if issubclass(kind, io.IOBase):
        return "a file"
    if (inner := _inside(value)) is None:
        return kind.__name__
    items = [f"{key}: {outline(item, depth + 1)}" for key, item in itertools.islice(inner.items(), 200) if depth < 3]
    return re.sub(r" at 0x\w+", "", f"{kind.__name__}({', '.join(items)})")


def _inside(value: Any) -> dict[Any, Any] | None:
    """Return what a value holds. The private attributes of a library's objects are its own affair."""
    kind = type(value)
    if issubclass(kind, dict | list | tuple):
        return value if isinstance(value, dict) else dict(enumerate(value))
    if issubclass(kind, openmm.Context):
        return dict(value.getParameters()) | {"step": value.getStepCount()}
    if issubclass(kind, type | types.ModuleType):
        return None
    if is_users(kind):
        slots = (each for base in kind.__mro__ for each in vars(base).values())
        names = [each.__name__ for each in slots if isinstance(each, types.MemberDescriptorType)]
        return getattr(value, "__dict__", {}) | {name: getattr(value, name, None) for name in names}
    if kind.__dictoffset__ or issubclass(kind, threading.local):
        return {key: item for key, item in getattr(value, "__dict__", {}).items() if not key.startswith("_")}
    return None


def is_only_filled_in(empty: str, full: str) -> bool:
    """Tell whether the outline `full` differs from `empty` only where that has nothing yet, as a cache would."""
    if empty == "NoneType":
        return True
    start = 0
    for piece in re.split(r"None|(?<=dict\()\)|(?<=list\()\)", empty.removesuffix(")")):
        if (start := full.find(piece, start)) < 0:
            return False
        start += len(piece)
    return full[start:][:1] in ",)" or empty.endswith(("None)", "())", "()"))


def contrasted(first: str, second: str) -> tuple[str, str]:
    """Return the parts of two outlines in which they begin to differ."""
    same = next((i for i, pair in enumerate(zip(first, second, strict=False)) if pair[0] != pair[1]), 0)
    start = same - _SHOWN // 2 if same > 3 * _SHOWN // 4 else 0
    return "…" * bool(start) + first[start : start + _SHOWN], "…" * bool(start) + second[start : start + _SHOWN]
