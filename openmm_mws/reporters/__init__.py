"""The reporters that turn a running Context into results."""

from .base import WeightReporter, result_so_far
from .density import DensityReporter
from .gsd import GSDReporter
from .mobility import MobilityReporter
from .response import ResponseReporter

__all__ = ["DensityReporter", "GSDReporter", "MobilityReporter", "ResponseReporter", "WeightReporter", "result_so_far"]
