"""The force of an OpenMM Force that takes no part in the dynamics."""

import copy

import openmm

from .._arguments import brief
from .._types import Json
from .base import Perturbation
from .hidden import SWITCH, HiddenForce


class ForcePerturbation(Perturbation):
    """F̂ is the force of `force`, which must not be in the System.

    Make it before the Context. It adds to `system` a copy of `force`, multiplied by a parameter that is zero except
    while the integrator reads F̂, so no energy, force or minimization sees it. The copy goes in the highest force group
    that is free, which the System's own forces may use later. A step evaluates that group twice more.
    """

    def __init__(self, system: openmm.System, force: openmm.Force) -> None:
        if not isinstance(system, openmm.System) or not isinstance(force, openmm.Force):
            raise TypeError(f"ForcePerturbation needs a System and a Force, not {brief(system)} and {brief(force)}")
        if any(force.this == other.this for other in system.getForces()):
            raise ValueError(
                f"This {type(force).__name__} is already in the System, where it drives the dynamics. "
                "Leave it out, or pass copy.deepcopy(force) to ask what strengthening it would do."
            )
        used = {other.getForceGroup() for other in system.getForces()}
        used |= {f.getReciprocalSpaceForceGroup() for f in system.getForces() if isinstance(f, openmm.NonbondedForce)}
        group = max(set(range(1, 32)) - used, default=31)
        self._name = type(force).__name__
        self._index = sum(other.getName().startswith(f"{SWITCH}{group}") for other in system.getForces())
        self._hidden = _hidden(group, self._index)
        wrapper = openmm.CustomCVForce(f"{self._hidden.switch}*perturbation")
        wrapper.addCollectiveVariable("perturbation", copy.deepcopy(force))
        self._hidden.add_to(system, wrapper)

    def addComputation(self, integrator: openmm.CustomIntegrator, target: str) -> None:
        self._hidden.compute(integrator, target)

    def describe(self) -> Json:
        return {"force": self._name, "group": self._hidden.group} | ({"index": self._index} if self._index else {})

    @staticmethod
    def _prepare(description: Json, system: openmm.System) -> None:
        hidden = _hidden(description["group"], description.get("index", 0))
        found = [force for force in system.getForces() if force.getName() == hidden.switch]
        if not found:
            raise ValueError(
                f"This System lacks the {description['force']} of the integrator's ForcePerturbation. "
                "Make the perturbation with the System that the Context gets, and leave its force's name alone."
            )
        found[0].setForceGroup(hidden.group)  # Scripts often give every force of a System a group of its own.


def _hidden(group: int, index: int) -> HiddenForce:
    return HiddenForce(f"{SWITCH}{group}_{index}" if index else f"{SWITCH}{group}", group)
