"""The extra forces F̂ whose effect the weights measure."""

from .activity import ActivityPerturbation
from .base import Perturbation, StoredPerturbation
from .field import FieldPerturbation
from .force import ForcePerturbation
from .parameter import ParameterPerturbation
from .steering import SteeringPerturbation
from .wave import WavePerturbation

__all__ = [
    "ActivityPerturbation",
    "FieldPerturbation",
    "ForcePerturbation",
    "ParameterPerturbation",
    "Perturbation",
    "SteeringPerturbation",
    "StoredPerturbation",
    "WavePerturbation",
]
