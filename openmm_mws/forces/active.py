"""Pair, bond and external forces that need not be gradients, nor obey Newton's third law.

All that they are is in their energy's text, so OpenMM's XML, which drops their class, loses nothing.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import openmm

from ..expressions.given import AXES, as_definitions
from .frozen import PAIR, frozen, point


class _Written:
    """The energy is the `_head`, then the user's expressions as definitions, and then the `_tail`."""

    _head: ClassVar[str]
    _tail: ClassVar[str] = PAIR
    _renamed: ClassVar[dict[str, str]] = {}
    _reserved: ClassVar[tuple[str, ...]] = tuple(f"{letter}{n}" for letter in "xyzp" for n in (1, 2))
    _functions: ClassVar[dict[str, int]] = {}

    @classmethod
    def _energy(cls, **given: object) -> str:
        rules: dict[str, Any] = {"renamed": cls._renamed, "reserved": cls._reserved, "functions": cls._functions}
        return "; ".join([cls._head, *(as_definitions(text, name, **rules) for name, text in given.items()), cls._tail])

    def __copy__(self) -> Any:
        copied = openmm.XmlSerializer.clone(self)
        copied.__class__ = type(self)
        return copied

    def setEnergyFunction(self, energy: str) -> None:
        """Refused: the energy is made from the force's expressions. Make a new force."""
        raise TypeError(f"An {type(self).__name__} has no energy to set. Make a new one with other expressions.")


class ActivePairForce(_Written, openmm.CustomManyParticleForce):
    """Particle 1 feels ``radial r̂ + transverse ẑ × r̂`` from particle 2, where r̂ points from 2 to 1.

    Both are expressions in r, in global parameters, and in per-particle ones with a 1 or a 2 after their names. Each
    ordered pair counts, so a force that is not symmetric in 1 and 2 is not reciprocal. A positive `radial` repels. The
    methods for parameters, particles, exclusions and the cutoff are those of ``CustomNonbondedForce``.

    >>> chase = ActivePairForce("-k1*r")
    >>> chase.addPerParticleParameter("k"), chase.addParticle([1]), chase.addParticle([3])
    (0, 0, 1)
    """

    # In the second distance particle 1 moves at right angles to its coordinates, which turns the gradient about z.
    _head = (
        f"-mws_radial*(pointdistance({point(1, live=True)}, {point(2)}) - r)"
        f" - mws_transverse*(pointdistance(mws_x1 + (y1 - mws_y1), mws_y1 - (x1 - mws_x1), mws_z1, {point(2)}) - r)"
    )

    def __init__(self, radial: str, transverse: str = "0") -> None:
        openmm.CustomManyParticleForce.__init__(self, 2, self._energy(radial=radial, transverse=transverse))
        self.setPermutationMode(self.UniqueCentralParticle)
        self.setName("ActivePairForce")

    def addParticle(self, parameters: Sequence[Any] = ()) -> int:
        """Add the next particle of the System, with its values of the per-particle parameters."""
        return super().addParticle(parameters)

    def getParticleParameters(self, index: int) -> tuple[float, ...]:
        """Return a particle's values of the per-particle parameters."""
        return super().getParticleParameters(index)[0]

    def setParticleParameters(self, index: int, parameters: Sequence[Any]) -> None:
        """Set a particle's values of the per-particle parameters."""
        super().setParticleParameters(index, parameters, 0)


class ActiveBondForce(_Written, openmm.CustomCompoundBondForce):
    """A bond pushes its first particle by `first` and its second by `second`, both along the way from first to second.

    They are expressions in the length r, and in global and per-bond parameters. A spring is ``("k*r", "-k*r")``, and
    ``("f/2", "f/2")`` propels a chain along itself. Its methods are those of ``CustomBondForce``.

    >>> ActiveBondForce("f/2", "f/2").addBond(0, 1)
    0
    """

    _head = (
        f"mws_first*(pointdistance({point(1, live=True)}, {point(2)}) - r)"
        f" - mws_second*(pointdistance({point(1)}, {point(2, live=True)}) - r)"
    )

    def __init__(self, first: str, second: str) -> None:
        openmm.CustomCompoundBondForce.__init__(self, 2, self._energy(first=first, second=second))
        self.setName("ActiveBondForce")

    def addBond(self, i: int, j: int, parameters: Sequence[Any] = ()) -> int:
        """Add a bond from particle i to particle j, with its values of the per-bond parameters."""
        return super().addBond([i, j], parameters)

    def getBondParameters(self, index: int) -> list[Any]:
        """Return a bond's two particles and its parameters."""
        particles, parameters = super().getBondParameters(index)
        return [*particles, parameters]

    def setBondParameters(self, index: int, i: int, j: int, parameters: Sequence[Any] = ()) -> None:
        """Set a bond's two particles and its parameters."""
        super().setBondParameters(index, [i, j], parameters)


class ActiveExternalForce(_Written, openmm.CustomExternalForce):
    """Any field of force, as three expressions in x, y and z and in parameters. It is a ``CustomExternalForce``.

    GPU platforms move particles back into a periodic box as they run, so there it must have the period of the box.

    >>> flow = ActiveExternalForce("-omega*y", "omega*x", "0")
    >>> flow.addGlobalParameter("omega", 2), flow.addParticle(7)  # It acts only on the particles that are added.
    (0, 0)
    """

    _head = "-" + " - ".join(f"({axis} - mws_{axis})*mws_f{axis}" for axis in AXES)
    _tail = "; ".join(f"mws_{axis} = {frozen(axis)}" for axis in AXES)
    _renamed: ClassVar[dict[str, str]] = {axis: f"mws_{axis}" for axis in AXES}
    _reserved = ()
    _functions: ClassVar[dict[str, int]] = {"periodicdistance": 6}

    def __init__(self, fx: str, fy: str, fz: str) -> None:
        openmm.CustomExternalForce.__init__(self, self._energy(fx=fx, fy=fy, fz=fz))
        self.setName("ActiveExternalForce")


def active_kind(force: openmm.Force) -> Any:
    """Return the class that made a Force, if it is one of these three, even after it lost that class."""
    for kind in (ActivePairForce, ActiveBondForce, ActiveExternalForce):
        if isinstance(force, kind.__bases__[1]):
            text = force.getEnergyFunction()
            return kind if text.startswith(f"{kind._head}; ") and text.endswith(f"; {kind._tail}") else None
    return None


def kinds_in(force: openmm.Force) -> set[type]:
    """Return the classes of the active forces that a Force is, or has among its collective variables."""
    count = force.getNumCollectiveVariables() if isinstance(force, openmm.CustomCVForce) else 0
    return {active_kind(force)}.union(*(kinds_in(force.getCollectiveVariable(i)) for i in range(count))) - {None}


def definitions_of(force: openmm.Force) -> str:
    """Return the definitions of an active force's own expressions, such as ``mws_radial``."""
    kind = active_kind(force)
    return force.getEnergyFunction()[len(kind._head) + 2 : -len(kind._tail) - 2]
