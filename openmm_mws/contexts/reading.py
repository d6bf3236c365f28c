"""Arrays from a Context, and a Context that is only there to be read."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm
from numpy.typing import ArrayLike

from .._arguments import bare, brief
from .._types import Array
from .streams import host


def context_of(source: Any) -> openmm.Context:
    context = getattr(source, "context", source)
    if not isinstance(context, openmm.Context):
        raise TypeError(f"This needs a Simulation or a Context, not {brief(source)}")
    return context


def on_reference(system: openmm.System, forces: Iterable[openmm.Force] = ()) -> openmm.Context:
    """Return a Context for energies and forces in double precision, after adding copies of `forces` to `system`."""
    for force in forces:
        system.addForce(copy.deepcopy(force))
    platform = openmm.Platform.getPlatformByName("Reference")
    return host.sparing(lambda: openmm.Context(system, openmm.VerletIntegrator(1), platform))


def mask(bits: int) -> int:
    """Return a set of force groups as the signed 32-bit number that OpenMM takes."""
    return (bits + 2**31) % 2**32 - 2**31


def positions(context: openmm.Context) -> Array:
    return bare(context.getState(positions=True).getPositions(asNumpy=True))


def velocities(context: openmm.Context) -> Array:
    return bare(context.getState(velocities=True).getVelocities(asNumpy=True))


def forces(context: openmm.Context, groups: int = -1) -> Array:
    return bare(context.getState(forces=True, groups=groups).getForces(asNumpy=True))


def box(context: openmm.Context) -> Array:
    return bare(context.getState().getPeriodicBoxVectors(asNumpy=True))


def energy(context: openmm.Context, groups: int) -> float:
    """Return the potential energy. On Reference and CPU that would draw random numbers, and so change the run."""
    return float(bare(host.sparing(lambda: context.getState(energy=True, groups=groups)).getPotentialEnergy()))


def place(context: openmm.Context, where: Array) -> None:
    """Set positions that forces will see as they are. A GPU platform may wrap the first that it gets, but not both."""
    context.setPositions(where)
    context.setPositions(where)


def copy_state(source: openmm.Context, target: openmm.Context) -> None:
    """Copy the motion, the box and the parameters. ``reinitialize`` may have left some that no Force has any more."""
    target.setState(source.getState(positions=True, velocities=True))
    for name in target.getParameters():
        target.setParameter(name, source.getParameter(name))


def agree(first: ArrayLike, second: ArrayLike, tolerance: float, *, scale: float = 0) -> bool:
    """Tell whether numbers differ by at most `tolerance` times the largest of them, or times `scale` if that is more.

    This is the one comparison for what can be known only by trying it. A NaN or an infinity agrees with nothing.
    """
    both = np.array([first, second], float)
    if not (np.isfinite(both).all() and np.isfinite(scale)):
        return False
    return bool(np.abs(both[0] - both[1]).max(initial=0) <= tolerance * max(np.abs(both).max(initial=0), scale))


@dataclass(frozen=True, eq=False)
class Potential:
    """The `energy` and the `forces` at one configuration, whose particles are about a `spacing` apart."""

    energy: float
    forces: Array
    spacing: float

    @classmethod
    def of(cls, context: openmm.Context, groups: int) -> "Potential":
        state = host.sparing(lambda: context.getState(energy=True, forces=True, positions=True, groups=groups))
        where = bare(state.getPositions(asNumpy=True))
        spacing = np.linalg.norm(np.ptp(where, axis=0)) / len(where) ** (1 / 3)
        return cls(float(bare(state.getPotentialEnergy())), bare(state.getForces(asNumpy=True)), float(spacing))

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.energy) and np.isfinite(self.forces).all())

    def difference(self, other: "Potential", rounding: float) -> str | None:
        """Say whether the "forces" or the "potential energy" differ by more than a relative `rounding` explains."""
        if not agree(self.forces, other.forces, 50 * rounding):
            return "forces"
        # The terms of the energy may cancel. Each is about a force times a tenth of the spacing.
        terms = 0.1 * self.spacing * np.abs(self.forces).sum()
        return None if agree(self.energy, other.energy, 2 * rounding, scale=terms) else "potential energy"


def rounding(context: openmm.Context) -> float:
    """Return the relative error of a force. Except on Reference, it is in single precision and a varying order."""
    return 1e-11 if context.getPlatform().getName() == "Reference" else 2e-6
