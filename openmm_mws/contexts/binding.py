"""A Context that runs one of our integrators, from the moment it is made."""

import contextlib
import operator
import os
import secrets
import weakref
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, TypeVar

import openmm

from .._interrupts import handlers, surely
from .._platforms import BINDING, is_gpu
from .._types import Array
from ..dynamics import variables
from ..dynamics.recipe import Recipe
from ..perturbations.hidden import SWITCH
from . import periodicity, reading
from .internals import Need, VariableReader, address, plain_load, plain_save, raise_held
from .record import ForceRecord, Record
from .sensing import Senses
from .streams import Generator, Stream, host

T = TypeVar("T")


class Listener(Protocol):
    """Something that follows a run."""

    def steps_to_next(self) -> int:
        """Called when steps are about to be taken. Return how many may be taken before `visit`."""

    def visit(self) -> None:
        """Take whatever is due at this step, if anything is."""

    def pause(self) -> None:
        """Called when the script is about to get control back, maybe more than once."""


class Executor(Protocol):
    """Takes the steps in place of OpenMM, on its own copy of the state, and writes that back when anyone looks."""

    #: Whether the Context may have been changed since it was last read.
    stale: bool
    #: An error that could not be raised where it happened.
    held: BaseException | None

    @property
    def token(self) -> object:
        """It stays the same object for as long as nothing but steps has changed the Context or its integrators."""

    def advance(self, integrator: openmm.CustomIntegrator, steps: int, *, patient: bool) -> bool:
        """Take steps, or return False if it no longer can. If `patient`, they may wait until someone looks."""

    def admit(self, need: Need) -> None:
        """Bring so much of the Context up to date."""

    def stop(self) -> None:
        """Finish the step that has begun, and drop those that are waiting."""

    def read(self, integrator: openmm.CustomIntegrator, *, motion: bool) -> dict[str, Array] | None:
        """Return the per-DOF variables, or else the "positions" and "velocities", if they are at hand."""

    def positions(self) -> Array | None:
        """Return the positions, if they are at hand."""

    def energy(self) -> float | None:
        """Return the potential energy, if that is at hand."""


def parts(integrator: openmm.Integrator) -> list[openmm.Integrator]:
    """Return the members of a CompoundIntegrator, or else the integrator alone."""
    if isinstance(integrator, openmm.CompoundIntegrator):
        return [part for i in range(integrator.getNumIntegrators()) for part in parts(integrator.getIntegrator(i))]
    return [integrator]


def ours(integrator: openmm.Integrator) -> list[openmm.CustomIntegrator]:
    return [part for part in parts(integrator) if Recipe.of(part) is not None]


class Binding:
    """What is known of one Context. The Context owns it. `doubt` says why its System may have been edited since."""

    _by_integrator: ClassVar["weakref.WeakValueDictionary[int, Binding]"] = weakref.WeakValueDictionary()

    def __init__(self, context: openmm.Context, doubt: str | None = None) -> None:
        self._context, whole = weakref.ref(context), context.getIntegrator()
        self._label, self._labelled = secrets.token_hex(8), 0
        #: The highest step count that the Context is known to have had.
        self.furthest = 0
        self.members = ours(whole)
        self._senses = {address(member): Senses.of(member) for member in self.members}
        #: How often the script has set the swimmers' directions.
        self.reorientations = 0
        self.generator = Generator(self.members, [p for p in parts(whole) if hasattr(p, "getRandomNumberSeed")])
        #: Those who follow every step, however it is asked for.
        self.attached: list[Listener] = []
        #: Those to pause when the present call returns; None while the script has control.
        self._running: list[Listener] | None = None
        self._patient = False
        #: Those to treat as attached for the next steps alone.
        self._once: list[Listener] = []
        self.executor: Executor | None = None
        self.renew(doubt)
        #: The forces that had been updated when a checkpoint that is now loaded was written, with their digests then.
        self.outdated: dict[ForceRecord, str | None] = {}
        vars(context)[BINDING] = self
        for integrator in (whole, *self.members):
            self._by_integrator[address(integrator)] = self

    @classmethod
    def of(cls, context: openmm.Context) -> "Binding | None":
        """Return a Context's binding, or None if it runs none of our integrators."""
        if BINDING not in vars(context):
            with contextlib.suppress(AttributeError):  # The inner Context of a Force has no integrator.
                return cls(context, "its Context is older than the import") if ours(context.getIntegrator()) else None
        return vars(context).get(BINDING)

    @classmethod
    def driving(cls, integrator: openmm.Integrator) -> "Binding | None":
        """Return the binding of the Context that an integrator is in."""
        binding = cls._by_integrator.get(address(integrator))
        return binding if binding is not None and binding.alive else None

    @classmethod
    def living(cls) -> set["Binding"]:
        return {binding for binding in cls._by_integrator.values() if binding.alive}

    @classmethod
    def after_fork(cls) -> None:
        """The child's generators are copies of the parent's, and `merge` must see two passes through one sequence."""
        for binding in cls.living():
            binding.generator.stream = Stream(binding.generator.stream.source)

    def label(self, step: int) -> str:
        """Name the steps from `step` on. Once the count has gone back, steps of the same number are other steps."""
        if step < self._labelled:
            self._label = secrets.token_hex(8)
        self._labelled = step
        return self._label

    def renew(self, doubt: str | None = None) -> None:
        """Take note of a Context that has just been made, or made again."""
        self.record = Record.of(self.context.getSystem(), doubt)
        #: The members that have stepped, by address.
        self.stepped: set[int] = set()
        #: For each member, the sets of force groups that were asked for before its first step. One is in effect.
        self.requested_groups = {address(member): [member.getIntegrationForceGroups()] for member in self.members}
        #: Answers that hold until the Context is made again.
        self.cache: dict[Any, Any] = {}

    @property
    def awaited(self) -> list[ForceRecord]:
        """Those of the `outdated` forces that the script has yet to update."""
        return [force for force in self.record.forces if force in self.outdated]

    @property
    def alive(self) -> bool:
        return self._context() is not None

    @property
    def context(self) -> openmm.Context:
        context = self._context()
        if context is None:
            raise ReferenceError("The Context has been deleted")
        return context

    def current(self, integrator: openmm.Integrator | None = None) -> openmm.Integrator:
        """Return the integrator that takes the Context's steps now, or those of `integrator`. It need not be ours."""
        integrator = integrator or self.context.getIntegrator()
        while isinstance(integrator, openmm.CompoundIntegrator):
            integrator = integrator.getIntegrator(integrator.getCurrentIntegrator())
        return integrator

    def active(self, integrator: openmm.Integrator | None = None) -> openmm.CustomIntegrator | None:
        """Return the `current` integrator if it is ours."""
        current = address(self.current(integrator))
        return next((member for member in self.members if address(member) == current), None)

    def next_stream(self) -> Stream:
        """Return where the random numbers come from, as steps are about to be taken."""
        generator = self.generator
        if self.executor is not None:
            if self.executor.stale:
                generator.hand_to_compiled(self.context)
            return Stream(generator.key ^ 2**47, generator.stream.visit)  # Not the sequence of OpenMM's with that seed.
        if is_gpu(self.context):
            return generator.stream
        generator.hand_to_host()
        return host.stream

    @property
    def token(self) -> object:
        """If this is the same object as it was, nothing but steps has changed the Context since."""
        return object() if self.executor is None else self.executor.token

    def positions(self) -> Array:
        known = None if self.executor is None else self.executor.positions()
        return reading.positions(self.context) if known is None else known

    def variables_of(self, integrator: openmm.CustomIntegrator) -> dict[str, Array]:
        """Return every per-DOF variable of one of its integrators, as an (N, 3) array."""
        if self.executor is not None and (found := self.executor.read(integrator, motion=False)) is not None:
            return found
        if (key := ("variables", address(integrator))) not in self.cache:
            self.cache[key] = variables.per_dof_names(integrator), VariableReader(integrator)
        names, reader = self.cache[key]
        return dict(zip(names, reader(self.context), strict=True))

    def note_groups(self) -> None:
        for member in self.members:
            requested = self.requested_groups[address(member)]
            if address(member) not in self.stepped and requested[-1] != member.getIntegrationForceGroups():
                requested.append(member.getIntegrationForceGroups())

    def trial(self, work: Callable[[], T]) -> T:
        """Return ``work()``, and put the Context back as it was, with its random generator."""
        if "has positions" not in self.cache:  # OpenMM refuses this without any, but not once a trial has set some.
            self.cache["has positions"] = bool(self.context.getState(forces=True, groups=0))

        def tried() -> T:
            saved = plain_save(self.context)
            return surely(work, lambda: plain_load(self.context, saved))

        return handlers.held(tried)

    def run(self, work: Callable[[], T], *, patient: bool = False) -> T:
        """Do the whole of a call from the script that takes steps. Pause the listeners however it ends.

        A Simulation is `patient`: it asks for ten steps at a time, and an executor may save those up.
        """
        if self.running:
            return work()
        listeners = list(self.attached)

        def begin() -> T:
            self._running, self._patient = listeners, patient
            result = work()
            if self.executor is not None:
                self.executor.admit(Need.STEP_COUNT)
            self._refuse_faults()
            for listener in listeners:
                listener.pause()
            return result

        def end() -> None:
            self._running, self._once = None, []
            if self.executor is not None:
                self.executor.stop()
            raise_held(self.executor)

        try:
            return surely(begin, end) if self.executor is None else handlers.caught(lambda: surely(begin, end))
        except BaseException:
            for listener in listeners:
                with contextlib.suppress(Exception):  # The first error is the one to tell.
                    listener.pause()
            raise

    @property
    def running(self) -> bool:
        return self._running is not None

    def enlist(self, listener: Listener) -> None:
        """Pause `listener` too when the present call returns."""
        if self._running is not None and listener not in self._running:
            self._running.append(listener)

    def ask_again(self, listener: Listener) -> None:
        """Ask a listener that a Simulation drives how far it may go once more, right before the next steps."""
        if self.running and listener not in (*self.attached, *self._once):
            self._once.append(listener)

    def step(self, integrator: openmm.Integrator, steps: int, advance: Callable[[int], None]) -> None:
        """Take steps of `integrator`, as OpenMM would by `advance`, stopping wherever an attached listener needs to."""
        if self.attached or self._once or self.executor is not None:
            count = int(steps) if isinstance(steps, float) and steps % 1 == 0 else operator.index(steps)
            self.run(lambda: self._step_and_visit(integrator, count, advance))
        else:
            self._advance(integrator, steps, advance)
            if not self.running:
                self._refuse_faults()

    def _refuse_faults(self) -> None:
        """On a GPU this is a download, so it waits for a report or for the script's call to end."""
        faulting = any(senses.faults for senses in self._senses.values())
        if faulting and (member := self.active()) is not None and (senses := self._senses[address(member)]).faults:
            senses.refuse_faults(member, self.variables_of(member))

    def _step_and_visit(self, integrator: openmm.Integrator, steps: int, advance: Callable[[int], None]) -> None:
        while steps > 0:
            listeners, self._once = self.attached + self._once, []
            wanted = min((listener.steps_to_next() for listener in listeners), default=steps + 1)
            self._advance(integrator, min(steps, wanted), advance)
            if wanted <= steps:
                for listener in listeners:
                    listener.visit()
            steps -= wanted

    def _advance(self, integrator: openmm.Integrator, steps: int, advance: Callable[[int], None]) -> None:
        member = self.active(integrator)
        if member is not None and self.executor is not None:
            if self.executor.advance(member, steps, patient=self._patient):
                return
            self.executor = None
        if member is not None:
            variables.refresh(member)
            self._check_fields(member)
            if steps > 0 and address(member) not in self.stepped:
                self._senses[address(member)].check(self.context)
                self.note_groups()
                self.stepped.add(address(member))
        if steps > 0 and not is_gpu(self.context):
            self.generator.hand_to_host()
        self.generator.fresh &= steps <= 0
        shifted = {name: self.context.getParameter(name) for name in self._shifted(member)} if member else {}
        try:
            if member is None:
                advance(steps)
            else:
                masks = self.requested_groups[address(member)]
                self._senses[address(member)].holding(self.context, masks, lambda: advance(steps))
        except openmm.OpenMMException:
            for name, value in shifted.items():
                self.context.setParameter(name, value)
            raise

    def _check_fields(self, member: openmm.CustomIntegrator) -> None:
        """On a GPU, active fields and cutoffs must suit each box and parameters that they get."""
        if "fields" not in self.cache:
            sensed = is_gpu(self.context) and any(senses.fields for senses in self._senses.values())
            self.cache["fields"] = sensed or periodicity.has_box_rules(self.context)
        if self.cache["fields"]:
            now = self.record, dict(self.context.getParameters()), reading.box(self.context).tobytes(), address(member)
            if self.cache["fields"] != now:
                self._senses[address(member)].check(self.context)
                periodicity.refuse_long_cutoffs(self.context)
                periodicity.refuse_wrapped_fields(self.context)
                self.cache["fields"] = now

    def _shifted(self, member: openmm.CustomIntegrator) -> set[str]:
        """Return the parameters that a step changes to find F̂. One that OpenMM refuses half way leaves them changed."""
        if (key := ("shifted", address(member))) not in self.cache:
            perturbed = {each.to_json().get("parameter") for each in variables.recipe_of(member).perturbations}
            self.cache[key] = {n for n in self.context.getParameters() if n in perturbed or n.startswith(SWITCH)}
        return self.cache[key]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=Binding.after_fork)
