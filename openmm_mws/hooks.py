"""Hear of the events that OpenMM tells an integrator or a reporter nothing about.

Importing the package wraps the methods below. For a Context without one of our integrators, each does just what it did
before. docs/architecture.md says why nothing less would do.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import openmm
from openmm import app

from ._interrupts import surely
from .compiled import accelerate_if_possible
from .contexts import internals, loading, making, minimizing, periodicity, sensing
from .contexts.binding import Binding, ours
from .contexts.internals import Method, Need, address
from .contexts.record import xml_of
from .contexts.streams import host
from .errors import ReliabilityWarning
from .serialization import restore
from .systems.packing import CompiledSystem

#: The attribute in which the inner Context of a CustomCVForce keeps the outer Context and that Force.
_OUTER = "mws_outer"


def _wraps(name: str, *owners: type) -> Callable[[Method], None]:
    def install(wrapper: Method) -> None:
        for owner in owners:
            if name in vars(owner):
                internals.wrap(owner, name, wrapper)

    return install


@_wraps("__init__", openmm.Context)
def _make(original: Method, context: openmm.Context, *args: Any) -> None:
    system, integrator = (*args, None, None)[:2]
    valid = isinstance(system, openmm.System) and isinstance(integrator, openmm.Integrator)
    members = ours(integrator) if valid else []
    if valid:
        sensing.remove_unused(system, members)
    for member in members:
        making.prepare(restore(member), system, bound=Binding.driving(member) is not None)
    if valid:
        given = args[2].getName() if len(args) > 2 and isinstance(args[2], openmm.Platform) else "default"
        periodicity.refuse_mixed(system, given)
    host.watching(lambda: original(context, *args))
    if valid:
        sensing.note_made(context)
        periodicity.warn_of_missed_pairs(context)
    if valid and not members:  # Ours wait for their first step, by which the box and the parameters are set.
        periodicity.refuse_wrapped_fields(context)
    if members:
        Binding(context)
        if isinstance(system, CompiledSystem):
            accelerate_if_possible(context)


@_wraps("reinitialize", openmm.Context)
def _reinitialize(original: Method, context: openmm.Context, preserveState: bool = False) -> None:
    binding = Binding.of(context)
    if binding is None:
        if _OUTER in vars(context):
            outer, force = getattr(context, _OUTER)
            _amend(outer, force, None)
        periodicity.refuse_mixed(context.getSystem(), context.getPlatform().getName())
        host.watching(lambda: original(context, preserveState))
        sensing.note_made(context)
        periodicity.refuse_wrapped_fields(context)
        return
    for member in binding.members:
        making.prepare(member, context.getSystem(), bound=True)
    periodicity.refuse_mixed(context.getSystem(), context.getPlatform().getName())
    loading.reinitialize(binding, preserveState, lambda: original(context, preserveState))
    sensing.note_made(context)


@_wraps("setState", openmm.Context)
def _set_state(original: Method, context: openmm.Context, state: openmm.State) -> None:
    binding = Binding.of(context)
    if binding is None or not isinstance(state, openmm.State):
        loading.load_elsewhere(state, functools.partial(original, context))
    else:
        load = functools.partial(original, context)
        loading.warn_of_settings(loading.load_state(binding, state, load))


@_wraps("loadCheckpoint", openmm.Context)
def _load_checkpoint(original: Method, context: openmm.Context, checkpoint: bytes) -> None:
    if (binding := Binding.of(context)) is None:
        host.watching(lambda: original(context, checkpoint))
    else:
        loading.warn_of_settings(loading.load_checkpoint(binding, checkpoint, original))


def _amend(context: openmm.Context, force: openmm.Force, xml: str | None, path: tuple[int, ...] = ()) -> None:
    """Put an update of `force`, or of its collective variable at `path`, in the record."""
    if _OUTER in vars(context):
        inner, (outer, owner) = [address(each) for each in context.getSystem().getForces()], getattr(context, _OUTER)
        if address(force) in inner:
            _amend(outer, owner, xml, (inner.index(address(force)), *path))
    elif (binding := Binding.of(context)) is not None:
        if binding.executor is not None:
            binding.executor.admit(Need.CHANGE)
        binding.record = binding.record.updated(force, path, xml)


def _has_large_table(force: openmm.Force) -> bool:
    """Metadynamics updates its bias so often that copying it would cost more than the steps. It is never compiled."""
    tables = range(force.getNumTabulatedFunctions() if isinstance(force, openmm.CustomCVForce) else 0)
    grids = openmm.Continuous2DFunction, openmm.Continuous3DFunction
    return any(isinstance(force.getTabulatedFunction(i), grids) for i in tables)


@_wraps("updateParametersInContext", *(kind for kind in vars(openmm).values() if isinstance(kind, type)))
def _update(original: Method, force: openmm.Force, context: openmm.Context, *args: Any, **kwargs: Any) -> None:
    if not isinstance(context, openmm.Context) or not (_OUTER in vars(context) or Binding.of(context)):
        original(force, context, *args, **kwargs)
        return
    given: list[str | None] = [None]  # OpenMM may fail half way, with some of the new values in place.

    def update() -> None:
        original(force, context, *args, **kwargs)
        given[0] = None if _has_large_table(force) else xml_of(force)

    surely(update, lambda: _amend(context, force, given[0]))


@_wraps("setVirtualSite", openmm.System)
def _set_site(original: Method, system: openmm.System, index: int, virtualSite: openmm.VirtualSite) -> None:
    """Reference and CPU read a site's definition from the System at every step."""
    original(system, index, virtualSite)
    for binding in Binding.living():
        if address(binding.context.getSystem()) == address(system) and binding.record.sites[index : index + 1].any():
            binding.record = binding.record.doubted("a virtual site was replaced, which only some platforms take")


@_wraps("getInnerContext", openmm.CustomCVForce)
def _get_inner_context(original: Method, force: openmm.CustomCVForce, context: openmm.Context) -> openmm.Context:
    inner = original(force, context)
    setattr(inner, _OUTER, (context, force))
    return inner


@_wraps("setIntegrationForceGroups", openmm.Integrator, openmm.CompoundIntegrator)
def _set_groups(original: Method, integrator: openmm.Integrator, groups: Any) -> None:
    binding = Binding.driving(integrator)
    stepped = [member for member in binding.members if address(member) in binding.stepped] if binding else []
    before = [member.getIntegrationForceGroups() for member in stepped]
    original(integrator, groups)
    if binding is not None:
        binding.note_groups()
    if before != [member.getIntegrationForceGroups() for member in stepped]:
        warnings.warn(
            "The Context has already stepped, so OpenMM goes on with the force groups that it had. "
            "Call context.reinitialize(preserveState=True) for the new ones to take effect.",
            ReliabilityWarning,
            stacklevel=3,
        )


def _minimize(context: openmm.Context, *args: Any, **kwargs: Any) -> None:
    minimizing.minimize(context, lambda chosen: _plain_minimize(chosen, *args, **kwargs))


_plain_minimize = openmm.LocalEnergyMinimizer.minimize
openmm.LocalEnergyMinimizer.minimize = staticmethod(functools.wraps(_plain_minimize)(_minimize))


@internals.wrap_steps
def _step(original: Method, integrator: openmm.Integrator, steps: int) -> None:
    binding = Binding.driving(integrator)
    if binding is None:
        original(integrator, steps)
    else:
        binding.step(integrator, steps, functools.partial(original, integrator))


@internals.wrap_runs
def _run(original: Method, simulation: app.Simulation, *args: Any, **kwargs: Any) -> Any:
    binding = Binding.of(simulation.context) if isinstance(simulation.context, openmm.Context) else None
    work = functools.partial(original, simulation, *args, **kwargs)
    return work() if binding is None else binding.run(work, patient=True)
