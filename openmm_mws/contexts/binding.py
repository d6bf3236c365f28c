"""A Context that runs one of our integrators, from the moment it is made."""

import contextlib
import operator
import secrets
import weakref
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, TypeVar

import openmm

from .._interrupts import surely
from .._platforms import is_gpu
from .._types import Array
from ..dynamics import variables
from ..dynamics.recipe import Recipe
from . import raw
from .layout import Layout
from .reading import VariableReader
from .streams import Stream, host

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
    """Takes the steps in place of OpenMM, on its own copy of the Context's state."""

    def advance(self, integrator: openmm.CustomIntegrator, steps: int) -> None:
        """Take steps. Of the Context, only the step count need follow."""

    def flush(self) -> None:
        """Make the Context current."""

    def release(self) -> None:
        """Flush, and read the Context afresh before any further step."""

    def energy(self) -> float | None:
        """Return the potential energy, if that is at hand."""


def parts(integrator: openmm.Integrator) -> list[openmm.Integrator]:
    """Return the members of a CompoundIntegrator, or else the integrator alone."""
    if isinstance(integrator, openmm.CompoundIntegrator):
        return [part for i in range(integrator.getNumIntegrators()) for part in parts(integrator.getIntegrator(i))]
    return [integrator]


def ours(integrator: openmm.Integrator) -> list[openmm.CustomIntegrator]:
    return [part for part in parts(integrator) if Recipe.of(part) is not None]


def address(integrator: openmm.Integrator) -> int:
    """Identify an integrator. A CompoundIntegrator hands out a new Python object for its member each time."""
    return int(integrator.this)


class Binding:
    """What is known of one Context. The Context owns it."""

    _by_integrator: ClassVar["weakref.WeakValueDictionary[int, Binding]"] = weakref.WeakValueDictionary()

    def __init__(self, context: openmm.Context) -> None:
        self._context = weakref.ref(context)
        self.label = secrets.token_hex(8)
        self.members = ours(context.getIntegrator())
        #: Those who follow every step, however it is asked for.
        self.attached: list[Listener] = []
        #: Those to pause when the present call returns; None while the script has control.
        self._running: list[Listener] | None = None
        self.executor: Executor | None = None
        self._lazy = False
        #: Answers that hold until the Context is made again.
        self.cache: dict[Any, Any] = {}
        self.renew()
        vars(context)["mws_binding"] = self
        for integrator in (context.getIntegrator(), *self.members):
            self._by_integrator[address(integrator)] = self

    @classmethod
    def of(cls, context: openmm.Context) -> "Binding | None":
        """Return a Context's binding, or None if it runs none of our integrators."""
        known = vars(context).get("mws_binding")
        # Only a Context that was made before the package was imported can have been missed.
        return known or (cls(context) if hasattr(context, "_integrator") and ours(context.getIntegrator()) else None)

    @classmethod
    def driving(cls, integrator: openmm.Integrator) -> "Binding | None":
        """Return the binding of the Context that an integrator is in."""
        binding = cls._by_integrator.get(address(integrator))
        return binding if binding is not None and binding._context() is not None else None

    def renew(self) -> None:
        """Take note of a Context that has just been made, or made again."""
        self.layout = Layout.of(self.context.getSystem())
        #: The seed that the Context was made with. One that is set later has no effect.
        self.seed: int = self.members[0].getRandomNumberSeed()
        self.stepped = False
        #: Whether the generator has come from a checkpoint, and so is not at the start of its sequence.
        self.resumed = False
        #: Each set of force groups that was asked for before the first step. One of them is in effect.
        self.requested_groups = [self.context.getIntegrator().getIntegrationForceGroups()]
        self.cache.clear()
        self.label_stream(self.seed or secrets.randbits(48))

    @property
    def context(self) -> openmm.Context:
        context = self._context()
        if context is None:
            raise ReferenceError("The Context has been deleted")
        return context

    def current(self) -> openmm.Integrator:
        """Return the integrator that takes the steps now, which need not be ours."""
        integrator = self.context.getIntegrator()
        while isinstance(integrator, openmm.CompoundIntegrator):
            integrator = integrator.getIntegrator(integrator.getCurrentIntegrator())
        return integrator

    def active(self) -> openmm.CustomIntegrator | None:
        """Return the integrator that takes the steps now, if it is ours."""
        current = address(self.current())
        return next((member for member in self.members if address(member) == current), None)

    @property
    def stream(self) -> Stream:
        """Where the next random numbers come from."""
        if self.executor is not None:
            return Stream(self.key ^ 2**47, self._device_stream.visit)  # Not the sequence of OpenMM's with that seed.
        return self._device_stream if is_gpu(self.context) else host.stream

    @property
    def key(self) -> int:
        """The label of the Context's own generator."""
        return self._device_stream.source % 2**48

    def variables_of(self, integrator: openmm.CustomIntegrator) -> dict[str, Array]:
        """Return every per-DOF variable of one of its integrators."""
        key = "variables", address(integrator)
        if key not in self.cache:
            self.cache[key] = VariableReader(self.context, integrator)
        return self.cache[key]()

    def label_stream(self, source: int) -> None:
        """Note that the Context's own generator, a GPU's or an executor's, has moved to the sequence so labelled."""
        self.keep_stream(Stream(source))

    def keep_stream(self, stream: Stream) -> None:
        self._device_stream = stream
        for member in self.members:
            with contextlib.suppress(ValueError):  # The first step will say what is wrong.
                variables.refresh(member)
                member.setGlobalVariableByName(variables.SPARE, -(stream.source % 2**48))

    def note_groups(self) -> None:
        if not self.stepped:
            self.requested_groups.append(self.current().getIntegrationForceGroups())

    def trial(self, work: Callable[[], T]) -> T:
        """Return ``work()``, and put the Context back as it was, with its random generator."""
        saved = self.context.createCheckpoint()
        return surely(work, lambda: raw.load_checkpoint(self.context, saved))

    def run(self, work: Callable[[], T], *, lazy: bool = True) -> T:
        """Do the whole of a call from the script that takes steps. Pause the listeners however it ends.

        It is `lazy` if it calls `flush` before anyone else looks at the Context.
        """
        if self.running:
            return work()
        listeners = list(self.attached)

        def begin() -> T:
            self._running, self._lazy = listeners, lazy
            result = work()
            self.flush()
            for listener in listeners:
                listener.pause()
            return result

        def end() -> None:
            self._running = None
            self.flush(release=True)

        try:
            return surely(begin, end)
        except BaseException:
            for listener in listeners:
                with contextlib.suppress(Exception):  # The first error is the one to tell.
                    listener.pause()
            raise

    def flush(self, *, release: bool = False) -> None:
        """Make the Context current. With `release`, it may then be changed."""
        if self.executor is not None:
            self.executor.release() if release else self.executor.flush()

    @property
    def running(self) -> bool:
        return self._running is not None

    def enlist(self, listener: Listener) -> None:
        """Pause `listener` too when the present call returns."""
        if self._running is not None and listener not in self._running:
            self._running.append(listener)

    def step(self, steps: int, advance: Callable[[int], None]) -> None:
        """Take steps by `advance`, stopping wherever an attached listener needs to."""
        if self.attached or self.executor is not None:
            self.run(lambda: self._step_and_visit(operator.index(steps), advance))
        else:
            self._advance(steps, advance)

    def _step_and_visit(self, steps: int, advance: Callable[[int], None]) -> None:
        while steps > 0:
            wanted = min((listener.steps_to_next() for listener in self.attached), default=steps + 1)
            self._advance(min(steps, wanted), advance)
            if wanted <= steps:
                self.flush()
                for listener in self.attached:
                    listener.visit()
            steps -= wanted
        if not self._lazy:
            self.flush(release=True)

    def _advance(self, steps: int, advance: Callable[[int], None]) -> None:
        member = self.active()
        if member is None:
            advance(steps)
        elif self.executor is not None:
            self.executor.advance(member, steps)
        else:
            variables.refresh(member)
            self.note_groups()
            self.stepped = self.stepped or steps > 0
            advance(steps)
