"""Follow a Context from before startStep, through a measurement. Simulation and `attach` both drive this."""

import json
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import openmm

from .._interrupts import surely
from .._types import Array, Json
from ..contexts import groups, reading, validity
from ..contexts.weights import WeightReader
from ..dynamics import variables
from ..errors import ConditionsChangedError, ReliabilityWarning
from ..results import Run, Stored
from .measurement import Measurement
from .plan import Plan
from .sampling import Request
from .stability import Stability
from .steady import SteadyMeasurement
from .waiting import WaitingMeasurement
from .watch import changed, unfollowed

#: A steady measurement is made this many steps before startStep, which is more than any needs before its first sample.
LEAD = 128


class Recorder:
    """Until startStep has passed, whatever changes in the Context just makes it begin again."""

    def __init__(self, context: openmm.Context, topology: Any, plan: Plan, request: Request, provenance: Json) -> None:
        self.context, self.plan, self.request, self.provenance = context, plan, request, provenance
        self.binding = validity.binding_of(context)
        request.check([variables.recipe_of(member) for member in self.binding.members])
        count = len(self.binding.record.masses)
        self.indices = None if plan.subset is None else plan.subset.resolve(count, topology)
        self.measurement: Measurement[Any] | None = None
        self._refused = False
        #: Until there is a measurement: the positions at the last report in this call of step, and the blow-up test.
        self._waiting: tuple[Array, Stability] | None = None

    def has_measured(self) -> bool:
        """Tell whether there is anything that beginning again would lose."""
        return self.measurement is not None and self.measurement.watch.step > self.plan.start

    def has_result(self) -> bool:
        return self.measurement is not None and self.measurement.has_result()

    def _is_over(self) -> bool:
        """Tell whether the last lag of the last waiting time has ended."""
        return self.measurement is not None and self.measurement.watch.retired

    def _needs_updates(self) -> bool:
        """Tell whether forces that lack a checkpoint's updates would go unseen. Later cycles are held to the first."""
        period = self.measurement and self.measurement.parameters["periodSteps"]
        return not self._is_over() and not (period and self.context.getStepCount() >= self.plan.start + period)

    @property
    def _lead(self) -> int:
        return 0 if self.plan.waits else LEAD

    def begin(self, saved: Stored | None = None) -> Measurement[Any]:
        """Return a new measurement, or one that goes on from a checkpoint which the Context has just been set to."""
        kind = WaitingMeasurement if self.plan.waits else SteadyMeasurement
        return kind(self.binding, self.plan, self.request, self.indices, saved)

    def _count_from(self, step: int) -> None:
        """Let the waiting times count from a step beyond startStep, if none was given."""
        if self.plan.start:
            raise ValueError(
                f"The waitingTimes count from startStep {self.plan.start}, and the run is at step {step} already. Put "
                "the reporter in earlier, or give it the present step as its startStep."
            )
        if self.plan.waits[0] / variables.step_size(self.binding.current()) >= step:
            warnings.warn(
                f"The waitingTimes count from step {step}, where the reporter was put in, and not from step 0. Give it "
                "that startStep to say that this is meant.",
                ReliabilityWarning,
                stacklevel=2,
            )
        self.plan = replace(self.plan, start=step)

    def _bring_up_to_date(self, *, resume: bool) -> None:
        """Verify the measurement, or make it if it is time."""
        if self.measurement is not None:
            try:
                self.measurement.watch.resume() if resume else self.measurement.watch.verify()
            except (ConditionsChangedError, ValueError):
                if self.has_measured():
                    raise
                self.measurement, self._refused = None, False
        step = self.context.getStepCount()
        if self.measurement is None and self.plan.waits and step > self.plan.start:
            self._count_from(step)
        if self.measurement is None and step >= self.plan.start - (0 if self._refused else self._lead):
            try:
                self.measurement = self.begin()
            except ValueError:
                # At startStep itself, the script may still put things right before it steps on.
                if step > self.plan.start or (resume and step == self.plan.start):
                    raise
                self._refused = resume  # A barostat, say, may yet be switched off.

    def steps_to_next(self) -> int:
        if self.plan.waits and (awaited := self.binding.awaited) and self._needs_updates():
            raise unfollowed(
                f"the run was resumed with the {awaited[0].name} that it began with",
                "A checkpoint does not hold what updateParametersInContext did. Make those updates again before the "
                "first step; a reporter that makes them must do so in describeNextReport, and come before this one.",
            )
        self.binding.outdated = {} if self.plan.waits else self.binding.outdated
        self._bring_up_to_date(resume=True)
        step, measurement = self.context.getStepCount(), self.measurement
        if measurement is None:
            marks = (self.plan.report_after(step), self.plan.start - self._lead, self.plan.start)
            return min(mark for mark in marks if mark > step) - step
        if self._is_over():
            return self.plan.report_after(step) - step
        if step > measurement.due:
            raise changed(f"the simulation went past step {measurement.due} without this reporter")
        self.visit()  # An exception, or a checkpoint, may have come before this reporter's turn.
        measurement.follow(step)
        measurement.lineage.note(step, measurement.due)
        return measurement.due - step

    def visit(self, positions: Array | None = None) -> None:
        step, measurement = self.context.getStepCount(), self.measurement
        if measurement is not None and step == measurement.due and not self._is_over():
            try:
                measurement.take(self.binding.positions() if positions is None else positions)
            except ConditionsChangedError:
                if step > self.plan.start:
                    raise
                self.measurement = None
        elif measurement is None and step % self.plan.interval == 0:
            self._check_while_waiting(self.binding.positions() if positions is None else positions)

    def _check_while_waiting(self, positions: Array) -> None:
        before, stability = self._waiting or (positions, self._stability())
        if stability is not None:
            stability.check_motion(before, positions)
            self._waiting = positions, stability

    def _stability(self) -> Stability | None:
        integrator = self.binding.active()
        if integrator is None:
            return None
        reader = WeightReader(integrator, self.binding.record, variables.recipe_of(integrator))
        # Without noise there is no diffusion to compare a jump with.
        cold = not reader.amplitude.any() and not reader.driven().any()
        return None if cold else Stability(self.binding, reader, self.plan.interval, groups.requested(self.binding))

    def pause(self) -> None:
        self._waiting, self._refused = None, False
        if self.measurement is not None:
            watch = self.measurement.watch
            surely(lambda: None if watch.paused else self.visit(), watch.pause)

    def check_sound(self) -> None:
        """Raise unless the Context is fit to be saved and gone on from."""
        known = self.measurement
        self._bring_up_to_date(resume=False)
        positions, measurement = reading.positions(self.context), self.measurement
        stability = self._stability() if measurement is None else measurement.stability
        if stability is not None:
            before = None if measurement is None or self._is_over() else measurement.progress.last_report
            stability.check_motion(positions if before is None else before, positions)
            stability.checked_energy()
        elif not np.isfinite(positions).all():
            raise ValueError("A position is not finite, so this state is not saved")
        if measurement is not None and measurement is not known and not self.binding.running:
            measurement.watch.pause()

    def stored(self, notes: Json) -> Stored:
        """Return the sums so far."""
        provenance = self.provenance | {"notes": json.loads(json.dumps(notes))}
        if self.measurement is not None:
            return Stored(self.request.kind, self.measurement.parameters, (self.measurement.run(provenance),))
        empty = np.zeros((0, 0))
        return Stored(self.request.kind, {}, (Run(provenance | {"reports": 0}, (empty,), empty, empty, empty),))
