"""The variables that hold an integrator's settings.

These functions take any CustomIntegrator that runs our program, since OpenMM drops the class of one that is
deserialized or put in a CompoundIntegrator. OpenMM's checkpoints hold variables by position, so a released program
never gains or loses one.
"""

import contextlib
import functools
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import openmm

from .._arguments import bare
from .._types import Array
from ..drives import Drive, DriveProgram, Frame
from ..drives.base import numbers_of
from ..errors import ReliabilityWarning
from ..noise.sampled import overdamping, resonant_step
from .forcing import Forcing
from .program import STARTED
from .recipe import Recipe, checksum

#: The share of the previous step's noise in the averaged scheme. One half is Leimkuhler and Matthews' scheme, whose
#: filter has no stable inverse and thus no exact weights. This keeps (1 - 2×0.45)² = 1% of Euler's first-order error.
MEMORY = 0.45
#: A noise whose fastest rate × dt is below this hardly changes in a step, and averaging it is not worth its pass.
SMOOTH = 0.02
#: One for which that is above this changes too much in a step to be held over stages.
FAST = 0.2
#: A step that adds over this share to the damping of a resonance is warned of.
OVERDAMPED = 0.05

#: Above zero, the length of an array that was given before there was a Context. See `store_key` for the rest.
_SPARE = "mws_unchecked_count"


def declare(integrator: openmm.CustomIntegrator, recipe: Recipe) -> None:
    """Give a new integrator the variables that come before those of its program."""
    integrator.addGlobalVariable(recipe.variable, checksum(recipe.variable))
    for name in ("mws_dt", "mws_memory", *settings(recipe).values(), _SPARE):
        integrator.addGlobalVariable(name, 0)
    for name in settings(recipe).values():
        integrator.addPerDofVariable(factor(name), 1)


# A checkpoint must carry the key and the tick of a Context's generator, and the released layout has no variables for
# them. So the functions below, and no others, keep minus the key in a variable that a Context has no use for, and the
# tick in one of which the program only asks whether it is zero.


def store_key(members: Sequence[openmm.CustomIntegrator], key: int) -> None:
    for member in members:
        with contextlib.suppress(ValueError):  # The first step will say what is wrong.
            refresh(member)
            member.setGlobalVariableByName(_SPARE, -key)


def stored_key(members: Sequence[openmm.CustomIntegrator]) -> int | None:
    return max(-int(members[0].getGlobalVariableByName(_SPARE)), 0) or None


def store_tick(member: openmm.CustomIntegrator, tick: int) -> None:
    """OpenMM's own steps leave exactly 1, so a tick of 1 is kept as 1.5."""
    member.setGlobalVariableByName(STARTED, 1.5 if tick == 1 else tick)


def clear_tick(member: openmm.CustomIntegrator) -> None:
    """Leave the variable as OpenMM's own steps would have."""
    member.setGlobalVariableByName(STARTED, min(member.getGlobalVariableByName(STARTED), 1))


def stepped_by_openmm(members: Sequence[openmm.CustomIntegrator]) -> bool:
    return max(member.getGlobalVariableByName(STARTED) for member in members) == 1


def stored_tick(members: Sequence[openmm.CustomIntegrator]) -> int:
    return int(max(member.getGlobalVariableByName(STARTED) for member in members))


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
    vectors = integrator.getPerDofVariableByName(name)
    return np.fromiter(itertools.chain.from_iterable(vectors), float, 3 * len(vectors)).reshape(-1, 3)


def settings(recipe: Recipe) -> dict[str, str]:
    """Return the global variable of each setting, by the setting's name. It is multiplied by a per-DOF `factor`."""
    return {"temperature": "mws_temperature", "friction": "mws_friction"} | {
        _number(i, name): Frame(i, recipe.dimensions, 0, False).name(name)
        for i, drive in enumerate(recipe.drives)
        for name in drive.numbers
    }


def _number(drive: int, name: str) -> str:
    return f"{name} of drive {drive}"


def factor(variable: str) -> str:
    return f"{variable}_factor"


def get_setting(
    integrator: openmm.CustomIntegrator, name: str, known: Mapping[str, Array] | None = None
) -> float | Array:
    """Return a setting: one value, or an array if particles differ in it. The per-DOF variables may be `known`."""
    variable = settings(recipe_of(integrator))[name]
    factors = per_dof(integrator, factor(variable)) if known is None else known[factor(variable)]
    values = integrator.getGlobalVariableByName(variable) * factors[:, 0]
    return float(values[0]) if (values == values[0]).all() else values


def _count(integrator: openmm.CustomIntegrator) -> int:
    """Return the number of particles, which is taken as 1 until a Context or an array gives it."""
    return max(len(per_dof(integrator, factor(variable))) for variable in settings(recipe_of(integrator)).values())


def set_settings(integrator: openmm.CustomIntegrator, given: Mapping[str, Array]) -> None:
    """Set some settings by name, all or none."""
    known, count = settings(recipe_of(integrator)), _count(integrator)
    unchecked = count == 1
    for name, values in given.items():
        argument = "frictionCoeff" if name == "friction" else name
        if values.ndim > 1 or values.size == 0:
            raise ValueError(
                f"{argument} must be one value or one for each particle, not an array of shape {values.shape}"
            )
        if values.ndim and count not in (1, len(values)):
            raise ValueError(f"{argument} has {len(values)} values, but there are {count} particles")
        count = len(values) if values.ndim else count
    for name, values in given.items():
        if values.ndim and unchecked:
            integrator.setGlobalVariableByName(_SPARE, max(len(values), count))
        uniform = values.min() == values.max()
        factors = np.ones(values.size if values.ndim else count) if uniform else values
        integrator.setPerDofVariableByName(factor(known[name]), np.repeat(factors[:, None], 3, axis=1))
        integrator.setGlobalVariableByName(known[name], float(values.max()) if uniform else 1)


def get_activity(integrator: openmm.CustomIntegrator) -> list[Drive]:
    return [
        drive.rebuild({name: get_setting(integrator, _number(i, name)) for name in drive.numbers})
        for i, drive in enumerate(recipe_of(integrator).drives)
    ]


def activity_settings(activity: Sequence[Drive]) -> dict[str, Array]:
    return {_number(i, name): values for i, drive in enumerate(activity) for name, values in numbers_of(drive).items()}


def fit_to(integrator: openmm.CustomIntegrator, count: int) -> None:
    """Make an unbound integrator safe for a Context of `count` particles: OpenMM reads past arrays of another length.

    The noise of another system starts afresh. A setting of the wrong length is voided, and `refresh` says so.
    """
    misfits = {name: per_dof(integrator, name) for name in per_dof_names(integrator)}
    misfits = {name: values for name, values in misfits.items() if len(values) not in (1, count)}
    recipe = recipe_of(integrator)
    directions = direction_variables(recipe)
    for name in () if integrator.getGlobalVariableByName(STARTED) else directions:
        if name in misfits and misfits[name].any():
            raise ValueError(f"There are {len(misfits[name])} orientations, but {count} particles")
    affected = [variable for variable in settings(recipe).values() if factor(variable) in misfits]
    uneven = [variable for variable in affected if np.ptp(misfits[factor(variable)])]
    for variable in uneven or affected * (integrator.getGlobalVariableByName(_SPARE) > 0):
        integrator.setGlobalVariableByName(variable, math.nan)
        integrator.setGlobalVariableByName(_SPARE, len(misfits[factor(variable)]))
    for name, values in misfits.items():
        integrator.setPerDofVariableByName(name, values[:1] * (name not in directions))
        integrator.setGlobalVariableByName(STARTED, 0)


def forcing_of(integrator: openmm.CustomIntegrator) -> Forcing:
    return Forcing(recipe_of(integrator), get_activity(integrator), step_size(integrator))


def given_arrays(integrator: openmm.CustomIntegrator) -> list[str]:
    """Name the per-DOF variables that hold the settings or follow from them."""
    recipe = recipe_of(integrator)
    return [
        *map(factor, settings(recipe).values()),
        *(name for drive in drive_programs(recipe) for name in drive.arrays),
    ]


@functools.lru_cache(maxsize=16)
def drive_programs(recipe: Recipe) -> list[DriveProgram]:
    """Return the drives' programs, for their names and expressions alone."""
    return blank_forcing(recipe, 1).drives if recipe.drives else []


def direction_variables(recipe: Recipe) -> list[str]:
    return [drive.direction for drive in drive_programs(recipe) if drive.direction]


def blank_forcing(recipe: Recipe, dt: float) -> Forcing:
    """Return programs with the right steps and names, but with 1 for each number of a drive."""
    return Forcing(recipe, [drive.rebuild(dict.fromkeys(drive.numbers, 1.0)) for drive in recipe.drives], dt)


def derive_coefficients(integrator: openmm.CustomIntegrator) -> None:
    """Set every variable that depends on the step size or on the drives' numbers."""
    recipe, dt, forcing = recipe_of(integrator), step_size(integrator), forcing_of(integrator)
    memory = MEMORY if recipe.scheme == "averaged" and forcing.fastest_rate() * dt >= SMOOTH else 0
    shape = _count(integrator) if forcing.arrays else 0, 3
    for name, values in forcing.arrays.items():
        integrator.setPerDofVariableByName(name, np.broadcast_to(values, shape).copy())
    # The step size goes last, so that an interrupt leaves the work to be done again.
    for name, value in (forcing.coefficients | {"mws_memory": memory, "mws_dt": dt}).items():
        integrator.setGlobalVariableByName(name, value)
    sources = forcing.sources(bath=has_bath(integrator))
    if (share := max((overdamping(source, dt) for source in sources), default=0)) > OVERDAMPED:
        warnings.warn(
            f"A step of {dt:g} ps damps a resonance of the noise {share:.0%} more than it should be, which takes power "
            f"from it. Use a step of at most {min(map(resonant_step, sources)):.2g} ps, or check the result at half.",
            ReliabilityWarning,
            stacklevel=4,
        )
    if recipe.stages > 1 and (fastest := forcing.fastest_rate(bath=has_bath(integrator))) * dt > FAST:
        kind = "is white in part or whole" if fastest == math.inf else f"changes within {1 / (fastest * dt):.2g} steps"
        warnings.warn(
            f"Stages are of first order, and lose the accuracy of the averaged scheme under a noise that {kind}: the "
            "variance of a stiff mode can be far off. Use stages=1, or check the result at half the step.",
            ReliabilityWarning,
            stacklevel=4,
        )


def has_bath(integrator: openmm.CustomIntegrator) -> bool:
    """Tell whether the bath counts. It does not if there are drives and its temperature is zero."""
    return not recipe_of(integrator).drives or bool(np.any(get_setting(integrator, "temperature")))


def refresh(integrator: openmm.CustomIntegrator) -> None:
    """Bring an integrator in line with whatever was done to it through OpenMM, or say why it cannot run."""
    if integrator.getGlobalVariable(0) != checksum(integrator.getGlobalVariableName(0)):
        raise ValueError(
            "The integrator's variables were overwritten, most likely by a checkpoint from an integrator with "
            "another noise or other perturbations, which OpenMM loads without complaint. Make a new integrator."
        )
    if integrator.getGlobalVariableByName(_SPARE) > 0:
        _check_lengths(integrator)
    dt = step_size(integrator)
    if integrator.getGlobalVariableByName("mws_dt") != dt:
        if not 0 < dt < math.inf:
            raise ValueError(f"stepSize must be positive and finite, not {dt:g}")
        derive_coefficients(integrator)


def _check_lengths(integrator: openmm.CustomIntegrator) -> None:
    recipe, given = recipe_of(integrator), int(integrator.getGlobalVariableByName(_SPARE))
    count, known = len(per_dof(integrator, "mws_previous")), settings(recipe).values()
    void = any(math.isnan(integrator.getGlobalVariableByName(variable)) for variable in known)
    if void or (given == 1 != count) or any(len(per_dof(integrator, factor(variable))) != count for variable in known):
        subject = "An array of the activity, " * bool(recipe.drives) + "temperature or frictionCoeff"
        raise ValueError(f"{subject} has {given} values, but there are {count} particles")
    integrator.setGlobalVariableByName(_SPARE, 0)
