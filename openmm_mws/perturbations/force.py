"""The force of an OpenMM Force that takes no part in the dynamics."""

import copy

import openmm

from .._types import Json
from .base import Perturbation


class ForcePerturbation(Perturbation):
    """F̂ is the force of `force`, which must not be in the System.

    Make it before the Context. It adds to `system` a copy of `force`, in a force group of its own and multiplied by a
    parameter that is zero except while the integrator reads F̂, so no energy, force or minimization sees it.
    """

    def __init__(self, system: openmm.System, force: openmm.Force) -> None:
        if not isinstance(system, openmm.System) or not isinstance(force, openmm.Force):
            raise TypeError(f"ForcePerturbation needs a System and a Force, not {system!r} and {force!r}")
        if any(force.this == other.this for other in system.getForces()):
            raise ValueError(
                f"This {type(force).__name__} is already in the System, where it drives the dynamics. "
                "Leave it out, or pass copy.deepcopy(force) to ask what strengthening it would do."
            )
        used = {other.getForceGroup() for other in system.getForces()}
        used |= {f.getReciprocalSpaceForceGroup() for f in system.getForces() if isinstance(f, openmm.NonbondedForce)}
        free = set(range(1, 32)) - used
        if not free:
            raise ValueError("A ForcePerturbation needs a force group of its own, but groups 1 to 31 are all in use")
        self._group = max(free)
        self._name = type(force).__name__
        switch = _switch(self._group)
        wrapper = openmm.CustomCVForce(f"{switch}*perturbation")
        wrapper.addCollectiveVariable("perturbation", copy.deepcopy(force))
        wrapper.addGlobalParameter(switch, 0)
        wrapper.setForceGroup(self._group)
        wrapper.setName(switch)
        system.addForce(wrapper)

    def addComputation(self, integrator: openmm.CustomIntegrator, target: str) -> None:
        integrator.addComputeGlobal(_switch(self._group), "1")
        integrator.addComputePerDof(target, f"f{self._group}")
        integrator.addComputeGlobal(_switch(self._group), "0")
        # The switch already hides it; this spares evaluating it a second time. The mask is a signed 32-bit integer.
        mask = integrator.getIntegrationForceGroups() & 0xFFFFFFFF & ~(1 << self._group)
        integrator.setIntegrationForceGroups(mask - (mask >> 31 << 32))

    def describe(self) -> Json:
        return {"force": self._name, "group": self._group}

    @staticmethod
    def check(description: Json, context: openmm.Context) -> None:
        group = description["group"]
        names = [force.getName() for force in context.getSystem().getForces() if force.getForceGroup() == group]
        if names != [_switch(group)]:
            raise ValueError(
                f"Force group {group} must hold the ForcePerturbation's force and nothing else, but holds {names}. "
                "Assign force groups before making the perturbation."
            )


def _switch(group: int) -> str:
    return f"mws_switch{group}"
