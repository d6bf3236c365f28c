"""Take a Context's steps in compiled code, and bring the Context up to date whenever anyone uses it."""

import warnings
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import openmm

from .._interrupts import handlers, surely
from .._types import Array
from ..contexts import groups, internals, reading, validity
from ..contexts.binding import Binding, parts
from ..contexts.internals import Need, address
from ..contexts.record import ForceRecord
from ..dynamics import variables
from . import run
from .forces import Forces
from .printing import NotCompilable
from .run import Run
from .state import State
from .summary import Acceleration
from .team import Team
from .translation import Program, uniform

T = TypeVar("T")


def _refuse(binding: Binding) -> None:
    record = binding.record
    unknown = [force.name for force in record.forces if force.kind == "Force"]
    for found, what in (
        (record.constraints, "constraints"),
        (record.sites.any(), "virtual sites"),
        (unknown, f"{', '.join(unknown)}, from a plugin that may do more than give forces"),
    ):
        if found:
            raise ValueError(f"Steps cannot be compiled for a System with {what}. Run it without accelerate().")
    try:
        validity.refuse_forces(binding, inertial=False)
    except ValueError as error:
        raise ValueError(f"Steps cannot be compiled for this System. {error}") from None


class Executor:
    """Making one raises ``ValueError`` if the Context's steps cannot be compiled."""

    def __init__(self, binding: Binding, threads: int) -> None:
        _refuse(binding)
        self.team = Team(threads)
        self._binding, context = weakref.proxy(binding), binding.context  # The binding owns this.
        self._run: Run | None = None
        #: Whether the Context may have been changed since the run read it, and whether this is using it now.
        self.stale, self._busy = True, False
        self._token = object()
        #: Whether a step that a script has added changes a setting or a parameter.
        self._steps_meddle = False
        self.held: BaseException | None = None
        self._forces: Forces | None = None
        self._named: set[int] = set()
        for member in binding.members:
            variables.refresh(member)
            self._program(member, binding.variables_of(member))
        self._current_forces()
        self._guarded = internals.guard([context, context.getIntegrator(), *parts(context.getIntegrator())], self)

    def _program(self, integrator: openmm.CustomIntegrator, arrays: dict[str, Array]) -> Program:
        binding, record = self._binding, self._binding.record
        given = [*variables.given_arrays(integrator), *(["mws_in_plane"] if "mws_in_plane" in arrays else [])]
        shared = uniform({name: arrays[name] for name in given} | {"m": np.outer(record.masses, np.ones(3))})
        if (key := ("program", address(integrator), shared)) not in binding.cache:
            parameters = sorted(binding.context.getParameters())
            removers = [force.frequency for force in record.forces if force.frequency]
            try:
                binding.cache[key] = Program(integrator, parameters, removers, not record.masses.all(), shared)
            except (NotCompilable, RecursionError) as error:
                raise ValueError(f"This integrator cannot be compiled: {error}. Run it without accelerate().") from None
        program, settings = binding.cache[key], variables.settings(variables.recipe_of(integrator)).values()
        self._steps_meddle |= bool(program.assigned_parameters or set(program.assigned) & set(settings))
        return program

    def _current_forces(self) -> Forces:
        binding = self._binding
        if self._forces is None or self._forces.record is not binding.record:
            self._forces = Forces(binding.record, binding.context, self.team, self._forces)
        for force, reason in self._forces.left.items():
            if force.address not in self._named:
                self._named.add(force.address)
                message = f"The {self._name(force)} is left to OpenMM, which is slower: {reason}."
                warnings.warn(message, RuntimeWarning, stacklevel=4)
        return self._forces

    def _name(self, force: ForceRecord) -> str:
        name = force.kind + f" {force.name!r}" * (force.name != force.kind)
        return f"{name} (force {self._binding.record.forces.index(force)} of the System)"

    def use_threads(self, threads: int) -> None:
        if threads != self.team.threads:
            self.admit(Need.CHANGE)
            self._forces, self.team = None, Team(threads)

    def summary(self) -> Acceleration:
        _refuse(self._binding)
        forces = self._current_forces()
        left = {self._name(force): reason for force, reason in forces.left.items()}
        return Acceleration(tuple(map(self._name, forces.compiled)), left, self.team.threads)

    def _alone(self, work: Callable[..., T], *arguments: Any) -> T:
        """Do something during which calls on the Context are this one's own."""

        def begin() -> T:
            self._busy = True
            return internals.through_door(work, *arguments)

        return handlers.held(lambda: surely(begin, lambda: setattr(self, "_busy", False)))

    def _read(self, integrator: openmm.CustomIntegrator) -> None:
        """Begin a run from the Context as it is."""
        binding, context, earlier = self._binding, self._binding.context, self._run
        self.stale = True
        variables.refresh(integrator)
        binding.generator.hand_to_compiled(context)
        mask, tick = groups.integrated(binding, integrator), binding.generator.next_tick()
        arrays = binding.variables_of(integrator)
        program, forces = self._program(integrator, arrays), self._current_forces()
        state = State(program, binding, integrator, arrays, tick, earlier.state if earlier else None)
        new, accepted = Run(binding, integrator, program, state, forces, mask), ("box", address(integrator))
        binding.stepped.add(address(integrator))  # Even a step that OpenMM refuses fixes the force groups.
        # OpenMM raises whatever its own step would: for want of positions, say, or of room for a cutoff. An energy
        # query also fixes the force groups, as its step would.
        if binding.cache.get(accepted) != state.box.tobytes():
            reading.energy(context, reading.mask(new.groups))
            binding.cache[accepted] = state.box.tobytes()
        forces.set_box(state.box)
        binding.generator.fresh = False
        self._run, self.stale = new, False

    def advance(self, integrator: openmm.CustomIntegrator, steps: int, *, patient: bool) -> bool:
        return handlers.held(lambda: self._advance(integrator, steps, patient))

    def _advance(self, integrator: openmm.CustomIntegrator, steps: int, patient: bool) -> bool:
        binding = self._binding
        self.admit(Need.NOTHING)
        # A barostat can be switched on with no call on the Context.
        if self.stale or binding.record.has_barostat:
            try:
                _refuse(binding)
            except ValueError as error:
                self.admit(Need.CHANGE)
                warnings.warn(f"From here on OpenMM takes the steps. {error}", RuntimeWarning, stacklevel=1)
                return False
        if self.stale or self._run is None or self._run.integrator is not integrator:
            self.admit(Need.ALL)
            self._alone(self._read, integrator)
        assert self._run is not None
        for done in range(0, steps, run.STEPS_PER_SORT):
            self._alone(self._run.ask, min(steps - done, run.STEPS_PER_SORT), patient and self._guarded)
        if not self._guarded:
            self.admit(Need.CHANGE)
        return True

    def admit(self, need: Need) -> None:
        if self._busy:
            return
        if self.held is not None and need < Need.CHANGE:
            error, self.held = self.held, None
            raise error
        if self._run is not None and self._run.given < min(need, Need.ALL) and self._binding.alive:
            self._alone(self._run.give, need)
        if need == Need.CHANGE:
            self.stale, self._token = True, object()

    def stop(self) -> None:
        if self._run is not None and self._run.given == Need.NOTHING:
            self._alone(self._run.stop)
            self.admit(Need.STEP_COUNT if self._guarded else Need.CHANGE)

    @property
    def token(self) -> object:
        return self._token if self._guarded and not self._steps_meddle else object()

    def read(self, integrator: openmm.CustomIntegrator, *, motion: bool) -> dict[str, Array] | None:
        if self.stale or self._run is None or self._run.integrator is not integrator:
            return None
        self.admit(Need.STEP_COUNT)
        state = self._run.state
        return {"positions": state.read("x"), "velocities": state.read("v")} if motion else state.variables()

    def positions(self) -> Array | None:
        if self.stale or self._run is None:
            return None
        self.admit(Need.STEP_COUNT)
        return self._run.state.read("x")

    def energy(self) -> float | None:
        if self.stale or self._run is None:
            return None
        self.admit(Need.STEP_COUNT)
        return self._run.energy()
