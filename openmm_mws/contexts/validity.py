"""Decide whether the response formula holds for a Context."""

import functools
import warnings

import numpy as np
import openmm

from .._platforms import precision, wraps_positions
from .._types import Array
from ..dynamics import variables
from ..dynamics.program import force_variable, tags
from ..errors import ReliabilityWarning
from ..perturbations.activity import DRIVE
from ..perturbations.field import refuse_aperiodic
from ..perturbations.parameter import refuse_reserved
from . import reading
from .binding import Binding
from .internals import address, plain_step
from .record import ForceRecord
from .weights import WeightReader, perturbation_index


def binding_of(context: openmm.Context) -> Binding:
    binding = Binding.of(context)
    if binding is None:
        raise ValueError(
            f"The integrator is a {type(context.getIntegrator()).__name__}, which carries no weights. "
            "Use MalliavinIntegrator or InertialMalliavinIntegrator."
        )
    return binding


def active_integrator(binding: Binding) -> openmm.CustomIntegrator:
    integrator = binding.active()
    if integrator is None:
        raise ValueError(
            f"The CompoundIntegrator is set to its {type(binding.current()).__name__}, which carries no weights. "
            "Call setCurrentIntegrator first, or give the reporter a startStep by which that is done."
        )
    return integrator


def check_dynamics(binding: Binding, reader: WeightReader) -> None:
    """Raise ``ValueError`` with the reason why the weights would give a wrong answer, if there is one."""
    refuse_forces(binding, reader.recipe.inertial)
    refuse_aperiodic([text for drive in reader.forcing.drives for text in drive.fields], binding.context)
    refuse_reserved(binding.context)
    own = zip(reader.recipe.drives, reader.forcing.drives, strict=True)
    if wraps_positions(binding.context) and any(program.senses and not drive.built_in for drive, program in own):
        _refuse_wrapped(binding, active_integrator(binding), "The force of a drive that reads x", DRIVE)
    for i, j, _ in binding.record.constraints:
        if not reader.recipe.inertial and reader.friction[i] != reader.friction[j]:
            raise ValueError(
                f"Constrained particles {i} and {j} have different frictionCoeff. OpenMM shares a constraint's "
                "correction by mass, which without inertia is right only if they have the same. Vary the masses."
            )
    if reader.dt > 1.001 * (longest := step_for_constraints(reader)):
        warnings.warn(
            "Constrained particles have different frictionCoeff, and OpenMM shares a constraint's correction by mass. "
            f"At this step that may bias the mobility by {0.02 * reader.dt / longest:.0%}. Keep the step under "
            f"{longest:.2g} ps, or give each rigid body one frictionCoeff.",
            ReliabilityWarning,
            stacklevel=2,
        )
    if precision(binding.context) == "single":
        warnings.warn(
            "Single precision rounds away small steps and the time differences that the response needs, more so the "
            "longer the run. Give the Simulation platformProperties={'Precision': 'mixed'}.",
            ReliabilityWarning,
            stacklevel=2,
        )


def step_for_constraints(reader: WeightReader) -> float:
    """Return the step beyond which constraints between unlike frictions may bias the mobility by over 2%."""
    pairs = np.array([pair[:2] for pair in reader.record.constraints], int).reshape(-1, 2)
    difference = np.abs(np.diff(reader.friction[pairs])).max(initial=0)
    return 0.04 / difference if difference else np.inf


def refuse_forces(binding: Binding, inertial: bool) -> None:
    for force in binding.record.forces:
        if "Barostat" in force.kind and not _is_switched_off(force, binding.context.getSystem()):
            raise ValueError(
                f"The Context has a {force.kind}, a barostat whose moves the weights know nothing of. Equilibrate "
                "with it, then set its frequency to 0, or remove it and call context.reinitialize(preserveState=True)."
            )
        if force.kind == "AndersenThermostat":
            raise ValueError(
                "The Context has an AndersenThermostat, a second heat bath that the weights know nothing of. Leave it "
                "out; the integrator's noise sets the temperature."
            )
        if inertial and force.frequency not in (None, 1):
            raise ValueError(
                f"The CMMotionRemover acts every {force.frequency} steps, but the formula needs all steps to be "
                "alike. Set its frequency to 1, or remove it, before the Context is made."
            )


def _is_switched_off(barostat: ForceRecord, system: openmm.System) -> bool:
    """A barostat's frequency is the one thing that a Context reads from the System at every step."""
    same = (
        each for each in system.getForces() if (address(each), type(each).__name__) == (barostat.address, barostat.kind)
    )
    return any(force.getFrequency() == 0 for force in same)


def check_perturbation(binding: Binding, integrator: openmm.CustomIntegrator, name: str) -> None:
    """Raise ``ValueError`` unless the program evaluates this F̂ here as it would on the CPU."""
    recipe = variables.recipe_of(integrator)
    index = perturbation_index(recipe, name)
    if index is None:
        return
    binding.trial(lambda: recipe.perturbations[index].check(binding.context))
    _refuse_shared_group(binding, integrator, name, force_variable(tags(index)[0]))
    if wraps_positions(binding.context) and recipe.perturbations[index].to_json().get("force") != "PythonForce":
        _refuse_wrapped(binding, integrator, f"Perturbation {name!r}", force_variable(tags(index)[0]))


def _refuse_shared_group(binding: Binding, integrator: openmm.CustomIntegrator, name: str, target: str) -> None:
    """An integrator that release 0.1 stored reads a ForcePerturbation as all that is in its force group."""
    steps = (integrator.getComputationStep(i) for i in range(integrator.getNumComputations()))
    expressions = [expression for _, variable, expression in steps if variable == target]
    for group in binding.record.groups:
        if expressions == [f"f{group}"]:
            raise ValueError(
                f"Force group {group} must hold the force of perturbation {name!r} and nothing else, since this "
                "integrator was stored by release 0.1. Make a new integrator, which lets the System use any group."
            )


def _refuse_wrapped(binding: Binding, integrator: openmm.CustomIntegrator, subject: str, target: str) -> None:
    """Let the program evaluate F̂ with the molecules in different images of the box."""
    context, random = binding.context, np.random.default_rng(0)
    start, box = reading.positions(context), reading.box(context)
    molecules = np.empty(len(start), dtype=int)
    for number, members in enumerate(context.getMolecules()):
        molecules[list(members)] = number

    def evaluated(where: Array) -> Array:
        reading.place(context, where)
        plain_step(integrator, 1)
        return variables.per_dof(integrator, target)

    # A local F̂ may be zero where the particles are now, so they are also carried across the box together.
    pairs = []
    for offset in (np.zeros(3), *random.random((2, 3)) @ box):
        images = random.choice([-1, 1], (molecules.max() + 1, 3))[molecules] @ box
        places = start + offset, start + offset + images
        pairs.append([binding.trial(functools.partial(evaluated, where)) for where in places])
    for here, there in pairs:
        # Where F̂ vanishes, only its rounding is left to compare.
        if not reading.agree(here, there, 0.02, scale=1e-4 * np.abs(pairs).max()):
            raise ValueError(
                f"{subject} does not have the period of the box, and the "
                f"{context.getPlatform().getName()} platform wraps the positions that it sees. "
                "Make it periodic, as with periodicdistance(), or use the CPU platform."
            )
