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


def changed(what: str, advice: str = "") -> ConditionsChangedError:
    return ConditionsChangedError(
        f"In mid-measurement, {what}. Samples from before and after cannot be pooled. reporter.result() still has the "
        f"earlier ones; take the reporter out, let the system settle, and put in a new one. {advice}".rstrip()
    )


def unfollowed(what: str, advice: str) -> ConditionsChangedError:
    return ConditionsChangedError(
        f"In mid-protocol, {what}. {advice} reporter.result() still has the lags that ended before."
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
    """Holds what must not change while one Context is being measured.

    Once the run is beyond the step at which a `protocol` begins, what a protocol may change is counted in `changes`.
    """

    def __init__(
        self, binding: Binding, integrator: openmm.CustomIntegrator, groups: int, protocol: int | None = None
    ) -> None:
        self._protocol, self.changes = protocol, 0
        #: Whether the measurement is complete, so that nothing matters any more.
        self.retired = False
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
        self._first_step, self._started = self._context.getStepCount(), variables.stored_tick([integrator])
        #: The last step at which nothing had changed.
        self.step = self._first_step

    def _refusal(self, what: str) -> ConditionsChangedError:
        if self._protocol is None:
            return changed(what)
        return unfollowed(what, "A protocol can change only parameters, forces, drives and the temperature.")

    def _follow(self, what: str) -> None:
        """Take note of a change that a protocol may make."""
        if self._protocol is None or self._context.getStepCount() <= self._protocol:
            raise changed(what, "To follow a quench or a cycle, give the reporter waitingTimes or a period.")
        self.changes += 1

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
        if self._paused is None and not self.retired:
            step, arrays = self._context.getStepCount(), self._read_arrays()
            potential = Potential.of(self._context, self._groups) if self._record.unseen else None
            if not np.isfinite(arrays["positions"]).all() or (potential and not potential.finite):
                raise blown_up(self._settings["step size"], f"the positions or forces at step {step} are not finite")
            self.step, self._paused = step, _Pause(step, arrays, potential)

    def verify(self) -> None:
        """Check what a script, or another reporter, may have done since the last steps."""
        if self.retired:
            return
        step, paused, binding, changes = self._context.getStepCount(), self._paused, self._binding, self.changes
        if step < self.step or (paused and step != paused.step):
            raise self._refusal(
                f"the step count jumped to {step}, as after reinitialize(), loading a state, or steps that were taken "
                "without this reporter"
            )
        if binding.token is not self._token:
            self._verify_context()
            self._token = binding.token
        if paused:
            validity.refuse_forces(binding, self._inertial)
        if paused and paused.potential:
            now = Potential.of(self._context, self._groups)
            if self.changes > changes:
                self._paused = _Pause(step, paused.arrays, now)
            elif what := paused.potential.difference(now, self._rounding):
                raise self._unseen(f"the {what} changed between two calls of step(), as under a bias that grows")

    def _unseen(self, what: str) -> ConditionsChangedError:
        if self._protocol is None:
            return changed(what)
        name, reason = next((force.name, force.unseen) for force in self._binding.record.forces if force.unseen)
        return unfollowed(what, f"The {name} cannot be followed, since {reason}. Change it through a global parameter.")

    def _verify_context(self) -> None:
        binding = self._binding
        if address(binding.current()) != address(self._integrator):
            raise self._refusal("the CompoundIntegrator was switched to another integrator")
        if (self._started or self._context.getStepCount() > self._first_step) and not variables.stored_tick(
            [self._integrator]
        ):
            raise self._refusal("the noise and the weights were reset, as by reinitialize() without preserveState=True")
        settings = self._read_settings()
        for name, value in self._settings.items():
            if settings.get(name) != value:
                self._note(name, f"the {name} changed from {value} to {settings.get(name)}")
        if not np.array_equal(reading.box(self._context), self._box):
            raise self._refusal("the box vectors changed")
        if binding.record is not self._record:
            validity.refuse_forces(binding, self._inertial)
            # A protocol may also change a force that is only observed.
            groups = self._groups if self._protocol is None else -1
            if (what := self._record.difference(binding.record, groups)) == "forces":
                if any(
                    force.unseen and force.digest(-1) is None and not force.opaque for force in binding.record.forces
                ):
                    raise self._unseen("the forces changed, as under a bias that grows")
                self._follow("the forces changed, as under a bias that grows")
            elif what:
                raise self._refusal(f"the Context was made again with other {what}")
            self._record, self._anchors = binding.record, ()
        self._settings = settings
        if self._paused or self._protocol is not None:
            self.check_factors(binding.variables_of(self._integrator))
        for name, now in self._read_arrays().items() if self._paused else ():
            if self._paused and not np.array_equal(now, self._paused.arrays[name]):
                raise self._refusal(f"the {name} changed between two calls of step()")

    def _note(self, setting: str, what: str) -> None:
        if setting == "friction" or not (setting in self._variables or setting.startswith("parameter ")):
            raise self._refusal(what)
        self._follow(what)

    def resume(self) -> None:
        """Verify, as steps are about to be taken."""
        self.verify()
        self.step, self._paused = self._context.getStepCount(), None

    def check_factors(self, values: dict[str, Array]) -> None:
        for name, variable in self._variables.items():
            if not np.array_equal(values[variables.factor(variable)], self._factors[name]):
                self._note(name, f"the {name} of some particles changed")
                self._factors[name] = values[variables.factor(variable)].copy()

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
            raise self._unseen(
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
