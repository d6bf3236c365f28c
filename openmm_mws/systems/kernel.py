"""The Yukawa force as a compiled neighbour-list kernel, for CPUs. Importing this needs Numba."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import openmm
from numpy.typing import NDArray
from scipy import spatial

from .._types import Array

Box = tuple[float, float, float]
Pairs = NDArray[np.uint32]

#: How far beyond the cutoff pairs are listed, as fractions of it. The wide list is slow to build and lasts hundreds of
#: steps. The near one, which the forces run through, is quickly picked from it.
_NEAR_SKIN, _WIDE_SKIN = 0.2, 0.85
#: Pairs go through the vector loop in batches that fit the first-level cache.
_BATCH = 512


def _compiled(**options: Any) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # There is nowhere to cache it.
            return numba.njit(**options)(function)

    return decorate


class YukawaKernel:
    """The function of an ``openmm.PythonForce`` that equals `YukawaForce` in a rectangular box, in double precision.

    Pairs are summed in the order of their indices, and those beyond the cutoff add exactly zero. The forces thus do not
    depend on when the list was built, and a restarted run repeats an unbroken one bit for bit.
    """

    def __init__(self, cutoff: float) -> None:
        self._cutoff = cutoff
        self._near = self._wide = np.empty((0, 2), dtype=np.uint32)
        self._near_at = self._wide_at = np.empty((0, 3))
        self._listed_for: tuple[float, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return YukawaKernel, (self._cutoff,)

    def __call__(self, state: openmm.State) -> tuple[float, Array]:
        positions = state.getPositions(asNumpy=True)._value
        a, b, c = state.getPeriodicBoxVectors()._value
        if b[0] or c[0] or c[1] or min(a[0], b[1], c[2]) < 2 * self._cutoff:
            raise ValueError("The compiled Yukawa force needs a rectangular box at least twice the cutoff wide")
        box = (a[0], b[1], c[2])
        same = self._listed_for == (len(positions), *box)
        if not (same and _two_longest_moves(positions, self._near_at) < _NEAR_SKIN * self._cutoff):
            if not np.isfinite(positions).all():
                return np.nan, np.full_like(positions, np.nan)
            if not (same and _two_longest_moves(positions, self._wide_at) < (_WIDE_SKIN - _NEAR_SKIN) * self._cutoff):
                self._wide, self._wide_at = _pairs(positions, box, (1 + _WIDE_SKIN) * self._cutoff), positions
            self._near, self._near_at = _within(positions, self._wide, box, (1 + _NEAR_SKIN) * self._cutoff), positions
            self._listed_for = (len(positions), *box)
        parameters = state.getParameters()
        constants = (parameters["amplitude"], parameters["kappa"], parameters["sigma"], self._cutoff)
        return _forces(positions, self._near, box, constants)


def _pairs(positions: Array, box: Box, distance: float) -> Pairs:
    # The second remainder is for a tiny negative coordinate, which the first rounds up to the box length.
    tree = spatial.cKDTree(positions % box % box, boxsize=box, balanced_tree=False)
    pairs = tree.query_pairs(distance, output_type="ndarray")
    keys = np.sort(pairs[:, 0] << 32 | pairs[:, 1])
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF]).astype(np.uint32)


@_compiled(error_model="numpy")
def _within(positions: Array, pairs: Pairs, box: Box, distance: float) -> Pairs:
    kept, count = np.empty_like(pairs), 0
    inverse = (1 / box[0], 1 / box[1], 1 / box[2])
    for p in range(len(pairs)):
        i, j, square = pairs[p, 0], pairs[p, 1], 0.0
        for axis in range(3):
            apart = positions[i, axis] - positions[j, axis]
            square += (apart - box[axis] * np.rint(apart * inverse[axis])) ** 2
        kept[count, 0], kept[count, 1] = i, j
        count += square < distance * distance
    return kept[:count]


@_compiled()
def _two_longest_moves(now: Array, then: Array) -> float:
    """Return the most by which any two particles can have come closer."""
    first = second = 0.0
    for i in range(len(now)):
        square = (now[i, 0] - then[i, 0]) ** 2 + (now[i, 1] - then[i, 1]) ** 2 + (now[i, 2] - then[i, 2]) ** 2
        if not square <= second:
            if np.isnan(square):
                return np.inf
            first, second = max(first, square), min(first, square)
    return np.sqrt(first) + np.sqrt(second)


@numba.njit(inline="always")
def _exp(x: float) -> float:
    """exp(x) to 1e-11 for |x| < 50, as a Taylor series squared eight times: the library's would stop the vectorizer."""
    y = max(x, -200.0) / 256
    value = 1 + y * (1 / 9)
    value = 1 + y * (1 / 6) * (1 + y * (1 / 7) * (1 + y * (1 / 8) * value))
    value = 1 + y * (1 / 3) * (1 + y * (1 / 4) * (1 + y * (1 / 5) * value))
    value = 1 + y * (1 + y * (1 / 2) * value)
    for _ in range(8):
        value *= value
    return value


@_compiled(error_model="numpy", fastmath={"contract"})
def _interact(dx: Array, dy: Array, dz: Array, energies: Array, box: Box, constants: tuple[float, ...]) -> None:
    """Turn separations into forces in place. This loop is the one that compiles to vector instructions."""
    amplitude, kappa, sigma, cutoff = constants
    ix, iy, iz = 1 / box[0], 1 / box[1], 1 / box[2]
    for p in range(_BATCH):
        x = dx[p] - box[0] * np.rint(dx[p] * ix)
        y = dy[p] - box[1] * np.rint(dy[p] * iy)
        z = dz[p] - box[2] * np.rint(dz[p] * iz)
        r = np.sqrt(x * x + y * y + z * z)
        inverse = 1 / r
        pair = amplitude * _exp(kappa * (sigma - min(r, cutoff))) * inverse * (r < cutoff)
        scale = pair * (kappa + inverse) * inverse
        dx[p], dy[p], dz[p], energies[p] = scale * x, scale * y, scale * z, pair


@_compiled()
def _forces(positions: Array, pairs: Pairs, box: Box, constants: tuple[float, ...]) -> tuple[float, Array]:
    forces = np.zeros_like(positions)
    dx, dy, dz, energies = np.ones(_BATCH), np.ones(_BATCH), np.ones(_BATCH), np.ones(_BATCH)
    energy = 0.0
    for start in range(0, len(pairs), _BATCH):
        batch = pairs[start : start + _BATCH]
        for p in range(len(batch)):
            i, j = batch[p, 0], batch[p, 1]
            dx[p] = positions[i, 0] - positions[j, 0]
            dy[p] = positions[i, 1] - positions[j, 1]
            dz[p] = positions[i, 2] - positions[j, 2]
        _interact(dx, dy, dz, energies, box, constants)
        for p in range(len(batch)):
            i, j, x, y, z = batch[p, 0], batch[p, 1], dx[p], dy[p], dz[p]
            energy += energies[p]
            forces[i, 0] += x
            forces[i, 1] += y
            forces[i, 2] += z
            forces[j, 0] -= x
            forces[j, 1] -= y
            forces[j, 2] -= z
    return energy, forces
