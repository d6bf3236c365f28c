"""What a measurement gives, and the file that keeps it."""

from . import two_time_kinds as _two_time_kinds  # noqa: F401
from .base import (
    Result,
    checks_unspoken,
    estimates_of,
    field_names,
    from_stored,
    load,
    rows_of,
    unsteady_in,
    warn_of_checks,
    warn_of_remarks,
)
from .density import DensityResult
from .frequency import FrequencyResult
from .mobility import MobilityResult
from .pooling import merge
from .response import ResponseResult
from .stored import Run, Stored
from .two_times import TwoTimeResult, WaitingTime

__all__ = [
    "DensityResult",
    "FrequencyResult",
    "MobilityResult",
    "ResponseResult",
    "Result",
    "Run",
    "Stored",
    "TwoTimeResult",
    "WaitingTime",
    "checks_unspoken",
    "estimates_of",
    "field_names",
    "from_stored",
    "load",
    "merge",
    "rows_of",
    "unsteady_in",
    "warn_of_checks",
    "warn_of_remarks",
]
