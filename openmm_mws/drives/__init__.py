"""Active forces on top of the bath. Each file is one kind, and nothing elsewhere depends on which it is."""

from .base import Drive, StoredDrive
from .brownian import ActiveBrownian
from .density import LocalDensity
from .gaussian import ActiveNoise
from .probe import Probe
from .program import DriveProgram, Frame
from .shared import SharedNoise
from .steering import NeighborAlignment, SelfAlignment, SteeringField
from .tumbling import RunAndTumble

__all__ = [
    "ActiveBrownian",
    "ActiveNoise",
    "Drive",
    "DriveProgram",
    "Frame",
    "LocalDensity",
    "NeighborAlignment",
    "Probe",
    "RunAndTumble",
    "SelfAlignment",
    "SharedNoise",
    "SteeringField",
    "StoredDrive",
]
