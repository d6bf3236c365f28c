"""Turn a finished program into one that really applies a perturbation."""

import re
from xml.etree import ElementTree

import openmm

from . import variables
from .program import MOVE, force_variable, tags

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


def applying(
    integrator: openmm.CustomIntegrator, fields: list[str], *, steering: bool = False
) -> openmm.CustomIntegrator:
    """Return a copy whose particles also feel each of some `fields`, times an `amplitude_variable` that starts at zero.

    The fields are expressions. They are added to the force where it moves the particles, or as `steering` to the h
    where it turns them, so no weight is involved.
    """
    added = " + ".join(f"{amplitude_variable(k)}*{field}" for k, field in enumerate(fields))
    root = ElementTree.fromstring(openmm.XmlSerializer.serialize(integrator))
    marker, old, new = MOVE, r"\bf\b", f"(f + {added})"
    if steering:
        marker = old = "mws_turn ="
        new = f"{old} ({added}) - dot({added}, mws_n)*mws_n +"
    steps = [step for step in root.findall("Computations/*") if marker in step.attrib[_TEXT]]
    assert steps
    for step in steps:
        step.set(_TEXT, re.sub(old, new, step.attrib[_TEXT]))
    copied = openmm.XmlSerializer.deserialize(ElementTree.tostring(root, encoding="unicode"))
    for k in range(len(fields)):
        copied.addPerDofVariable(amplitude_variable(k), 0)
    return copied
