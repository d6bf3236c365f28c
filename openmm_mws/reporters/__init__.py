"""The reporters that turn a running Context into results."""

from .base import result_so_far
from .mobility import MobilityReporter
from .response import ResponseReporter
from .stability import blown_up

__all__ = ["MobilityReporter", "ResponseReporter", "blown_up", "result_so_far"]
