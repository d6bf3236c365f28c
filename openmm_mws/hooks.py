"""Hear of the events that OpenMM tells an integrator or a reporter nothing about.

Importing the package wraps the six methods below. For a Context without one of our integrators, each does just what
it did before. docs/architecture.md says why nothing less would do.
"""

import functools
from collections.abc import Callable
from typing import Any

import openmm
from openmm import app

from .contexts import loading, making
from .contexts.binding import Binding, ours
from .contexts.streams import host
from .serialization import restore

Method = Callable[..., Any]


def _wraps(owner: type, name: str) -> Callable[[Method], None]:
    """Replace a method by one that is given the original first. A second import replaces the first's wrapper."""

    def install(wrapper: Method) -> None:
        original = getattr(owner, name)
        original = getattr(original, "mws_original", original)

        @functools.wraps(original)
        def method(*args: Any, **kwargs: Any) -> Any:
            return wrapper(original, *args, **kwargs)

        vars(method)["mws_original"] = original
        setattr(owner, name, method)

    return install


@_wraps(openmm.Context, "__init__")
def _make(original: Method, context: openmm.Context, *args: Any) -> None:
    system, integrator = (*args, None, None)[:2]
    valid = isinstance(system, openmm.System) and isinstance(integrator, openmm.Integrator)
    members = ours(integrator) if valid else []
    for member in members:
        making.prepare(restore(member), system, bound=Binding.driving(member) is not None)
    host.watching(lambda: original(context, *args))
    if members:
        Binding(context)


@_wraps(openmm.Context, "reinitialize")
def _reinitialize(original: Method, context: openmm.Context, preserveState: bool = False) -> None:
    binding = Binding.of(context)
    if binding is None:
        host.watching(lambda: original(context, preserveState))
        return
    for member in binding.members:
        making.prepare(member, context.getSystem(), bound=True)
    loading.reinitialize(binding, preserveState, lambda: original(context, preserveState))


@_wraps(openmm.Context, "setState")
def _set_state(original: Method, context: openmm.Context, state: openmm.State) -> None:
    binding = Binding.of(context)
    if binding is None or not isinstance(state, openmm.State):
        original(context, state)
    else:
        loading.warn_of_settings(loading.load_state(binding, state))


@_wraps(openmm.Context, "loadCheckpoint")
def _load_checkpoint(original: Method, context: openmm.Context, checkpoint: bytes) -> None:
    binding = Binding.of(context)
    if binding is None:
        host.watching(lambda: original(context, checkpoint))
    else:
        loading.warn_of_settings(loading.load_checkpoint(binding, checkpoint))


@_wraps(openmm.CompoundIntegrator, "step")
def _step(original: Method, integrator: openmm.CompoundIntegrator, steps: int) -> None:
    binding = Binding.driving(integrator)
    if binding is None:
        original(integrator, steps)
    else:
        binding.step(steps, functools.partial(original, integrator))


@_wraps(app.Simulation, "_simulate")
def _simulate(original: Method, simulation: app.Simulation, *args: Any, **kwargs: Any) -> Any:
    """``step`` and ``runForClockTime`` both run through this."""
    binding = Binding.of(simulation.context)
    work = functools.partial(original, simulation, *args, **kwargs)
    return work() if binding is None else binding.run(work)
