"""What an integrator and a reporter need from a perturbation."""

import abc
from typing import ClassVar

import openmm

from .._types import Json


class Perturbation(abc.ABC):
    """A force F̂ that is evaluated along the run but never applied.

    A subclass adds the steps that evaluate it. Its description is stored in the integrator, and is all that is left
    of it after serialization.
    """

    _kinds: ClassVar[dict[str, type["Perturbation"]]] = {}

    def __init_subclass__(cls) -> None:
        Perturbation._kinds[cls.__name__] = cls

    @abc.abstractmethod
    def addComputation(self, integrator: openmm.CustomIntegrator, target: str) -> None:
        """Add steps that put F̂ in the per-DOF variable `target`, leave all else as it was, and draw no random number.

        Any variable that they need must have a name that starts with `target`.
        """

    @abc.abstractmethod
    def describe(self) -> Json:
        """Return what tells this perturbation from another of its class, in a form that JSON can hold.

        If it has a list of indices under "particles", only those particles' weights are used.
        """

    @staticmethod  # noqa: B027
    def check(description: Json, context: openmm.Context) -> None:
        """Raise ``ValueError`` if the steps would not give F̂ in this Context. Called as a measurement starts."""
