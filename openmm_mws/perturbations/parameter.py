"""The derivative of the forces by one of their parameters."""

import re

import numpy as np
import openmm
from openmm import unit

from .._arguments import bare, brief, positive, unknown
from .._types import Array, Json
from .base import Perturbation

#: Names that mean something else in a CustomIntegrator's expressions.
RESERVED = re.compile(r"x|v|m|dt|f\d*|energy\d*|gaussian|uniform")


def refuse_reserved(context: openmm.Context) -> None:
    for name in filter(RESERVED.fullmatch, context.getParameters()):
        raise ValueError(f"The global parameter {name!r} would hide the integrator's own {name!r}; rename it")


class ParameterPerturbation(Perturbation):
    """F̂ = ∂F/∂θ for the global parameter `name` of the System's forces, at its current value in the Context.

    The derivative is a central difference over ±`delta`, so it costs two more force evaluations a step. The default is
    a thousandth of the parameter's default value (or of 1, if that is zero). A reporter refuses a `delta` whose
    difference is off by more than 0.5%, whether through curvature or through rounding.

    The force that has the parameter may be added later. The default is then a thousandth of the parameter's value.
    """

    def __init__(self, system: openmm.System, name: str, *, delta: float | None = None) -> None:
        if not isinstance(system, openmm.System) or not isinstance(name, str):
            raise TypeError(f"ParameterPerturbation needs a System and a name, not {brief(system)} and {brief(name)}")
        if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) or RESERVED.fullmatch(name):
            raise ValueError(f"An integrator's expressions cannot refer to a parameter named {brief(name)}; rename it")
        defaults = _defaults(system)
        self._name = name
        self._delta = None if delta is None else positive(delta, unit.dimensionless, "delta")
        if delta is None and name in defaults:
            self._delta = _default_delta(defaults[name])
        elif delta is None and any(set(name.lower()) == set(other.lower()) for other in defaults):
            # The same letters make it a slip of the pen, which is best named here and not when the Context is made.
            raise ValueError(f"{unknown('global parameter', name, defaults)} If it is added later, give delta too.")

    def addComputation(self, integrator: openmm.CustomIntegrator, target: str) -> None:
        saved = f"{target}_saved"
        delta = f"(0.001*select({saved}, abs({saved}), 1))" if self._delta is None else repr(self._delta)
        integrator.addGlobalVariable(saved, 0)
        integrator.addComputeGlobal(saved, self._name)
        integrator.addComputeGlobal(self._name, f"{saved} - {delta}")
        integrator.addComputePerDof(target, "f")
        integrator.addComputeGlobal(self._name, f"{saved} + {delta}")
        integrator.addComputePerDof(target, f"(f - {target})/(2*{delta})")
        integrator.addComputeGlobal(self._name, saved)

    def describe(self) -> Json:
        return {"parameter": self._name, "delta": self._delta}

    @staticmethod
    def _prepare(description: Json, system: openmm.System) -> None:
        defaults = _defaults(system)
        if description["parameter"] not in defaults:
            raise unknown("global parameter", description["parameter"], defaults)

    @staticmethod
    def check(description: Json, context: openmm.Context) -> None:
        name = description["parameter"]
        value = context.getParameter(name)
        delta = delta_of(description, value)

        def force(shift: float) -> Array:
            context.setParameter(name, value + shift)
            state = context.getState(forces=True, groups=context.getIntegrator().getIntegrationForceGroups())
            return bare(state.getForces(asNumpy=True))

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


def delta_of(description: Json, value: float) -> float:
    """Return the half-width of the difference, when the parameter has that value."""
    return description["delta"] or _default_delta(value)


def _default_delta(value: float) -> float:
    return 1e-3 * (abs(value) or 1)


def _defaults(system: openmm.System) -> dict[str, float]:
    return {key: value for force in system.getForces() for key, value in _parameters(force).items()}


def _parameters(force: openmm.Force) -> dict[str, float]:
    if type(force).__name__ == "PythonForce":  # New in OpenMM 8.5.
        return dict(force.getGlobalParameters())
    count = force.getNumGlobalParameters() if hasattr(force, "getNumGlobalParameters") else 0
    found = {force.getGlobalParameterName(i): force.getGlobalParameterDefaultValue(i) for i in range(count)}
    if isinstance(force, openmm.CustomCVForce):
        for i in range(force.getNumCollectiveVariables()):
            found |= _parameters(force.getCollectiveVariable(i))
    return found
