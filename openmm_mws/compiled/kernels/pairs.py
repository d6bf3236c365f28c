"""The parts of a pair force that do not depend on its expression."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._types import Array
from .caching import inline, jit
from .simd import (
    bits_of,
    eight_squares,
    eight_tilted_squares,
    from_bits,
    fused,
    pick_eight,
    prefer_wide_vectors,
    push,
    tilted_push,
)

Indices: TypeAlias = NDArray[np.uint32]
#: A periodic box as a_x, b_y, c_z, b_x, c_x, c_y and the inverses of the first three. All are zero without one.
Box: TypeAlias = tuple[float, float, float, float, float, float, float, float, float]

#: Pairs go through the vector loop in batches that fit the first-level cache.
BATCH = 512
#: Pair forces within so many bits of the largest share its grid, which leaves the least of them 18 bits or more.
_BITS_PER_GRID = 22


def box_of(vectors: Array | None) -> Box:
    if vectors is None:
        return (0.0,) * 9
    (ax, _, _), (bx, by, _), (cx, cy, cz) = vectors.tolist()
    return ax, by, cz, bx, cx, cy, 1 / ax, 1 / by, 1 / cz


@inline
def cells_of(point: int) -> tuple[np.uint64, np.uint64, np.uint64, np.uint64]:
    """Return where a point is in a flat array. A loop is vectorized only if it takes all four, by unsigned indices."""
    first = np.uint64(4) * np.uint64(point)
    return first, first + np.uint64(1), first + np.uint64(2), first + np.uint64(3)


@inline
def nearest(x: float, y: float, z: float, box: Box) -> tuple[float, float, float]:
    """Return the nearest image of a separation, as OpenMM finds it."""
    ax, by, cz, bx, cx, cy, per_x, per_y, per_z = box
    n = -np.rint(z * per_z)
    x, y, z = fused(n, cx, x), fused(n, cy, y), fused(n, cz, z)
    n = -np.rint(y * per_y)
    x, y = fused(n, bx, x), fused(n, by, y)
    return fused(-np.rint(x * per_x), ax, x), y, z


@inline
def pick(squares: Array, start: int, end: int, limit: float, chosen: Indices) -> int:
    """List the places from `start` to `end` of the squares below `limit`, and count them. Both need room for 8 more."""
    for k in range(8):
        squares[np.uint64(end + k)] = np.inf
    count = 0
    for group in range((end - start + 7) >> 3):
        count = pick_eight(squares, start + 8 * group, limit, chosen, count)
    return count


@jit
def gather(points: Array, pairs: Indices, box: Box, limit: float, squares: Array, chosen: Indices) -> int:
    """List the places of the pairs whose square distance is below `limit`, and those squares. Return their number.

    It reads pairs in eights, so up to seven rows beyond the last must be valid too.
    """
    if box[3] or box[4] or box[5]:
        for group in range((len(pairs) + 7) >> 3):
            eight_tilted_squares(points, pairs, 8 * group, box, squares)
    else:
        for group in range((len(pairs) + 7) >> 3):
            eight_squares(points, pairs, 8 * group, box, squares)
    count = pick(squares, 0, len(pairs), limit, chosen)
    for k in range(count):
        squares[k] = squares[chosen[k]]
    return count


@jit
def keep(pairs: Indices, chosen: Indices, count: int, kept: Indices) -> None:
    """Copy the `chosen` pairs, each as one word."""
    source, target = pairs.view(np.uint64), kept.view(np.uint64)
    for k in range(count):
        target[k, 0] = source[chosen[k], 0]


@jit
def narrow(points: Array, pairs: Indices, box: Box, limit: float, near: Indices) -> int:
    """Copy the pairs whose square distance is below `limit` to `near`, and return how many there are."""
    squares, chosen, total = np.empty(BATCH + 8), np.empty(BATCH + 8, np.uint32), 0
    for start in range(0, len(pairs), BATCH):
        part = pairs[start : start + BATCH]
        count = gather(points, part, box, limit, squares, chosen)
        keep(part, chosen, count, near[total:])
        total += count
    return total


@jit
def room_for(points: int, pairs: int) -> Array:
    """Return the memory that `shares_of` divides."""
    return np.zeros(4 * points + 3 * pairs)


@inline
def shares_of(room: Array, points: int, pairs: int) -> tuple[Array, Indices, Array, Array]:
    """Return zeros for a force on each point, and places for the slots and two numbers of each pair."""
    sums, rest = room[: 4 * points], room[4 * points :]
    return sums, rest[:pairs].view(np.uint32).reshape(-1, 2), rest[pairs : 2 * pairs], rest[2 * pairs : 3 * pairs]


@jit
def _rounder(numbers: Array, spare_bits: int) -> tuple[float, float]:
    """Return the largest of some numbers in size, and what rounds them all to one grid by being added and taken off.

    Up to 2^`spare_bits` rounded numbers add up exactly, and so in any order. Nothing is rounded if one is not finite.
    """
    prefer_wide_vectors()
    most = 0
    for k in range(len(numbers)):
        most = max(most, bits_of(abs(numbers[k])))  # Such numbers are in the order of their bits, with NaN last.
    exponent = (most >> 52) + max(spare_bits, 2)
    return from_bits(most), 1.5 * from_bits(exponent << 52) if exponent < 2047 else 0.0


@inline
def _bit_length(count: int) -> int:
    return (bits_of(float(count + 1)) >> 52) - 1022


@jit
def exact_sum(numbers: Array) -> float:
    """Return a sum that does not depend on the order of its terms."""
    total, (_, rounder) = 0.0, _rounder(numbers, _bit_length(len(numbers)))
    for number in numbers:
        total += (number + rounder) - rounder
    return total


@jit
def scatter(points: Array, forces: Array, sums: Array, box: Box, pairs: Indices, scales: Array, sizes: Array) -> None:
    """Add each pair's force, which is its scale times its separation and has a size, whatever the order of the pairs.

    That makes a resumed run exact, though it lists its pairs at other times. The forces are rounded to a grid that
    follows the largest of them, so that their `sums` are exact. Those that are far smaller wait for a finer grid.
    """
    flat, count, tilted = forces.reshape(-1), len(sizes), box[3] != 0 or box[4] != 0 or box[5] != 0
    while count:
        largest, rounder = _rounder(sizes[:count], min(_bit_length(len(points)), 13))
        least, waiting = largest * 2.0**-_BITS_PER_GRID, np.uint64(0)
        for k in range(count):
            i, j = pairs[k, 0], pairs[k, 1]
            if sizes[k] < least and sizes[k] != 0:
                pairs[waiting, 0], pairs[waiting, 1], scales[waiting], sizes[waiting] = i, j, scales[k], sizes[k]
                waiting += np.uint64(1)
            elif tilted:
                tilted_push(points, sums, i, j, box, scales[k], rounder)
            else:
                push(points, sums, i, j, box, scales[k], rounder)
        for k in range(len(flat)):
            flat[k], sums[k] = flat[k] + sums[k], 0
        count = np.int64(waiting)  # type: ignore[assignment]


@jit
def points_for(count: int) -> Array:
    """Return zeros for that many points. Numba aligns its arrays, so that none straddles two lines of the cache."""
    return np.zeros((count, 4))
