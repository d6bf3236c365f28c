"""What all drives have in common."""

import abc
import contextlib
import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from openmm import unit

from .. import noise as noises
from .._arguments import bare, brief, finite_array, positive_array, unknown
from .._types import Array, Json, Value
from ..noise import Noise
from .program import DriveProgram, Frame

SPEED, RATE = unit.nanometer / unit.picosecond, unit.picosecond**-1


class Drive(abc.ABC):
    """An active force, for an integrator's `activity`.

    Each of its numbers is one value or an array with one for each particle, and a strength of zero makes that particle
    passive. They are attributes of the same names, in OpenMM's units.

    For a kind of your own, pass its arguments on to this constructor and write `program`. An integrator stores the name
    of the class and those arguments, and makes the drive again by calling the class with them as keywords.

    Parameters
    ----------
    numbers
        The arguments that `setActivity` may change. The class must accept 1 for each.
    noise
        A `Noise`, if that is the first argument of the class.
    options
        Any other arguments, in a form that JSON can hold.
    """

    _kinds: ClassVar[dict[str, type["Drive"]]] = {}
    _kind: ClassVar[str]
    _options: Json = {}  # noqa: RUF012 (one that was pickled by release 0.4 has none)

    def __init_subclass__(cls) -> None:
        cls._register()

    def __new__(cls, *_: Any, **__: Any) -> Self:
        cls._register()  # A class that a scan sends to a worker gets its methods only after it is made.
        return super().__new__(cls)

    @classmethod
    def _register(cls) -> None:
        """A subclass that only passes arguments on is stored as its parent, and so opens without its own code."""
        owner: Any = next(each for each in cls.__mro__ if "program" in vars(each))
        if owner is Drive:
            return
        if not _is_ours(owner) and _is_ours(Drive._kinds.get(owner.__name__, object)):
            raise TypeError(f"A drive is stored under the name of its class, and {owner.__name__} is taken. Rename it.")
        owner._kind = owner.__name__
        Drive._kinds[owner._kind] = owner

    def __init__(
        self, numbers: Mapping[str, Value], noise: Noise | None = None, *, options: Json | None = None
    ) -> None:
        arrays = {name: _as_array(values, name) for name, values in numbers.items()}
        lengths = {name: len(values) for name, values in arrays.items() if values.ndim}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"Arrays must have one value for each particle, but their lengths differ: {lengths}")
        self._options = json.loads(json.dumps(options or {}))
        self._numbers, self._noise = arrays, noise

    @abc.abstractmethod
    def program(self, frame: Frame) -> DriveProgram:
        """Return its steps, as a `DriveProgram` for that `frame`."""

    def freeDiffusion(self, xi: Array, dimensions: int, start: float, end: float) -> tuple[Array, Array]:
        """Return what it adds to each free particle's D, if that is read between two lags, and in the long run.

        With it, the plateau check knows a maxLag that is too short even in a noisy run. By default both are zero.
        """
        return np.zeros(1), np.zeros(1)

    @classmethod
    def _rebuilt(cls, numbers: Mapping[str, Any], noise: Noise | None, options: Json) -> "Drive":
        make: Any = cls
        return make(*([] if noise is None else [noise]), **numbers, **options)

    def _arguments(self) -> Json:
        """Return the arguments that make it again, but for its noise."""
        return {
            name: values if values.ndim else float(values) for name, values in self._numbers.items()
        } | self._options

    def _column(self, name: str) -> Array:
        """Return one of its numbers with shape (particles or 1, 1)."""
        return self._numbers[name].reshape(-1, 1)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and "_numbers" in vars(self):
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
        plain = {
            name: value.tolist() if isinstance(value, np.ndarray) else value
            for name, value in self._arguments().items()
        }
        shown = (f"{name}={brief(value)}" for name, value in plain.items())
        return f"{self._kind}({', '.join([*([] if self._noise is None else [repr(self._noise)]), *shown])})"


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith(f"{__package__}.")


def _checksum(drive: Drive) -> int:
    if _is_ours(Drive._kinds[drive._kind]):
        return 0
    texts = []
    for dimensions in (2, 3):
        with contextlib.suppress(Exception):  # It may be for only one of them.
            blank = Drive._kinds[drive._kind]._rebuilt(dict.fromkeys(drive._numbers, 1.0), drive._noise, drive._options)
            program = blank.program(Frame(0, dimensions, 1.0, False))
            texts.append((program.text, [f"{value:.5g}" for each in program.arrays.values() for value in each.ravel()]))
    return zlib.crc32(repr(texts).encode()) + 1


def _as_array(value: Value, name: str) -> Array:
    if not (name.isidentifier() and name.isascii()):
        raise ValueError(f"The name of a drive's number goes into expressions, so it cannot be {brief(name)}")
    values = finite_array(bare(value) if unit.is_quantity(value) else value, unit.dimensionless, name)
    if values.ndim > 1 or values.size == 0:
        raise ValueError(f"{name} must be one value or one for each particle, not an array of shape {values.shape}")
    values.flags.writeable = False
    return values


def _same(first: Array, second: Array) -> bool:
    return (first.shape == second.shape or not (first.ndim and second.ndim)) and bool((first == second).all())


def strength(value: Value, expected: Any, name: str) -> Array:
    return positive_array(value, expected, name, or_zero=True)


def numbers_of(drive: Drive) -> dict[str, Array]:
    return dict(drive._numbers)


@dataclass(frozen=True)
class StoredDrive:
    """What a recipe keeps of a drive: its `kind`, the names of its `numbers`, and its noise and `options` as JSON."""

    kind: str
    numbers: tuple[str, ...]
    text: str
    options: str = "{}"
    #: For a user's class, a checksum of its steps, since the class may be edited.
    steps: int = 0

    @classmethod
    def of(cls, drive: Drive) -> "StoredDrive":
        noise = None if drive._noise is None else noises.describe(drive._noise)
        return cls(drive._kind, tuple(drive._numbers), json.dumps(noise), json.dumps(drive._options), _checksum(drive))

    @classmethod
    def from_json(cls, record: Json) -> "StoredDrive":
        if record["type"] not in Drive._kinds:
            advice = "If it is a class of your own, define that first."
            raise ValueError(f"{unknown('kind of drive', record['type'], Drive._kinds)} {advice}")
        texts = json.dumps(record["noise"]), json.dumps(record.get("options", {}))
        stored = cls(record["type"], tuple(record["numbers"]), *texts, record.get("steps", 0))
        if (again := cls.of(stored.rebuild(dict.fromkeys(stored.numbers, 1.0)))).steps != stored.steps:
            raise ValueError(f"the class {stored.kind} has other steps than it had when this was stored")
        if again != stored:
            raise ValueError(f"{stored.kind} does not have the numbers {brief(stored.numbers)}")
        return stored

    def to_json(self) -> Json:
        options = {"options": json.loads(self.options)} if self.options != "{}" else {}
        steps = {"steps": self.steps} if self.steps else {}
        return {"type": self.kind, "numbers": list(self.numbers), "noise": json.loads(self.text)} | options | steps

    @property
    def built_in(self) -> bool:
        return _is_ours(Drive._kinds[self.kind])

    def rebuild(self, numbers: Mapping[str, Any]) -> Drive:
        noise = json.loads(self.text)
        noise = None if noise is None else noises.rebuild(noise)
        return Drive._kinds[self.kind]._rebuilt(numbers, noise, json.loads(self.options))
