"""Repulsive discs in a plane."""

import numpy as np
import openmm
from scipy import spatial

from .._types import Array
from . import packing

#: Where the Lennard-Jones potential has its minimum, for σ = 1.
CUTOFF = 2 ** (1 / 6)
#: Beyond this there is no disordered start without overlaps.
MAX_DENSITY = 1.0


def box_length(numParticles: int, density: float) -> float:
    """Return the side of the square box, having checked that such a fluid can be made."""
    return packing.side(numParticles, density, 2, CUTOFF, MAX_DENSITY)


class WCADiscs:
    """Discs in a periodic square, with the potential ``4ε((σ/r)¹² - (σ/r)⁶) + ε`` up to its minimum at 2^(1/6) σ.

    The units are reduced: σ = 1 nm, mass 1, and ε = 1 kJ/mol, which is the global parameter "epsilon". It has `system`,
    `topology` and `positions`, which are random without overlaps and have z = 0. Give the integrator ``dimensions=2``.

    Parameters
    ----------
    numParticles, density
        N and Nσ²/A, which is 4/π times the area fraction.
    seed, compiled
        As for `YukawaFluid`.
    """

    def __init__(
        self, numParticles: int = 400, density: float = 0.5, *, seed: int | None = None, compiled: bool = False
    ) -> None:
        length, count = box_length(numParticles, density), int(numParticles)
        force = openmm.CustomNonbondedForce("epsilon*(4*(r^-12 - r^-6) + 1)")
        force.addGlobalParameter("epsilon", 1)
        force.setNonbondedMethod(force.CutoffPeriodic)
        force.setCutoffDistance(CUTOFF)
        force.setName("WCAForce")
        self.system = packing.pair_system(force, count, length, compiled)
        self.topology = packing.bead_topology(count)
        self.topology.setUnitCellDimensions(openmm.Vec3(length, length, length))
        self.positions = packing.disordered(count, length, 2, CUTOFF, seed)


def bond_order(positions: Array, length: float) -> float:
    """Return the global |ψ6| over each disc's 6 nearest neighbours: 1 for a crystal, and of order 1/√N for a fluid."""
    points = positions[:, :2] % length % length
    neighbours = spatial.cKDTree(points, boxsize=length).query(points, min(7, len(points)))[1][:, 1:]
    bonds = (points[neighbours] - points[:, None]).reshape(-1, 2)
    x, y = (bonds - length * np.rint(bonds / length)).T
    return float(np.abs(np.exp(6j * np.arctan2(y, x)).mean()))
