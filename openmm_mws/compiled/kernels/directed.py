"""Pair loops in which a pair's two particles get different things. No sum depends on the order of the pairs."""

from typing import Any

import numpy as np

from ..._types import Array
from .caching import jit
from .pairs import BITS_PER_GRID, END, LARGEST, Box, Indices, bit_length, cells_of, note_reach, rounder_for, shares_of
from .simd import bits_of, exchange, from_bits, prefer_wide_vectors, push_each, tilted_exchange, tilted_push_each
from .team import stretch

#: Adding this to a number below 1, and taking it off, leaves one of which 2^20 add up exactly.
_UNIT_ROUNDER = 1.5 * 2.0**20


@jit
def _push_band(points: Array, sums: Array, box: Box, pairs: Indices, scales: Array, sizes: Array, band: Any) -> None:
    """Add the pairs whose sizes are within a `band`: its least size, its greatest, and its rounder."""
    least, ceiling, rounder = band
    # Neighbouring pairs share a particle, and each would wait for the last one's sum. So four stretches take turns.
    count, tilted = np.uint64(len(sizes)), bool(box[3] or box[4] or box[5])
    quarter = (count + np.uint64(3)) >> np.uint64(2)
    for first in range(quarter):
        for turn in range(4):
            k = np.uint64(first) + np.uint64(turn) * quarter
            if k < count and not (sizes[k] < least or sizes[k] > ceiling):
                a, b, c, d = cells_of(k)
                own = scales[a], scales[b], scales[c], scales[d]
                if tilted:
                    tilted_push_each(points, sums, pairs[k, 0], pairs[k, 1], box, own, rounder)
                else:
                    push_each(points, sums, pairs[k, 0], pairs[k, 1], box, own, rounder)


@jit
def _largest_below(sizes: Array, limit: float) -> float:
    prefer_wide_vectors()
    most = 0
    for k in range(len(sizes)):
        most = max(most, bits_of(sizes[k]) if sizes[k] < limit else 0)  # Such numbers are in the order of their bits.
    return from_bits(most)


@jit
def push_band(part: int, parts: int, points: Array, rooms: Array, box: Box, largest: float) -> None:
    """Like `pairs.push_band`, for pairs with the four scales of `simd.push_each`."""
    room = rooms[part]
    sums, pairs, sizes, scales = shares_of(room, len(points), 4)
    faint, kept = largest * 2.0**-BITS_PER_GRID if largest < np.inf else 0.0, sizes[: int(room[END])]
    band = faint, largest, rounder_for(largest, min(bit_length(len(points)), 13))
    _push_band(points, sums, box, pairs, scales, kept, band)
    room[LARGEST] = _largest_below(kept, faint)


@jit
def decode(part: int, parts: int, points: Array, unit: float, directions: Array) -> None:
    """Undo `drives.sensors.encoded` for each point's z, which is in that `unit`."""
    prefer_wide_vectors()
    start, end = stretch(len(points), part, parts)
    spots, flat = points[start:end].reshape(-1), directions[start:end].reshape(-1)
    for i in range(end - start):
        x, y, z, w = cells_of(i)
        code = spots[z] / unit + 0 * (spots[x] + spots[y] + spots[w])  # The loop is vectorized only with all four.
        left = 1.0 if code >= 4 else 0.0
        t = code - 2 - 4 * left
        scale = 1 / (1 + t * t)
        flat[x] = ((1 - 2 * left) * (1 - t * t) * scale + _UNIT_ROUNDER) - _UNIT_ROUNDER
        flat[y], flat[z], flat[w] = (2 * t * scale + _UNIT_ROUNDER) - _UNIT_ROUNDER, 0, 0


@jit
def add_neighbours(
    part: int, parts: int, points: Array, rooms: Array, values: Array, listed: Indices, box: Box, limit: float
) -> None:
    """Add to a part's sums for each point the `values` of the others whose square distance is below `limit`.

    Most listed pairs are that near, so one pass that adds zeros for the rest is faster than picking them first.
    """
    start, end = stretch(len(listed), part, parts)
    pairs, sums = listed[start:end], shares_of(rooms[part], len(points), 1)[0]
    note_reach(rooms[part], parts, len(points), pairs)
    if box[3] or box[4] or box[5]:
        for each in range(len(pairs)):
            tilted_exchange(points, sums, pairs[each, 0], pairs[each, 1], box, values, limit)
        return
    quarter = np.uint64(len(pairs) >> 2)
    for first in range(quarter):
        for turn in range(4):
            k = np.uint64(first) + np.uint64(turn) * quarter
            exchange(points, sums, pairs[k, 0], pairs[k, 1], box, values, limit)
    for last in range(len(pairs) & -4, len(pairs)):
        exchange(points, sums, pairs[last, 0], pairs[last, 1], box, values, limit)


@jit
def add_weights(part: int, parts: int, rooms: Array, counts: Array, largest: float) -> None:
    """Add each pair's weight, which is its size, to the x of both its points, if the other's x in `counts` is 1."""
    flat, pairs, weights, _ = shares_of(rooms[part], len(counts), 1)
    others, rounder = counts.reshape(-1), rounder_for(largest, min(bit_length(len(counts)), 20))
    count = np.uint64(rooms[part, END])
    quarter = (count + np.uint64(3)) >> np.uint64(2)
    for first in range(quarter):
        for turn in range(4):
            k = np.uint64(first) + np.uint64(turn) * quarter
            if k < count:
                i, j, weight = cells_of(pairs[k, 0])[0], cells_of(pairs[k, 1])[0], (weights[k] + rounder) - rounder
                flat[i] += weight if others[j] else 0.0
                flat[j] += weight if others[i] else 0.0


@jit
def silence(values: Array, roles: Array, particles: Indices) -> None:
    """Set to zero the values of the points whose particles' role is zero."""
    for slot in range(len(values)):
        if roles[particles[slot]] == 0:
            values[slot, 0] = values[slot, 1] = 0
