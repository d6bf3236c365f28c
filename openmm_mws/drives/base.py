"""What all drives have in common."""

import abc
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from openmm import unit

from .. import noise as noises
from .._arguments import brief, positive_array, unknown
from .._types import Array, Json, Value
from ..noise import Noise
from ..noise.carriers import Carrier
from ..noise.program import Step

SPEED, RATE = unit.nanometer / unit.picosecond, unit.picosecond**-1
#: A particle's friction ξ, in an integrator's expressions.
XI = "(m*mws_friction*mws_friction_factor)"


@dataclass(frozen=True)
class Frame:
    """Where a drive's steps go: its place in the integrator's list, and what they must suit."""

    index: int
    dimensions: int
    dt: float
    keep_normals: bool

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


class DriveProgram(abc.ABC):
    """A drive's steps at one step size. Per-DOF steps that draw numbers must come first in each list.

    Its coefficients may depend on the drive's numbers, but its steps and names may not.
    """

    #: The steps that draw it from its stationary law, and those that move it on by dt.
    start: list[Step]
    advance: list[Step]
    #: Expressions for the force at this instant, and for the force that stands for it over a whole step.
    force: str
    held: str
    #: How often the force must be differentiated to give white noise, and the fastest rate at which it changes.
    order: int
    rate: float
    #: The normals that can carry weights, as in `Carrier`.
    normals: list[tuple[str, int]]

    def __init__(self, frame: Frame) -> None:
        self.frame, self.normals = frame, []
        #: Global variables, and per-DOF variables as (particles or 1, 3).
        self.coefficients: dict[str, float] = {}
        self.arrays: dict[str, Array] = {}

    def array(self, label: str, values: Array) -> str:
        """Keep coefficients that may differ between particles and axes, and return their name."""
        self.arrays[self.frame.name(label)] = values * np.ones((1, 3))
        return self.frame.name(label)

    @abc.abstractmethod
    def impulse(self, xi: Array, time: float) -> Array:
        """Return about the most that each particle gets in that time, given its friction. It is zero if undriven."""

    def carrier(self, xi: Array) -> Carrier | None:
        """Return it as a noise that can carry weights, if it has `normals`."""
        return None


class Drive(abc.ABC):
    """An active force, for an integrator's `activity`.

    Each of its numbers is one value or an array with one for each particle, and a strength of zero makes that particle
    passive. They are attributes of the same names, in OpenMM's units.
    """

    _kinds: ClassVar[dict[str, type["Drive"]]] = {}
    _kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        # A subclass that only passes arguments on is stored as its parent, and so opens without its own code.
        if "_program" in vars(cls):
            cls._kind = cls.__name__
            Drive._kinds[cls._kind] = cls

    def __init__(self, numbers: Mapping[str, Array], noise: Noise | None = None) -> None:
        for name, values in numbers.items():
            if values.ndim > 1 or values.size == 0:
                raise ValueError(
                    f"{name} must be one value or one for each particle, not an array of shape {values.shape}"
                )
            values.flags.writeable = False
        lengths = {name: len(values) for name, values in numbers.items() if values.ndim}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"Arrays must have one value for each particle, but their lengths differ: {lengths}")
        self._numbers, self._noise = dict(numbers), noise

    @abc.abstractmethod
    def _program(self, frame: Frame) -> DriveProgram: ...

    def _free_diffusion(self, xi: Array, dimensions: int, start: float, end: float) -> tuple[Array, Array]:
        """Return what it adds to each free particle's D, if that is read between two lags, and in the long run."""
        return np.zeros(1), np.zeros(1)

    @classmethod
    def _from_numbers(cls, numbers: Mapping[str, Any], noise: Noise | None) -> "Drive":
        return cls(**numbers) if noise is None else cls(noise, **numbers)  # type: ignore[arg-type]

    def _arguments(self) -> Json:
        """Return the arguments that make it again, but for its noise."""
        return {name: values if values.ndim else float(values) for name, values in self._numbers.items()}

    def _column(self, name: str) -> Array:
        """Return one of its numbers with shape (particles or 1, 1)."""
        return self._numbers[name].reshape(-1, 1)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_"):
            known = self._arguments() | ({} if self._noise is None else {"noise": self._noise})
            if name in known:
                return known[name]
        raise AttributeError(f"This {type(self).__name__} has no {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if "_numbers" in vars(self) and (name == "noise" or name in self._arguments()):
            raise AttributeError(
                f"A drive cannot be changed. Give the integrator's setActivity one with another {name}."
            )
        super().__setattr__(name, value)

    def __eq__(self, other: Any) -> bool:
        return (
            isinstance(other, Drive)
            and StoredDrive.of(self) == StoredDrive.of(other)
            and all(_same(values, other._numbers[name]) for name, values in self._numbers.items())
        )

    def __hash__(self) -> int:
        return hash(self._kind)

    def __repr__(self) -> str:
        shown = (f"{name}={brief(np.asarray(value).tolist())}" for name, value in self._arguments().items())
        return f"{self._kind}({', '.join([*([] if self._noise is None else [repr(self._noise)]), *shown])})"


def _same(first: Array, second: Array) -> bool:
    return (first.shape == second.shape or not (first.ndim and second.ndim)) and bool((first == second).all())


def strength(value: Value, expected: Any, name: str) -> Array:
    return positive_array(value, expected, name, or_zero=True)


def numbers_of(drive: Drive) -> dict[str, Array]:
    return dict(drive._numbers)


def free_diffusion(drive: Drive, xi: Array, dimensions: int, start: float, end: float) -> tuple[Array, Array]:
    return drive._free_diffusion(xi, dimensions, start, end)


def program_of(drive: Drive, frame: Frame) -> DriveProgram:
    return drive._program(frame)


@dataclass(frozen=True)
class StoredDrive:
    """What a recipe keeps of a drive: its `kind`, the names of its `numbers`, and its noise as JSON `text`."""

    kind: str
    numbers: tuple[str, ...]
    text: str

    @classmethod
    def of(cls, drive: Drive) -> "StoredDrive":
        noise = None if drive._noise is None else noises.describe(drive._noise)
        return cls(drive._kind, tuple(drive._numbers), json.dumps(noise))

    @classmethod
    def from_json(cls, record: Json) -> "StoredDrive":
        if record["type"] not in Drive._kinds:
            raise unknown("kind of drive", record["type"], Drive._kinds)
        stored = cls(record["type"], tuple(record["numbers"]), json.dumps(record["noise"]))
        if cls.of(stored.rebuild(dict.fromkeys(stored.numbers, 1.0))) != stored:
            raise ValueError(f"{stored.kind} does not have the numbers {brief(stored.numbers)}")
        return stored

    def to_json(self) -> Json:
        return {"type": self.kind, "numbers": list(self.numbers), "noise": json.loads(self.text)}

    def rebuild(self, numbers: Mapping[str, Any]) -> Drive:
        noise = json.loads(self.text)
        return Drive._kinds[self.kind]._from_numbers(numbers, None if noise is None else noises.rebuild(noise))
