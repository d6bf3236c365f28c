"""The parts of a pair force that do not depend on its expression."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._types import Array
from .caching import inline, jit
from .simd import bits_of, from_bits, fused, keep_eight, keep_eight_tilted, prefer_wide_vectors, push, tilted_push
from .team import stretch

Indices: TypeAlias = NDArray[np.uint32]
#: A periodic box as a_x, b_y, c_z, b_x, c_x, c_y and the inverses of the first three. All are zero without one.
Box: TypeAlias = tuple[float, float, float, float, float, float, float, float, float]

#: Pairs go through the vector loop in batches that fit the first-level cache.
BATCH = 512
#: Pair forces within so many bits of the largest share its grid, which leaves the least of them 18 bits or more.
BITS_PER_GRID = 22
#: A part's room begins with these: where its pairs that are yet to be added START and END, the LEAST and the LARGEST of
#: their sizes, and the LOWEST and HIGHEST point that they touch.
START, END, LEAST, LARGEST, LOWEST, HIGHEST = range(6)
_HEAD = 8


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
def rooms_for(parts: int, points: int, pairs: int, width: int) -> Array:
    """Return the memory that `shares_of` divides, with a row for each part of up to so many `pairs`."""
    rooms = np.empty((parts, (_HEAD + 4 * points + (2 + width) * (pairs // parts + 9) + 7) & -8))
    rooms[:, : _HEAD + 4 * points] = 0
    return rooms


@inline
def shares_of(room: Array, points: int, width: int) -> tuple[Array, Indices, Array, Array]:
    """Return zeros for a force on each point, and places for the slots, the size and `width` scales of each pair."""
    sums, rest = room[_HEAD : _HEAD + 4 * points], room[_HEAD + 4 * points :]
    pairs = len(rest) // (2 + width)
    return sums, rest[:pairs].view(np.uint32).reshape(-1, 2), rest[pairs : 2 * pairs], rest[2 * pairs :]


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
def note_reach(room: Array, parts: int, points: int, pairs: Indices) -> None:
    """Note which points a part's pairs touch, so that no other is looked for in its sums."""
    prefer_wide_vectors()
    room[LOWEST], room[HIGHEST] = 0, points - 1
    if parts > 1:
        slots, lowest, highest = pairs.reshape(-1), np.uint32(points), np.uint32(0)
        for k in range(len(slots)):
            lowest, highest = min(lowest, slots[k]), max(highest, slots[k])
        room[LOWEST], room[HIGHEST] = lowest, highest


@jit
def note_kept(room: Array, parts: int, points: int, pairs: Indices, sizes: Array) -> None:
    """Note the `sizes` of the `pairs` that a part has found within the cutoff."""
    room[START], room[END] = 0, len(sizes)
    room[LEAST], room[LARGEST] = range_of(sizes)
    note_reach(room, parts, points, pairs[: len(sizes)])


@jit
def largest_of(rooms: Array) -> float:
    """Return the largest size of any pair that is yet to be added, which is NaN if one is."""
    most = 0
    for part in range(len(rooms)):
        most = max(most, bits_of(rooms[part, LARGEST]))
    return from_bits(most)


@jit
def exact_sum(rooms: Array, points: int) -> float:
    """Return the sum of all parts' sizes, which does not depend on their order."""
    total, rounder = 0.0, rounder_for(largest_of(rooms), bit_length(int(rooms[:, END].sum())))
    for part in range(len(rooms)):
        for number in shares_of(rooms[part], points, 1)[2][: int(rooms[part, END])]:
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
        for turn in range(4):
            k = np.uint64(first) + np.uint64(turn) * quarter
            push(points, sums, pairs[k, 0], pairs[k, 1], box, scales[k], rounder)
    for last in range(len(scales) & -4, len(scales)):
        push(points, sums, pairs[last, 0], pairs[last, 1], box, scales[last], rounder)


@jit
def push_band(part: int, parts: int, points: Array, rooms: Array, box: Box, largest: float) -> None:
    """Add to a part's sums the force of each pair that is not far below the `largest` of all parts.

    That force is the pair's scale times its separation. It is rounded to a grid that follows the largest, so the sums
    are exact, in any order and any parts. A resumed run is thus exact too, though it lists its pairs at other times.
    Far smaller forces wait for a finer grid.
    """
    prefer_wide_vectors()
    room = rooms[part]
    sums, pairs, sizes, scales = shares_of(room, len(points), 1)
    start, end = int(room[START]), int(room[END])
    faint, split = largest * 2.0**-BITS_PER_GRID, end
    for k in range(end - 1, start - 1, -1) if room[LEAST] < faint else range(0):
        if 0 < sizes[k] < faint:
            split -= 1
            for end_of_pair in range(2):
                pairs[k, end_of_pair], pairs[split, end_of_pair] = pairs[split, end_of_pair], pairs[k, end_of_pair]
            scales[k], scales[split], sizes[k], sizes[split] = scales[split], scales[k], sizes[split], sizes[k]
    rounder = rounder_for(largest, min(bit_length(len(points)), 13))
    _push_all(points, sums, box, pairs[start:], scales[start:split], rounder)
    room[START] = split
    room[LEAST], room[LARGEST] = range_of(sizes[split:end])


@jit
def collect(part: int, parts: int, forces: Array, rooms: Array) -> None:
    """Move all parts' sums for one stretch of the points into the forces. They are added up first, exactly."""
    prefer_wide_vectors()
    start, end = stretch(len(forces), part, parts)
    own = rooms[part, _HEAD + 4 * start : _HEAD + 4 * end]
    for other in range(parts):
        first, last = max(start, int(rooms[other, LOWEST])), min(end, int(rooms[other, HIGHEST]) + 1)
        # Most stretches of another part's sums are zero, and writing to them would take them from its cache.
        for low in range(first, last if other != part else first, 32):
            theirs, mine = rooms[other, _HEAD + 4 * low : _HEAD + 4 * min(low + 32, last)], own[4 * (low - start) :]
            found = 0
            for k in range(len(theirs)):
                found |= bits_of(theirs[k])
            for k in range(len(theirs) if found else 0):
                mine[k], theirs[k] = mine[k] + theirs[k], 0
    flat = forces[start:end].reshape(-1)
    for k in range(len(flat)):
        flat[k], own[k] = flat[k] + own[k], 0


@jit
def points_for(count: int) -> Array:
    """Return zeros for that many points. Numba aligns its arrays, so that none straddles two lines of the cache."""
    return np.zeros((count, 4))
