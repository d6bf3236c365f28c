"""What an integrator was built from."""

import functools
import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import openmm

from .. import noise as noises
from .._arguments import brief, unknown, whole
from .._limits import DRIVES, PERTURBATIONS, STAGES
from .._types import Json
from ..drives import Drive, Probe, StoredDrive
from ..noise import Noise
from ..perturbations import Perturbation, StoredPerturbation
from ..perturbations.base import fitted

SCHEMES = ("averaged", "euler")

#: Global variables' names are the only free text that every one of OpenMM's ways of saving keeps.
_PREFIX = "mws_record_"


@dataclass(frozen=True)
class Recipe:
    """Everything that fixes an integrator's program.

    The temperature, the friction, the step size and the numbers of the drives are not part of it.
    """

    inertial: bool
    noise: Noise
    dimensions: int
    scheme: str
    perturbations: tuple[StoredPerturbation, ...]
    stages: int = 1
    drives: tuple[StoredDrive, ...] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.noise, Noise):
            raise TypeError(
                f"noise must be a noise such as WhiteNoise() or OUNoise(persistenceTime=1), not {brief(self.noise)}"
            )
        if self.dimensions not in (2, 3):
            raise ValueError(f"dimensions must be 2 or 3, not {brief(self.dimensions)}")
        object.__setattr__(self, "dimensions", int(self.dimensions))
        if self.scheme not in SCHEMES:
            raise unknown("scheme", self.scheme, SCHEMES)
        PERTURBATIONS.check(len(self.perturbations), "The integrator")
        DRIVES.check(len(self.drives), "The integrator")
        if sum(drive.kind == Probe.__name__ for drive in self.drives) > 1:
            raise ValueError("An integrator takes one Probe. Give it an array if the force differs between particles.")
        object.__setattr__(self, "stages", whole(self.stages, "stages"))
        STAGES.check(self.stages, "The integrator")
        if self.inertial and self.stages > 1:
            raise ValueError(
                "stages are for dynamics without inertia, where stiffness and not a period limits the step"
            )

    @classmethod
    def of(cls, integrator: openmm.Integrator) -> "Recipe | None":
        """Return the recipe of one of our integrators, even after it lost its class; None for any other."""
        if not isinstance(integrator, openmm.CustomIntegrator) or integrator.getNumGlobalVariables() == 0:
            return None
        return cls.named(integrator.getGlobalVariableName(0))

    @classmethod
    def named(cls, variable: str) -> "Recipe | None":
        """Undo `variable`, or return None for the name of any other global variable."""
        return _decoded(variable) if variable.startswith(_PREFIX) else None

    @classmethod
    def from_json(cls, record: Json) -> "Recipe":
        """Undo `to_json`. Other entries of `record` are ignored."""
        perturbations = tuple(StoredPerturbation.from_json(*entry) for entry in record["perturbations"].items())
        noise = noises.rebuild(record["noise"])
        stages, drives = record.get("stages", 1), tuple(map(StoredDrive.from_json, record.get("drives", ())))
        return cls(record["inertial"], noise, record["dimensions"], record["scheme"], perturbations, stages, drives)

    def to_json(self) -> Json:
        """Return the stored form. OpenMM's States and checkpoints depend on it to the byte, so it must not change."""
        return {
            "inertial": self.inertial,
            "noise": noises.describe(self.noise),
            "dimensions": self.dimensions,
            "scheme": self.scheme,
            "perturbations": {stored.name: stored.to_json() for stored in self.perturbations},
            **({"stages": self.stages} if self.stages > 1 else {}),
            **({"drives": [drive.to_json() for drive in self.drives]} if self.drives else {}),
        }

    @property
    def variable(self) -> str:
        """The name of the integrator's first global variable, whose value is its `checksum`."""
        return _PREFIX + json.dumps(self.to_json()).encode().hex()

    @property
    def probe(self) -> int | None:
        """The place of the Probe among the drives, if there is one."""
        return next((i for i, drive in enumerate(self.drives) if drive.kind == Probe.__name__), None)

    def variants(self) -> tuple["Recipe", ...]:
        """Return the recipe for each way in which the weights of its noise may be read."""
        return tuple(replace(self, noise=noise) for noise in noises.variants(self.noise))


def in_order(perturbations: Mapping[str, Perturbation] | None, dimensions: int) -> dict[str, Perturbation]:
    """Return an integrator's `perturbations` as its program evaluates them."""
    perturbations = {} if perturbations is None else perturbations
    if not isinstance(perturbations, Mapping) or not all(
        isinstance(name, str) and isinstance(value, Perturbation) for name, value in perturbations.items()
    ):
        raise TypeError(f"perturbations must map names to perturbations, not {brief(perturbations)}")
    return {name: fitted(perturbations[name], 2 if dimensions == 2 else 3) for name in sorted(perturbations)}


def listed(activity: Drive | Sequence[Drive] | None) -> list[Drive]:
    """Return an integrator's `activity` as a list."""
    drives = [] if activity is None else list(activity) if isinstance(activity, list | tuple) else [activity]
    for drive in drives:
        if isinstance(drive, Noise):
            raise TypeError(f"A noise has no strength of its own. Give activity=ActiveNoise({drive}, speed=...).")
        if not isinstance(drive, Drive):
            raise TypeError(
                f"activity must be a drive such as ActiveBrownian, or a list of them, not {brief(activity)}"
            )
    return drives  # type: ignore[return-value]


@functools.lru_cache(maxsize=64)
def checksum(variable: str) -> int:
    """Return the value that goes with the name of a recipe's variable. It is exact in single precision."""
    return zlib.crc32(bytes.fromhex(variable.removeprefix(_PREFIX))) >> 8


@functools.lru_cache(maxsize=64)
def _decoded(variable: str) -> Recipe:
    try:
        return Recipe.from_json(json.loads(bytes.fromhex(variable.removeprefix(_PREFIX))))
    except (ValueError, TypeError, LookupError, AttributeError, AssertionError, RecursionError) as error:
        raise ValueError(
            f"The record of an openmm_mws integrator is damaged or from a later release: {error}"
        ) from None
