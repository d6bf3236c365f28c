"""What a Context copied from its System. Later changes to the System do not reach it."""

from dataclasses import dataclass

import numpy as np
import openmm
from numpy.typing import NDArray

from .._arguments import bare
from .._types import Array


@dataclass(frozen=True)
class ForceRecord:
    """A Force's class and name, and how often it acts if it is a CMMotionRemover."""

    kind: str
    name: str
    frequency: int | None


@dataclass(frozen=True, eq=False)
class Layout:
    masses: Array
    sites: NDArray[np.bool]  #: Whether each particle is a virtual site.
    constraints: tuple[tuple[int, int, float], ...]
    forces: tuple[ForceRecord, ...]
    groups: frozenset[int]  #: The force groups that hold any of the dynamics.
    periodic: bool

    @classmethod
    def of(cls, system: openmm.System) -> "Layout":
        particles, forces = range(system.getNumParticles()), system.getForces()
        constraints = (system.getConstraintParameters(i) for i in range(system.getNumConstraints()))
        groups = {force.getForceGroup() for force in forces if not force.getName().startswith("mws_")}
        groups |= {force.getReciprocalSpaceForceGroup() for force in forces if isinstance(force, openmm.NonbondedForce)}
        return cls(
            np.array([system.getParticleMass(i)._value for i in particles]),
            np.array([system.isVirtualSite(i) for i in particles], dtype=bool),
            tuple((i, j, float(bare(distance))) for i, j, distance in constraints),
            tuple(
                ForceRecord(
                    type(force).__name__,
                    force.getName(),
                    force.getFrequency() if isinstance(force, openmm.CMMotionRemover) else None,
                )
                for force in forces
            ),
            frozenset(groups - {-1}),
            any(force.usesPeriodicBoundaryConditions() for force in forces),
        )

    def difference(self, other: "Layout") -> str | None:
        """Name something in which two layouts differ."""
        for name in ("masses", "sites"):
            if not np.array_equal(getattr(self, name), getattr(other, name)):
                return name
        return next((n for n in ("constraints", "forces", "groups") if getattr(self, n) != getattr(other, n)), None)
