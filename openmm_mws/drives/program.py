"""A drive's steps, and the place in an integrator that they are written for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._types import Array, Value
from ..noise.carriers import Carrier
from ..noise.program import Step
from ..noise.source import Source
from .sensors import Sensor

#: A particle's friction ξ, in an integrator's expressions.
XI = "(m*mws_friction*mws_friction_factor)"


@dataclass(frozen=True)
class Frame:
    """Where a drive's steps go: its place in the integrator's list, and what they must suit."""

    index: int
    dimensions: int
    dt: float
    #: Whether the integrator has any perturbation, and whether it has a SteeringPerturbation.
    keep_normals: bool
    steered: bool = False
    #: The expression for a particle's friction ξ.
    xi: ClassVar[str] = XI

    def name(self, label: str) -> str:
        """Name a variable of the drive."""
        return f"mws_a{self.index}_{label}"

    def number(self, label: str) -> str:
        """Return the expression for one of the drive's numbers."""
        return f"({self.name(label)}*{self.name(label)}_factor)"

    @property
    def axes(self) -> Array:
        """1 for each axis that moves, and 0 for the rest."""
        return (np.arange(3) < self.dimensions).astype(float)


class Kick(NamedTuple):
    """A direction's rotational noise: the variable that holds its `normal`, and the array of dt over its size."""

    normal: str
    scale: str


class DriveProgram:
    """What `Drive.program` returns: a drive's steps at one step size.

    A step is a pair of a per-DOF variable, named by ``frame.name(label)``, and a CustomIntegrator's expression for its
    new value. Expressions may use those variables, ``frame.number(name)``, `array`, ``frame.xi``, m, dt, x, and
    with inertia v. The arrays may depend on the values of the drive's numbers or on ``frame.dt``; the text may not.

    Parameters
    ----------
    frame
        The argument of `Drive.program`. It also has the `dimensions`.
    force
        The expression for the force, in kJ/mol/nm.
    size
        About the largest force, as one value or one for each particle. Zero marks a passive particle, and motion far
        beyond it is taken for a blow-up.
    rate
        The fastest rate at which the force changes, in 1/ps, which `recommendStep` resolves. If it reads x, that is at
        least its stiffness over the friction.

    Attributes
    ----------
    start, advance
        The steps that draw its variables from their stationary law, and those that move them on by dt. They may use
        ``gaussian``, in steps that come first.
    sense, finish
        Steps that come before `advance`, and after the particles have moved.
    direction
        The variable that `getOrientations` reads, if it has one.
    """

    #: The force that stands for `force` over a whole step, if that differs.
    held: str = ""
    #: How often the force must be differentiated to give white noise.
    order = 1
    #: The Gaussian noise that it follows, if any.
    sources: Sequence[Source] = ()
    direction: str | None = None
    kick: Kick | None = None
    #: Which of x and v it reads. `program_of` finds that.
    motion: frozenset[str] = frozenset()

    def __init__(self, frame: Frame, force: Any = None, *, size: Value = None, rate: Value = 0) -> None:
        self.frame, self.force, self.size, self.rate = frame, force, size, float(np.max(rate))
        self.start: list[Step] = []
        self.sense: list[Step] = []
        self.advance: list[Step] = []
        self.finish: list[Step] = []
        #: The normals that can carry weights, as in `Carrier`.
        self.normals: list[tuple[str, int]] = []
        #: Global variables, and per-DOF variables as (particles or 1, 3).
        self.coefficients: dict[str, float] = {}
        self.arrays: dict[str, Array] = {}
        #: The sums over neighbours that `sense` needs, and the user's expressions in x, y and z that its steps have.
        self.sensors: list[Sensor] = []
        self.fields: list[str] = []
        #: For each variable that a step makes negative to say that something is wrong, what that is.
        self.faults: dict[str, str] = {}
        #: What limits the step: vectors whose lengths are rates of turning, and whatever must change little in one.
        self.paces: list[str] = []
        self.factors: list[str] = []

    @property
    def senses(self) -> bool:
        """Whether it depends on the particles' motion, and so responds to a perturbation."""
        return bool(self.motion or self.sensors)

    @property
    def text(self) -> str:
        """All that an integrator's program gets of it."""
        return repr((self.start, self.sense, self.advance, self.finish, self.force, sorted(self.arrays)))

    def array(self, label: str, values: Value) -> str:
        """Keep a coefficient, and return its name. It is one value, one for each particle, or (particles or 1, 3)."""
        values = np.asarray(values, float)
        self.arrays[self.frame.name(label)] = (values[:, None] if values.ndim == 1 else values) * np.ones((1, 3))
        return self.frame.name(label)

    def impulse(self, xi: Array, time: float) -> Array:
        """Return about the most that each particle gets in that time, given its friction. It is zero if undriven."""
        return np.abs(self.size) * time * np.ones_like(xi)

    def _carrier(self, xi: Array) -> Carrier | None:
        """Return it as a noise that can carry weights, if it has `normals`."""
        return None


def carrier_of(program: DriveProgram, xi: Array) -> Carrier | None:
    return program._carrier(xi)
