"""Take any Simulation with our reporters to its goal, in a directory from which it can be resumed."""

import abc
import contextlib
import functools
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app
from tqdm import tqdm

from .._arguments import unknown
from ..dynamics.variables import step_size
from ..errors import blown_up
from ..reporters import WeightReporter, result_so_far, together
from ..results import estimates_of, rows_of
from ..statistics.checks import MIN_LAGS_PER_RUN
from ..statistics.estimate import Estimate
from . import continuing, protocols
from .pool import Refused
from .stopping import Stopped, deferred_signals

CHECKPOINT = "checkpoint.npz"
#: Each reporter's result, by its label.
Results = dict[str, Any]
#: Each look at the errors comes this much later than the last, counted from startStep.
_LOOKS_APART = 1.1


def columns_of(results: Results) -> dict[str, Estimate]:
    """Return the long-time estimates under their names in the summary."""
    return labelled({label: estimates_of(rows_of(result)) for label, result in results.items()})


def labelled(estimates: Mapping[str, Mapping[str, Estimate]]) -> dict[str, Estimate]:
    """Join the estimates of each reporter. If there are several, its label goes before their names."""
    prefixes = {label: f"{label}_" * (len(estimates) > 1) for label in estimates}
    return {prefixes[label] + name: value for label, each in estimates.items() for name, value in each.items()}


@dataclass(frozen=True)
class Goal:
    """A run ends at `steps`. With `targets` for its relative errors, it ends once they are met or it is `hopeless`."""

    steps: int
    targets: Mapping[str, float] = field(default_factory=dict)
    hopeless: Callable[[Results], bool] | None = None

    def is_met(self, results: Results) -> bool:
        """Tell whether every error is within its target and can be believed. An array's name stands for all of it."""
        if self.hopeless is not None and self.hopeless(results):
            return True
        columns = columns_of(results)
        for target, error in self.targets.items():
            meant = [value for name, value in columns.items() if f"{name}_".startswith(f"{target}_")]
            if not meant:
                raise Refused(str(unknown("column for targetError", target, columns)))
            if not all(estimate.error <= error * abs(estimate.value) for estimate in meant):
                return False
        return all(result.checks["length"].passed for result in results.values())


class Annotator(abc.ABC):
    """One of a Simulation's reporters that adds to our reporters' notes, whenever a result is about to be made."""

    @abc.abstractmethod
    def annotate(self, simulation: app.Simulation) -> None: ...


class Runner:
    """Steps until the goal is met. If there is a checkpoint, it goes on from that.

    The directory gets ``checkpoint.npz``, and a result and a CSV file named after each reporter's label. `first` is the
    step at which the Simulation was first handed over.
    """

    def __init__(
        self,
        simulation: app.Simulation,
        reporters: Mapping[str, WeightReporter[Any]],
        directory: Path,
        goal: Goal,
        first: int = 0,
    ) -> None:
        self.simulation, self.reporters, self.directory, self.goal = simulation, reporters, directory, goal
        plans = [together.plan_of(reporter) for reporter in reporters.values()]
        #: The step after which all reporters measure.
        self._start = max(first, *(plan.start for plan in plans))
        if goal.steps <= self._start:
            raise ValueError(f"steps is {goal.steps}, and must go beyond step {self._start}")
        self._interval = max(plan.interval for plan in plans)
        self._shortest = (MIN_LAGS_PER_RUN + 1) * max(plan.max_lag for plan in plans) / step_size(simulation.integrator)
        directory.mkdir(parents=True, exist_ok=True)
        for draft in directory.glob(".*.????????.tmp"):  # Left by a job that was killed as it wrote.
            with contextlib.suppress(OSError):
                draft.unlink()
        #: Where the other reporters' files ended at the checkpoint, if it says.
        self.marks = None
        if (directory / CHECKPOINT).exists():
            rehearse = functools.partial(protocols.rehearse, simulation)
            self.marks = together.load_together(list(reporters.values()), simulation, directory / CHECKPOINT, rehearse)

    def _look_from(self, step: int) -> int:
        """Return the first step from this one on at which to ask whether the goal is met.

        These are fixed steps, so that where a run stops depends on neither its speed nor its restarts.
        """
        if not self.goal.targets:
            return self.goal.steps
        later = math.log(max((step - self._start) / self._shortest, 1), _LOOKS_APART)
        looks = self._start + np.ceil(self._shortest * _LOOKS_APART ** np.maximum(np.arange(-1, 3) + int(later), 0))
        return min(int(looks[looks >= step][0]), self.goal.steps)

    def _advance(self, steps: int) -> None:
        try:
            self.simulation.step(steps)
        except (openmm.OpenMMException, ValueError) as error:
            if "NaN" in str(error) and "observable" not in str(error):
                raise blown_up(step_size(self.simulation.integrator), "a coordinate is NaN") from error
            raise

    def _results(self) -> Results | None:
        """Return None until every reporter has one."""
        for reporter in self.simulation.reporters:
            if isinstance(reporter, Annotator):
                reporter.annotate(self.simulation)
        if self.simulation.currentStep <= self._start:
            return None
        results = {label: result_so_far(reporter) for label, reporter in self.reporters.items()}
        return None if None in results.values() else results

    def save(self) -> Results | None:
        results, marks = self._results(), continuing.marks_of(self.simulation)
        together.save_together(list(self.reporters.values()), self.simulation, self.directory / CHECKPOINT, marks)
        for label, result in (results or {}).items():
            result.writeCSV(self.directory / f"{label}.csv")
        return results

    def run(
        self, checkpoint_seconds: float, *, progress: bool = False, before_saving: Callable[[], None] = lambda: None
    ) -> Results:
        """Run to the goal and save the results. On Ctrl-C or SIGTERM, save what there is and raise `Stopped`."""
        simulation, end, chunk, saved = self.simulation, self.goal.steps, self._interval, time.monotonic()
        bar = tqdm(
            total=end, initial=simulation.currentStep, unit="step", unit_scale=True, disable=not progress, mininterval=1
        )
        with deferred_signals() as signals, bar:
            while (step := simulation.currentStep) < end and not signals:
                if self._look_from(step) == step and (results := self._results()) and self.goal.is_met(results):
                    break
                if time.monotonic() - saved >= checkpoint_seconds:
                    before_saving()
                    self.save()
                    saved = time.monotonic()
                steps = min(chunk, self._look_from(step + 1) - step)
                bar.set_description("equilibrating" if step < self._start else "measuring", refresh=False)
                began = time.monotonic()
                self._advance(steps)
                bar.update(steps)
                # Each call of step has a cost of its own, but a signal is seen only between two.
                if steps == chunk and (taken := time.monotonic() - began) < 0.7:
                    chunk *= 8 if taken < 0.1 else 2
            before_saving()
            results = self.save()
            for label, result in (results or {}).items():
                result.save(self.directory / f"{label}.npz")
        if signals:
            raise Stopped(signals[0])
        if results is None:
            raise ValueError(f"By step {end} a reporter has no samples yet. The steps include its startStep.")
        return results
