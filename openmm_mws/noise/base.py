"""What all noises have in common."""

import abc
import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
from openmm import unit

from .._arguments import finite_array, unknown
from .._limits import NESTING, NOISE_ORDER, NOISE_VARIABLES
from .._types import Array, Json, Value
from .source import Source


class Noise(abc.ABC):
    """The shape of the spectrum of a stationary Gaussian force.

    The integrator sets its size: the power at zero frequency is always 2ξkT. Each degree of freedom gets its own
    independent copy, so noise that is correlated between particles or axes cannot be expressed.
    """

    _kinds: ClassVar[dict[str, type["Noise"]]] = {}
    _kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        # A subclass that only passes arguments on is stored as its parent, and so opens without its own code.
        if "_arguments" in vars(cls):
            cls._kind = cls.__name__
            Noise._kinds[cls._kind] = cls

    def __init__(self, sources: Iterable[Source]) -> None:
        sources = tuple(sources)
        NOISE_ORDER.check(max(source.order for source in sources), "The noise")
        NOISE_VARIABLES.check(sum(max(source.order, 1) * source.size for source in sources), "The noise")
        amplitude = np.sqrt(sum(source.gain @ source.gain for source in sources))
        self._sources = tuple(dataclasses.replace(source, output=source.output / amplitude) for source in sources)

    @abc.abstractmethod
    def _arguments(self) -> Json:
        """Return the keyword arguments that make this noise again, in a form that JSON can hold."""

    @classmethod
    def _from_arguments(cls, arguments: Json, depth: int) -> "Noise":
        return cls(**arguments)

    def _variants(self) -> tuple["Noise", ...]:
        return (self,)

    def _equals(self, other: Any) -> bool:
        """Compare with a noise of the same kind."""
        return bool(self._arguments() == other._arguments())

    def spectrum(self, omega: Value) -> Array:
        """Return the power at angular frequencies `omega` (1/ps), scaled so that ``spectrum(0)`` is 1."""
        omega = finite_array(omega, unit.picosecond**-1, "omega")
        return np.sum([source.spectrum(omega) for source in self._sources], axis=0)

    def correlation(self, t: Value) -> Array:
        """Return ⟨f(t) f(0)⟩ / 2ξkT in 1/ps. Its integral is 1, so white noise gives infinity at t = 0."""
        t = finite_array(t, unit.picosecond, "t")
        return np.sum([source.correlation(t) for source in self._sources], axis=0)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Noise) and self._kind == other._kind and self._equals(other)

    def __hash__(self) -> int:
        return hash((self._kind, len(self._sources)))

    def __repr__(self) -> str:
        return f"{self._kind}({', '.join(f'{key}={value!r}' for key, value in self._arguments().items())})"


def sources_of(noise: Noise) -> tuple[Source, ...]:
    """Return the independent filters whose outputs add up to the noise."""
    return noise._sources


def reached_share(noise: Noise, start: float, end: float) -> float:
    """Return the slope between two lags of the MSD that it gives a free particle, over the long-time slope."""
    return 1 - sum(source.unreached(start, end) for source in sources_of(noise))


def variants(noise: Noise) -> tuple[Noise, ...]:
    """Return the ways in which weights may be read from a noise. The first needs every variable that the rest do."""
    return noise._variants()


def describe(noise: Noise) -> Json:
    """Return the form in which a noise is stored."""
    return {"type": noise._kind, **noise._arguments()}


def rebuild(description: Json, depth: int = 0) -> Noise:
    """Undo `describe`."""
    NESTING.check(depth, "The noise")
    arguments = dict(description)
    kind = arguments.pop("type")
    if kind not in Noise._kinds:
        raise unknown("kind of noise", kind, Noise._kinds)
    return Noise._kinds[kind]._from_arguments(arguments, depth)
