"""What a reporter was asked to do, and the steps at which that needs the Context."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from openmm import app, unit

from .._arguments import brief, indices, is_mask, positive, positive_array, whole
from .._limits import CHARACTERS, STEPS
from .._types import Value


@dataclass(frozen=True)
class Subset:
    """An MDTraj selection or indices. If those came from a mask, it had `length` entries."""

    choice: str | tuple[int, ...]
    length: int | None = None

    @classmethod
    def of(cls, atomSubset: Any) -> "Subset":
        """Check what can be checked before there is a topology."""
        if isinstance(atomSubset, str):
            CHARACTERS.check(len(atomSubset), "atomSubset")
            return cls(atomSubset)
        if not np.iterable(atomSubset):
            raise TypeError(
                f"atomSubset must be indices, a boolean mask or an MDTraj selection, not {brief(atomSubset)}"
            )
        chosen = indices(atomSubset, "atomSubset")
        if not chosen or len(set(chosen)) < len(chosen):
            raise ValueError("atomSubset must have at least one index, and none twice")
        return cls(tuple(chosen), len(list(atomSubset)) if is_mask(atomSubset) else None)

    def resolve(self, count: int, topology: Any) -> list[int]:
        """Return the indices in a Context of `count` particles."""
        chosen = _select(self.choice, topology) if isinstance(self.choice, str) else list(self.choice)
        if self.length not in (None, count):
            raise ValueError(f"atomSubset is a mask of {self.length} entries, but there are {count} particles")
        if max(chosen) >= count:
            raise ValueError(f"atomSubset has index {max(chosen)}, but there are {count} particles")
        return chosen


def _select(selection: str, topology: Any) -> list[int]:
    import mdtraj

    if not isinstance(topology, app.Topology | mdtraj.Topology):
        raise ValueError(f"atomSubset={brief(selection)} needs a topology: pass one to attach(), or give indices")
    try:
        own = mdtraj.Topology.from_openmm(topology) if isinstance(topology, app.Topology) else topology
        # OpenMM has no segments. The command's reader of PDB files gives them to its residues.
        for residue, given in zip(own.residues, topology.residues(), strict=True) if own is not topology else ():
            residue.segment_id = getattr(given, "segment_id", "")
        chosen = own.select(selection).tolist()
    except (ValueError, SyntaxError, TypeError, RecursionError) as error:
        reason = "MDTraj cannot parse parentheses nested that deep" if isinstance(error, RecursionError) else str(error)
        raise ValueError(f"atomSubset={brief(selection)} is not a valid MDTraj selection: {reason[-200:]}") from None
    if not chosen:
        raise ValueError(f"atomSubset={brief(selection)} selects no atoms")
    return chosen


def _waits(waitingTimes: Value, period: float | None) -> tuple[float, ...]:
    if waitingTimes is None:
        return () if period is None else (0.0,)
    waits = np.atleast_1d(positive_array(waitingTimes, unit.picosecond, "Each of the waitingTimes", or_zero=True))
    if waits.ndim > 1 or not waits.size:
        raise ValueError(f"waitingTimes must be a list of one or more times, not {brief(waitingTimes)}")
    waits = np.sort(waits) + 0.0  # Adding zero turns -0 into 0.
    for repeated in waits[1:][np.diff(waits) == 0][:1]:
        raise ValueError(f"waitingTimes has {repeated:g} ps more than once")
    if period is not None and waits[-1] >= period:
        raise _beyond(waits[-1], period)
    return tuple(waits.tolist())


def _beyond(wait: float, period: float) -> ValueError:
    return ValueError(
        f"The waiting time {wait:g} ps is beyond the period of {period:g} ps. They count from the start of each "
        "period, so each must be at least a step below it."
    )


@dataclass(frozen=True)
class Plan:
    """The arguments that all reporters share."""

    interval: int
    max_lag: float
    subset: Subset | None
    start: int
    memory_limit: float
    min_lag: float | None = None
    #: Out of a steady state: the waiting times in order, and any period.
    waits: tuple[float, ...] = ()
    period: float | None = None

    @classmethod
    def of(
        cls,
        reportInterval: int,
        maxLag: Value,
        atomSubset: Any,
        startStep: int,
        memoryLimit: float,
        minLag: Value = None,
        waitingTimes: Value = None,
        period: Value = None,
    ) -> "Plan":
        period = None if period is None else positive(period, unit.picosecond, "period")
        plan = cls(
            whole(reportInterval, "reportInterval"),
            positive(maxLag, unit.picosecond, "maxLag"),
            None if atomSubset is None else Subset.of(atomSubset),
            whole(startStep, "startStep", 0),
            positive(memoryLimit, unit.dimensionless, "memoryLimit"),
            None if minLag is None else positive(minLag, unit.picosecond, "minLag"),
            _waits(waitingTimes, period),
            period,
        )
        STEPS.check(plan.interval, "reportInterval")
        STEPS.check(plan.start, "startStep")
        return plan

    def longest(self, dt: float) -> int:
        """Return maxLag in reports."""
        STEPS.check(self.max_lag / dt, "maxLag")
        longest = int(self.max_lag / (self.interval * dt) + 1e-6)
        if longest < 1:
            raise ValueError(
                f"maxLag ({self.max_lag:g} ps) is shorter than one reportInterval ({self.interval * dt:g} ps)"
            )
        return longest

    def short_lags(self, dt: float) -> tuple[int, ...]:
        """Return the lags below one report, in steps, each about one and a half times the last."""
        if self.min_lag is None:
            return ()
        first = int(min(self.min_lag / dt + 1e-6, self.interval + 1))
        if not 1 <= first <= self.interval:
            raise ValueError(
                f"minLag ({self.min_lag:g} ps) must lie between one step ({dt:g} ps) and one reportInterval "
                f"({self.interval * dt:g} ps)"
            )
        count = max(1, round(math.log(self.interval / first, 1.5)))
        return tuple(sorted({round(lag) for lag in np.geomspace(first, self.interval, count + 1)} - {self.interval}))

    def waits_in_steps(self, dt: float) -> tuple[list[int], int | None]:
        """Return the waiting times, each to the nearest step, and the period."""
        STEPS.check(
            max(self.waits[-1], self.period or 0) / dt, "The period" if self.period else "The last waiting time"
        )
        waits = [round(wait / dt) for wait in self.waits]
        for i in np.flatnonzero(np.diff(waits) == 0)[:1]:
            raise ValueError(
                f"The waitingTimes {self.waits[i]:.12g} and {self.waits[i + 1]:.12g} ps are repeated: both fall on one "
                f"step of {dt:g} ps"
            )
        if self.period is None:
            return waits, None
        period = round(self.period / dt)
        if not math.isclose(period, self.period / dt, rel_tol=1e-9, abs_tol=1e-6) or not period:
            raise ValueError(
                f"The period ({self.period:.12g} ps) must be a whole number of steps ({dt:g} ps), or the cycles would "
                f"differ. The nearest is {max(period, 1) * dt:.12g} ps."
            )
        if waits[-1] >= period:
            raise _beyond(self.waits[-1], self.period)
        return waits, period

    def report_after(self, step: int) -> int:
        return (step // self.interval + 1) * self.interval


@dataclass(frozen=True)
class Schedule:
    """Reports come every `interval` steps. From step `first` on they are samples, of the last `history` steps.

    Some samples are followed by a burst of further ones, after each of the `short` lags.
    """

    interval: int
    first: int
    history: int
    short: tuple[int, ...] = ()

    @functools.cached_property
    def _steps_per_burst(self) -> int:
        """A burst is spread over enough reports to add about 6% to their cost.

        The unit of cost is one stop of the run. Taking a sample costs three, and 25 steps cost one.
        """
        stops = {lag - earlier for lag in self.short for earlier in range(min(lag, self.history))}
        burst, report = len(stops) + len(self.short), self.history + 3 + self.interval / 25
        return self.interval * max(1, math.ceil(burst / (0.06 * report)))

    def _since_burst(self, step: int) -> int:
        """Return the steps since the last burst began. Before the first, that is negative."""
        since = step - -(-self.first // self.interval) * self.interval
        return since % self._steps_per_burst if since > 0 else since

    def after(self, seen: int) -> int:
        """Return the next step whose positions are needed: that of a report, or one of the few before a sample."""
        report = (seen // self.interval + 1) * self.interval
        sample = max(report, -(-self.first // self.interval) * self.interval)
        if self.short and 0 <= (since := self._since_burst(seen)) < self.short[-1]:
            sample = seen - since + next(lag for lag in self.short if lag > since)
        return min(report, max(seen + 1, sample - self.history + 1))

    def short_row(self, step: int) -> int | None:
        """Return which of the short lags ends on this step, if any does."""
        return self.short.index(since) if self.short and (since := self._since_burst(step)) in self.short else None

    def is_report(self, step: int) -> bool:
        return step % self.interval == 0

    def is_sample(self, step: int) -> bool:
        return self.is_report(step) and step >= self.first
