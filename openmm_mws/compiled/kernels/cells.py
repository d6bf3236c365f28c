"""List the pairs of points that are near each other."""

import numpy as np
from numpy.typing import NDArray

from ..._types import Array
from .caching import inline, jit
from .pairs import Box, Indices, cells_of, nearest
from .simd import bits_of, from_bits, pick_eight, prefer_wide_vectors


@jit
def longest_move(now: Array, then: Array) -> float:
    """Return how far any point has gone, which is NaN if one is."""
    prefer_wide_vectors()
    most, a, b = 0, now.reshape(-1), then.reshape(-1)
    for i in range(len(now)):
        x, y, z, w = cells_of(i)
        square = ((a[x] - b[x]) ** 2 + (a[y] - b[y]) ** 2) + ((a[z] - b[z]) ** 2 + (a[w] - b[w]) ** 2)
        most = max(most, bits_of(abs(square)))  # Such numbers are in the order of their bits, with NaN last.
    return np.sqrt(from_bits(most))


@jit
def sort_into_cells(points: Array, grid: Array, shape: NDArray[np.int64], starts: Indices, members: Indices) -> Array:
    """Return the `members`' fractions of the box, into which `grid` turns a point less its last row.

    Each cell's members begin at its start.
    """
    cells, fractions = np.empty(len(points), np.uint32), np.empty((len(points), 3))
    for i in range(len(points)):
        cell, x, y, z = 0, points[i, 0] - grid[3, 0], points[i, 1] - grid[3, 1], points[i, 2] - grid[3, 2]
        for axis in range(3):
            fraction = x * grid[0, axis] + y * grid[1, axis] + z * grid[2, axis]
            fractions[i, axis] = fraction - np.floor(fraction)
            cell = cell * shape[axis] + min(int(fractions[i, axis] * shape[axis]), shape[axis] - 1)
        cells[i] = cell
        starts[cells[i]] += 1
    for cell in range(1, len(starts)):
        starts[cell] += starts[cell - 1]
    in_order = np.empty_like(fractions)
    for i in range(len(points) - 1, -1, -1):
        starts[cells[i]] -= 1
        k = starts[cells[i]]
        members[k], in_order[k, 0], in_order[k, 1], in_order[k, 2] = (
            i,
            fractions[i, 0],
            fractions[i, 1],
            fractions[i, 2],
        )
    return in_order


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
def list_pairs(
    frame: Box,
    thin: Box,
    reach: float,
    shape: NDArray[np.int64],
    stencil: NDArray[np.int64],
    fractions: Array,
    starts: Indices,
    members: Indices,
    chosen_cells: tuple[int, int],
    pairs: Indices,
) -> int:
    """Fill `pairs` with those within `reach` for a range of cells. Return their number, or -1 if they may not fit.

    `stencil` leads from a cell of `frame` to itself, and then to one of each two opposite neighbours. Cells do not tell
    which image is nearest where a periodic box is too `thin` for three of them, so that is all zeros if it is not.
    """
    prefer_wide_vectors()
    total, count = len(members) + 64, np.uint64(0)
    x, y, z, squares, others = (
        np.empty(total),
        np.empty(total),
        np.empty(total),
        np.empty(total),
        np.empty(total, np.uint32),
    )
    chosen = np.empty(total, np.uint32)
    ax, by, cz, bx, cx, cy = frame[:6]
    for cell in range(chosen_cells[0], chosen_cells[1]):
        own, size = np.int64(starts[cell + 1]) - np.int64(starts[cell]), np.uint64(0)
        if own == 0:
            continue
        a, b, c = cell // (shape[1] * shape[2]), cell // shape[2] % shape[1], cell % shape[2]
        for s in range(len(stencil)):
            p, q, r = a + stencil[s, 0], b + stencil[s, 1], c + stencil[s, 2]
            dp, dq, dr = (p >= shape[0]) - (p < 0), (q >= shape[1]) - (q < 0), (r >= shape[2]) - (r < 0)
            near = np.uint64(((p - dp * shape[0]) * shape[1] + q - dq * shape[1]) * shape[2] + r - dr * shape[2])
            for k in range(starts[near], starts[near + np.uint64(1)]):
                u, v, w = fractions[k, 0] + dp, fractions[k, 1] + dq, fractions[k, 2] + dr
                x[size], y[size], z[size], others[size] = u * ax + v * bx + w * cx, v * by + w * cy, w * cz, members[k]
                size += np.uint64(1)
        # Whole vectors go faster than a remainder, and what lies beyond the last is never picked.
        end, rounded = np.int64(size), (np.int64(size) + 31) // 32 * 32
        x[end:rounded] = y[end:rounded] = z[end:rounded] = 0
        for i in range(own):
            if count + size + np.uint64(8) >= len(pairs):
                return -1
            xi, yi, zi, first = x[i], y[i], z[i], others[i]
            if thin[0]:
                for k in range(rounded):
                    dx, dy, dz = nearest(x[k] - xi, y[k] - yi, z[k] - zi, thin)
                    squares[k] = dx * dx + dy * dy + dz * dz
            else:
                for k in range(rounded):
                    squares[k] = (x[k] - xi) * (x[k] - xi) + (y[k] - yi) * (y[k] - yi) + (z[k] - zi) * (z[k] - zi)
            for k in range(pick(squares, i + 1, end, reach * reach, chosen)):
                pairs[count, 0], pairs[count, 1] = first, others[chosen[k]]
                count += np.uint64(1)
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


@jit
def in_groups(pairs: Indices, particles: Indices, kinds: Indices, counts: Indices) -> Indices:
    """Return each pair as often, and each way round, as the `counts` of `groups.Groups` say."""
    most = 0
    for p in range(len(pairs)):
        i, j = kinds[particles[pairs[p, 0]]], kinds[particles[pairs[p, 1]]]
        most += counts[i, j, 0] + counts[i, j, 1]  # This sum is the same whichever particle is the lower.
    chosen, count = np.empty((most, 2), np.uint32), 0
    for p in range(len(pairs)):
        lower, higher = pairs[p, 0], pairs[p, 1]
        if particles[lower] > particles[higher]:
            lower, higher = higher, lower
        i, j = kinds[particles[lower]], kinds[particles[higher]]
        for turned in range(2):
            for _ in range(counts[i, j, turned]):
                chosen[count, turned], chosen[count, 1 - turned] = lower, higher
                count += 1
    return chosen
