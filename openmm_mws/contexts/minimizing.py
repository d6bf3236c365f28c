"""Minimize the energy of a System that has forces with no energy."""

import warnings
from collections.abc import Callable

import numpy as np
import openmm

from .._platforms import properties_of
from ..errors import ReliabilityWarning
from ..forces import kinds_in
from ..perturbations.hidden import SWITCH
from . import identity, reading
from .binding import Binding
from .streams import host


def minimize(context: openmm.Context, minimizer: Callable[[openmm.Context], None]) -> None:
    """Let OpenMM's `minimizer` work without the active forces, which would send its line search astray."""
    groups, binding = context.getIntegrator().getIntegrationForceGroups(), Binding.of(context)

    def active_in(system: openmm.System) -> list[int]:
        forces = ((i, force) for i, force in enumerate(system.getForces()) if not force.getName().startswith(SWITCH))
        return [i for i, force in forces if kinds_in(force) and groups >> force.getForceGroup() & 1]

    if not active_in(context.getSystem()):
        minimizer(context)
        return
    system = openmm.XmlSerializer.clone(identity.system_of(binding) if binding else context.getSystem())
    names = sorted({system.getForce(i).getName() for i in active_in(system)})
    for index in reversed(active_in(system)):
        system.removeForce(index)
    warnings.warn(
        f"The {' and '.join(names)} has no energy, so the minimization leaves it out. If it is what keeps particles "
        "apart or together, give that part to an ordinary Force.",
        ReliabilityWarning,
        stacklevel=5,
    )
    stepper = openmm.VerletIntegrator(1)
    stepper.setIntegrationForceGroups(groups)
    stepper.setConstraintTolerance(context.getIntegrator().getConstraintTolerance())
    twin = host.sparing(lambda: openmm.Context(system, stepper, context.getPlatform(), properties_of(context)))
    reading.copy_state(context, twin)
    # Only a Context with one of our integrators has a record of the System as it was.
    real, copied = (reading.energy(each, groups) for each in (context, twin))
    if binding is None and np.isfinite(real) and not reading.agree(real, copied, 1e-4, scale=1):
        raise ValueError(
            f"The System gives an energy of {copied:g} kJ/mol and its Context {real:g}, so it was changed after the "
            "Context was made. Minimizing beside an active force needs the two to agree; minimize before that change."
        )
    minimizer(twin)
    context.setPositions(reading.positions(twin))
