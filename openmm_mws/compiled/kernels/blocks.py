"""Move numbers between the blocks that hold per-DOF variables and the points that forces use."""

import numpy as np

from ..._types import Array
from .caching import jit
from .pairs import Indices, cells_of
from .simd import prefer_wide_vectors
from .team import stretch

#: The particles in a block. A variable takes three rows of this length, one for each axis, so that a program's loops
#: have constant bounds and offsets, and a whole block stays in the first-level cache.
LANES = 64
WIDTH = 3 * LANES


@jit
def to_points(share: int, shares: int, blocks: Array, offset: int, points: Array) -> None:
    prefer_wide_vectors()
    flat = points.reshape(-1)
    for b in range(*stretch(len(blocks), share, shares)):
        rows, part = blocks[b, offset:], flat[4 * LANES * b : 4 * LANES * (b + 1)]
        for i in range(len(part) // 4):
            x, y, z, w = cells_of(i)
            part[x], part[y], part[z], part[w] = rows[i], rows[i + LANES], rows[i + 2 * LANES], 0


@jit
def from_points(share: int, shares: int, blocks: Array, offset: int, points: Array) -> None:
    prefer_wide_vectors()
    flat = points.reshape(-1)
    for b in range(*stretch(len(blocks), share, shares)):
        rows, part = blocks[b, offset:], flat[4 * LANES * b : 4 * LANES * (b + 1)]
        for i in range(len(part) // 4):
            x, y, z, w = cells_of(i)  # The fourth is zero, and the loop is vectorized only if it reads that too.
            rows[i], rows[i + LANES], rows[i + 2 * LANES] = part[x], part[y], part[z] - part[w]


@jit
def read(blocks: Array, offset: int, slots: Indices) -> Array:
    """Return a variable as (N, 3), in the order of the particles."""
    values = np.empty((len(slots), 3))
    for i in range(len(slots)):
        b, lane = slots[i] // LANES, slots[i] % LANES
        for axis in range(3):
            values[i, axis] = blocks[b, offset + axis * LANES + lane]
    return values


@jit
def write(blocks: Array, offset: int, lanes: Indices, values: Array) -> None:
    """Undo `read`. `lanes` has the particle in each lane of each block."""
    for b in range(len(blocks)):
        for lane in range(LANES):
            for axis in range(3):
                blocks[b, offset + axis * LANES + lane] = values[lanes[b, lane], axis]


@jit
def is_finite(blocks: Array, offset: int) -> bool:
    finite = True
    for b in range(len(blocks)):
        rows = blocks[b, offset:]
        for i in range(WIDTH):
            finite &= abs(rows[i]) < np.inf
    return finite


@jit
def weighted_sum(blocks: Array, offset: int, axis: int, mass: int, by_mass: bool, slots: Indices) -> float:
    """Add up one axis of a variable, in the order of the particles. Massless ones do not count."""
    total = 0.0
    for slot in slots:
        b, lane = slot // LANES, slot % LANES
        m = blocks[b, mass + lane]
        if m != 0:
            total += blocks[b, offset + axis * LANES + lane] * (m if by_mass else 1.0)
    return total


@jit
def remove_motion(blocks: Array, velocity: int, mass: int, slots: Indices) -> None:
    """What a CMMotionRemover does."""
    total = weighted_sum(blocks, mass, 0, mass, False, slots)
    for axis in range(3):
        drift = weighted_sum(blocks, velocity, axis, mass, True, slots) / total
        for b in range(len(blocks)):
            for lane in range(LANES):
                if blocks[b, mass + lane] != 0:
                    blocks[b, velocity + axis * LANES + lane] -= drift
