"""What a reporter was asked to do, and the steps at which that needs the Context."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from openmm import app, unit

from .._arguments import brief, indices, is_mask, positive, whole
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
        chosen = own.select(selection).tolist()
    except (ValueError, SyntaxError, TypeError, RecursionError) as error:
        reason = "MDTraj cannot parse parentheses nested that deep" if isinstance(error, RecursionError) else str(error)
        raise ValueError(f"atomSubset={brief(selection)} is not a valid MDTraj selection: {reason[-200:]}") from None
    if not chosen:
        raise ValueError(f"atomSubset={brief(selection)} selects no atoms")
    return chosen


@dataclass(frozen=True)
class Plan:
    """The arguments that all reporters share."""

    interval: int
    max_lag: float
    subset: Subset | None
    start: int
    memory_limit: float

    @classmethod
    def of(cls, reportInterval: int, maxLag: Value, atomSubset: Any, startStep: int, memoryLimit: float) -> "Plan":
        plan = cls(
            whole(reportInterval, "reportInterval"),
            positive(maxLag, unit.picosecond, "maxLag"),
            None if atomSubset is None else Subset.of(atomSubset),
            whole(startStep, "startStep", 0),
            positive(memoryLimit, unit.dimensionless, "memoryLimit"),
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

    def report_after(self, step: int) -> int:
        return (step // self.interval + 1) * self.interval


@dataclass(frozen=True)
class Schedule:
    """Reports come every `interval` steps. From step `first` on they are samples, of the last `history` steps."""

    interval: int
    first: int
    history: int

    def after(self, seen: int) -> int:
        """Return the next step whose positions are needed: that of a report, or one of the few before a sample."""
        report = (seen // self.interval + 1) * self.interval
        sample = max(report, -(-self.first // self.interval) * self.interval)
        return min(report, max(seen + 1, sample - self.history + 1))

    def is_report(self, step: int) -> bool:
        return step % self.interval == 0

    def is_sample(self, step: int) -> bool:
        return self.is_report(step) and step >= self.first
