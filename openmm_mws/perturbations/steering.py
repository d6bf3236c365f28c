"""A field that turns the swimmers."""

import openmm

from .._types import Json
from ..expressions.given import checked, per_dof
from .base import Perturbation
from .field import refuse_aperiodic


class SteeringPerturbation(Perturbation):
    """The response to a `SteeringField` h that is added to whatever else steers the swimmers.

    `hx`, `hy` and `hz` are expressions in x, y and z, in 1/ps. The rotational noise of `ActiveBrownian` carries the
    weight, so this needs no bath, but a rotationalDiffusion above zero.

    >>> light = SteeringPerturbation("1", "0", "0")
    """

    def __init__(self, hx: str, hy: str, hz: str) -> None:
        self._components = [checked(text, name) for text, name in ((hx, "hx"), (hy, "hy"), (hz, "hz"))]

    def addComputation(self, integrator: openmm.CustomIntegrator, target: str) -> None:
        integrator.addComputePerDof(target, f"vector({', '.join(map(per_dof, self._components))})")

    def describe(self) -> Json:
        return {"components": self._components, "steers": True}

    @staticmethod
    def check(description: Json, context: openmm.Context) -> None:
        refuse_aperiodic(description["components"], context)
