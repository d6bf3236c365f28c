"""Distances and angles, rounded as OpenMM's Reference platform rounds them. Without a periodic box, `box` is zeros."""

import math

import numpy as np

from ..._types import Array
from .caching import inline
from .pairs import Box

Vector = tuple[float, float, float]


@inline
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def length(a: Vector) -> float:
    return math.sqrt(_dot(a, a))


@inline
def _image(x: float, y: float, z: float, box: Box) -> Vector:
    ax, by, cz, bx, cx, cy = box[:6]
    if ax:
        n = np.floor(z / cz + 0.5)
        x, y, z = x - n * cx, y - n * cy, z - n * cz
        n = np.floor(y / by + 0.5)
        x, y = x - n * bx, y - n * by
        x -= np.floor(x / ax + 0.5) * ax
    return x, y, z


@inline
def distance(x1: float, y1: float, z1: float, x2: float, y2: float, z2: float, box: Box) -> float:
    return length(_image(x1 - x2, y1 - y2, z1 - z2, box))


@inline
def direction(x1: float, y1: float, z1: float, x2: float, y2: float, z2: float, box: Box) -> Vector:
    """Return the gradient of `distance` by the first point, which is zero where the two coincide."""
    apart = _image(x1 - x2, y1 - y2, z1 - z2, box)
    r = length(apart)
    return (0.0, 0.0, 0.0) if r == 0 else (apart[0] / r, apart[1] / r, apart[2] / r)


@inline
def separation(points: Array, i: int, j: int, box: Box) -> Vector:
    """Return the vector from point i to the nearest image of point j."""
    return _image(points[j, 0] - points[i, 0], points[j, 1] - points[i, 1], points[j, 2] - points[i, 2], box)


@inline
def pull(forces: Array, i: int, j: int, along: Vector, scale: float) -> None:
    """Add `scale` times a vector to the force on i, and take it from that on j."""
    for axis in range(3):
        forces[i, axis] += scale * along[axis]
        forces[j, axis] -= scale * along[axis]


@inline
def angle(a: Vector, b: Vector) -> float:
    cosine = _dot(a, b) / math.sqrt(_dot(a, a) * _dot(b, b))
    return 0.0 if cosine >= 1 else math.pi if cosine <= -1 else math.acos(cosine)


@inline
def bend(forces: Array, end: int, apex: int, own: Vector, other: Vector, slope: float) -> None:
    """Turn one arm towards the other with a torque of `slope`. Both arms point to the apex.

    As in OpenMM, it fades where their cross product is under 1e-6 nm².
    """
    normal = _cross(own, other)
    pull(forces, end, apex, _cross(own, normal), slope / (_dot(own, own) * max(length(normal), 1e-6)))


@inline
def _precise_angle(a: Vector, b: Vector) -> float:
    """Like `angle`, but from the sine near 0 and π. It is π/2 if either vector is zero."""
    dot, squares = _dot(a, b), _dot(a, a) * _dot(b, b)
    cosine = dot / math.sqrt(squares) if dot != 0.0 else 0.0
    if not abs(cosine) > 0.99:
        return math.acos(cosine)
    normal = _cross(a, b)
    small = math.asin(math.sqrt(_dot(normal, normal) / squares))
    return math.pi - small if cosine < 0.0 else small


@inline
def dihedral(a: Vector, b: Vector, c: Vector) -> float:
    """Return the dihedral angle of four points, from a = p₁ − p₂, b = p₃ − p₂ and c = p₃ − p₄."""
    second = _cross(b, c)
    size = _precise_angle(_cross(a, b), second)
    return -size if _dot(a, second) < 0.0 else size


@inline
def _scaled(factor: float, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@inline
def _less(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def dihedral_gradient(a: Vector, b: Vector, c: Vector) -> tuple[float, ...]:
    """Return the twelve derivatives of `dihedral`. As in OpenMM, they are NaN if three points are in line."""
    one, other, square = _cross(a, b), _cross(b, c), _dot(b, b)
    first = _scaled(math.sqrt(square) / _dot(one, one), one)
    last = _scaled(-math.sqrt(square) / _dot(other, other), other)
    # The middle points take up what keeps the total force and torque zero.
    shared = _less(_scaled(_dot(a, b) / square, first), _scaled(_dot(c, b) / square, last))
    return first + _less(shared, first) + _less(_scaled(-1.0, shared), last) + last


@inline
def _between(p: tuple[float, ...], i: int, j: int, box: Box) -> Vector:
    """Like `separation`, for points whose coordinates follow one another in `p`."""
    return _image(p[3 * j] - p[3 * i], p[3 * j + 1] - p[3 * i + 1], p[3 * j + 2] - p[3 * i + 2], box)


@inline
def point_angle(p: tuple[float, ...], box: Box) -> float:
    return _precise_angle(_between(p, 0, 1, box), _between(p, 2, 1, box))


@inline
def point_angle_gradient(p: tuple[float, ...], box: Box) -> tuple[float, ...]:
    """Return the nine derivatives of `point_angle`. They fade near a straight line, as in `bend`."""
    a, b = _between(p, 0, 1, box), _between(p, 2, 1, box)
    normal = _cross(a, b)
    size = max(length(normal), 1e-6)
    first = _scaled(-1.0 / (_dot(a, a) * size), _cross(a, normal))
    last = _scaled(1.0 / (_dot(b, b) * size), _cross(b, normal))
    return first + _less(_scaled(-1.0, first), last) + last


@inline
def point_dihedral(p: tuple[float, ...], box: Box) -> float:
    return dihedral(_between(p, 1, 0, box), _between(p, 1, 2, box), _between(p, 3, 2, box))


@inline
def point_dihedral_gradient(p: tuple[float, ...], box: Box) -> tuple[float, ...]:
    return dihedral_gradient(_between(p, 1, 0, box), _between(p, 1, 2, box), _between(p, 3, 2, box))
