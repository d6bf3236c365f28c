"""The reporters that turn a running Simulation into results."""

from .mobility import MobilityReporter
from .response import ResponseReporter

__all__ = ["MobilityReporter", "ResponseReporter"]
