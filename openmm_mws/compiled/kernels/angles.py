"""The geometry of an angle."""

import math

from ..._types import Array
from .caching import inline
from .pairs import Box, nearest

Vector = tuple[float, float, float]


@inline
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def arm(points: Array, end: int, apex: int, box: Box) -> Vector:
    return nearest(
        points[end, 0] - points[apex, 0], points[end, 1] - points[apex, 1], points[end, 2] - points[apex, 2], box
    )


@inline
def angle(a: Vector, b: Vector) -> float:
    normal = _cross(a, b)
    return math.atan2(math.sqrt(_dot(normal, normal)), _dot(a, b))


@inline
def bend(forces: Array, end: int, apex: int, own: Vector, other: Vector, slope: float) -> None:
    """Turn one arm towards the other with a torque of `slope`. Like OpenMM's, it fades where the arms are in line."""
    normal = _cross(own, other)
    towards = _cross(normal, own)
    scale = slope / (_dot(own, own) * max(math.sqrt(_dot(normal, normal)), 1e-6))
    for axis in range(3):
        forces[end, axis] += scale * towards[axis]
        forces[apex, axis] -= scale * towards[axis]
