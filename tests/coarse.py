"""Random parts of coarse-grained models, for the comparisons of compiled forces with OpenMM's."""

import numpy as np
import openmm

TABLES = [f"{kind}{n}D" for kind in ("Discrete", "Continuous", "Periodic") for n in (1, 2, 3)]


def table(random, kind, low=0.5, high=1.7, shape=None):
    """Return one of the `TABLES`. Its axes differ in length, and in range if they have one."""
    n, periodic = int(kind[-2]), kind.startswith("Periodic")
    shape = (shape or (random.permutation(3) + 2 + periodic).tolist())[:n]
    values = random.uniform(0.5, 2, shape[::-1])
    if periodic:
        values = np.pad(values[(slice(-1),) * n], (0, 1), mode="wrap")
    arguments = [*shape * (n > 1), values.ravel().tolist()]
    if kind.startswith("Discrete"):
        return getattr(openmm, f"{kind}Function")(*arguments)
    ranges = [end for axis in range(n) for end in (low - axis / 4, high + axis / 2)]
    return getattr(openmm, f"Continuous{n}DFunction")(*arguments, *ranges, periodic)


def add_groups(random, force, sizes):
    """Add interaction groups with sets of these sizes, which overlap one another and the other groups'."""
    count = force.getNumParticles()
    for pair in sizes:
        force.addInteractionGroup(*(random.choice(count, min(size, count), False).tolist() for size in pair))


def charges(random, count, length=1.0, energy=1.0, *, method=None, offsets=None):
    """Return a NonbondedForce with a cutoff of two lengths. Its `offsets` are by a global parameter of that name."""
    force, charge = openmm.NonbondedForce(), np.sqrt(energy * length / 139)

    def row(unit, scale=1.0):
        """Some have no charge, some no depth, and some neither."""
        q, epsilon = random.uniform([-1, 0.5], [1, 2]) * (random.random(2) < 0.7)
        return scale * q * unit, scale * random.uniform(0.5, 0.8) * length, scale * epsilon * energy

    for _ in range(count):
        force.addParticle(*row(charge))
    for i in range(count - 2):
        force.addException(i + 2, i, *row(charge**2))
    if offsets:
        force.addGlobalParameter(offsets, 0.6)
    for member, rows, unit in (("Particle", count, charge), ("Exception", count - 2, charge**2)):
        for i in random.choice(rows, (rows + 1) // 2, False).tolist() if offsets else ():
            getattr(force, f"add{member}ParameterOffset")(offsets, i, *row(unit, 0.2))
    force.setNonbondedMethod(int(random.integers(3)) if method is None else method)
    force.setCutoffDistance(2 * length)
    force.setSwitchingDistance(1.2 * length)
    force.setReactionFieldDielectric(random.choice([1, 15, 78.3]))
    for option in ("UseSwitchingFunction", "UseDispersionCorrection", "ExceptionsUsePeriodicBoundaryConditions"):
        getattr(force, f"set{option}")(bool(random.integers(2)))
    return force


def torsions(random, kind, rows, energy=1.0):
    """Return a "Periodic" or an "RB" torsion force on those rows of four particles."""
    force = getattr(openmm, f"{kind}TorsionForce")()
    for row in rows:
        periodic = [int(random.integers(1, 5)), random.uniform(-3, 3), energy * random.uniform(0.5, 2)]
        force.addTorsion(*map(int, row), *(periodic if kind == "Periodic" else energy * random.uniform(-1, 1, 6)))
    force.setUsesPeriodicBoundaryConditions(bool(random.integers(2)))
    return force


def uncompiled_torsion(particles, periodicity, phase, height):
    """Return a periodic torsion in a form that `accelerate` leaves to OpenMM. Its one bond is of the groups 0 to 3."""
    force = openmm.CustomCentroidBondForce(4, "barrier*(1 + cos(folds*dihedral(g1, g2, g3, g4) - phase))")
    for name in ("folds", "phase", "barrier"):
        force.addPerBondParameter(name)
    force.addBond([force.addGroup([i], [1]) for i in particles], [periodicity, phase, height])
    return force
