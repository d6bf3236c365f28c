"""Turn a finished program into one that really applies a perturbation."""

import re
from xml.etree import ElementTree

import openmm

from . import variables
from .program import force_variable, tags

_TEXT = "computationExpression"


def amplitude_variable(part: int) -> str:
    """Name the per-DOF variable that multiplies one part of F̂."""
    return f"mws_applied{part}"


def parts_of(integrator: openmm.CustomIntegrator, index: int) -> list[list[str]]:
    """Return, for each part of a perturbation, the variables that hold its F̂ on particles and through virtual sites."""
    names = set(variables.per_dof_names(integrator))
    parts: list[list[str]] = []
    while found := [force_variable(tag) for tag in tags(index, len(parts)) if force_variable(tag) in names]:
        parts.append(found)
    return parts


def applying(integrator: openmm.CustomIntegrator, fields: list[str]) -> openmm.CustomIntegrator:
    """Return a copy whose particles also feel each of some `fields`, times an `amplitude_variable` that starts at zero.

    The fields are expressions. They are added to the force where it moves the particles, so no weight is involved.
    """
    added = " + ".join(f"{amplitude_variable(k)}*{field}" for k, field in enumerate(fields))
    root = ElementTree.fromstring(openmm.XmlSerializer.serialize(integrator))
    moves = [step for step in root.findall("Computations/*") if "mws_move =" in step.attrib[_TEXT]]
    assert moves
    for step in moves:
        step.set(_TEXT, re.sub(r"\bf\b", f"(f + {added})", step.attrib[_TEXT]))
    copied = openmm.XmlSerializer.deserialize(ElementTree.tostring(root, encoding="unicode"))
    for k in range(len(fields)):
        copied.addPerDofVariable(amplitude_variable(k), 0)
    return copied
