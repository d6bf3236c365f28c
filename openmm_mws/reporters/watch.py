"""Notice when a running simulation stops being the one that the measurement began on."""

import inspect
import warnings
import weakref
from typing import Any, ClassVar

import numpy as np
import openmm
from openmm import app, unit

from .._arguments import BOLTZMANN
from .._types import Array
from ..errors import BlowUpError, ConditionsChangedError, ReliabilityWarning
from ..integrators.base import seed_uses
from ..integrators.weights import WeightReader
from .setup import refuse_forces

#: A particle that outruns free diffusion by this factor between two reports has been thrown by an instability.
BLOW_UP_FACTOR = 50
#: The largest force, in kJ/mol/nm, that a GPU platform can hold.
FIXED_POINT_LIMIT = 2.0**31

_FACTORS = {"mws_temperature_factor": "temperature", "mws_friction_factor": "friction"}


def bare(quantity: unit.Quantity) -> Array:
    return np.asarray(quantity.value_in_unit_system(unit.md_unit_system))


def final_step() -> int | None:
    """Return the step at which the ``Simulation.step`` that is asking for the next report will return.

    Only then can a script touch the Context, and only then is a file sure to be read. OpenMM does not tell reporters,
    so this looks at the caller. Without an answer, changes are still caught wherever they show at a report.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name != "_simulate":
        frame = frame.f_back
    return None if frame is None else frame.f_locals.get("endStep")


def changed(what: str) -> ConditionsChangedError:
    return ConditionsChangedError(
        f"In mid-measurement, {what}. Samples from before and after cannot be pooled. reporter.result() still has the "
        "earlier ones; take the reporter out, let the system settle, and append a new one."
    )


class Watch:
    """Holds what must not change while one Context is being measured."""

    _active: ClassVar["weakref.WeakSet[Watch]"] = weakref.WeakSet()

    def __init__(self, simulation: app.Simulation, reader: WeightReader, interval: int) -> None:
        self.context = simulation.context
        self._integrator = self.context.getIntegrator()
        self._inertial = self._integrator._inertial
        self._reader, self._interval = reader, interval
        self._settings = self._read_settings()
        self._factors = {name: self._integrator._per_dof(name) for name in _FACTORS}
        self._paused: tuple[int, dict[str, Array]] | None = None
        self._step = simulation.currentStep

        moving = reader.masses > 0
        xi = reader.masses[moving] * reader.friction[moving]
        diffusion = BOLTZMANN * (reader.temperature[moving] / xi).max(initial=0)
        self._reach = BLOW_UP_FACTOR * np.sqrt(2 * diffusion * interval * reader.dt)

        fixed_point = self.context.getPlatform().getName() not in ("Reference", "CPU")
        self._plausible_energy = 1e6 + 100 * len(moving) if fixed_point else np.inf

        self._seed = self._integrator.getRandomNumberSeed()
        self._seed_uses = seed_uses[self._seed]
        self._active.add(self)

    def check_twins(self) -> None:
        """Warn if another simulation that is being measured started from the same seed."""
        if self._seed and any(w._seed == self._seed and w.context is not self.context for w in self._active):
            self._warn_of_seed()

    def _warn_of_seed(self) -> None:
        warnings.warn(
            f"Another integrator in this process has the same seed ({self._seed}), so the two simulations are not "
            "independent; on Reference and CPU, making its Context also replays this one's noise. Give each its own "
            "seed, or run them in separate processes.",
            ReliabilityWarning,
            stacklevel=2,
        )

    def _read_settings(self) -> dict[str, Any]:
        integrator = self._integrator
        return {
            "step size": integrator.getStepSize().value_in_unit(unit.picosecond),
            "temperature": integrator.getGlobalVariableByName("mws_temperature"),
            "friction": integrator.getGlobalVariableByName("mws_friction"),
            "set of force groups": integrator.getIntegrationForceGroups(),
            **{f"parameter {name!r}": value for name, value in self.context.getParameters().items()},
        }

    def _read_state(self) -> dict[str, Array]:
        groups = self._integrator.getIntegrationForceGroups()
        state = self.context.getState(positions=True, velocities=self._inertial, forces=True, groups=groups)
        return {
            "box vectors": bare(state.getPeriodicBoxVectors(asNumpy=True)),
            "positions": bare(state.getPositions(asNumpy=True)),
            **({"velocities": bare(state.getVelocities(asNumpy=True))} if self._inertial else {}),
            "forces": bare(state.getForces(asNumpy=True)),
        }

    def pause(self) -> None:
        """Remember the state in which the script gets the Context back."""
        state = self._read_state()
        if not np.isfinite(state["forces"]).all():
            raise blown_up(self._reader.dt, f"the forces at step {self.context.getStepCount()} are not finite")
        self._paused = (self.context.getStepCount(), state)

    def verify(self, context: openmm.Context) -> None:
        """Check what a script may have done since the last steps."""
        if context is not self.context:
            raise changed("the reporter was moved to another Simulation")
        step = context.getStepCount()
        if step < self._step or (self._paused and step != self._paused[0]):
            raise changed(
                f"the step count jumped to {step}, as after reinitialize(), loading a state, or steps that were taken "
                "without this reporter"
            )
        settings = self._read_settings()
        for name, value in self._settings.items():
            if settings.get(name) != value:
                raise changed(f"the {name} changed from {value} to {settings.get(name)}")
        if self._paused:
            refuse_forces(context.getSystem(), self._inertial)
            self.check_factors(self._reader.read())
            for name, now in self._read_state().items():
                before = self._paused[1][name]
                # Forces are summed in an order that varies, and in single precision.
                tolerance = 1e-4 * np.abs(before).max() + 1e-3 if name == "forces" else 0
                if not np.abs(now - before).max() <= tolerance:
                    raise changed(f"the {name} changed between two calls of step()")

    def before_steps(self, context: openmm.Context) -> None:
        self.verify(context)
        self._step, self._paused = context.getStepCount(), None
        if self._seed and seed_uses[self._seed] != self._seed_uses:
            self._seed_uses = seed_uses[self._seed]
            self._warn_of_seed()

    def check_factors(self, variables: dict[str, Array]) -> None:
        for name, meaning in _FACTORS.items():
            if not np.array_equal(variables[name], self._factors[name]):
                raise changed(f"the {meaning} of some particles changed")

    def check_motion(self, before: Array, after: Array) -> None:
        """Raise `BlowUpError` unless the motion over one report interval is plausible.

        Looking for NaN is not enough: GPU forces are fixed-point numbers, and overflow to finite nonsense.
        """
        jump = np.abs(after - before).max()
        if not jump <= self._reach:
            raise blown_up(
                self._reader.dt,
                f"by step {self.context.getStepCount()} a particle had moved {jump:.3g} nm in {self._interval} steps, "
                f"over {BLOW_UP_FACTOR} times as far as free diffusion goes (if a strong drive explains that, report "
                "more often)",
            )

    def checked_energy(self) -> float:
        """Return the potential energy, having made sure that the forces behind it have not overflowed.

        An overflow can also make a force vanish, and then nothing jumps. Energies are floating-point everywhere, so
        when one is huge, the forces are computed again on the processor.
        """
        groups = self._integrator.getIntegrationForceGroups()
        energy = float(bare(self.context.getState(energy=True, groups=groups).getPotentialEnergy()))
        step = self.context.getStepCount()
        if not np.isfinite(energy):
            raise blown_up(self._reader.dt, f"the potential energy at step {step} is {energy}")
        if abs(energy) > self._plausible_energy:
            platform = openmm.Platform.getPlatformByName("Reference")
            twin = openmm.Context(self.context.getSystem(), openmm.VerletIntegrator(1), platform)
            twin.setState(self.context.getState(positions=True, parameters=True))
            largest = np.abs(bare(twin.getState(forces=True, groups=groups).getForces(asNumpy=True))).max()
            if not largest < FIXED_POINT_LIMIT:
                raise blown_up(self._reader.dt, f"a force of {largest:.3g} at step {step} overflows this platform")
            self._plausible_energy = 2 * abs(energy)
        return energy


def blown_up(dt: float, evidence: str) -> BlowUpError:
    return BlowUpError(f"The simulation blew up: {evidence}. Try a step size of {dt / 2:g} ps instead of {dt:g} ps.")
