"""Keep a list of the pairs that may be within a cutoff. The forces do not depend on when it was made, or how wide."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._types import Array
from .groups import Groups
from .kernels import cells, lists
from .kernels.lists import Listing
from .kernels.pairs import Box, Indices, box_of
from .kernels.team import Board

#: The skins are tuned until a near list lasts for so many uses or twice that, and a wide one for so many near ones.
_NEAR_LIFE, _WIDE_LIFE = 6, (6, 14)
_SMALL = 1300
#: All pairs of more particles than this would not fit in memory.
_CROWD = 6000


class NotFinite(ArithmeticError):
    """A position is NaN or infinite."""


class Order:
    """Which particle is in each slot of the arrays, and the reverse."""

    def __init__(self, particles: NDArray[np.integer]) -> None:
        self.particles: Indices = particles.astype(np.uint32)
        self.slots: Indices = np.empty_like(self.particles)
        self.slots[particles] = np.arange(len(particles))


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
        frame, inverse, heights = _measured(np.asarray(box, float).tobytes())
        counts = [min(max(height / width, 1), 1e6) for height in heights]
        if is_flat(points, width):
            counts[2] = 1
            # The layer goes in the middle of the frame. On a face, half of it would be wrapped to the opposite one.
            corner = corner + ((points[0, :3] - corner) @ inverse[:, 2] - 0.5) * box[2]
        while math.prod(counts) > 8 * len(points) + 27:
            counts = [max(count / 1.1, 1) for count in counts]
        # With two cells, a neighbour on one side is also the one on the other.
        shape = np.array([int(count) if count >= 3 else 1 for count in counts], np.int64)
        return cls(frame, np.concatenate([inverse, corner[None]]), shape)

    def sort(self, points: Array) -> tuple[Array, Indices, Indices]:
        """Return the points' fractions in the order of their cells, where each cell starts, and that order."""
        starts, members = np.zeros(math.prod(self.shape.tolist()) + 1, np.uint32), np.empty(len(points), np.uint32)
        return cells.sort_into_cells(points, self.to_fractions, self.shape, starts, members), starts, members


@functools.lru_cache(maxsize=4)
def _measured(box: bytes) -> tuple[Box, Array, list[float]]:
    """Return a box as compiled code takes it, its inverse, and the distances between its opposite faces."""
    vectors = np.frombuffer(box).reshape(3, 3)
    inverse = np.linalg.inv(vectors).astype(float)
    return box_of(vectors), inverse, (1 / np.linalg.norm(inverse, axis=0)).tolist()


def is_flat(points: Array, width: float) -> bool:
    """Tell whether the points lie in one plane, to within a small share of a cell's `width`."""
    thickness = 1e-3 * width if width < np.inf else 0
    return bool(abs(points[0, 2] - points[-1, 2]) < thickness and np.ptp(points[:, 2]) < thickness)


@functools.cache
def _stencil(divided: tuple[bool, ...]) -> NDArray[np.int64]:
    offsets = itertools.product(*((-1, 0, 1) if several else (0,) for several in divided))
    return np.array([offset for offset in offsets if offset >= (0, 0, 0)])


class Neighbours:
    """`exclusions` are pairs of particles, and `box` is None if the force is not periodic.

    With interaction `groups`, a pair is listed once for each that holds it, with the particle of the first set first.
    """

    def __init__(
        self,
        board: Board,
        cutoff: float,
        box: Array | None,
        exclusions: NDArray[np.int64],
        count: int,
        groups: Groups | None = None,
    ) -> None:
        self._board, self._cutoff, self._box, self._numbers, self._groups = board, cutoff, box, box_of(box), groups
        both = np.concatenate([exclusions, exclusions[:, ::-1]])
        both = both[np.argsort(both[:, 0], kind="stable")]
        self._starts = np.searchsorted(both[:, 0], np.arange(count + 1)).astype(np.uint32)
        self._partners = both[:, 1].astype(np.uint32)
        # In a tilted box, OpenMM's nearest image is the true one only up to half the box.
        self._room = np.inf
        if box is not None and np.tril(box, -1).any():
            self._room = max(np.diag(box)[: 3 if box[2, :2].any() else 2].min() / 2 - cutoff, 0)
        self._wide_share = 0.4
        self._order: Order | None = None
        numbers = np.zeros(lists.RENEWALS + 1)
        # Making a list has a fixed cost too, which in a small system is worth a wider skin.
        life = _NEAR_LIFE * (1 + _SMALL // count)
        numbers[[lists.CUTOFF, lists.SHARE, lists.ROOM, lists.LIFE]] = cutoff, 0.15, self._room, life
        numbers[[lists.SKIN, lists.WIDE_SKIN, lists.RENEWALS]] = -1, -1, _WIDE_LIFE[0]
        near_points, wide_points = np.zeros((2, count, 4))
        self._grow(24 * count + 64)
        self._listing = Listing(self._near, near_points, self._wide[:0], wide_points, self._spare, numbers)

    def _grow(self, rows: int) -> None:
        """Make the buffers. Vector loops read and write up to 8 rows beyond the end of each part."""
        rows += 16 * len(self._board)
        buffers = (np.zeros((count, 2), np.uint32) for count in (rows, rows, rows * (len(self._board) > 1)))
        self._near, self._wide, self._spare = buffers  # All at once, since an interrupt must not leave one too short.

    def listing(self, order: Order) -> Listing:
        """Return the lists as they are. If they were made for another order, they say that they do not hold."""
        if order is not self._order:
            self._listing.numbers[[lists.SKIN, lists.WIDE_SKIN]] = -1
        return self._listing

    def pairs(self, points: Array, order: Order) -> Indices:
        """Return slots in pairs. A near list is quickly picked from a wide one, which takes cells to make."""
        if not lists.holds(self._board, points, self._numbers, self.listing(order)):
            self._anew(points, order)
            lists.holds(self._board, points, self._numbers, self._listing)
        numbers = self._listing.numbers
        numbers[lists.USES] += 1
        return self._listing.near[: int(numbers[lists.COUNT])]

    def _anew(self, points: Array, order: Order) -> None:
        if not np.abs(points).max() < 1e100:
            raise NotFinite
        self._order, (_, near_points, _, wide_points, _, numbers) = None, self._listing
        numbers[[lists.SKIN, lists.WIDE_SKIN]] = -1
        given = numbers[lists.RENEWALS]
        factor = lists.TUNING if given < _WIDE_LIFE[0] else 1 / lists.TUNING if given > _WIDE_LIFE[1] else 1
        self._wide_share = min(max(self._wide_share * factor, lists.SKINS[0]), lists.SKINS[1])
        skin = min((numbers[lists.SHARE] + self._wide_share) * self._cutoff, self._room)
        exclusions = order.particles, self._starts, self._partners
        if (groups := self._groups) is not None and groups.few is not None:
            count, skin = self._keep(order.slots[groups.few]), np.inf
            count = cells.exclude(self._wide[:count], *exclusions)
        else:
            count = self._by_cells(points, (self._cutoff + skin) * (1 + 1e-9), exclusions)
            if groups is not None:
                count = self._keep(cells.in_groups(self._wide[:count], order.particles, groups.kinds, groups.counts))
        wide_points[:] = points
        self._listing = Listing(self._near, near_points, self._wide[:count], wide_points, self._spare, numbers)
        numbers[[lists.WIDE_SKIN, lists.RENEWALS]] = skin, 0
        self._order = order

    def _keep(self, pairs: Indices) -> int:
        """Put pairs in the wide list's buffer, and return their number."""
        if len(self._wide) < len(pairs) + 16 * len(self._board):
            self._grow(len(pairs) * 5 // 4)
        self._wide[: len(pairs)] = pairs
        return len(pairs)

    def _by_cells(self, points: Array, reach: float, exclusions: lists.Exclusions) -> int:
        """Fill the wide list's buffer with all pairs within `reach`, and return their number."""
        if self._box is None:  # Distances come from fractions of a frame, which one far particle makes coarse.
            reach += (coarse := 1e-14 * np.abs(points).max())
            if coarse > self._cutoff and len(points) > _CROWD:
                raise NotFinite
        grid = Grid.of(points, self._box, reach)
        divided = tuple(n > 1 for n in grid.shape.tolist())
        thin = box_of(None) if divided == (True, True, not is_flat(points, reach)) else self._numbers
        given = grid.frame, thin, float(reach), grid.shape, _stencil(divided), *grid.sort(points)
        while (count := lists.by_cells(self._board, given, exclusions, self._spare, self._wide)) < 0:
            self._grow(len(self._wide) * 3 // 2)
        if len(self._wide) < count + 16 * len(self._board):
            return self._keep(self._wide[:count])
        return count
