"""The values in a user's grid: what tells them apart, and how they are written in a path and in a table."""

import hashlib
import itertools
import json
import math
import numbers
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from openmm import unit

from .._arguments import bare, brief
from .._limits import NESTING, RUNS
from .._types import Json
from ..drives import Drive, StoredDrive
from ..drives.base import numbers_of

_LONGEST_NAME = 60
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"


def listed(values: Any) -> list[Any]:
    """Return the values of one axis of a grid. Anything but a list, tuple, range, array or Series is one value."""
    if hasattr(values, "to_numpy") and getattr(values, "ndim", 0) == 1:
        values = list(values)
    inner = values._value if unit.is_quantity(values) else values
    if not isinstance(inner, list | tuple | range | np.ndarray) or getattr(inner, "ndim", 1) == 0:
        return [values]
    RUNS.check(len(inner[: RUNS.most + 1]), "One axis of the grid alone")
    return list(values)


def points_of(grid: Any, replicas: int) -> list[Json]:
    """Return the parameters of each point of a mapping of axes, or of a list of points."""
    if isinstance(grid, Mapping):
        axes = {name: listed(values) for name, values in grid.items()}
        for name in (name for name, values in axes.items() if not values):
            raise ValueError(f"{brief(name)} must have at least one value")
        RUNS.check(replicas * math.prod(map(len, axes.values())), "The grid")
        points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    elif isinstance(grid, list | tuple) and grid and all(isinstance(point, Mapping) for point in grid):
        RUNS.check(replicas * len(grid), "The grid")
        points = [dict(point) for point in grid]
    else:
        raise TypeError(f"grid must map names to lists of values, or be a list of points, not {brief(grid)}")
    for name in {name for point in points for name in point}:
        if not isinstance(name, str) or name == "seed":
            raise ValueError(f"A name in the grid must be text other than 'seed', which scan gives; not {brief(name)}")
    seen: set[str] = set()
    for point in points:
        if identity(point) in seen:
            raise ValueError(f"The grid has the point {brief(point)} twice")
        seen.add(identity(point))
    if len(set(map(shown, points))) < len(points):
        message = "Two points of the grid agree to the 12 digits that the summary shows. Both are run."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return points


def _plain(value: Any, depth: int = 0) -> Any:
    """Return a form for JSON that is the same in any process, and for a number however it was typed."""
    NESTING.check(depth, "A value in the grid")
    if unit.is_quantity(value) or isinstance(value, np.ndarray | np.generic):
        inner = (bare(value) if unit.is_quantity(value) else value).tolist()
        return _plain(inner, depth + 1)
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if math.isfinite(value) and value == int(value) else float(value)  # type: ignore[call-overload]
    if isinstance(value, Mapping):
        return {str(key): _plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range | set | frozenset):
        items = [_plain(item, depth + 1) for item in value]
        return items if isinstance(value, Sequence) else sorted(items, key=repr)
    if isinstance(value, Drive):
        return [StoredDrive.of(value).to_json(), _plain(numbers_of(value), depth + 1)]
    text = getattr(value, "__qualname__", None) or repr(value)
    if re.search(r" at 0x|<lambda>", text):
        raise TypeError(
            f"The value {brief(value)} has no lasting name, so a rerun could not find its runs. Put a name in the "
            "grid, and look it up in build."
        )
    return text


def identity(point: Json) -> str:
    return json.dumps(_plain(point), sort_keys=True)


def rounded(number: float | str) -> float:
    """Return a number as a table shows it."""
    return float(f"{float(number):.12g}")


def shown(point: Json) -> str:
    """Like `identity`, but the same for 0.3 and 0.1 + 0.2."""
    return identity(json.loads(identity(point), parse_float=rounded))


def with_digits(value: Any, plain: Any) -> Any:
    """Return a value with the last digits of `plain`, which is from the `identity` of one that is `shown` the same."""
    if _plain(value) == plain:
        return value
    if unit.is_quantity(value):
        converted = value.in_unit_system(unit.md_unit_system)
        return unit.Quantity(with_digits(converted._value, plain), converted.unit)
    if isinstance(value, Mapping):
        return {key: with_digits(item, plain[str(key)]) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = list(map(with_digits, value, plain))
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    return np.array(plain, float) if isinstance(value, np.ndarray) else float(plain) if np.isscalar(value) else value


def behind_folder(point: Json, folders: Collection[str]) -> Json | None:
    """Return the point, plain and `shown` the same as this one, that one of the `folders` is named after.

    Its numbers are read from the names. A long name is cut short, so neighbouring floats are tried too.
    """
    written = {float(number) for name in folders for number in re.findall(NUMBER, name[:-11])} - {math.inf, -math.inf}
    reach = range(-3, 4) if any(len(name) > _LONGEST_NAME + 9 for name in folders) else [0]
    choices = {}
    for name, value in _plain(point).items():
        choices[name] = [value]
        if type(value) in (int, float) and abs(value) < 1e300:
            near = {value, *(x for x in written if rounded(x) == rounded(value))}
            near |= {rounded(value) + n * math.ulp(value) for n in reach if value}
            choices[name] = sorted(near, key=lambda x: abs(x - value))
    digests = {name[-10:] for name in folders}
    tried = (dict(zip(choices, each, strict=True)) for each in itertools.product(*choices.values()))
    return next((each for each in itertools.islice(tried, 3000) if _digest(each) in digests), None)


def _digest(point: Json) -> str:
    return hashlib.sha256(identity(point).encode()).hexdigest()[:10]


def cell(value: Any) -> Any:
    """Return a value for a table or a figure: a number in OpenMM's units, or text."""
    plain = _plain(value)
    return plain if isinstance(plain, int | float | str) else str(value)


def folder_name(point: Json) -> str:
    """Return a name that any file system takes and no other point has. Its readable part is only for people."""
    readable = "_".join(f"{name}={cell(point[name])}" for name in sorted(point))
    return f"{safe(readable)}-{_digest(point)}"


def safe(text: str) -> str:
    """Return text as part of a file's name. Windows reads what comes before a dot, as in "con.csv", as a device."""
    kept = re.sub(r"[^A-Za-z0-9=.+_-]+|\.{2,}", "_", text)[:_LONGEST_NAME].strip(".-")
    return f"_{kept}" if re.match(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)|$", kept, re.IGNORECASE) else kept
