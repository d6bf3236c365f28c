"""Finite differences along one axis of a scan."""

import collections
import math
import warnings
from collections.abc import Sequence

import numpy as np

from .._arguments import brief
from .._types import Array, Json
from ..errors import ReliabilityWarning
from ..statistics.checks import threshold_among
from ..statistics.estimate import Estimate
from . import values

#: The slope may change by this share from one interval to the next. For a power law or an exponential, the derivative
#: is then off by about 1% in the middle and 2% at the ends.
_CURVATURE, _SIGMAS = 0.2, 3


def along(parameter: str, column: str, points: Sequence[tuple[Json, Estimate | None]]) -> Estimate:
    """Return `Scan.derivative`, given each point's parameters and its estimate of the column."""
    lines: dict[str, list[tuple[float, int]]] = collections.defaultdict(list)
    for index, (parameters, _) in enumerate(points):
        if parameter in parameters:
            others = values.shown({name: value for name, value in parameters.items() if name != parameter})
            lines[others].append((_number(parameter, parameters[parameter]), index))
    if all(len(line) == 1 for line in lines.values()):
        raise ValueError(
            f"A derivative needs at least two values of {parameter!r} with all other parameters the same, and the grid "
            "has one. Add values on both sides of it and scan again; the runs that are done are kept."
        )
    known = {i: each for i, (_, each) in enumerate(points) if each is not None and np.isfinite(each.value)}
    found, bends = np.full((2, len(points)), np.nan), []
    for whole in lines.values():
        line = sorted((place, index) for place, index in whole if index in known)
        if len(line) == 2 < len(whole):
            message = f"Only two values of {parameter!r} have a {column} at {brief(points[line[0][1]][0])}"
            warnings.warn(f"{message}, so both get the slope at their middle.", ReliabilityWarning, stacklevel=3)
        x = np.array([place for place, _ in line])
        y, errors = (np.array([getattr(known[index], part) for _, index in line]) for part in ("value", "error"))
        for k, (_, index) in enumerate(line if len(line) > 1 else ()):
            near = slice(first := max(min(k - 1, len(line) - 3), 0), first + 3)
            factors = _factors(x[near] - x[k])
            found[:, index] = factors @ y[near], math.hypot(*(factors * errors[near])[factors != 0])
            if 0 < k < len(line) - 1:
                bends.append((*_bend(x[near], y[near], errors[near]), index))
    threshold = threshold_among(len(bends), _SIGMAS)
    if curved := [(share, index) for share, sigmas, index in bends if share > _CURVATURE and sigmas > threshold]:
        share, index = max(curved)
        warnings.warn(
            f"The {column} curves in {parameter!r}, which the errors of its derivative do not include. At "
            f"{brief(points[index][0])} its slope changes by {share:.0%} from one interval to the next. Scan values "
            "that are closer together.",
            ReliabilityWarning,
            stacklevel=3,
        )
    return Estimate(*found)


def _number(parameter: str, value: object) -> float:
    number = values.cell(value)
    if isinstance(number, bool | str) or not math.isfinite(number):
        raise ValueError(
            f"A derivative needs a parameter whose values are finite numbers, and {parameter!r} has {brief(value)}. "
            "Put the number itself in the grid, and make what depends on it in build."
        )
    return number


def _factors(offsets: Array) -> Array:
    """Return what multiplies the values at two or three `offsets` to give their polynomial's slope at zero."""
    scale = np.abs(offsets).max()
    return np.linalg.inv(np.vander(offsets / scale, increasing=True))[1] / scale


def _bend(x: Array, y: Array, errors: Array) -> tuple[float, float]:
    """Return by what share of the steeper, and by how many standard errors, the slopes of two intervals differ."""
    (left, right), slopes = 1 / np.diff(x), np.diff(y) / np.diff(x)
    change, error = abs(slopes[1] - slopes[0]), math.hypot(*(errors * [left, left + right, right]))
    return change / max(np.abs(slopes).max(), 1e-300), change / max(error, 1e-300)
