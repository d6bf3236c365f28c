"""What the results of all reporters have in common out of a steady state."""

import abc
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from openmm import unit

from .._arguments import BOLTZMANN, brief, positive
from .._types import Array, Value
from ..statistics import cycles
from ..statistics.checks import MIN_LAGS_PER_RUN, Check
from ..statistics.estimate import Average, Estimate, ratio_of
from ..statistics.mobility import ends_of_slope
from ..statistics.replicas import Parts
from ..statistics.waiting import lags_in_steps
from . import summary
from .base import Result
from .drawing import axes_or_new
from .summary import Row
from .tables import Tabular, components, with_errors

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TwoTimeResult(Result):
    """What a reporter with `waitingTimes` or a `period` measured. `at` gives one waiting time's share of it.

    Each field is an `Estimate` with the waiting times along its first axis, and a curve has the lags along its second.
    What the run has not reached is NaN. So are the errors of one run alone, unless it has enough cycles.

    A `MobilityReporter` gives the curves `chi` and `msd`, with `tensor` also `chiTensor` and `msdTensor`, and the
    slopes `mobility` and `diffusion`. A `DensityReporter` gives the curves `chi` and `correlation`, and the
    `structureFactor` at t_w. Both have an `effectiveTemperature`, and `plot` draws χ against MSD/2d or F. A
    `ResponseReporter` gives the curves `response` and `mean`, and their means over the second half of the lags as
    `limit` and `lateMean`.

    The effective temperature is the slope of MSD/2d, or of -F, against χ at a fixed waiting time, over the second half
    of the lags. It is not the fluctuation-dissipation ratio that is defined by derivatives in the waiting time.

    Attributes
    ----------
    waitingTimes
        In ps and in increasing order, as rounded to whole steps.
    period
        In ps, or None.
    time
        The lags t - t_w, in ps.
    checks
        Maps "reached" and "length" to a `Check`, "settled" too if there is a period, and "weights" if it fails.
    """

    steady = False
    #: The unit of each long-time estimate.
    _units: ClassVar[dict[str, str]]
    effectiveTemperature: Estimate

    def _evaluate(self) -> None:
        parameters, dt, runs = self.parameters, self.parameters["stepSize"], self._runs
        steps = lags_in_steps(
            parameters.get("shortLags", ()), parameters["reportInterval"], parameters["maxLagReports"]
        )
        self.time, self.waitingTimes = steps * dt, np.array(parameters["waitingSteps"]) * dt
        self.period: float | None = parameters["periodSteps"] and parameters["periodSteps"] * dt
        self.duration = sum(run.provenance["steps"] for run in runs) * dt
        shape = len(self.waitingTimes), len(steps)
        sums = [(own := self._sums_of(run)[0]).reshape(len(own), *shape, *own.shape[2:]) for run in runs]
        counts = [run.counts.reshape(-1, *shape) for run in runs]
        has = np.concatenate(counts).sum(axis=0)

        # Cycles overlap if a lag outlasts the period. Replicas are independent beyond doubt, so enough of them will do.
        windows = self.period and has[:, -1].min() * min(self.period / self.time[-1], 1)
        in_series = windows is not None and windows >= MIN_LAGS_PER_RUN and windows >= 4 * len(runs)
        pooled = np.concatenate if in_series else lambda each: np.array([blocks.sum(axis=0) for blocks in each])
        self._curve_names: list[str] = []
        with np.errstate(divide="ignore", invalid="ignore"):
            own_checks = self._analyse(Parts(pooled(sums), pooled(counts), independent=not in_series))

        lags = np.append(0, self.time)[np.count_nonzero(has, axis=1)]
        missing = {wait: lag for wait, lag in zip(self.waitingTimes, lags, strict=True) if lag < self.time[-1]}
        length = cycles.errors(len(runs), windows if in_series or len(runs) == 1 else None)
        self.checks = {"reached": cycles.reached(missing), "length": length, **own_checks}
        if self.period:
            self.checks["settled"] = self._settled(sums, counts)

    def _settled(self, sums: Sequence[Array], counts: Sequence[Array]) -> Check:
        def series(totals: Array, numbers: Array) -> Array:
            full = numbers > 0.5 * numbers.max()
            return totals[full] / numbers[full]

        quantities = [("energy", [series(run.monitor_sums[:, 0], run.monitor_counts[:, 0]) for run in self._runs])]
        for name in self._watched(sums[0]):
            runs = [(self._watched(each)[name], numbers) for each, numbers in zip(sums, counts, strict=True)]
            quantities += [
                (name, [series(totals[:, wait, lag], numbers[:, wait, lag]) for totals, numbers in runs])
                for wait in range(len(self.waitingTimes))
                for lag in (0, -1)
            ]
        return cycles.settled(quantities)

    @abc.abstractmethod
    def _analyse(self, parts: Parts) -> dict[str, Check]:
        """Set the measured fields, and return the checks that are its own."""

    @abc.abstractmethod
    def _watched(self, sums: Array) -> dict[str, Array]:
        """Return by name some sums (blocks, waiting times, lags) that are the same in all cycles that have settled."""

    def _set_curves(self, **curves: Average) -> None:
        self._curve_names += curves
        vars(self).update({name: curve.estimate() for name, curve in curves.items()})

    def _growth(self, curve: Average, first: int, last: int) -> Average:
        """Return the slope of curves that begin at zero, between two lags that are counted from 1."""
        time = np.append(0, self.time)
        return curve.map(
            lambda c: (c[:, :, last - 1] - (c[:, :, first - 1] if first else 0)) / (time[last] - time[first])
        )

    def _conjugates(self) -> tuple[Average, Average]:
        """Return the curve that is kT χ in equilibrium, and χ."""
        raise ValueError("An effective temperature needs a MobilityReporter or a DensityReporter")

    def _temperature(self, first: int, last: int) -> Estimate:
        spread, chi = (self._growth(curve, first, last) for curve in self._conjugates())
        return ratio_of(spread, chi) / BOLTZMANN

    def temperatureBetween(self, firstLag: Value, lastLag: Value) -> Estimate:
        """Return each waiting time's effective temperature, in kelvin, between the lags nearest to these two."""
        first = positive(firstLag, unit.picosecond, "firstLag", or_zero=True)
        last, longest = positive(lastLag, unit.picosecond, "lastLag"), self.time[-1]
        if not first < last <= longest * (1 + 1e-9):
            raise ValueError(f"The two lags must be in order and at most {longest:g} ps, not {first:g} and {last:g} ps")
        return self._temperature(*ends_of_slope(self.time, first / longest, last / longest))

    def at(self, waitingTime: Value) -> "WaitingTime":
        """Return the curves and the estimates of one of the waiting times."""
        wanted = positive(waitingTime, unit.picosecond, "waitingTime", or_zero=True)
        index = int(np.abs(self.waitingTimes - wanted).argmin())
        if abs(self.waitingTimes[index] - wanted) > 0.500001 * self.parameters["stepSize"]:
            known = brief([float(f"{wait:.12g}") for wait in self.waitingTimes])
            raise ValueError(f"{wanted:g} ps is not one of the waiting times, which are {known}")
        return WaitingTime(self, index)

    def _rows(self) -> list[Row]:
        return [Row(name, vars(self)[name], unit) for name, unit in self._units.items() if name in vars(self)]

    def _printed(self) -> tuple[str, list[Row], dict[str, Check], list[str]]:
        title, rows, checks, remarks = super()._printed()
        each = [(wait, i) for i, wait in enumerate(self.waitingTimes)]
        rows = [
            Row(f"{name} at t_w = {wait:g}", estimate[i], unit) for name, estimate, unit, _ in rows for wait, i in each
        ]
        return title + f", in cycles of {self.period or 0:g} ps" * bool(self.period), rows, checks, remarks

    def _curves(self) -> dict[str, Estimate]:
        """Return the columns of its table, each with the shape (waiting times, lags)."""
        split = (components(n.removesuffix("Tensor"), vars(self)[n], 2, "Tensor" in n) for n in self._curve_names)
        return {name: part for parts in split for name, part in parts.items()}

    def table(self) -> dict[str, Array]:
        """Return the columns of its CSV file, by name. It has a row for each lag of each waiting time."""
        times = np.meshgrid(self.waitingTimes, self.time, indexing="ij")
        columns = dict(zip(("waiting_time", "time"), times, strict=True)) | with_errors(self._curves())
        return {name: values.ravel() for name, values in columns.items()}

    def _draw(self, ax: "Axes") -> None:
        self._draw_some(ax, range(len(self.waitingTimes)))

    @abc.abstractmethod
    def _draw_some(self, ax: "Axes", indices: Sequence[int]) -> None: ...

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            has = ", ".join(
                [*vars(self).get("_curve_names", ()), *(each for each in self._units if each in vars(self))]
            )
            raise AttributeError(f"This TwoTimeResult has no {name!r}. Its measured fields are {has}.")


class WaitingTime(Tabular):
    """One waiting time of a `TwoTimeResult`. It has that result's fields without their first axis, and its `checks`.

    Attributes
    ----------
    waitingTime
        t_w, in ps.
    time
        The lags t - t_w, in ps.
    """

    def __init__(self, whole: TwoTimeResult, index: int) -> None:
        self._whole, self._index = whole, index
        self.waitingTime, self.time, self.checks = float(whole.waitingTimes[index]), whole.time, whole.checks
        for name in (*whole._curve_names, *(row.name for row in whole._rows())):
            vars(self)[name] = vars(whole)[name][index]

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Estimate: ...

    def table(self) -> dict[str, Array]:
        """Return the columns of its CSV file, by name: the lag, and each curve with its error."""
        return {"time": self.time} | {
            name: both[self._index] for name, both in with_errors(self._whole._curves()).items()
        }

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw its curve as the whole result does, and return the axes."""
        ax = axes_or_new(ax)
        self._whole._draw_some(ax, [self._index])
        return ax

    @functools.cached_property
    def _printed(self) -> tuple[str, list[Row], dict[str, Check], list[str]]:
        subject, rows = self._whole._summary()
        title = f"{subject}: waiting time {self.waitingTime:g} ps, lags up to {self.time[-1]:g} ps"
        return title, [Row(name, estimate[self._index], unit) for name, estimate, unit, _ in rows], self.checks, []

    def __repr__(self) -> str:
        return summary.as_text(*self._printed)

    def _repr_html_(self) -> str:
        return summary.as_html(*self._printed)
