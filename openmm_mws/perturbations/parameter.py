"""The derivative of the forces by one of their parameters."""

import re

import numpy as np
import openmm
from openmm import unit

from .._arguments import positive, unknown
from .._types import Array, Json
from .base import Perturbation

#: Names that mean something else in a CustomIntegrator's expressions.
RESERVED = re.compile(r"x|v|m|dt|f\d*|energy\d*|gaussian|uniform")


class ParameterPerturbation(Perturbation):
    """F̂ = ∂F/∂θ for the global parameter `name` of the System's forces, at its current value in the Context.

    The derivative is a central difference over ±`delta`, so it costs two more force evaluations a step. The default is
    a thousandth of the parameter's default value (or of 1, if that is zero). A reporter refuses a `delta` whose
    difference is off by more than 0.5%, whether through curvature or through rounding.
    """

    def __init__(self, system: openmm.System, name: str, *, delta: float | None = None) -> None:
        if not isinstance(system, openmm.System):
            raise TypeError(f"ParameterPerturbation needs a System and a name, not {system!r}")
        defaults = {key: value for force in system.getForces() for key, value in _parameters(force).items()}
        if name not in defaults:
            raise unknown("global parameter", name, defaults)
        if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) or RESERVED.fullmatch(name):
            raise ValueError(f"An integrator's expressions cannot refer to a parameter named {name!r}; rename it")
        self._name = name
        self._delta = (
            1e-3 * (abs(defaults[name]) or 1) if delta is None else positive(delta, unit.dimensionless, "delta")
        )

    def addComputation(self, integrator: openmm.CustomIntegrator, target: str) -> None:
        saved = f"{target}_saved"
        integrator.addGlobalVariable(saved, 0)
        integrator.addComputeGlobal(saved, self._name)
        integrator.addComputeGlobal(self._name, f"{saved} - {self._delta!r}")
        integrator.addComputePerDof(target, "f")
        integrator.addComputeGlobal(self._name, f"{saved} + {self._delta!r}")
        integrator.addComputePerDof(target, f"(f - {target})/{2 * self._delta!r}")
        integrator.addComputeGlobal(self._name, saved)

    def describe(self) -> Json:
        return {"parameter": self._name, "delta": self._delta}

    @staticmethod
    def check(description: Json, context: openmm.Context) -> None:
        name, delta = description["parameter"], description["delta"]
        value = context.getParameter(name)

        def force(shift: float) -> Array:
            context.setParameter(name, value + shift)
            state = context.getState(forces=True, groups=context.getIntegrator().getIntegrationForceGroups())
            return state.getForces(asNumpy=True).value_in_unit_system(unit.md_unit_system)

        try:
            narrow, wide = force(delta) - force(-delta), (force(2 * delta) - force(-2 * delta)) / 2
        finally:
            context.setParameter(name, value)
        # The error of a central difference goes as delta², so the two differ by three times the error of the first.
        if not np.linalg.norm(wide - narrow) / 3 <= 0.005 * np.linalg.norm(narrow):
            raise ValueError(
                f"The difference of the forces over {name} = {value:g} ± {delta:g} is not a good derivative. Give "
                "ParameterPerturbation a smaller delta if the forces curve over that range, or a larger one if it is "
                "lost in their rounding."
            )


def _parameters(force: openmm.Force) -> dict[str, float]:
    if isinstance(force, openmm.PythonForce):
        return dict(force.getGlobalParameters())
    count = force.getNumGlobalParameters() if hasattr(force, "getNumGlobalParameters") else 0
    found = {force.getGlobalParameterName(i): force.getGlobalParameterDefaultValue(i) for i in range(count)}
    if isinstance(force, openmm.CustomCVForce):
        for i in range(force.getNumCollectiveVariables()):
            found |= _parameters(force.getCollectiveVariable(i))
    return found
