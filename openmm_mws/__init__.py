"""Colored-noise dynamics in OpenMM, and linear response from one unperturbed run by Malliavin weight sampling."""

from . import hooks as _hooks  # noqa: F401
from ._arguments import reducedTemperature
from ._version import __version__
from .compiled import Acceleration, accelerate
from .drives import (
    ActiveBrownian,
    ActiveNoise,
    Drive,
    DriveProgram,
    LocalDensity,
    NeighborAlignment,
    Probe,
    RunAndTumble,
    SelfAlignment,
    SharedNoise,
    SteeringField,
)
from .errors import BlowUpError, ConditionsChangedError, ReliabilityWarning
from .forces import ActiveBondForce, ActiveExternalForce, ActivePairForce
from .integrators import InertialMalliavinIntegrator, MalliavinIntegrator
from .noise import LinearNoise, LorentzianNoise, MixedNoise, Noise, OUNoise, PSD1Noise, PSD2Noise, WhiteNoise
from .noise.fitting import NoiseFit, fitNoise
from .observables import MDTrajObservable, PotentialEnergy, Pressure
from .perturbations import (
    ActivityPerturbation,
    FieldPerturbation,
    ForcePerturbation,
    ParameterPerturbation,
    Perturbation,
    SteeringPerturbation,
    WavePerturbation,
)
from .recommend import Recommendation, recommendStep
from .reporters import DensityReporter, GSDReporter, MobilityReporter, ResponseReporter
from .results import (
    DensityResult,
    FrequencyResult,
    MobilityResult,
    ResponseResult,
    TwoTimeResult,
    WaitingTime,
    load,
    merge,
)
from .serialization import restore
from .statistics.checks import Check
from .statistics.estimate import Estimate
from .studies.scan import scan
from .studies.scan_results import Scan, ScanPoint
from .studies.study import Study
from .studies.sweep import Point, sweep
from .systems.discs import WCADiscs
from .systems.fluid import YukawaFluid
from .systems.harmonic import HarmonicWell
from .systems.yukawa import YukawaForce
from .verification import Verification, verify

__all__ = [
    "Acceleration",
    "ActiveBondForce",
    "ActiveBrownian",
    "ActiveExternalForce",
    "ActiveNoise",
    "ActivePairForce",
    "ActivityPerturbation",
    "BlowUpError",
    "Check",
    "ConditionsChangedError",
    "DensityReporter",
    "DensityResult",
    "Drive",
    "DriveProgram",
    "Estimate",
    "FieldPerturbation",
    "ForcePerturbation",
    "FrequencyResult",
    "GSDReporter",
    "HarmonicWell",
    "InertialMalliavinIntegrator",
    "LinearNoise",
    "LocalDensity",
    "LorentzianNoise",
    "MDTrajObservable",
    "MalliavinIntegrator",
    "MixedNoise",
    "MobilityReporter",
    "MobilityResult",
    "NeighborAlignment",
    "Noise",
    "NoiseFit",
    "OUNoise",
    "PSD1Noise",
    "PSD2Noise",
    "ParameterPerturbation",
    "Perturbation",
    "Point",
    "PotentialEnergy",
    "Pressure",
    "Probe",
    "Recommendation",
    "ReliabilityWarning",
    "ResponseReporter",
    "ResponseResult",
    "RunAndTumble",
    "Scan",
    "ScanPoint",
    "SelfAlignment",
    "SharedNoise",
    "SteeringField",
    "SteeringPerturbation",
    "Study",
    "TwoTimeResult",
    "Verification",
    "WCADiscs",
    "WaitingTime",
    "WavePerturbation",
    "WhiteNoise",
    "YukawaFluid",
    "YukawaForce",
    "__version__",
    "accelerate",
    "fitNoise",
    "load",
    "merge",
    "recommendStep",
    "reducedTemperature",
    "restore",
    "scan",
    "sweep",
    "verify",
]
