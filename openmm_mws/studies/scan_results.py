"""What a scan returns."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from .._arguments import brief, unknown
from .._types import Json
from ..results import checks_unspoken, load
from ..results.drawing import Mark, axes_or_new, estimates_against, literal
from ..results.tables import Tabular
from ..statistics.estimate import Estimate
from ..verification import Verification
from . import derivatives, values, verifying
from .runner import Results, columns_of, labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Verifications = Mapping[str, Verification | None]

_FLAGS = {
    "drift": "drifts",
    "length": "too short",
    "plateau": "no plateau",
    "weights": "no weight",
    "isotropy": "anisotropic",
    "flow": "flows",
    "probe": "probe too strong",
    "hold": "hold too short",
    "reached": "waiting time not reached",
    "settled": "cycles not seen to settle",
}


def flags_of(results: Sequence[Any], failures: Sequence[str]) -> list[str]:
    failed = (name for result in results for name, check in result.checks.items() if not check.passed)
    return ["failed"] * bool(failures) + [_FLAGS.get(name, name) for name in dict.fromkeys(failed)]


class ScanPoint:
    """One point of a `Scan`.

    Attributes
    ----------
    parameters
        Its value for each name of the grid.
    estimates
        An `Estimate` for each measured column of the summary.
    flags
        "failed", and a word for each check that its results did not pass.
    failures
        What stopped each replica that did not finish.
    verifications
        With `verify`: each reporter's `Verification`, by its label. It is None if that could not be done.
    """

    verifications: Verifications = MappingProxyType({})

    def __init__(
        self,
        parameters: Json,
        merged: Results,
        failures: tuple[str, ...],
        files: Mapping[str, Path],
        name: str,
        verifications: Verifications,
    ) -> None:
        results = list(merged.values())
        self.parameters, self.failures, self._files = parameters, failures, files
        self.estimates, self.flags = columns_of(merged), flags_of(results, failures)
        self.verifications = verifications
        self.estimates |= labelled(
            {label: {} if each is None else each.columns() for label, each in verifications.items()}
        )
        self.flags = list(dict.fromkeys(self.flags + verifying.flags_of(verifications.values())))
        self._cells = {
            "replicas": len(results[0].provenance) if results else 0,
            "run_time": results[0].duration if results else "",
            "status": "; ".join(self.flags) or "ok",
            "failure": "; ".join(self.failures),
            "folder": name,
        }

    @functools.cached_property
    def results(self) -> dict[str, Any]:
        """Each reporter's merged result, by its label. They are read from the scan's directory when first asked for."""
        with checks_unspoken():  # They are in the flags.
            return {label: load(path) for label, path in self._files.items()}

    @property
    def result(self) -> Any:
        """The merged result of the first reporter, or None if no replica finished."""
        return next(iter(self.results.values()), None)

    def __repr__(self) -> str:
        estimates = ", ".join(f"{name} = {value}" for name, value in list(self.estimates.items())[:3])
        return f"{brief(self.parameters)}: {'; '.join(filter(None, [estimates, *self.flags, *self.failures[:1]]))}"


class Scan(Tabular, Sequence[ScanPoint]):
    """A list of a `ScanPoint` for each point of the grid, in its order. Its table is that of ``summary.csv``."""

    def __init__(self, points: Sequence[ScanPoint]) -> None:
        self._points = list(points)
        self._names = list(dict.fromkeys(name for point in points for name in point.parameters))
        self._measured = list(dict.fromkeys(name for point in points for name in point.estimates))

    def __len__(self) -> int:
        return len(self._points)

    def __getitem__(self, index: Any) -> Any:
        return self._points[index]

    def __repr__(self) -> str:
        return "\n".join([*map(repr, self._points[:50]), *[f"... and {len(self) - 50} more"] * (len(self) > 50)])

    def at(self, /, **parameters: Any) -> ScanPoint:
        """Return the one point that has these values, to the 12 digits that the summary shows."""
        for name in set(parameters) - set(self._names):
            raise unknown("parameter", name, self._names)
        found = self._points
        for key in (values.shown, values.identity):  # The second tells apart points that differ only in later digits.
            wanted = key(parameters)
            found = [p for p in found if key({name: p.parameters.get(name) for name in parameters}) == wanted]
            if len(found) <= 1:
                break
        if len(found) != 1:
            raise ValueError(f"{len(found)} points have {brief(parameters)}, and not exactly one")
        return found[0]

    def table(self) -> dict[str, list[Any]]:
        """Return the columns of the summary. One of ours that has the name of a parameter gets "result_" before it."""
        ours: dict[str, list[Any]] = {}
        for name in self._measured:
            found = [point.estimates.get(name) for point in self._points]
            ours[name] = ["" if estimate is None else estimate.value for estimate in found]
            ours[f"{name}_error"] = ["" if estimate is None else estimate.error for estimate in found]
        ours |= {name: [point._cells[name] for point in self._points] for name in self._points[0]._cells}
        table = {name: [values.cell(point.parameters.get(name, "")) for point in self._points] for name in self._names}
        for name, column in ours.items():
            free = next(
                f"{'result_' * n}{name}" for n in range(len(table) + 1) if f"{'result_' * n}{name}" not in table
            )
            table[free] = column
        return table

    def derivative(self, parameter: str, column: str) -> Estimate:
        """Return the derivative of a measured `column` by a numeric `parameter`, with an entry for each point.

        Each is the slope of the parabola through the point and its two nearest in the order of that parameter, with all
        others the same. If there are only two values, both get the slope between them, which is that of their middle. A
        point with no result or no neighbour gets NaN. The parameter is in OpenMM's units. Neighbouring entries share
        their runs, so their errors are not independent.

        A `ReliabilityWarning` says where the slope clearly changes by over 20% from one interval to the next, so that
        the grid may be too coarse.
        """
        if parameter not in self._names:
            raise unknown("parameter", parameter, self._names)
        if column not in self._measured:
            raise unknown("column", column, self._measured)
        points = [(point.parameters, point.estimates.get(column)) for point in self._points]
        return derivatives.along(parameter, column, points)

    def plot(self, x: str, y: str, ax: "Axes | None" = None) -> "Axes":
        """Draw the estimate `y` against the parameter `x`, with a line for each value of the rest, and return the axes.

        A point that failed a check is crossed.
        """
        if x not in self._names:
            raise unknown("parameter", x, self._names)
        if y not in self._measured:
            raise unknown("estimate", y, self._measured)
        cells = [{name: values.cell(p.parameters.get(name, "")) for name in self._names} for p in self._points]
        varied = [name for name in self._names if name != x and len({str(cell[name]) for cell in cells}) > 1]
        marks = [
            Mark(", ".join(f"{name} = {cell[name]}" for name in varied), cell[x], point.estimates[y], bool(point.flags))
            for point, cell in zip(self._points, cells, strict=True)
            if y in point.estimates
        ]
        ax = axes_or_new(ax)
        estimates_against(ax, marks)
        ax.set(xlabel=literal(x), ylabel=literal(y))
        return ax
