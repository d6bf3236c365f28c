"""The variables that hold an integrator's settings.

These functions take any CustomIntegrator that runs our program, since OpenMM drops the class of one that is
deserialized or put in a CompoundIntegrator. OpenMM's checkpoints hold variables by position, so a released program
never gains or loses one.
"""

import math
import warnings

import numpy as np
import openmm

from .._arguments import bare
from .._types import Array
from ..errors import ReliabilityWarning
from ..noise.sampled import SampledNoise
from .program import NoiseProgram
from .recipe import Recipe, checksum

#: The share of the previous step's noise in the averaged scheme. One half is Leimkuhler and Matthews' scheme, whose
#: filter has no stable inverse and thus no exact weights. This keeps (1 - 2×0.45)² = 1% of Euler's first-order error.
MEMORY = 0.45
#: A noise whose fastest rate × dt is below this hardly changes in a step, and averaging it is not worth its pass.
SMOOTH = 0.02
#: One for which that is above this changes too much in a step to be held over stages.
FAST = 0.2

#: Each setting is a global variable times a per-DOF factor.
SETTINGS = {"temperature": "mws_temperature", "friction": "mws_friction"}
FACTORS = {name: f"{variable}_factor" for name, variable in SETTINGS.items()}
#: Above zero, the length of an array that was given before there was a Context. A Context has no use for that, and
#: keeps minus the label of its random stream here, so that OpenMM's checkpoints carry it.
SPARE = "mws_unchecked_count"


def recipe_of(integrator: openmm.CustomIntegrator) -> Recipe:
    """Return the recipe of an integrator that is known to be ours."""
    recipe = Recipe.of(integrator)
    if recipe is None:
        raise TypeError(f"This {type(integrator).__name__} was not made by openmm_mws")
    return recipe


def step_size(integrator: openmm.Integrator) -> float:
    return float(bare(integrator.getStepSize()))


def global_values(integrator: openmm.CustomIntegrator) -> dict[str, float]:
    count = integrator.getNumGlobalVariables()
    return {integrator.getGlobalVariableName(i): integrator.getGlobalVariable(i) for i in range(count)}


def per_dof_names(integrator: openmm.CustomIntegrator) -> list[str]:
    return [integrator.getPerDofVariableName(i) for i in range(integrator.getNumPerDofVariables())]


def per_dof(integrator: openmm.CustomIntegrator, name: str) -> Array:
    return np.array(integrator.getPerDofVariableByName(name))


def get_setting(integrator: openmm.CustomIntegrator, name: str) -> float | Array:
    """Return the "temperature" or the "friction": one value, or an array if it differs between particles."""
    values = integrator.getGlobalVariableByName(SETTINGS[name]) * per_dof(integrator, FACTORS[name])[:, 0]
    return float(values[0]) if (values == values[0]).all() else values


def set_setting(integrator: openmm.CustomIntegrator, name: str, values: Array, argument: str) -> None:
    """Set the "temperature" or the "friction", which the user knows as `argument`."""
    if values.ndim > 1 or values.size == 0:
        raise ValueError(f"{argument} must be one value or one for each particle, not an array of shape {values.shape}")
    # The number of particles is taken as 1 until a Context or an earlier array gives it.
    count = max(len(per_dof(integrator, factor)) for factor in FACTORS.values())
    if values.ndim and count not in (1, len(values)):
        raise ValueError(f"{argument} has {len(values)} values, but there are {count} particles")
    if values.ndim and count == 1:
        integrator.setGlobalVariableByName(SPARE, len(values))
    uniform = values.min() == values.max()
    factors = np.ones(values.size if values.ndim else count) if uniform else values
    integrator.setPerDofVariableByName(FACTORS[name], np.repeat(factors[:, None], 3, axis=1))
    integrator.setGlobalVariableByName(SETTINGS[name], float(values.max()) if uniform else 1)


def fit_to(integrator: openmm.CustomIntegrator, count: int) -> None:
    """Make an unbound integrator safe for a Context of `count` particles: OpenMM reads past arrays of another length.

    The noise of another system starts afresh. A setting of the wrong length is voided, and `refresh` says so.
    """
    misfits = {name: per_dof(integrator, name) for name in per_dof_names(integrator)}
    misfits = {name: values for name, values in misfits.items() if len(values) not in (1, count)}
    factors = [name for name in FACTORS.values() if name in misfits]
    uneven = [name for name in factors if np.ptp(misfits[name])]
    for name in uneven or factors * (integrator.getGlobalVariableByName(SPARE) > 0):
        integrator.setGlobalVariableByName(name.removesuffix("_factor"), math.nan)
        integrator.setGlobalVariableByName(SPARE, len(misfits[name]))
    for name, values in misfits.items():
        integrator.setPerDofVariableByName(name, values[:1])
        integrator.setGlobalVariableByName("mws_started", 0)


def noise_program(recipe: Recipe, dt: float) -> NoiseProgram:
    return NoiseProgram(SampledNoise(recipe.noise, dt), keep_normals=bool(recipe.perturbations))


def derive_coefficients(integrator: openmm.CustomIntegrator) -> None:
    """Set every variable that depends on the step size."""
    recipe, dt = recipe_of(integrator), step_size(integrator)
    program = noise_program(recipe, dt)
    fastest = program.noise.fastest_rate
    memory = MEMORY if recipe.scheme == "averaged" and fastest * dt >= SMOOTH else 0
    # The step size goes last, so that an interrupt leaves the work to be done again.
    for name, value in (program.coefficients | {"mws_memory": memory, "mws_dt": dt}).items():
        integrator.setGlobalVariableByName(name, value)
    if recipe.stages > 1 and fastest * dt > FAST:
        kind = "is white in part or whole" if fastest == math.inf else f"changes within {1 / (fastest * dt):.2g} steps"
        warnings.warn(
            f"Stages are of first order, and lose the accuracy of the averaged scheme under a noise that {kind}: the "
            "variance of a stiff mode can be far off. Use stages=1, or check the result at half the step.",
            ReliabilityWarning,
            stacklevel=4,
        )


def refresh(integrator: openmm.CustomIntegrator) -> None:
    """Bring an integrator in line with whatever was done to it through OpenMM, or say why it cannot run."""
    if integrator.getGlobalVariable(0) != checksum(integrator.getGlobalVariableName(0)):
        raise ValueError(
            "The integrator's variables were overwritten, most likely by a checkpoint from an integrator with "
            "another noise or other perturbations, which OpenMM loads without complaint. Make a new integrator."
        )
    dt = step_size(integrator)
    if integrator.getGlobalVariableByName("mws_dt") != dt:
        if not 0 < dt < math.inf:
            raise ValueError(f"stepSize must be positive and finite, not {dt:g}")
        derive_coefficients(integrator)
    given = int(integrator.getGlobalVariableByName(SPARE))
    if given > 0:
        count = len(per_dof(integrator, "mws_previous"))
        void = any(math.isnan(integrator.getGlobalVariableByName(variable)) for variable in SETTINGS.values())
        if void or (given == 1 != count) or any(len(per_dof(integrator, f)) != count for f in FACTORS.values()):
            raise ValueError(f"temperature or frictionCoeff has {given} values, but there are {count} particles")
        integrator.setGlobalVariableByName(SPARE, 0)
