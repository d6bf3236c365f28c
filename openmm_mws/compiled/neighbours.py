"""Keep a list of the pairs that may be within a cutoff. The forces do not depend on when it was made, or how wide."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._types import Array
from .kernels import cells
from .kernels.pairs import Indices, box_of

#: The skin is tuned until a list lasts so many evaluations, and stays within these shares of the cutoff.
_LIFE, _SKINS = (20, 45), (0.05, 1.0)


class NotFinite(ArithmeticError):
    """A position is NaN or infinite."""


class Order:
    """Which particle is in each slot of the arrays, and the reverse."""

    def __init__(self, particles: NDArray[np.integer]) -> None:
        self.particles: Indices = particles.astype(np.uint32)
        self.slots: Indices = np.empty_like(self.particles)
        self.slots[particles] = np.arange(len(particles))


class _Made(NamedTuple):
    pairs: Indices
    points: Array
    order: Order
    skin: float


def grid_for(points: Array, box: Array | None, reach: float) -> tuple[Array, NDArray[np.int64]]:
    """Return the map to fractions of a box around the points, and how many cells of at least `reach` fit along it."""
    origin = np.zeros(3)
    if box is None:
        origin = points[:, :3].min(axis=0)
        box = np.diag((points[:, :3].max(axis=0) - origin) * 1.001 + 1e-9)
    inverse = np.linalg.inv(box)
    counts = 1 / np.linalg.norm(inverse, axis=0) / reach
    if points[0, 2] == points[-1, 2] and np.ptp(points[:, 2]) == 0:
        counts[2] = 1
    counts = np.clip(np.nan_to_num(counts), 1, 1e6)
    while counts.prod() > 8 * len(points) + 27:
        counts = np.maximum(counts / 1.1, 1)
    # With two cells, a neighbour on one side is also the one on the other.
    return np.vstack([inverse, origin]), np.where(counts < 3, 1, counts).astype(np.int64)


def by_cell(points: Array, grid: Array, shape: NDArray[np.int64]) -> tuple[Indices, Indices]:
    starts, members = np.zeros(shape.prod() + 1, np.uint32), np.empty(len(points), np.uint32)
    cells.sort_into_cells(points, grid, shape, starts, members)
    return starts, members


class Neighbours:
    """`exclusions` are pairs of particles, and `box` is None if the force is not periodic."""

    def __init__(self, cutoff: float, box: Array | None, exclusions: NDArray[np.int64], count: int) -> None:
        self._cutoff, self._box, self._numbers = cutoff, box, box_of(box)
        both = np.concatenate([exclusions, exclusions[:, ::-1]])
        both = both[np.argsort(both[:, 0], kind="stable")]
        self._starts = np.searchsorted(both[:, 0], np.arange(count + 1)).astype(np.uint32)
        self._partners = both[:, 1].astype(np.uint32)
        # In a tilted box, OpenMM's nearest image is the true one only up to half the box.
        tilted = box is not None and np.tril(box, -1).any()
        self._room = max(np.diag(box).min() / 2 - cutoff, 0) if box is not None and tilted else np.inf
        self._share, self._uses = 0.25, 0
        self._buffer = np.empty((24 * count + 64, 2), np.uint32)
        self._made: _Made | None = None

    def pairs(self, points: Array, order: Order) -> Indices:
        """Return slots in pairs."""
        made = self._made
        if made is None or made.order is not order:
            made = self._make(points, order)
        elif not 2 * cells.longest_move(points, made.points) <= made.skin:
            factor = 1.1 if self._uses < _LIFE[0] else 1 / 1.1 if self._uses > _LIFE[1] else 1
            self._share = min(max(self._share * factor, _SKINS[0]), _SKINS[1])
            made = self._make(points, order)
        self._uses += 1
        return made.pairs

    def _make(self, points: Array, order: Order) -> _Made:
        self._made, self._uses = None, 0
        if not np.abs(points).max() < 1e100:
            raise NotFinite
        skin = min(self._share * self._cutoff, self._room)
        reach = (self._cutoff + skin) * (1 + 1e-9)
        grid, shape = grid_for(points, self._box, reach)
        offsets = itertools.product(*((-1, 0, 1) if n > 1 else (0,) for n in shape))
        stencil = np.array([offset for offset in offsets if offset >= (0, 0, 0)])
        sorted_ = by_cell(points, grid, shape)
        while (count := cells.list_pairs(points, self._numbers, reach, shape, stencil, *sorted_, self._buffer)) < 0:
            self._buffer = np.empty((len(self._buffer) * 3 // 2, 2), np.uint32)
        if len(self._partners):
            count = cells.exclude(self._buffer[:count], order.particles, self._starts, self._partners)
        self._made = _Made(self._buffer[:count], points.copy(), order, skin)
        return self._made
