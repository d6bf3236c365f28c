"""What the ready fluids share: their box, their Topology, and a start without overlaps."""

import math

import numpy as np
import openmm
from openmm import app, unit
from scipy import optimize, spatial

from .._arguments import positive, whole
from .._limits import PARTICLES
from .._types import Array

#: The share of the box that soft particles fill at the start, short of jamming, by the number of dimensions.
_FILLED = {2: 0.8 * 4 / math.pi, 3: 0.6 * 6 / math.pi}


class CompiledSystem(openmm.System):
    """A System whose Contexts are accelerated. Pickling keeps a System's class, and none of its attributes."""

    def __copy__(self) -> "CompiledSystem":
        copied = openmm.XmlSerializer.clone(self)
        copied.__class__ = type(self)
        return copied


def side(numParticles: int, density: float, dimensions: int, cutoff: float, most: float) -> float:
    """Return the side of the box, having checked that such a fluid can be made. `most` is its highest density."""
    count = whole(numParticles, "numParticles")
    PARTICLES.check(count, "The fluid")
    density = positive(density, unit.nanometer**-dimensions, "density")
    if density > most:
        raise ValueError(f"density must be at most {most}, where the particles jam, not {density:g}")
    length = (count / density) ** (1 / dimensions)
    if length < 2 * cutoff:
        raise ValueError(
            f"{count} particles at density {density:g} give a box of {length:.3f} nm, less than twice the cutoff of "
            f"{cutoff:.3g} nm. Use at least {math.ceil(density * (2 * cutoff) ** dimensions)} particles."
        )
    return length


def pair_system(force: openmm.CustomNonbondedForce, count: int, length: float, compiled: bool) -> openmm.System:
    """Return a cubic box of particles of mass 1 under that force."""
    system = CompiledSystem() if compiled else openmm.System()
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


def disordered(count: int, length: float, dimensions: int, contact: float, seed: int | None) -> unit.Quantity:
    """Scatter soft particles, as wide as `contact` if there is room, and minimize their overlap."""
    diameter = min(contact, length * (_FILLED[dimensions] / count) ** (1 / dimensions))

    def overlap(flat: Array) -> tuple[float, Array]:
        points = flat.reshape(-1, dimensions)
        tree = spatial.cKDTree(points % length % length, boxsize=length)
        i, j = tree.query_pairs(diameter, output_type="ndarray").T
        apart = points[i] - points[j]
        apart -= length * np.rint(apart / length)
        distance = np.linalg.norm(apart, axis=1)
        push = apart * (diameter / distance - 1)[:, None]
        gradient = [np.bincount(j, axis, count) - np.bincount(i, axis, count) for axis in push.T]
        return 0.5 * np.sum((diameter - distance) ** 2), np.transpose(gradient).ravel()

    start = np.random.default_rng(seed).uniform(0, length, dimensions * count)
    found = optimize.minimize(overlap, start, jac=True, method="L-BFGS-B", options={"gtol": 2e-3, "ftol": 0})
    points = found.x.reshape(-1, dimensions) % length
    return unit.Quantity(np.pad(points, ((0, 0), (0, 3 - dimensions))), unit.nanometer)
