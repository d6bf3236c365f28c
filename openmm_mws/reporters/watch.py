"""Notice when a running simulation stops being the one that the measurement began on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm

from .._types import Array
from ..contexts import reading, validity
from ..contexts.binding import Binding
from ..contexts.internals import address, plain_load, plain_save
from ..contexts.reading import Potential
from ..dynamics import variables
from ..errors import ConditionsChangedError, blown_up

#: The steps between two audits of the potential double from the first number to the second.
_AUDIT_STEPS = 100, 6400


def changed(what: str) -> ConditionsChangedError:
    return ConditionsChangedError(
        f"In mid-measurement, {what}. Samples from before and after cannot be pooled. reporter.result() still has the "
        "earlier ones; take the reporter out, let the system settle, and put in a new one."
    )


@dataclass(frozen=True, eq=False)
class _Pause:
    """How the Context was when the script got it back."""

    step: int
    arrays: dict[str, Array]
    #: Taken only if the Context has a force that cannot be seen.
    potential: Potential | None


@dataclass(frozen=True, eq=False)
class _Anchor:
    """A configuration to come back to."""

    step: int
    checkpoint: bytes
    potential: Potential


class Watch:
    """Holds what must not change while one Context is being measured."""

    def __init__(self, binding: Binding, integrator: openmm.CustomIntegrator, groups: int) -> None:
        self._binding, self._context, self._integrator, self._groups = binding, binding.context, integrator, groups
        recipe = variables.recipe_of(integrator)
        self._inertial, self._variables = recipe.inertial, variables.settings(recipe)
        self._record, self._settings = binding.record, self._read_settings()
        #: The binding's token when the settings, the record and any paused state were last found to be right.
        self._token = object()
        self._factors = {
            name: variables.per_dof(integrator, variables.factor(variable))
            for name, variable in self._variables.items()
        }
        self._box, self._rounding = reading.box(self._context), reading.rounding(self._context)
        self._paused: _Pause | None = None
        self._anchors: tuple[_Anchor, ...] = ()
        self._first_step = self._context.getStepCount()
        #: The last step at which nothing had changed.
        self.step = self._first_step

    def _read_settings(self) -> dict[str, Any]:
        integrator = self._integrator
        return {
            "step size": variables.step_size(integrator),
            **{name: integrator.getGlobalVariableByName(variable) for name, variable in self._variables.items()},
            "set of force groups": integrator.getIntegrationForceGroups(),
            "number of calls of setOrientations": self._binding.reorientations,
            **{f"parameter {name!r}": value for name, value in self._context.getParameters().items()},
        }

    def _read_arrays(self) -> dict[str, Array]:
        context, executor = self._context, self._binding.executor
        known = executor and executor.read(self._integrator, motion=True)
        readers = {"positions": reading.positions} | ({"velocities": reading.velocities} if self._inertial else {})
        return {name: known[name] if known else read(context) for name, read in readers.items()}

    @property
    def paused(self) -> bool:
        return self._paused is not None

    def pause(self) -> None:
        """Remember the state in which the script gets the Context back, unless it has not been taken from it since."""
        if self._paused is None:
            step, arrays = self._context.getStepCount(), self._read_arrays()
            potential = Potential.of(self._context, self._groups) if self._record.unseen else None
            if not np.isfinite(arrays["positions"]).all() or (potential and not potential.finite):
                raise blown_up(self._settings["step size"], f"the positions or forces at step {step} are not finite")
            self.step, self._paused = step, _Pause(step, arrays, potential)

    def verify(self) -> None:
        """Check what a script, or another reporter, may have done since the last steps."""
        step, paused, binding = self._context.getStepCount(), self._paused, self._binding
        if step < self.step or (paused and step != paused.step):
            raise changed(
                f"the step count jumped to {step}, as after reinitialize(), loading a state, or steps that were taken "
                "without this reporter"
            )
        if binding.token is not self._token:
            self._verify_context()
            self._token = binding.token
        if paused:
            validity.refuse_forces(binding, self._inertial)
            before = paused.potential
            if before and (what := before.difference(Potential.of(self._context, self._groups), self._rounding)):
                raise changed(f"the {what} changed between two calls of step(), as under a bias that grows")

    def _verify_context(self) -> None:
        binding = self._binding
        if address(binding.current()) != address(self._integrator):
            raise changed("the CompoundIntegrator was switched to another integrator")
        settings = self._read_settings()
        for name, value in self._settings.items():
            if settings.get(name) != value:
                raise changed(f"the {name} changed from {value} to {settings.get(name)}")
        if not np.array_equal(reading.box(self._context), self._box):
            raise changed("the box vectors changed")
        if binding.record is not self._record:
            validity.refuse_forces(binding, self._inertial)
            if (what := self._record.difference(binding.record, self._groups)) == "forces":
                raise changed("the forces changed, as under a bias that grows")
            if what:
                raise changed(f"the Context was made again with other {what}")
            self._record, self._anchors = binding.record, ()
        if self._paused:
            self.check_factors(binding.variables_of(self._integrator))
            for name, now in self._read_arrays().items():
                if not np.array_equal(now, self._paused.arrays[name]):
                    raise changed(f"the {name} changed between two calls of step()")

    def resume(self) -> None:
        """Verify, as steps are about to be taken."""
        self.verify()
        self.step, self._paused = self._context.getStepCount(), None

    def check_factors(self, values: dict[str, Array]) -> None:
        for name, variable in self._variables.items():
            if not np.array_equal(values[variables.factor(variable)], self._factors[name]):
                raise changed(f"the {name} of some particles changed")

    def audit(self) -> None:
        """Now and then, go back to an earlier configuration and see whether its energy is what it was.

        That finds a change within a call of step() to a force that cannot be seen, such as a PythonForce.
        """
        if not self._record.unseen:
            return
        step, anchors = self._context.getStepCount(), self._anchors
        if anchors and step - anchors[-1].step < np.clip(anchors[-1].step - self._first_step, *_AUDIT_STEPS):
            return
        # In single precision a pair can cross a cutoff by rounding alone, so two configurations must both have changed.
        witnesses = anchors[-1:] if self._rounding < 1e-9 else anchors if len(anchors) == 2 else ()
        if witnesses and all(
            a.potential.difference(self._potential_at(a.checkpoint), self._rounding) for a in witnesses
        ):
            raise changed(
                f"the forces or the potential energy changed at some time after step {witnesses[0].step}, as under a "
                "bias that grows"
            )
        checkpoint = plain_save(self._context)
        self._anchors = (*anchors[-1:], _Anchor(step, checkpoint, self._potential_at(checkpoint)))

    def _potential_at(self, checkpoint: bytes) -> Potential:
        """The clock stays at the present, for a Force that reads it."""
        context = self._context
        step, time = context.getStepCount(), context.getTime()

        def evaluate() -> Potential:
            plain_load(context, checkpoint)
            context.setStepCount(step)
            context.setTime(time)
            return Potential.of(context, self._groups)

        return self._binding.trial(evaluate)
