"""Generate an integrator's steps from the description of its noise and its drives.

On a CPU every per-DOF step is a separate pass that costs about the same whatever its expression, so the program
spends one pass on each number that changes and no more. Coefficients are global variables, so that a new step size
needs no new program.
"""

import re
from collections.abc import Callable, Collection, Sequence
from xml.etree import ElementTree

import openmm

from ..drives import DriveProgram
from ..noise.program import Step
from ..perturbations import Perturbation
from ..perturbations.activity import DRIVE
from ..perturbations.base import parts_of
from .forcing import Forcing
from .sensing import add_sensing
from .steps import add_steps

#: Zero until the noise has been drawn from its stationary law.
STARTED = "mws_started"
#: Multiplies the drives. It is 1, except in a trial step.
DRIVEN = "mws_driven"
#: Stands in the expression of each step that moves the particles.
MOVE = "mws_move ="


def force_variable(tag: str) -> str:
    """Name the variable that holds the F̂ of the perturbation with this tag."""
    return f"mws_{tag}_force"


def weight_variable(tag: str, normal: int, difference: int) -> str:
    """Name the variable that holds ``Σ g Δⁱδ`` for one normal g; δ is F̂ as a shift of the noise."""
    return f"mws_{tag}_g{normal}_d{difference}"


def impulse_variable(drive: DriveProgram) -> str:
    """Name the variable that adds up the force of a drive which carries no weight and senses nothing."""
    return drive.frame.name("impulse")


def tags(index: int, part: int = 0) -> tuple[str, str]:
    """Return the tag of the variables of one `part` of a perturbation, and that of what acts through virtual sites."""
    tag = f"p{index}part{part}" if part else f"p{index}"
    return tag, f"{tag}sites"


def only_moving_axes(variable: str, names: Collection[str]) -> bool:
    """Tell whether, in two dimensions, nothing depends on what a step that reads `names` gives `variable` along z."""
    return bool(re.match(r"mws_(s\d|a\d|previous$|drive$)", variable)) or (variable == "x" and "mws_in_plane" in names)


def _difference_steps(forcing: Forcing, tag: str) -> list[Step]:
    differences = [f"mws_{tag}_d{i}" for i in range(forcing.order + 1)]
    # The shift δ of the noise that gives F̂ after the same averaging as the noise gets.
    shift = f"({force_variable(tag)} - mws_memory*{differences[0]})/(1 - mws_memory)"
    return [(name, " - ".join([shift, *differences[:i]])) for i, name in enumerate(differences)][::-1]


def _weight_steps(forcing: Forcing, tag: str) -> list[Step]:
    return [
        (weight_variable(tag, b, i), f"{weight_variable(tag, b, i)} + {normal}*mws_{tag}_d{i}")
        for b, (normal, order) in enumerate(forcing.normals)
        for i in range(order + 1)
    ]


def add_noise_and_weights(
    integrator: openmm.CustomIntegrator, forcing: Forcing, perturbations: Sequence[Perturbation]
) -> str:
    """Add all of a step but the motion. Return the expression for the bath's force; that of the drives is `DRIVE`."""
    for name, value in (forcing.coefficients | {STARTED: 0} | ({DRIVEN: 1} if forcing.drives else {})).items():
        integrator.addGlobalVariable(name, value)
    for name in forcing.arrays:
        integrator.addPerDofVariable(name, 0)
    integrator.addUpdateContextState()
    integrator.beginIfBlock(f"{STARTED} = 0")
    add_steps(integrator, forcing.start())
    integrator.addComputeGlobal(STARTED, "1")
    integrator.endBlock()

    # F̂ must not depend on the normals that carry its weight. The positions cannot, and the active force is only ever
    # paired with the bath's.
    if forcing.drives:
        add_sensing(integrator, forcing)
        sums = _add_steering(integrator, forcing, perturbations)
        _add_advance(integrator, forcing)
        sums += _add_perturbations(integrator, forcing, perturbations)
    else:
        sums = _add_steering(integrator, forcing, perturbations) + _add_perturbations(
            integrator, forcing, perturbations
        )
        _add_advance(integrator, forcing)
    add_steps(integrator, sums)
    return _averaged(forcing.bath.force, "mws_previous")


def _averaged(new: str, old: str) -> str:
    return f"((1 - mws_memory)*({new}) + mws_memory*{old})"


def _add_perturbations(
    integrator: openmm.CustomIntegrator, forcing: Forcing, perturbations: Sequence[Perturbation]
) -> list[Step]:
    """Add the steps for each F̂ and its differences. Return those for the weights, which need the step's normals."""
    sums: list[Step] = []
    for index, perturbation in enumerate(perturbations):
        for number, part in enumerate([] if perturbation.describe().get("steers") else parts_of(perturbation)):
            tag, _ = tags(index, number)
            integrator.addPerDofVariable(force_variable(tag), 0)
            part.addComputation(integrator, force_variable(tag))
            add_steps(integrator, _difference_steps(forcing, tag))
            sums += _weight_steps(forcing, tag)
    return sums


def _add_steering(
    integrator: openmm.CustomIntegrator, forcing: Forcing, perturbations: Sequence[Perturbation]
) -> list[Step]:
    """Like `_add_perturbations`, for those that steer. They must see the directions before those are kicked."""
    swimmers = [drive for drive in forcing.drives if drive.direction]
    sums: list[Step] = []
    for index, perturbation in enumerate(perturbations):
        if not perturbation.describe().get("steers"):
            continue
        if not swimmers or not all(drive.kick for drive in swimmers):
            raise ValueError(
                "SteeringPerturbation needs an ActiveBrownian drive, whose rotational noise carries its weight, and no "
                "other kind of swimmer. RunAndTumble has no such noise."
            )
        tag, _ = tags(index)
        field, weight = force_variable(tag), weight_variable(tag, 0, 0)
        integrator.addPerDofVariable(field, 0)
        perturbation.addComputation(integrator, field)
        for drive in swimmers:
            assert drive.kick is not None
            shift, n = f"mws_{tag}_shift{drive.frame.index}", drive.direction
            add_steps(integrator, [(shift, f"{drive.kick.scale}*({field} - dot({field}, {n})*{n})")])
            sums.append((weight, f"{weight} + {drive.kick.normal}*{shift}"))
    return sums


def add_finish(integrator: openmm.CustomIntegrator, forcing: Forcing) -> None:
    """Add what the drives do once the particles have moved."""
    add_steps(integrator, [step for drive in forcing.drives for step in drive.finish])


def _add_advance(integrator: openmm.CustomIntegrator, forcing: Forcing) -> None:
    """Move the bath and the drives on. Both get the same averaging, so that either can carry a shift."""
    active = " + ".join(drive.held for drive in forcing.drives)
    integrator.beginIfBlock("mws_memory > 0")
    add_steps(integrator, [("mws_previous", forcing.bath.force), *([(DRIVE, active)] if active else [])])
    integrator.endBlock()
    add_steps(integrator, forcing.advance())
    impulses = {impulse_variable(drive): drive.held for drive in forcing.drives if not (drive.normals or drive.senses)}
    add_steps(integrator, [(name, f"{name} + {held}") for name, held in impulses.items()])
    if active:
        mobile = "mws_in_plane*" * (forcing.dimensions == 2)
        add_steps(integrator, [(DRIVE, f"{DRIVEN}*{mobile}{_averaged(active, DRIVE)}")])


def with_further_weights(
    integrator: openmm.CustomIntegrator,
    forcing: Forcing,
    tag: str,
    compute: Callable[[openmm.CustomIntegrator, str], None],
) -> openmm.CustomIntegrator:
    """Return a copy of a finished integrator that also has the weights of the F̂ which `compute` evaluates."""
    copied, old = openmm.XmlSerializer.clone(integrator), integrator.getNumComputations()
    copied.addPerDofVariable(force_variable(tag), 0)
    compute(copied, force_variable(tag))
    early = copied.getNumComputations()
    add_steps(copied, _difference_steps(forcing, tag) + _weight_steps(forcing, tag))
    # F̂ must be taken as the step begins, and only in XML can steps be put before others.
    root = ElementTree.fromstring(openmm.XmlSerializer.serialize(copied))
    (steps,) = root.findall("Computations")
    steps[:early] = steps[old:early] + steps[:old]
    return openmm.XmlSerializer.deserialize(ElementTree.tostring(root, encoding="unicode"))
