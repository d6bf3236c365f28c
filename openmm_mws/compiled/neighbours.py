"""Keep a list of the pairs that may be within a cutoff. The forces do not depend on when it was made, or how wide."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._types import Array
from ..drives.sensors import LENT
from .groups import Groups
from .kernels import cells
from .kernels.pairs import Box, Indices, box_of, narrow

#: Each list's skin is tuned until the list lasts so many uses. It stays within these shares of the cutoff.
_NEAR_LIFE, _WIDE_LIFE, _SKINS = (6, 12), (6, 14), (0.02, 1.0)
_SMALL = 1300


class NotFinite(ArithmeticError):
    """A position is NaN or infinite."""


class Order:
    """Which particle is in each slot of the arrays, and the reverse."""

    def __init__(self, particles: NDArray[np.integer]) -> None:
        self.particles: Indices = particles.astype(np.uint32)
        self.slots: Indices = np.empty_like(self.particles)
        self.slots[particles] = np.arange(len(particles))


class _Listed(NamedTuple):
    """The `pairs` that were within the cutoff plus `skin` when the slots held these `points`."""

    pairs: Indices
    points: Array
    order: Order
    skin: float

    def covers(self, points: Array, order: Order, skin: float) -> bool:
        return order is self.order and 2 * cells.longest_move(points, self.points) + skin <= self.skin


class _Skin:
    """A share of the cutoff, which grows if lists wear out too soon and shrinks if they last too long."""

    def __init__(self, share: float, life: tuple[int, int]) -> None:
        self._share, self._life, self.uses = share, life, life[0]

    def next(self) -> float:
        factor = 1.07 if self.uses < self._life[0] else 1 / 1.07 if self.uses > self._life[1] else 1
        self._share, self.uses = min(max(self._share * factor, _SKINS[0]), _SKINS[1]), 0
        return self._share


class Grid(NamedTuple):
    """Cells in a `frame`: the periodic box, or else one around the points."""

    frame: Box
    #: The map from a point to its fractions of the frame: a matrix, and then the frame's corner.
    to_fractions: Array
    shape: NDArray[np.int64]

    @classmethod
    def of(cls, points: Array, box: Array | None, width: float) -> "Grid":
        """Return cells of at least that `width`, and not many more of them than there are points."""
        corner = np.zeros(3)
        if box is None:  # With room enough that no two points meet across its faces.
            corner = points[:, :3].min(axis=0)
            extent = points[:, :3].max(axis=0) - corner
            box = np.diag(extent * 1.001 + (width if width < np.inf else extent.max() or 1))
        inverse = np.linalg.inv(box)
        counts = np.clip(1 / np.sqrt(np.sum(inverse**2, axis=0)) / width, 1, 1e6)
        if is_flat(points):
            counts[2] = 1
        while counts.prod() > 8 * len(points) + 27:
            counts = np.maximum(counts / 1.1, 1)
        # With two cells, a neighbour on one side is also the one on the other.
        return cls(box_of(box), np.vstack([inverse, corner]), np.where(counts < 3, 1, counts).astype(np.int64))

    def sort(self, points: Array) -> tuple[Array, Indices, Indices]:
        """Return the points' fractions in the order of their cells, where each cell starts, and that order."""
        starts, members = np.zeros(self.shape.prod() + 1, np.uint32), np.empty(len(points), np.uint32)
        return cells.sort_into_cells(points, self.to_fractions, self.shape, starts, members), starts, members


def is_flat(points: Array) -> bool:
    """Tell whether the points lie in one plane, but for the little that is lent to their directions."""
    return bool(abs(points[0, 2] - points[-1, 2]) < 8 * LENT and np.ptp(points[:, 2]) < 8 * LENT)


@functools.cache
def _stencil(divided: tuple[bool, ...]) -> NDArray[np.int64]:
    offsets = itertools.product(*((-1, 0, 1) if several else (0,) for several in divided))
    return np.array([offset for offset in offsets if offset >= (0, 0, 0)])


class Neighbours:
    """`exclusions` are pairs of particles, and `box` is None if the force is not periodic.

    With interaction `groups`, a pair is listed once for each that holds it, with the particle of the first set first.
    """

    def __init__(
        self, cutoff: float, box: Array | None, exclusions: NDArray[np.int64], count: int, groups: Groups | None = None
    ) -> None:
        self._cutoff, self._box, self._numbers, self._groups = cutoff, box, box_of(box), groups
        both = np.concatenate([exclusions, exclusions[:, ::-1]])
        both = both[np.argsort(both[:, 0], kind="stable")]
        self._starts = np.searchsorted(both[:, 0], np.arange(count + 1)).astype(np.uint32)
        self._partners = both[:, 1].astype(np.uint32)
        # In a tilted box, OpenMM's nearest image is the true one only up to half the box.
        tilted = box is not None and np.tril(box, -1).any()
        self._room = max(np.diag(box).min() / 2 - cutoff, 0) if box is not None and tilted else np.inf
        # Making a list has a fixed cost too, which in a small system is worth a wider skin.
        longer = 1 + _SMALL // count
        self._near_skin = _Skin(0.15, (_NEAR_LIFE[0] * longer, _NEAR_LIFE[1] * longer))
        self._wide_skin = _Skin(0.4, _WIDE_LIFE)
        self._near: _Listed | None = None
        self._wide: _Listed | None = None
        self._near_buffer, self._wide_buffer = np.zeros((2, 24 * count + 64, 2), np.uint32)

    def pairs(self, points: Array, order: Order) -> Indices:
        """Return slots in pairs. A near list is quickly picked from a wide one, which takes cells to make."""
        if self._near is None or not self._near.covers(points, order, 0):
            self._near, skin = None, min(self._near_skin.next() * self._cutoff, self._room)
            if self._wide is None or not self._wide.covers(points, order, skin):
                self._wide = None
                self._wide = self._anew(points, order, min(skin + self._wide_skin.next() * self._cutoff, self._room))
            self._wide_skin.uses += 1
            if len(self._near_buffer) < len(self._wide_buffer):
                self._near_buffer = np.zeros(self._wide_buffer.shape, np.uint32)
            count = narrow(points, self._wide.pairs, self._numbers, self._reach(skin) ** 2, self._near_buffer)
            self._near = _Listed(self._near_buffer[:count], points.copy(), order, skin)
        self._near_skin.uses += 1
        return self._near.pairs

    def last(self, order: Order) -> tuple[Indices, Array, float] | None:
        """Return the last pairs, with the points and the skin that they were listed for, if they are in this order."""
        near = self._near
        return (near.pairs, near.points, float(near.skin)) if near is not None and near.order is order else None

    def used(self, times: int) -> None:
        self._near_skin.uses += times

    def _reach(self, skin: float) -> float:
        return (self._cutoff + skin) * (1 + 1e-9)

    def _anew(self, points: Array, order: Order, skin: float) -> _Listed:
        if not np.abs(points).max() < 1e100:
            raise NotFinite
        if (groups := self._groups) is not None and groups.few is not None:
            count, skin = self._keep(order.slots[groups.few]), np.inf
        else:
            count = self._by_cells(points, order, skin)
            if groups is not None:
                near = self._wide_buffer[:count]
                count = self._keep(cells.in_groups(near, order.particles, groups.kinds, groups.counts))
        if len(self._partners):
            count = cells.exclude(self._wide_buffer[:count], order.particles, self._starts, self._partners)
        return _Listed(self._wide_buffer[:count], points.copy(), order, skin)

    def _keep(self, pairs: Indices) -> int:
        """Put pairs in the wide list's buffer, with the 8 spare rows that vector loops read. Return their number."""
        if len(self._wide_buffer) < len(pairs) + 8:
            self._wide_buffer = np.zeros((len(pairs) * 5 // 4 + 8, 2), np.uint32)
        self._wide_buffer[: len(pairs)] = pairs
        return len(pairs)

    def _by_cells(self, points: Array, order: Order, skin: float) -> int:
        """Fill the wide list's buffer with all pairs within the cutoff plus `skin`, and return their number."""
        grid = Grid.of(points, self._box, self._reach(skin))
        divided = tuple(n > 1 for n in grid.shape.tolist())
        thin = box_of(None) if divided == (True, True, not is_flat(points)) else self._numbers
        arguments = grid.frame, thin, self._reach(skin), grid.shape, _stencil(divided), *grid.sort(points)
        while (count := cells.list_pairs(*arguments, self._wide_buffer)) < 0:
            self._wide_buffer = np.zeros((len(self._wide_buffer) * 3 // 2, 2), np.uint32)
        return count
