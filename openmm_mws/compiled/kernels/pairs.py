"""The parts of a pair force that do not depend on its expression."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._types import Array
from .caching import inline, jit
from .simd import bits_of, from_bits, fused, keep_eight, keep_eight_tilted, prefer_wide_vectors, push, tilted_push

Indices: TypeAlias = NDArray[np.uint32]
#: A periodic box as a_x, b_y, c_z, b_x, c_x, c_y and the inverses of the first three. All are zero without one.
Box: TypeAlias = tuple[float, float, float, float, float, float, float, float, float]

#: Pairs go through the vector loop in batches that fit the first-level cache.
BATCH = 512
#: Pair forces within so many bits of the largest share its grid, which leaves the least of them 18 bits or more.
BITS_PER_GRID = 22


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


@jit
def gather(points: Array, pairs: Indices, box: Box, limit: float, squares: Array, kept: Indices) -> int:
    """Copy the pairs whose square distance is below `limit` to `kept`, and those to `squares`. Return their number.

    It works in eights, so seven rows of `pairs` beyond the last must be valid too, and the others need room for them.
    """
    prefer_wide_vectors()
    count = 0
    if box[3] or box[4] or box[5]:
        for group in range((len(pairs) + 7) >> 3):
            count = keep_eight_tilted(points, pairs, 8 * group, box, limit, (squares, kept), count)
    else:
        for group in range((len(pairs) + 7) >> 3):
            count = keep_eight(points, pairs, 8 * group, box, limit, (squares, kept), count)
    return count


@jit
def narrow(points: Array, pairs: Indices, box: Box, limit: float, near: Indices) -> int:
    """Copy the pairs whose square distance is below `limit` to `near`, and return how many there are."""
    squares, total = np.empty(BATCH + 8), 0
    for start in range(0, len(pairs), BATCH):
        total += gather(points, pairs[start : start + BATCH], box, limit, squares, near[total:])
    return total


@jit
def room_for(size: int) -> Array:
    """Return the memory that `shares_of` divides."""
    return np.zeros(size)


@inline
def shares_of(room: Array, points: int, pairs: int, width: int) -> tuple[Array, Indices, Array, Array]:
    """Return zeros for a force on each point, and places for the slots, one number and `width` more of each pair.

    There are places for 8 pairs more than asked.
    """
    sums, rest, pairs = room[: 4 * points], room[4 * points :], pairs + 8
    slots = rest[:pairs].view(np.uint32).reshape(-1, 2)
    return sums, slots, rest[pairs : 2 * pairs], rest[2 * pairs : (2 + width) * pairs]


@jit
def range_of(numbers: Array) -> tuple[float, float]:
    """Return the least size of some numbers that is not zero, and the greatest, which is NaN if one of them is."""
    prefer_wide_vectors()
    least, most = np.uint64(2**63), 0
    for k in range(len(numbers)):
        bits = bits_of(abs(numbers[k]))  # Such numbers are in the order of their bits, with NaN last.
        least, most = min(least, np.uint64(bits - 1)), max(most, bits)
    return from_bits(np.int64(least) + 1), from_bits(most)


@inline
def rounder_for(largest: float, spare_bits: int) -> float:
    """Return what rounds numbers to one grid, by being added and taken off again.

    Up to 2^`spare_bits` of them then add up exactly, and so in any order. Nothing is rounded beside an infinity.
    """
    exponent = (bits_of(largest) >> 52) + max(spare_bits, 2)
    return 1.5 * from_bits(exponent << 52) if exponent < 2047 else 0.0


@inline
def bit_length(count: int) -> int:
    return (bits_of(float(count + 1)) >> 52) - 1022


@jit
def exact_sum(numbers: Array) -> float:
    """Return a sum that does not depend on the order of its terms."""
    total, rounder = 0.0, rounder_for(range_of(numbers)[1], bit_length(len(numbers)))
    for number in numbers:
        total += (number + rounder) - rounder
    return total


@jit
def _push_all(points: Array, sums: Array, box: Box, pairs: Indices, scales: Array, rounder: float) -> None:
    if box[3] or box[4] or box[5]:
        for each in range(len(scales)):
            tilted_push(points, sums, pairs[each, 0], pairs[each, 1], box, scales[each], rounder)
        return
    # Neighbouring pairs share a particle, and each would wait for the last one's sum. So four stretches take turns.
    quarter = np.uint64(len(scales) >> 2)
    for first in range(quarter):
        for stretch in range(4):
            k = np.uint64(first) + np.uint64(stretch) * quarter
            push(points, sums, pairs[k, 0], pairs[k, 1], box, scales[k], rounder)
    for last in range(len(scales) & -4, len(scales)):
        push(points, sums, pairs[last, 0], pairs[last, 1], box, scales[last], rounder)


@jit
def scatter(points: Array, forces: Array, sums: Array, box: Box, pairs: Indices, scales: Array, sizes: Array) -> None:
    """Add each pair's force, which is its scale times its separation and has a size, whatever the order of the pairs.

    That makes a resumed run exact, though it lists its pairs at other times. The forces are rounded to a grid that
    follows the largest of them, so that their `sums` are exact. Those that are far smaller wait for a finer grid.
    """
    prefer_wide_vectors()
    flat, start, end = forces.reshape(-1), 0, len(sizes)
    while start < end:
        least, largest = range_of(sizes[start:end])
        faint, split = largest * 2.0**-BITS_PER_GRID, end
        for k in range(end - 1, start - 1, -1) if least < faint else range(0):
            if 0 < sizes[k] < faint:
                split -= 1
                for end_of_pair in range(2):
                    pairs[k, end_of_pair], pairs[split, end_of_pair] = pairs[split, end_of_pair], pairs[k, end_of_pair]
                scales[k], scales[split], sizes[k], sizes[split] = scales[split], scales[k], sizes[split], sizes[k]
        rounder = rounder_for(largest, min(bit_length(len(points)), 13))
        _push_all(points, sums, box, pairs[start:], scales[start:split], rounder)
        for k in range(len(flat)):
            flat[k], sums[k] = flat[k] + sums[k], 0
        start = split


@jit
def points_for(count: int) -> Array:
    """Return zeros for that many points. Numba aligns its arrays, so that none straddles two lines of the cache."""
    return np.zeros((count, 4))
