"""Sums over a particle's neighbours, which an integrator's steps can get only as the force of a hidden Force."""

import warnings
import zlib
from dataclasses import dataclass

import numpy as np
import openmm

from .._arguments import bare
from ..errors import ReliabilityWarning
from ..forces.frozen import PAIR
from ..perturbations.hidden import SENSOR, SWITCH

#: The force group of an integrator's first sensor. Further ones have those below it.
FIRST_GROUP = 27
#: A direction is lent to z as a number from 1 to 7 times this, in nm, which is too little to change a distance.
LENT = 2.0**-20
#: Stands for a particle's direction in what is lent, under whichever drive moves it.
HEADING = "mws_heading"
#: What a sensor's energy has before and after the definition of its kernel.
_KERNEL = "; mws_kernel = ", f"; {PAIR}"


def encoded(direction: str) -> str:
    """Return an expression for one number that stands for a unit vector in the plane, with no trigonometry.

    It is the tangent of half the angle to the nearer of +x and -x, plus 2 for the first and 6 for the second.
    """
    return f"{LENT!r}*(6 - 4*step(_x({direction})) + _y({direction})/(step(m) + abs(_x({direction}))))"


_DECODED = (
    "((x1 - mws_x1)*(1 - 2*mws_left)*(1 - mws_t^2) + (y1 - mws_y1)*2*mws_t)/(1 + mws_t^2)",
    f"; mws_t = mws_code - 2 - 4*mws_left; mws_left = step(mws_code - 4); mws_code = mws_z2/{LENT!r}",
)


@dataclass(frozen=True)
class Sensor:
    """It puts in the per-DOF variable `target` a sum over the other particles that are within the `cutoff`.

    With a `kernel`, an expression in r, the x component is the sum of that. Otherwise x and y are the sum of the unit
    vectors in the plane that the expression `lent` gives. `owner` is what the user called it.
    """

    owner: str
    target: str
    cutoff: float
    periodic: bool | None
    kernel: str | None = None
    lent: str | None = None

    def switch(self, place: int) -> str:
        """Name its Force and the parameter that switches that on, if it is the integrator's sensor number `place`."""
        return f"{SENSOR}{place}_{zlib.crc32(repr((self.cutoff, self.periodic, self.kernel)).encode())}"

    def add_to(self, system: openmm.System, place: int) -> None:
        """Add its Force to a finished System, or bring up to date the one that an earlier Context added."""
        switch, group, forces = self.switch(place), FIRST_GROUP - place, system.getForces()
        own = [force for force in forces if not force.getName().startswith(SENSOR)]
        self._refuse_group(own, group)
        periodic = self._is_periodic(system, own)
        force = next((force for force in forces if force.getName() == switch), None)
        if force is None:
            force = system.getForce(system.addForce(self._force(switch)))
        force.setForceGroup(group)
        force.setNonbondedMethod(force.CutoffPeriodic if periodic else force.CutoffNonPeriodic)
        for i in range(system.getNumParticles()):
            # Steps skip a massless particle, which thus has no direction. A force on a site would reach its parents.
            moves = system.getParticleMass(i)._value > 0
            roles = [moves, not system.isVirtualSite(i) if self.kernel else moves]
            force.addParticle(roles) if i == force.getNumParticles() else force.setParticleParameters(i, roles, 0)

    def _force(self, switch: str) -> openmm.CustomManyParticleForce:
        term, definitions = ("(x1 - mws_x1)*mws_kernel", _KERNEL[0] + self.kernel) if self.kernel else _DECODED
        energy = f"select({switch}*mws_senses1*mws_counts2, -{term}, 0){definitions}{_KERNEL[1]}"
        force = openmm.CustomManyParticleForce(2, energy)
        force.setPermutationMode(force.UniqueCentralParticle)
        force.setCutoffDistance(self.cutoff)
        force.setName(switch)
        force.addGlobalParameter(switch, 0)
        force.addPerParticleParameter("mws_senses")
        force.addPerParticleParameter("mws_counts")
        return force

    def _refuse_group(self, forces: list[openmm.Force], group: int) -> None:
        for force in forces:
            reciprocal = isinstance(force, openmm.NonbondedForce) and force.getReciprocalSpaceForceGroup() == group
            if (force.getForceGroup() == group or reciprocal) and not force.getName().startswith(SWITCH):
                raise ValueError(
                    f"{self.owner} needs force group {group} to itself, and the System's {force.getName()} is in it. "
                    "Give that force another group."
                )

    def _is_periodic(self, system: openmm.System, forces: list[openmm.Force]) -> bool:
        periodic = any(f.usesPeriodicBoundaryConditions() for f in forces) if self.periodic is None else self.periodic
        box = np.array([bare(vector) for vector in system.getDefaultPeriodicBoxVectors()])
        if self.periodic is None and not periodic and was_set(box):
            warnings.warn(
                f"The System has a box, but no periodic force, so {self.owner} does not see across the box's faces. "
                "Give it periodic=True if it should, and periodic=False if not.",
                ReliabilityWarning,
                stacklevel=7,
            )
        if periodic and self.cutoff > (side := np.diag(box).min()) / 2:
            raise ValueError(
                f"The cutoff of {self.owner}, {self.cutoff:g} nm, is over half the System's default box, whose "
                f"shortest side is {side:g} nm. Use a shorter cutoff or a larger box; in two dimensions z counts too."
            )
        return periodic


def was_set(box: np.ndarray) -> bool:
    """Tell a box from the cube of 2 nm that a System has if it was given none."""
    return not np.array_equal(box, 2 * np.eye(3))


def kernel_of(force: openmm.CustomManyParticleForce) -> str | None:
    """Return the kernel of a sensor's Force, or None if it sums directions."""
    _, found, rest = force.getEnergyFunction().partition(_KERNEL[0])
    return rest.removesuffix(_KERNEL[1]) if found else None
