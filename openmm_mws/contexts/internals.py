"""All that the package takes from OpenMM beyond its documented interface.

That is how its Python objects reach C++, one private method, and the bytes of its checkpoints. Each assumption is
tested when it is first needed. If it fails, the package says so and goes a slower way that does without it.
"""

import enum
import functools
import hashlib
import inspect
import re
import struct
import sys
import threading
import warnings
import weakref
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np
import openmm
from openmm import app

from .._types import Array

Method = Callable[..., Any]


def _warn(surprise: str, consequence: str) -> None:
    warnings.warn(f"In OpenMM {openmm.__version__}, {surprise}, so {consequence}.", RuntimeWarning, stacklevel=3)


def _unwrapped(owner: Any, name: str) -> Any:
    """Return a method, without the wrapper that it has if the package is being imported a second time."""
    method = getattr(owner, name)
    return vars(method)["__wrapped__"] if getattr(method, "mws_wrapper", False) is method else method


def wrap(owner: Any, name: str, wrapper: Method) -> None:
    """Replace a method by `wrapper`, which is given the method that was there, even if that is another library's."""
    original, names = _unwrapped(owner, name), inspect.signature(wrapper).parameters

    @functools.wraps(original)
    def method(*args: Any, **kwargs: Any) -> Any:
        if not kwargs or "kwargs" in names:
            return wrapper(original, *args, **kwargs)
        theirs = {key: kwargs.pop(key) for key in kwargs.keys() - names.keys()}  # The other library's own keywords.
        return wrapper(functools.partial(original, **theirs), *args, **kwargs)

    vars(method)["mws_wrapper"] = method
    setattr(owner, name, method)


def _where_steps_are(kind: type) -> tuple[Any, str]:
    """Return where Python calls C++ for a step, if that can be found. Other libraries' wrappers lie outside it."""
    functions, methods = sys.modules.get("openmm._openmm"), filter(inspect.isfunction, vars(kind).values())
    direct = any(f"{kind.__name__}_{each.__name__}" in each.__code__.co_names for each in methods)
    return (functions, name) if hasattr(functions, name := f"{kind.__name__}_step") and direct else (kind, "step")


def wrap_steps(wrapper: Method) -> None:
    for kind in (openmm.CustomIntegrator, openmm.CompoundIntegrator):
        wrap(*_where_steps_are(kind), wrapper)


#: These go straight to OpenMM, past our own wrappers and any later ones: for trials, which no one is to hear of.
plain_step = _unwrapped(*_where_steps_are(openmm.CustomIntegrator))
plain_save, plain_load = (_unwrapped(openmm.Context, name) for name in ("createCheckpoint", "loadCheckpoint"))


def wrap_runs(wrapper: Method) -> None:
    """Wrap each method by which a Simulation runs. The public ones call the private one, and so do some subclasses."""
    for name in ("step", "runForClockTime", "_simulate"):
        if hasattr(app.Simulation, name):
            wrap(app.Simulation, name, wrapper)


def address(item: Any) -> int:
    """Identify the C++ object behind a Python one. OpenMM may hand out several Python objects for it."""
    return int(vars(item).get("this") or item.this)


def small_context(integrator: openmm.Integrator) -> openmm.Context:
    system = openmm.System()
    system.addParticle(1)
    return openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))


# The door. Every call into C++ finds its object through the attribute `this`, so a property of that name sees them all.


class Need(enum.IntEnum):
    """How much of a Context must be up to date for a call. Each includes those before it."""

    NOTHING = 0
    #: The step count and the time.
    STEP_COUNT = 1
    #: The positions, velocities and parameters.
    MOTION = 2
    #: The integrator's variables.
    ALL = 3
    #: The call may also change any of it.
    CHANGE = 4


class Keeper(Protocol):
    """Whoever is ahead of a Context."""

    #: An error that could not be raised where it happened.
    held: BaseException | None

    def admit(self, need: Need) -> None:
        """Bring the Context up to date for a call."""


_keepers: "weakref.WeakValueDictionary[int, Keeper]" = weakref.WeakValueDictionary()
#: Holds such an error, in each thread, for the objects that have no keeper.
_unkept: Any = threading.local()
_GETTER = re.compile(r"(Context|(Custom|Compound)?Integrator)_(get\w+|createCheckpoint)")
_UNMOVED = re.compile(r"get(StepSize|(Current|Num)?Integrators?|IntegrationForceGroups|Platform|System)")


def _enter(item: Any) -> Any:
    """OpenMM would replace an error from here by a TypeError, so even Ctrl-C is kept for the next call."""
    try: return _admitted(item)  # fmt: skip  # noqa: E701
    except BaseException as error:
        this = _admitted(item)
        _keepers.get(int(this), _unkept).held = error
        return this


def raise_held(keeper: Keeper | None) -> None:
    """Let no such error outlive a call that takes steps, even one that ends in another error."""
    error = vars(_unkept).pop("held", None)
    if keeper is not None:
        error, keeper.held = keeper.held or error, None
    if error is not None:
        raise error


def through_door(work: Method, *arguments: Any) -> Any:
    """Return the result of calls on objects that are known to be sound. Ctrl-C may still land just before `_enter`."""
    try:
        return work(*arguments)
    except TypeError as error:
        if re.match(r"in method '(Context|\w*Integrator)_\w+', argument 1 ", str(error)):
            raise KeyboardInterrupt from None
        raise


def _admitted(item: Any) -> Any:
    if (this := vars(item).get("this")) is None:
        raise AttributeError("this")
    if (keeper := _keepers.get(int(this))) is not None:
        keeper.admit(Need.CHANGE)
    return this


def _look(need: Need | None, getter: Method, item: Any, *args: Any) -> Any:
    """Call a getter past the door, since it changes nothing. What a State needs depends on what it is to hold."""
    this = getattr(item, "__dict__", {}).get("this")
    if this is None or (keeper := _keepers.get(int(this))) is None:
        if error := vars(_unkept).pop("held", None):
            raise error
        return getter(item, *args)
    if need is None:
        with_variables = not args or args[0] & (openmm.State.IntegratorParameters | openmm.State.Energy)
        need = Need.ALL if with_variables else Need.MOTION if args[0] else Need.STEP_COUNT
    keeper.admit(need)
    return getter(this, *args)


def _install_door() -> None:
    for kind in (openmm.Context, openmm.Integrator):
        kind.this = property(_enter, lambda item, this: vars(item).update(this=this))
    functions = sys.modules.get("openmm._openmm")
    for match in filter(None, map(_GETTER.fullmatch, dir(functions))):
        usual = Need.NOTHING if _UNMOVED.fullmatch(match[3]) else Need.ALL
        need = {"getState": None, "getStepCount": Need.STEP_COUNT}.get(match[3], usual)
        wrap(functions, match[0], functools.partial(_look, need))


class _Witness:
    held: BaseException | None = None
    need = Need.NOTHING

    def admit(self, need: Need) -> None:
        self.need = max(self.need, need)


@functools.cache
def _door_works() -> bool:
    def heard(call: Callable[[], object]) -> Need:
        _keepers[address(context)] = _keepers[address(integrator)] = witness = _Witness()
        call()
        return witness.need

    try:
        _install_door()
        context = small_context(integrator := openmm.VerletIntegrator(1))  # Others would reseed OpenMM's generator.
        return (
            heard(lambda: context.setPositions(np.zeros((1, 3)))) == Need.CHANGE
            and heard(lambda: integrator.setStepSize(2)) == Need.CHANGE
            and heard(lambda: openmm.LocalEnergyMinimizer.minimize(context)) == Need.CHANGE
            and heard(lambda: context.getState(positions=True)) >= Need.MOTION
            and heard(lambda: context.getState(integratorParameters=True)) >= Need.ALL
            and heard(context.createCheckpoint) >= Need.ALL
        )
    except Exception:
        return False


def guard(items: Iterable[Any], keeper: Keeper) -> bool:
    """From now on, tell `keeper` of every call on a Context and its integrators. Return whether that is possible."""
    if not _door_works():
        _warn("the uses of a Context cannot be seen", "it is written and read anew at each call, which is slower")
        return False
    _keepers.update(dict.fromkeys(map(address, items), keeper))
    return True


# Checkpoints.


def is_checkpoint(data: object, like: bytes) -> bool:
    return isinstance(data, bytes) and data[:6] == like[:6]


def lacks_mark(data: bytes, like: bytes, marks: Iterable[float]) -> bool:
    """Tell whether a checkpoint has none of some numbers, although one that is `like` it shows that it should."""
    found = [(mark in like, mark in data) for mark in (struct.pack("d", value) for value in marks)]
    return any(there for there, _ in found) and not any(here for _, here in found)


def is_read_whole(data: bytes, context: openmm.Context) -> bool:
    """Tell whether the Context that has just loaded a checkpoint took all of it, and no more."""
    return data.endswith(plain_save(context)[-64:])


def host_seed(window: openmm.Context) -> int:
    """Return the seed of the generator of Reference and CPU, even if OpenMM picked it, from a `small_context`."""

    def read(data: bytes) -> int:
        after_box = data.partition((2.0 * np.eye(3)).tobytes())[2]
        return int.from_bytes(after_box[:4], "little", signed=True)

    now, known = plain_save(window), openmm.BrownianIntegrator(1, 1, 1)
    seen = window.createCheckpoint()
    known.setRandomNumberSeed(123456789)
    try:
        if read(small_context(known).createCheckpoint()) == 123456789:
            return read(seen)
    finally:
        plain_load(window, now)
    _warn("a checkpoint does not show the seed", "merge may miss runs that share a generator but not a seed")
    return int.from_bytes(hashlib.sha256(now).digest()[:6])


class VariableReader:
    """Reads all per-DOF variables of an integrator, as an array of the shape (variables, N, 3).

    OpenMM's getter builds a Python object for each particle. A checkpoint holds the same numbers as plain doubles,
    after the global variables, and is some hundred times faster. They are looked for again if its layout changes.
    """

    def __init__(self, integrator: openmm.CustomIntegrator) -> None:
        self._integrator, self._in_checkpoints = integrator, True
        #: The length of the checkpoint that was searched, where the variables begin in it, and their shape.
        self._found: tuple[int, int, tuple[int, ...]] | None = None

    def __call__(self, context: openmm.Context) -> Array:
        integrator, data = self._integrator, context.createCheckpoint() if self._in_checkpoints else b""
        if self._found is not None and self._found[0] == len(data):
            _, start, shape = self._found
            if struct.unpack_from("d", data, start)[0] == integrator.getGlobalVariable(0):
                start += 8 * integrator.getNumGlobalVariables()
                return np.frombuffer(data, np.float64, np.prod(shape), start).reshape(shape)
        values = np.array([integrator.getPerDofVariable(i) for i in range(integrator.getNumPerDofVariables())])
        if self._in_checkpoints:
            scalars = np.array([integrator.getGlobalVariable(i) for i in range(integrator.getNumGlobalVariables())])
            start = data.find(wanted := scalars.tobytes() + values.tobytes())
            if start < 0:
                self._in_checkpoints = False
                _warn("a checkpoint does not show an integrator's variables", "reports read them in a slower way")
            # Two members of a CompoundIntegrator cannot be told apart for as long as they are alike.
            self._found = (len(data), start, values.shape) if 0 <= start == data.rfind(wanted) else None
        return values
