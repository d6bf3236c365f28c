"""Refuse active forces and sensors that a platform would compute from positions which it has wrapped into the box."""

import warnings

import numpy as np
import openmm

from .._platforms import is_gpu
from ..errors import ReliabilityWarning
from ..forces import ActiveExternalForce, ActivePairForce, active_kind
from ..perturbations.field import images_of, points_in
from ..perturbations.hidden import SENSOR
from . import reading


def _between_pairs(forces: list[openmm.Force]) -> list[openmm.Force]:
    return [force for force in forces if hasattr(force, "getNonbondedMethod")]


def _ours(system: openmm.System) -> list[openmm.Force]:
    """Return the sensors and the ActivePairForces."""
    return [f for f in system.getForces() if f.getName().startswith(SENSOR) or active_kind(f) is ActivePairForce]


def warn_of_missed_pairs(context: openmm.Context) -> None:
    """Before OpenMM 8.6, a CustomManyParticleForce on the CPU platform misses some pairs in a tilted box."""
    if context.getPlatform().getName() != "CPU" or tuple(map(int, openmm.__version__.split(".")[:2])) >= (8, 6):
        return
    periodic = [force for force in _ours(context.getSystem()) if force.usesPeriodicBoundaryConditions()]
    if periodic and np.tril(reading.box(context), -1).any():
        warnings.warn(
            f"In a tilted box, the CPU platform of OpenMM {openmm.__version__} leaves up to 1% of the pairs out of the "
            f"{_called(periodic[0]).removesuffix(',')}. Upgrade to OpenMM 8.6, or use another platform.",
            ReliabilityWarning,
            stacklevel=4,
        )


def has_box_rules(context: openmm.Context) -> bool:
    """Tell whether `refuse_wrapped_fields` or `refuse_long_cutoffs` could ever refuse this Context."""
    system = context.getSystem()
    return is_gpu(context) and bool(_ours(system) or _fields_in(system.getForces()))


def _fields_in(forces: list[openmm.Force]) -> list[openmm.Force]:
    """Return the ActiveExternalForces, also those that are collective variables."""
    outer = (force for force in forces if isinstance(force, openmm.CustomCVForce))
    inner = [force.getCollectiveVariable(i) for force in outer for i in range(force.getNumCollectiveVariables())]
    return [force for force in forces if active_kind(force) is ActiveExternalForce] + (inner and _fields_in(inner))


def refuse_long_cutoffs(context: openmm.Context) -> None:
    """A GPU tests a CustomManyParticleForce's cutoff against the System's default box alone. Raise as the others do."""
    side = np.diag(reading.box(context)).min()
    for force in _ours(context.getSystem()):
        if force.usesPeriodicBoundaryConditions() and (cutoff := force.getCutoffDistance()._value) > side / 2:
            raise openmm.OpenMMException(
                f"The {_called(force)} has a cutoff of {cutoff:g} nm, which is over half the box, whose shortest side "
                f"is {side:g} nm. Use a shorter cutoff or a larger box; in two dimensions z counts too."
            )


def refuse_mixed(system: openmm.System, platform: str) -> None:
    """Except on Reference, once one force between pairs is periodic, all of them see wrapped positions."""
    forces, ours = _between_pairs(system.getForces()), _ours(system)
    if not ours or platform == "Reference":
        return
    for other in forces:
        if (periodic := other.usesPeriodicBoundaryConditions()) != ours[0].usesPeriodicBoundaryConditions():
            first, second = map(_called, (other, ours[0]) if periodic else (ours[0], other))
            raise ValueError(
                f"The {first} is periodic and the {second} is not. The {platform} platform would give both positions "
                "that are wrapped into the box, and so wrong forces. Make both periodic or neither, or use Reference."
            )


def _called(force: openmm.Force) -> str:
    name = force.getName()
    return f"sum over neighbours {name}, of this or an earlier Context," if name.startswith(SENSOR) else name


def refuse_wrapped_fields(context: openmm.Context) -> None:
    """A GPU wraps the positions that any Force sees, so an ActiveExternalForce must not change with a box vector."""
    system = context.getSystem()
    forces = system.getForces() if is_gpu(context) else []
    if not any(force.usesPeriodicBoundaryConditions() for force in _between_pairs(forces)):
        return
    for field in _fields_in(forces):
        alone, box, count = openmm.System(), reading.box(context), system.getNumParticles()
        for _ in range(count):
            alone.addParticle(1)
        alone.setDefaultPeriodicBoxVectors(*box)
        alone.addForce(openmm.XmlSerializer.clone(field))
        twin = reading.on_reference(alone)
        for name in twin.getParameters():
            twin.setParameter(name, context.getParameter(name))
        found = []
        for where in points_in(box, (1 + 1000 // count, count)):
            found.append([_forces_at(twin, where + shift) for shift in images_of(box)])
        here, *images = np.nan_to_num(np.swapaxes(found, 0, 1))
        # A field with a step may differ at a point or two that lie on it.
        if np.sum(np.abs(np.array(images) - here) > 1e-3 * np.abs(here).max()) > 2:
            raise ValueError(
                f"The {field.getName()} does not have the period of the box, and the "
                f"{context.getPlatform().getName()} platform wraps the positions that it sees. "
                "Use a periodic field, a System without periodic forces, or the CPU platform. If the box is to be "
                "another, give that to the System before the Context is made."
            )


def _forces_at(context: openmm.Context, where: np.ndarray) -> np.ndarray:
    context.setPositions(where)
    return reading.forces(context)
