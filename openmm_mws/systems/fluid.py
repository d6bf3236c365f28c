"""The paper's fluid."""

import math

import numpy as np
import openmm
from openmm import app, unit
from scipy import optimize, spatial, special

from .._arguments import positive, whole
from .._limits import PARTICLES
from .._types import Array
from .yukawa import YukawaForce

#: The paper's potential in reduced units. At the cutoff it is 1.4e-5 kT.
AMPLITUDE, KAPPA, SIGMA, CUTOFF = 475.0, 24.0, 1.0, 1.7
#: The start keeps particles this far apart where there is room. Any closer, and it is stiffer than the running fluid.
CONTACT = 1.29
#: Beyond this the particles jam even at σ = 1, and there is no start without overlaps.
MAX_DENSITY = 1.1
#: The attribute by which a System asks for its Contexts to be accelerated.
COMPILED = "mws_compiled"


def box_length(numParticles: int, density: float) -> float:
    """Return the side of the cubic box, having checked that such a fluid can be made."""
    count = whole(numParticles, "numParticles")
    PARTICLES.check(count, "The fluid")
    density = positive(density, unit.nanometer**-3, "density")
    if density > MAX_DENSITY:
        raise ValueError(f"density must be at most {MAX_DENSITY}, where the particles jam, not {density:g}")
    length = (count / density) ** (1 / 3)
    if length < 2 * CUTOFF:
        raise ValueError(
            f"{count} particles at density {density:g} give a box of {length:.3f} nm, less than twice the cutoff of "
            f"{CUTOFF} nm. Use at least {math.ceil(density * (2 * CUTOFF) ** 3)} particles."
        )
    return length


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
        self.system = fluid_system(count, length)
        setattr(self.system, COMPILED, bool(compiled))
        self.topology = bead_topology(count)
        self.topology.setUnitCellDimensions(openmm.Vec3(length, length, length))
        self.positions = unit.Quantity(_disordered(count, length, np.random.default_rng(seed)), unit.nanometer)


def fluid_system(count: int, length: float) -> openmm.System:
    system, force = openmm.System(), YukawaForce(AMPLITUDE, KAPPA, SIGMA, CUTOFF)
    system.setDefaultPeriodicBoxVectors(*(length * np.eye(3)))
    for _ in range(count):
        system.addParticle(1)
        force.addParticle()
    system.addForce(force)
    return system


def bead_topology(count: int) -> app.Topology:
    """Return a Topology of identical beads, each a residue of its own."""
    topology = app.Topology()
    chain = topology.addChain()
    for _ in range(count):
        topology.addAtom("AR", app.element.argon, topology.addResidue("AR", chain))
    return topology


def _disordered(count: int, length: float, generator: np.random.Generator) -> Array:
    """Scatter soft spheres and minimize their overlap. They fill at most 60% of the box, short of jamming."""
    diameter = min(CONTACT, length * (0.6 * 6 / math.pi / count) ** (1 / 3))

    def overlap(flat: Array) -> tuple[float, Array]:
        points = flat.reshape(-1, 3)
        tree = spatial.cKDTree(points % length % length, boxsize=length)
        i, j = tree.query_pairs(diameter, output_type="ndarray").T
        apart = points[i] - points[j]
        apart -= length * np.rint(apart / length)
        distance = np.linalg.norm(apart, axis=1)
        push = apart * (diameter / distance - 1)[:, None]
        gradient = [np.bincount(j, axis, count) - np.bincount(i, axis, count) for axis in push.T]
        return 0.5 * np.sum((diameter - distance) ** 2), np.transpose(gradient).ravel()

    start = generator.uniform(0, length, 3 * count)
    found = optimize.minimize(overlap, start, jac=True, method="L-BFGS-B", options={"gtol": 2e-3, "ftol": 0})
    return found.x.reshape(-1, 3) % length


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
