"""The reporters that turn a running Context into results."""

from .base import result_so_far
from .mobility import MobilityReporter
from .response import ResponseReporter

__all__ = ["MobilityReporter", "ResponseReporter", "result_so_far"]
