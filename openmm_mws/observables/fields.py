"""Take the external fields out of a System, however they are written.

A field is whatever changes its energy when all particles are moved together.
"""

import copy
import re
import warnings

import numpy as np
import openmm

from ..contexts import identity
from ..contexts.reading import Potential
from ..contexts.record import Record
from ..errors import ReliabilityWarning

#: The classes whose expressions can name a coordinate, or hold a Force that can.
_WRITTEN = tuple(f"Custom{kind}Force" for kind in ("CompoundBond", "CentroidBond", "ManyParticle", "CV"))
#: All that can.
KINDS = (*_WRITTEN, "CustomExternalForce", "CustomGBForce", "PythonForce", "Force")
#: How far the particles are carried, in nm. A wall may be far from where they are put.
_SHIFTS = (0.37, 2.9, 41.0, 1300.0)


def may_hold_field(force: openmm.Force) -> bool:
    """Tell whether a Force can know where the particles are, and not only how they lie to each other."""
    if isinstance(force, openmm.CustomCVForce):
        return any(may_hold_field(force.getCollectiveVariable(i)) for i in range(force.getNumCollectiveVariables()))
    if type(force).__name__ in _WRITTEN:
        return bool(re.search(r"\b[xyz]\d+\b", force.getEnergyFunction()))
    return type(force).__name__ in KINDS


def remove_fields(system: openmm.System) -> None:
    """Remove each Force that is a field. Of one whose energy is a sum, remove only the terms that are."""
    record = Record.of(system)
    for index, force in reversed(list(enumerate(system.getForces()))):
        if isinstance(force, openmm.CustomExternalForce):
            system.removeForce(index)
        elif is_field(force, record):
            kept, mixed = _without_field(force, record) if type(force).__name__ in _WRITTEN else ("", True)
            if mixed:
                warnings.warn(
                    f"The {force.getName()} holds an external field, which the pressure leaves out. Any interaction "
                    "that cannot be separated from it is left out too, so give the field a Force of its own.",
                    ReliabilityWarning,
                    stacklevel=2,
                )
            force.setEnergyFunction(kept) if kept else system.removeForce(index)


def _without_field(force: openmm.Force, record: Record) -> tuple[str, bool]:
    """Return the expression without its fields, and whether those involve how the particles lie to each other."""
    main, *lines = re.sub(r"\s", "", force.getEnergyFunction()).split(";")
    definitions = dict(line.partition("=")[::2] for line in reversed(lines) if line)
    trial = copy.deepcopy(force)
    kept: list[str] = []
    dropped: list[str] = []
    for term in _terms(main, definitions):
        trial.setEnergyFunction(";".join([term, *lines]))
        (dropped if is_field(trial, record) else kept).append(term)
    used = set(re.findall(r"\w+", " ".join(dropped)))
    for name, text in reversed(definitions.items()):
        used |= set(re.findall(r"\w+", text)) if name in used else set()
    relative = {"distance", "angle", "dihedral"}
    if isinstance(force, openmm.CustomCVForce):
        inner = map(force.getCollectiveVariable, range(force.getNumCollectiveVariables()))
        relative = {force.getCollectiveVariableName(i) for i, each in enumerate(inner) if not may_hold_field(each)}
    return ";".join(["+".join(kept), *lines]) * bool(kept), bool(used & relative)


def _terms(text: str, definitions: dict[str, str]) -> list[str]:
    """Split a sum at its outermost signs, and look into terms that are only a name or a bracket."""
    depth, starts = 0, [0]
    for match in re.finditer(r"[()]|(?<=[\w.)])(?<![\d.][eE])[-+]", text):
        depth += {"(": 1, ")": -1}.get(match[0], 0)
        starts += [match.start()] * (depth == 0 and match[0] in "+-")
    terms = []
    for term in (text[a:b] for a, b in zip(starts, [*starts[1:], len(text)], strict=True)):
        sign, body = "-" * term.startswith("-"), term[term[0] in "+-" :]
        if body in definitions:
            inner = _terms(definitions[body], {name: text for name, text in definitions.items() if name != body})
        else:
            bracket = body[0] == "(" and min(np.cumsum([(c == "(") - (c == ")") for c in body[:-1]])) > 0
            inner = _terms(body[1:-1], definitions) if bracket else [body]
        terms += [f"({sign}({each}))" for each in inner]
    return terms


def is_field(force: openmm.Force, record: Record) -> bool:
    """Tell whether a Force of the System in `record` changes when all particles are moved together."""
    if isinstance(force, openmm.CustomExternalForce) or not may_hold_field(force):
        return may_hold_field(force)
    system = record.system([])
    system.addForce(copy.deepcopy(force))
    context = openmm.Context(system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference"))
    for name, value in dict(context.getParameters()).items():
        context.setParameter(name, value or 0.5)  # A field may be switched off now, and perturbed about that.
    start, found = identity.probes(context, record)[0], []
    for shift in np.outer([0, *_SHIFTS, *np.negative(_SHIFTS)], [1, 0.83, 0.61]):
        context.setPositions(start + shift)
        found.append(Potential.of(context, -1))
    return any(
        other.finite != found[0].finite or (other.finite and found[0].difference(other, 1e-8)) for other in found[1:]
    )
