"""What an integrator and a reporter need from a perturbation."""

import abc
import json
from dataclasses import dataclass
from typing import ClassVar

import openmm

from .._types import Json
from .hidden import HiddenForce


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

    def _fitted(self, dimensions: int) -> "Perturbation":
        """Return it as an integrator of so many dimensions takes it."""
        return self

    def _parts(self) -> list["Perturbation"]:
        """Return the fields that each get weights of their own."""
        return [self]

    @staticmethod  # noqa: B027
    def check(description: Json, context: openmm.Context) -> None:
        """Raise ``ValueError`` if the steps would not give F̂ in this Context. Called as a measurement starts."""

    @staticmethod
    def _prepare(description: Json, system: openmm.System) -> HiddenForce | None:
        """Look at the finished System as a Context is made. Return a Force that holds the part of F̂ on its sites."""
        return None


def fitted(perturbation: Perturbation, dimensions: int) -> Perturbation:
    return perturbation._fitted(dimensions)


def parts_of(perturbation: Perturbation) -> list[Perturbation]:
    return perturbation._parts()


@dataclass(frozen=True)
class StoredPerturbation:
    """What an integrator keeps of a perturbation: its `name`, the name of its class, and its description as `text`."""

    name: str
    kind: str
    text: str

    @classmethod
    def of(cls, name: str, perturbation: Perturbation) -> "StoredPerturbation":
        return cls.from_json(name, {"type": type(perturbation).__name__, **perturbation.describe()})

    @classmethod
    def from_json(cls, name: str, record: Json) -> "StoredPerturbation":
        return cls(name, record["type"], json.dumps(record))

    def to_json(self) -> Json:
        return json.loads(self.text)

    @property
    def particles(self) -> list[int] | None:
        """The only particles on which it acts, if it names any."""
        return self.to_json().get("particles")

    @property
    def follows_drives(self) -> bool:
        """Whether it is made of the active force, and so as rough as that."""
        return bool(self.to_json().get("followsDrives"))

    @property
    def steers(self) -> bool:
        """Whether it turns the swimmers, and is no force."""
        return bool(self.to_json().get("steers"))

    def _class(self) -> type[Perturbation]:
        """Return its class, or the base class if the script that defined it is not this one."""
        return Perturbation._kinds.get(self.kind, Perturbation)

    def prepare(self, system: openmm.System) -> HiddenForce | None:
        return self._class()._prepare(self.to_json(), system)

    def check(self, context: openmm.Context) -> None:
        self._class().check(self.to_json(), context)
