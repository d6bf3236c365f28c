"""Coarse-grained models with the functional forms, sizes and densities of those in common use. Only speed is measured.

Their parameters are made up. Units are nm, ps and kJ/mol, and the temperature is 300 K.
"""

import itertools
from typing import NamedTuple

import numpy as np
import openmm

KT = 2.494


class Model(NamedTuple):
    """At a friction of 1/ps, both Euler's scheme and ours are stable with the step `dt`."""

    system: openmm.System
    positions: np.ndarray
    dt: float


def _start(count: int, mass: float, density: float) -> tuple[openmm.System, np.ndarray, np.random.Generator]:
    """Return a System with its box, and positions on a shaken lattice in which each particle adjoins the next."""
    system, random, side = openmm.System(), np.random.default_rng(0), (count / density) ** (1 / 3)
    system.setDefaultPeriodicBoxVectors(*(side * np.eye(3)))
    for _ in range(count):
        system.addParticle(mass)
    n = int(np.ceil(count ** (1 / 3)))
    row, x = np.divmod(np.arange(count), n)
    z, y = np.divmod(row, n)
    sites = np.column_stack([np.where(row % 2, n - 1 - x, x), np.where(z % 2, n - 1 - y, y), z])
    return system, side * ((sites + 0.5 + random.uniform(-0.15, 0.15, sites.shape)) / n - 0.5), random


def _runs(chains: int, length: int, size: int) -> list[list[int]]:
    """Return every `size` consecutive particles of each chain."""
    starts = (chain * length + i for chain in range(chains) for i in range(length - size + 1))
    return [list(range(start, start + size)) for start in starts]


def _springs(bonds: list[list[int]], length: float, stiffness: float) -> openmm.Force:
    force = openmm.HarmonicBondForce()
    for bond in bonds:
        force.addBond(*bond, length, stiffness)
    return force


def _pairs(text: str, cutoff: float, bonds: list[list[int]], tables: dict, **columns: np.ndarray) -> openmm.Force:
    force = openmm.CustomNonbondedForce(text)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(cutoff)
    for name in columns:
        force.addPerParticleParameter(name)
    for row in zip(*columns.values(), strict=True):
        force.addParticle([float(value) for value in row])
    for bond in bonds:
        force.addExclusion(*bond)
    for name, table in tables.items():
        force.addTabulatedFunction(name, openmm.Discrete2DFunction(*table.shape, table.ravel().tolist()))
    return force


def _mixed(values: np.ndarray) -> np.ndarray:
    return np.add.outer(values, values) / 2


def proteins() -> Model:
    """A condensate of 20 disordered proteins, in the form of OpenABC's HPS model: Ashbaugh–Hatch and Debye–Hückel."""
    system, positions, random = _start(2000, 110, 1.5)
    bonds, kinds = _runs(20, 100, 2), random.integers(20, size=2000)
    tables = {"sizes": _mixed(np.linspace(0.45, 0.68, 20)), "stickiness": _mixed(random.random(20))}
    contact = (
        "step(4*s - r)*(step(edge - r)*(lj + 0.8368*(1 - h)) + step(r - edge)*h*lj + 0.000817*h);"
        "lj = 4*0.8368*((s/r)^12 - (s/r)^6); edge = 2^(1/6)*s; s = sizes(kind1, kind2); h = stickiness(kind1, kind2)"
    )
    screened = "step(3.5 - r)*138.935/80*q1*q2*(exp(-r)/r - exp(-3.5)/3.5)"
    system.addForce(_springs(bonds, 0.38, 8368))
    system.addForce(_pairs(contact, 4 * 0.68, bonds, tables, kind=kinds))
    system.addForce(_pairs(screened, 3.5, bonds, {}, q=(kinds < 2) * 1.0 - (kinds > 17)))
    return Model(system, positions, 1e-3)


def lipids() -> Model:
    """128 lipids of 12 beads in water, as in Martini: tables of C₆ and C₁₂, a reaction field and cosine angles."""
    system, positions, random = _start(3000, 72, 8.3)
    bonds = _runs(128, 12, 2)
    kinds = np.concatenate([np.tile([0, 1, 2, 2, *[3] * 8], 128), np.full(3000 - 128 * 12, 4)])
    depth = _mixed(random.uniform(2, 5, 5))
    text = (
        "step(1.1 - r)*(c12(kind1, kind2)*(1/r^12 - 1/1.1^12) - c6(kind1, kind2)*(1/r^6 - 1/1.1^6)"
        " + 138.935/15*q1*q2*(1/r + r^2/(2*1.1^3) - 1.5/1.1))"
    )
    tables, charges = {"c6": 4 * depth * 0.47**6, "c12": 4 * depth * 0.47**12}, (kinds == 0) * 1.0 - (kinds == 1)
    angles = openmm.CustomAngleForce("25/2*(cos(theta) - cos(rest))^2")
    angles.addPerAngleParameter("rest")
    for angle in _runs(128, 12, 3):
        angles.addAngle(*angle, [np.pi if angle[0] % 12 else 2.1])
    excluded = openmm.CustomBondForce("-step(1.1 - r)*138.935/15*(r^2/(2*1.1^3) - 1.5/1.1)")
    for head in range(0, 128 * 12, 12):
        excluded.addBond(head, head + 1)
    for force in (
        _springs(bonds, 0.47, 1250),
        angles,
        excluded,
        _pairs(text, 1.1, bonds, tables, kind=kinds, q=charges),
    ):
        system.addForce(force)
    return Model(system, positions, 1e-3)


def chromatin(tabulated: bool) -> Model:
    """A confined heteropolymer of five types, in the form of polychrom's smooth square well.

    The attraction of two types is a table, or a sum over all pairs of types with a global parameter for each.
    """
    system, positions, random = _start(2000, 100, 0.5)
    attraction, names = _mixed(random.uniform(0, 0.3, 5)), list(itertools.product(range(5), repeat=2))
    extra = " + ".join(f"delta(kind1 - {i})*delta(kind2 - {j})*a_{i}_{j}" for i, j in names)
    text = (
        f"{KT}*(step(1 - r)*(3 + 20*(hard1 + hard2))*(1 + u^12*(u^2 - 1)/least)"
        " - step(r - 1)*(0.1 + extra)*(1 + v^12*(v^2 - 1)/least));"
        f"extra = {'attraction(kind1, kind2)' if tabulated else extra};"
        "u = r*root; v = (r - 1.25)/0.25*root; root = sqrt(6/7); least = 6^6/7^7"
    )
    kinds, bonds = np.repeat(random.integers(5, size=100), 20), _runs(1, 2000, 2)
    pairs = _pairs(text, 1.5, bonds, {"attraction": attraction} if tabulated else {}, kind=kinds, hard=np.zeros(2000))
    pairs.setNonbondedMethod(pairs.CutoffNonPeriodic)
    for i, j in () if tabulated else names:
        pairs.addGlobalParameter(f"a_{i}_{j}", attraction[i, j])
    angles = openmm.CustomAngleForce(f"{KT}*1.5/2*(theta - {np.pi})^2")
    for angle in _runs(1, 2000, 3):
        angles.addAngle(*angle)
    # This radius gives a density of 0.3.
    wall = openmm.CustomExternalForce(
        f"step(d)*5*{KT}*(sqrt(d^2 + 0.02^2) - 0.02); d = sqrt(x^2 + y^2 + z^2 + 0.01^2) - 11.7"
    )
    for i in range(2000):
        wall.addParticle(i)
    for force in (_springs(bonds, 1, 2 * KT / 0.1**2), angles, wall, pairs):
        system.addForce(force)
    return Model(system, positions, 0.02)


def chains() -> Model:
    """A melt of 40 charged bead chains, in OpenMM's own forces: a NonbondedForce with 1–4 exceptions, and torsions."""
    system, positions, random = _start(2000, 72, 5)
    bonds, pairs = _runs(40, 50, 2), openmm.NonbondedForce()
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(1.2)
    for i in range(2000):
        pairs.addParticle((0.2, 0, -0.2, 0)[i % 4], random.uniform(0.4, 0.47), random.uniform(0.5, 1.5))
    pairs.createExceptionsFromBonds(bonds, 0.5, 0.5)
    angles, torsions = openmm.HarmonicAngleForce(), openmm.PeriodicTorsionForce()
    for angle in _runs(40, 50, 3):
        angles.addAngle(*angle, 1.9, 100)
    for torsion in _runs(40, 50, 4):
        torsions.addTorsion(*torsion, 3, 0, 1)
    for force in (_springs(bonds, 0.4, 5000), angles, torsions, pairs):
        system.addForce(force)
    return Model(system, positions, 1e-3)


MODELS = {
    "proteins": proteins,
    "lipids": lipids,
    "chromatin, table": lambda: chromatin(tabulated=True),
    "chromatin, sum": lambda: chromatin(tabulated=False),
    "chains": chains,
}
