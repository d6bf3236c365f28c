"""List the pairs of points that are near each other."""

import numpy as np
from numpy.typing import NDArray

from ..._types import Array
from .caching import jit
from .pairs import Box, Indices, nearest
from .simd import bits_of, from_bits


@jit
def longest_move(now: Array, then: Array) -> float:
    """Return how far any point has gone, which is NaN if one is."""
    most = 0
    for i in range(len(now)):
        square = (now[i, 0] - then[i, 0]) ** 2 + (now[i, 1] - then[i, 1]) ** 2 + (now[i, 2] - then[i, 2]) ** 2
        most = max(most, bits_of(abs(square)))  # Such numbers are in the order of their bits, with NaN last.
    return np.sqrt(from_bits(most))


@jit
def sort_into_cells(points: Array, grid: Array, shape: NDArray[np.int64], starts: Indices, members: Indices) -> None:
    """`grid` turns a point, less its last row, into fractions of the box. Each cell's members begin at its start."""
    cells = np.empty(len(points), np.uint32)
    for i in range(len(points)):
        cell = 0
        for axis in range(3):
            fraction = 0.0
            for k in range(3):
                fraction += (points[i, k] - grid[3, k]) * grid[k, axis]
            cell = cell * shape[axis] + min(int((fraction - np.floor(fraction)) * shape[axis]), shape[axis] - 1)
        cells[i] = cell
        starts[cell] += 1
    for cell in range(1, len(starts)):
        starts[cell] += starts[cell - 1]
    for i in range(len(points) - 1, -1, -1):
        starts[cells[i]] -= 1
        members[starts[cells[i]]] = i


@jit
def list_pairs(
    points: Array,
    box: Box,
    reach: float,
    shape: NDArray[np.int64],
    stencil: NDArray[np.int64],
    starts: Indices,
    members: Indices,
    pairs: Indices,
) -> int:
    """Fill `pairs` with those within `reach`, and return how many there are, or -1 if they may not fit.

    `stencil` leads from a cell to itself, and then to one of each two opposite neighbours.
    """
    total, count = len(points), np.uint64(0)
    x, y, z, squares, others = (
        np.empty(total),
        np.empty(total),
        np.empty(total),
        np.empty(total),
        np.empty(total, np.uint32),
    )
    for cell in range(len(starts) - 1):
        own, size = np.int64(starts[cell + 1]) - np.int64(starts[cell]), np.uint64(0)
        if own == 0:
            continue
        a, b, c = cell // (shape[1] * shape[2]), cell // shape[2] % shape[1], cell % shape[2]
        for s in range(len(stencil)):
            p, q, r = a + stencil[s, 0], b + stencil[s, 1], c + stencil[s, 2]
            p += shape[0] * ((p < 0) - (p >= shape[0]))
            q += shape[1] * ((q < 0) - (q >= shape[1]))
            r += shape[2] * ((r < 0) - (r >= shape[2]))
            near = (p * shape[1] + q) * shape[2] + r
            for k in range(starts[near], starts[near + 1]):
                j = members[k]
                x[size], y[size], z[size], others[size] = points[j, 0], points[j, 1], points[j, 2], j
                size += np.uint64(1)
        for i in range(own):
            if count + size >= len(pairs):
                return -1
            xi, yi, zi, first = x[i], y[i], z[i], others[i]
            for k in range(np.int64(size)):
                dx, dy, dz = nearest(x[k] - xi, y[k] - yi, z[k] - zi, box)
                squares[k] = dx * dx + dy * dy + dz * dz
            for k in range(np.uint64(i + 1), size):
                pairs[count, 0], pairs[count, 1] = first, others[k]
                count += np.uint64(squares[k] < reach * reach)
    return np.int64(count)  # type: ignore[return-value]


@jit
def exclude(pairs: Indices, particles: Indices, starts: Indices, partners: Indices) -> int:
    """Drop the pairs whose second particle is among the partners of the first. Return how many are left."""
    count = 0
    for p in range(len(pairs)):
        i, j, keep = particles[pairs[p, 0]], particles[pairs[p, 1]], True
        for k in range(starts[i], starts[i + 1]):
            keep &= partners[k] != j
        pairs[count, 0], pairs[count, 1] = pairs[p, 0], pairs[p, 1]
        count += keep
    return count
