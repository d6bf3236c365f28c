"""What all noises have in common."""

import abc
import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
from openmm import unit

from .._arguments import finite_array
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
        amplitude = np.sqrt(sum(source.gain @ source.gain for source in sources))
        self._sources = tuple(dataclasses.replace(source, output=source.output / amplitude) for source in sources)

    @abc.abstractmethod
    def _arguments(self) -> Json:
        """Return the keyword arguments that make this noise again, in a form that JSON can hold."""

    @classmethod
    def _from_arguments(cls, arguments: Json) -> "Noise":
        return cls(**arguments)

    def _describe(self) -> Json:
        return {"type": self._kind, **self._arguments()}

    @staticmethod
    def _from_description(description: Json) -> "Noise":
        arguments = dict(description)
        return Noise._kinds[arguments.pop("type")]._from_arguments(arguments)

    def spectrum(self, omega: Value) -> Array:
        """Return the power at angular frequencies `omega` (1/ps), scaled so that ``spectrum(0)`` is 1."""
        omega = finite_array(omega, unit.picosecond**-1, "omega")
        return np.sum([source.spectrum(omega) for source in self._sources], axis=0)

    def correlation(self, t: Value) -> Array:
        """Return ⟨f(t) f(0)⟩ / 2ξkT in 1/ps. Its integral is 1, so white noise gives infinity at t = 0."""
        t = finite_array(t, unit.picosecond, "t")
        return np.sum([source.correlation(t) for source in self._sources], axis=0)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Noise) and self._describe() == other._describe()

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        return f"{self._kind}({', '.join(f'{key}={value!r}' for key, value in self._arguments().items())})"
