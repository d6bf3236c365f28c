"""The CustomIntegrators that carry the noise and the weights."""

from .inertial import InertialMalliavinIntegrator
from .overdamped import MalliavinIntegrator

__all__ = ["InertialMalliavinIntegrator", "MalliavinIntegrator"]
