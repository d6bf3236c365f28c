"""Compiled forms of OpenMM's forces. A new kind is one file, and one entry here."""

from collections.abc import Callable

import openmm

from ..._types import Array
from ...perturbations.hidden import SWITCH
from ..printing import NotCompilable
from .angles import custom_angles, harmonic_angles
from .base import Setting, Term
from .external import external
from .pairs import custom_bonds, harmonic_bonds, nonbonded

_KINDS: dict[str, Callable[[openmm.Force, Setting], Term]] = {
    "CustomNonbondedForce": nonbonded,
    "HarmonicBondForce": harmonic_bonds,
    "CustomBondForce": custom_bonds,
    "HarmonicAngleForce": harmonic_angles,
    "CustomAngleForce": custom_angles,
    "CustomExternalForce": external,
}


def compile_force(force: openmm.Force, parameters: list[str], box: Array, count: int) -> Term | None:
    """Return a force's compiled form, or None if it has none. `parameters` are the Context's, in their order."""
    setting, inner = Setting(parameters, box, count, force.getForceGroup()), force
    if force.getName().startswith(SWITCH) and isinstance(force, openmm.CustomCVForce):
        setting = Setting(parameters, box, count, force.getForceGroup(), switch=parameters.index(force.getName()))
        inner = force.getCollectiveVariable(0)
    try:
        return _KINDS[type(inner).__name__](inner, setting) if type(inner).__name__ in _KINDS else None
    except (NotCompilable, RecursionError):
        return None


__all__ = ["Term", "compile_force"]
