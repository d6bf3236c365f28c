"""The paper's fluid."""

import numpy as np
import openmm
from scipy import spatial, special

from .._types import Array
from . import packing
from .packing import bead_topology
from .yukawa import YukawaForce

#: The paper's potential in reduced units. At the cutoff it is 1.4e-5 kT.
AMPLITUDE, KAPPA, SIGMA, CUTOFF = 475.0, 24.0, 1.0, 1.7
#: The start keeps particles this far apart where there is room. Any closer, and it is stiffer than the running fluid.
CONTACT = 1.29
#: Beyond this the particles jam even at σ = 1, and there is no start without overlaps.
MAX_DENSITY = 1.1


def box_length(numParticles: int, density: float) -> float:
    """Return the side of the cubic box, having checked that such a fluid can be made."""
    return packing.side(numParticles, density, 3, CUTOFF, MAX_DENSITY)


class YukawaFluid:
    """The paper's fluid in reduced units: σ = 1 nm, mass 1, A = 475 kT σ and κσ = 24, with kT = 1 kJ/mol.

    It has `system`, `topology` and `positions`. The positions are random, then pushed apart until none overlap; the
    fluid is so near freezing that a start on a lattice can stay a crystal. They still need equilibrating.

    Parameters
    ----------
    numParticles, density
        N and Nσ³/V. The cubic box must be at least twice the cutoff of 1.7 σ wide.
    seed
        Seeds the positions.
    compiled
        Call `accelerate` on each Context that is made from `system` with one of our integrators, or warn if that fails.
    """

    def __init__(
        self, numParticles: int = 1372, density: float = 0.51, *, seed: int | None = None, compiled: bool = False
    ) -> None:
        length = box_length(numParticles, density)
        count = int(numParticles)
        self.system = fluid_system(count, length, compiled)
        self.topology = bead_topology(count)
        self.topology.setUnitCellDimensions(openmm.Vec3(length, length, length))
        self.positions = packing.disordered(count, length, 3, CONTACT, seed)


def fluid_system(count: int, length: float, compiled: bool = False) -> openmm.System:
    return packing.pair_system(YukawaForce(AMPLITUDE, KAPPA, SIGMA, CUTOFF), count, length, compiled)


def bond_order(positions: Array, length: float) -> float:
    """Return Steinhardt's global Q6 over each particle's 12 nearest neighbours in a cubic box.

    It is 0.57 for an fcc crystal, and of order 1/√(6N) for a fluid.
    """
    points = positions % length % length
    neighbours = spatial.cKDTree(points, boxsize=length).query(points, min(13, len(points)))[1][:, 1:]
    bonds = (points[neighbours] - points[:, None]).reshape(-1, 3)
    x, y, z = (bonds - length * np.rint(bonds / length)).T
    polar, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    means = [special.sph_harm_y(6, m, polar, azimuth).mean() for m in range(-6, 7)]
    return float(np.sqrt(4 * np.pi / 13 * np.sum(np.abs(means) ** 2)))
