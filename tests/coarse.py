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
