"""Compiled forms of OpenMM's forces. A new kind is one function, and one entry here."""

from collections.abc import Callable

import openmm

from ...perturbations.hidden import SWITCH
from ..kernels.team import Board
from ..printing import NotCompilable
from .active import many_particles
from .base import Setting, Term
from .bonded import custom_angles, custom_bonds, harmonic_angles, harmonic_bonds
from .compound import compound_bonds
from .external import external
from .nonbonded import nonbonded
from .pairs import custom_nonbonded
from .torsions import custom_torsions, periodic_torsions, rb_torsions

_KINDS: dict[str, Callable[[openmm.Force, Setting], Term | list[Term]]] = {
    "NonbondedForce": nonbonded,
    "CustomNonbondedForce": custom_nonbonded,
    "HarmonicBondForce": harmonic_bonds,
    "CustomBondForce": custom_bonds,
    "HarmonicAngleForce": harmonic_angles,
    "CustomAngleForce": custom_angles,
    "PeriodicTorsionForce": periodic_torsions,
    "RBTorsionForce": rb_torsions,
    "CustomTorsionForce": custom_torsions,
    "CustomExternalForce": external,
    "CustomManyParticleForce": many_particles,
    "CustomCompoundBondForce": compound_bonds,
}


def compile_force(force: openmm.Force, parameters: list[str], count: int, board: Board) -> list[Term]:
    """Return the terms that add up to a force, or raise `NotCompilable`. `parameters` are the Context's, in order."""
    hidden = force.getName().startswith(SWITCH) and isinstance(force, openmm.CustomCVForce)
    switch = parameters.index(force.getName()) if hidden else None
    setting = Setting(parameters, count, force.getForceGroup(), board, switch)
    inner = force.getCollectiveVariable(0) if hidden else force
    if type(inner).__name__ not in _KINDS:
        raise NotCompilable(f"a {type(inner).__name__} has no compiled form")
    try:
        made = _KINDS[type(inner).__name__](inner, setting)
    except RecursionError:
        raise NotCompilable("its expression is nested too deeply") from None
    return made if isinstance(made, list) else [made]


__all__ = ["Term", "compile_force"]
