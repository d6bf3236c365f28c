"""Generate an integrator's steps from the description of its noise and its drives.

On a CPU every per-DOF step is a separate pass that costs about the same whatever its expression, so the program
spends one pass on each number that changes and no more. Coefficients are global variables, so that a new step size
needs no new program.
"""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from xml.etree import ElementTree

import openmm

from .._limits import INTEGRATOR_VARIABLES
from ..drives import DriveProgram
from ..noise.program import Step, Sum
from ..perturbations import Perturbation
from ..perturbations.activity import DRIVE
from ..perturbations.base import parts_of
from .forcing import Forcing

#: Zero until the noise has been drawn from its stationary law.
STARTED = "mws_started"
#: Multiplies the drives. It is 1, except in a trial step.
DRIVEN = "mws_driven"

#: GPU platforms fuse adjacent steps into a kernel that stores every variable after every step, and compilers choke on
#: that. With more variables than the first number, a kernel is ended after as many steps as the second.
_CROWDED, _STEPS_PER_KERNEL = 16, 16


def force_variable(tag: str) -> str:
    """Name the variable that holds the F̂ of the perturbation with this tag."""
    return f"mws_{tag}_force"


def weight_variable(tag: str, normal: int, difference: int) -> str:
    """Name the variable that holds ``Σ g Δⁱδ`` for one normal g; δ is F̂ as a shift of the noise."""
    return f"mws_{tag}_g{normal}_d{difference}"


def impulse_variable(drive: DriveProgram) -> str:
    """Name the variable that adds up the force of a drive which carries no weight."""
    return drive.frame.name("impulse")


def tags(index: int, part: int = 0) -> tuple[str, str]:
    """Return the tag of the variables of one `part` of a perturbation, and that of what acts through virtual sites."""
    tag = f"p{index}part{part}" if part else f"p{index}"
    return tag, f"{tag}sites"


def only_moving_axes(variable: str, names: Collection[str]) -> bool:
    """Tell whether, in two dimensions, nothing depends on what a step that reads `names` gives `variable` along z."""
    return bool(re.match(r"mws_(s\d|a\d|previous$|drive$)", variable)) or (variable == "x" and "mws_in_plane" in names)


def add_steps(integrator: openmm.CustomIntegrator, steps: Iterable[Step]) -> None:
    """Add steps, declaring the per-DOF variables that they write."""
    declared = {"x", "v", *(integrator.getPerDofVariableName(i) for i in range(integrator.getNumPerDofVariables()))}
    for step in steps:
        variable, expression = step
        if isinstance(step, Sum):
            integrator.addComputeSum(variable, expression)
            continue
        if variable not in declared:
            declared.add(variable)
            INTEGRATOR_VARIABLES.check(len(declared), "The integrator, with this noise and these perturbations,")
            integrator.addPerDofVariable(variable, 0)
        if len(declared) > _CROWDED and _ends_in_a_full_kernel(integrator):
            integrator.beginIfBlock("0 > 1")
            integrator.endBlock()
        integrator.addComputePerDof(variable, expression)


def _ends_in_a_full_kernel(integrator: openmm.CustomIntegrator) -> bool:
    count = integrator.getNumComputations()
    last = range(max(count - _STEPS_PER_KERNEL, 0), count)
    return all(integrator.getComputationStep(i)[0] == integrator.ComputePerDof for i in last)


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
        _add_advance(integrator, forcing)
        sums = _add_perturbations(integrator, forcing, perturbations)
    else:
        sums = _add_perturbations(integrator, forcing, perturbations)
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
        for number, part in enumerate(parts_of(perturbation)):
            tag, _ = tags(index, number)
            integrator.addPerDofVariable(force_variable(tag), 0)
            part.addComputation(integrator, force_variable(tag))
            add_steps(integrator, _difference_steps(forcing, tag))
            sums += _weight_steps(forcing, tag)
    return sums


def _add_advance(integrator: openmm.CustomIntegrator, forcing: Forcing) -> None:
    """Move the bath and the drives on. Both get the same averaging, so that either can carry a shift."""
    active = " + ".join(drive.held for drive in forcing.drives)
    integrator.beginIfBlock("mws_memory > 0")
    add_steps(integrator, [("mws_previous", forcing.bath.force), *([(DRIVE, active)] if active else [])])
    integrator.endBlock()
    add_steps(integrator, forcing.advance())
    impulses = {impulse_variable(drive): drive.held for drive in forcing.drives if not drive.normals}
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
