"""What a measurement gives, and the file that keeps it."""

from .base import Result, load, merge
from .mobility import MobilityResult
from .response import ResponseResult

__all__ = ["MobilityResult", "ResponseResult", "Result", "load", "merge"]
