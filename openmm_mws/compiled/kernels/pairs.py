"""The parts of a pair force that do not depend on its expression."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._types import Array
from .caching import inline, jit
from .simd import fused, push, separation, tilted_separation

Indices: TypeAlias = NDArray[np.uint32]
#: A periodic box as a_x, b_y, c_z, b_x, c_x, c_y and the inverses of the first three. All are zero without one.
Box: TypeAlias = tuple[float, float, float, float, float, float, float, float, float]

#: Pairs go through the vector loop in batches that fit the first-level cache.
BATCH = 256


def box_of(vectors: Array | None) -> Box:
    if vectors is None:
        return (0.0,) * 9
    (ax, _, _), (bx, by, _), (cx, cy, cz) = vectors.tolist()
    return ax, by, cz, bx, cx, cy, 1 / ax, 1 / by, 1 / cz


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
def gather(
    points: Array, pairs: Indices, box: Box, cutoff: float, vectors: Array, squares: Array, chosen: Indices
) -> int:
    """Keep the pairs within the cutoff: their separations, the squares of those, and their places. Return how many."""
    count, limit = np.uint64(0), cutoff * cutoff
    if box[3] or box[4] or box[5]:
        for p in range(len(pairs)):
            square = tilted_separation(points, pairs[p, 0], pairs[p, 1], box, vectors, count)
            squares[count], chosen[count] = square, p
            count += np.uint64(not square >= limit)
    else:
        for p in range(len(pairs)):
            square = separation(points, pairs[p, 0], pairs[p, 1], box, vectors, count)
            squares[count], chosen[count] = square, p
            count += np.uint64(not square >= limit)
    return np.int64(count)  # type: ignore[return-value]


@jit
def scatter(forces: Array, pairs: Indices, vectors: Array, scales: Array, chosen: Indices, count: int) -> None:
    for k in range(count):
        push(forces, pairs[chosen[k], 0], pairs[chosen[k], 1], vectors, k, scales[k])
