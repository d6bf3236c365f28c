"""Pair loops in which a pair's two particles get different things. No sum depends on the order of the pairs."""

import numpy as np

from ..._types import Array
from .caching import inline, jit
from .pairs import BATCH, BITS_PER_GRID, Box, Indices, bit_length, cells_of, gather, nearest, range_of, rounder_for
from .simd import add_point, prefer_wide_vectors

#: Adding this to a number below 1, and taking it off, leaves one of which 2^20 add up exactly.
_UNIT_ROUNDER = 1.5 * 2.0**20


@inline
def shares_of(room: Array, points: int, pairs: int) -> tuple[Array, Indices, Array, Array]:
    """Return zeros for a force on each point, and places for the slots, a size and four scales of each pair."""
    sums, rest, pairs = room[: 4 * points], room[4 * points :], pairs + 8
    return sums, rest[:pairs].view(np.uint32).reshape(-1, 2), rest[pairs : 2 * pairs], rest[2 * pairs : 6 * pairs]


@inline
def _add(sums: Array, slot: int, along: float, across: float, d: tuple[float, float, float], rounder: float) -> None:
    x, y, z, _ = cells_of(slot)
    sums[x] += (along * d[0] - across * d[1] + rounder) - rounder
    sums[y] += (along * d[1] + across * d[0] + rounder) - rounder
    sums[z] += (along * d[2] + rounder) - rounder


@jit
def scatter(points: Array, forces: Array, sums: Array, box: Box, pairs: Indices, scales: Array, sizes: Array) -> None:
    """Add the forces of pairs, rounded to grids as in `pairs.scatter`.

    The scales multiply the separation d = first - second: along d and along ẑ × d for the first particle, and then the
    same for the second.
    """
    flat, spots, ceiling = forces.reshape(-1), points.reshape(-1), np.inf
    largest = range_of(sizes)[1]
    while largest != 0:
        rounder, next_largest = rounder_for(largest, min(bit_length(len(points)), 13)), 0.0
        faint = largest * 2.0**-BITS_PER_GRID if largest < np.inf else 0.0
        for k in range(len(sizes)):
            if sizes[k] < faint:
                next_largest = max(next_largest, sizes[k])
            elif ceiling == np.inf or sizes[k] < ceiling:
                a, b, first = cells_of(pairs[k, 0]), cells_of(pairs[k, 1]), np.uint64(4) * np.uint64(k)
                d = nearest(spots[a[0]] - spots[b[0]], spots[a[1]] - spots[b[1]], spots[a[2]] - spots[b[2]], box)
                _add(sums, pairs[k, 0], scales[first], scales[first + np.uint64(1)], d, rounder)
                _add(sums, pairs[k, 1], scales[first + np.uint64(2)], scales[first + np.uint64(3)], d, rounder)
        for k in range(len(flat)):
            flat[k], sums[k] = flat[k] + sums[k], 0
        largest, ceiling = next_largest, faint


@jit
def decode(points: Array, unit: float, directions: Array) -> None:
    """Undo `drives.sensors.encoded` for each point's z, which is in that `unit`."""
    prefer_wide_vectors()
    spots, flat = points.reshape(-1), directions.reshape(-1)
    for i in range(len(points)):
        x, y, z, w = cells_of(i)
        code = spots[z] / unit + 0 * (spots[x] + spots[y] + spots[w])  # The loop is vectorized only with all four.
        left = 1.0 if code >= 4 else 0.0
        t = code - 2 - 4 * left
        scale = 1 / (1 + t * t)
        flat[x] = ((1 - 2 * left) * (1 - t * t) * scale + _UNIT_ROUNDER) - _UNIT_ROUNDER
        flat[y], flat[z], flat[w] = (2 * t * scale + _UNIT_ROUNDER) - _UNIT_ROUNDER, 0, 0


@jit
def add_neighbours(points: Array, sums: Array, values: Array, pairs: Indices, box: Box, limit: float) -> None:
    """Add to each point's sums the `values` of the others whose square distance is below `limit`."""
    squares, kept = np.empty(BATCH + 8), np.empty((BATCH + 8, 2), np.uint32)
    for start in range(0, len(pairs), BATCH):
        for k in range(gather(points, pairs[start : start + BATCH], box, limit, squares, kept)):
            add_point(sums, kept[k, 0], values, kept[k, 1])
            add_point(sums, kept[k, 1], values, kept[k, 0])


@jit
def add_weights(sums: Array, counts: Array, pairs: Indices, weights: Array) -> None:
    """Add each pair's weight to the x of both its points, times the x of the other's `counts`, which is 0 or 1."""
    flat, others = sums.reshape(-1), counts.reshape(-1)
    rounder = rounder_for(range_of(weights)[1], min(bit_length(len(sums)), 20))
    for k in range(len(weights)):
        i, j, weight = cells_of(pairs[k, 0])[0], cells_of(pairs[k, 1])[0], (weights[k] + rounder) - rounder
        flat[i] += weight if others[j] else 0.0
        flat[j] += weight if others[i] else 0.0


@jit
def silence(values: Array, roles: Array, particles: Indices) -> None:
    """Set to zero the values of the points whose particles' role is zero."""
    for slot in range(len(values)):
        if roles[particles[slot]] == 0:
            values[slot, 0] = values[slot, 1] = 0
