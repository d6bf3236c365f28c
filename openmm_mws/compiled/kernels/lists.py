"""Keep the list of near pairs up to date, from a wider one. Threads list a stretch each, and those are joined."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._types import Array
from . import cells, team
from .caching import jit, job, unlocked
from .pairs import BATCH, Box, Indices, gather
from .simd import bits_of, from_bits
from .team import RESULT, Board, stretch

#: The entries of a listing's `numbers`. The near list has COUNT pairs, which were within the CUTOFF plus the SKIN; that
#: is infinite for rows that never change. The next near list gets a skin of a SHARE of the cutoff, but at most ROOM.
#: The share is tuned until a list has between LIFE and twice as many USES. The wide list has given so many RENEWALS.
COUNT, SKIN, WIDE_SKIN, CUTOFF, SHARE, ROOM, LIFE, USES, RENEWALS = range(9)
#: A skin stays within these shares of the cutoff, and changes by this factor at a time.
SKINS, TUNING = (0.02, 1.0), 1.07


class Listing(NamedTuple):
    """The `near` pairs and the `wide` ones, each with the points for which it was made. `spare` is for threads."""

    near: Indices
    near_points: Array
    wide: Indices
    wide_points: Array
    spare: Indices
    numbers: Array


def fixed(rows: Indices, points: Array) -> Listing:
    """Return a listing of bonds or the like, which always holds."""
    numbers = np.zeros(RENEWALS + 1)
    numbers[[COUNT, SKIN]] = len(rows), np.inf
    return Listing(rows, points, rows, points, rows, numbers)


@job
def _moves(part: int, parts: int, board: Board, now: Array, then: Array) -> None:
    start, end = stretch(len(now), part, parts)
    board[part, RESULT] = bits_of(abs(cells.longest_move(now[start:end], then[start:end])))


@jit
def _longest_move(board: Board, now: Array, then: Array) -> float:
    team.each(board, _moves, (board, now, then))
    most = 0
    for part in range(len(board)):
        most = max(most, board[part, RESULT])  # Such numbers are in the order of their bits, with NaN last.
    return from_bits(most)


@job
def _join(part: int, parts: int, board: Board, spare: Indices, pairs: Indices) -> None:
    start = 0
    for earlier in range(part):
        start += board[earlier, RESULT]
    source, target = spare[len(spare) // parts * part :].reshape(-1), pairs[start:].reshape(-1)
    for k in range(2 * board[part, RESULT]):
        target[k] = source[k]


@jit
def _joined(board: Board, spare: Indices, pairs: Indices) -> int:
    """Join the pairs that each part has put in its stretch of `spare`. Return their number, or -1 for an overflow."""
    total = 0
    for part in range(len(board)):
        if board[part, RESULT] < 0:
            return -1
        total += board[part, RESULT]
    if len(board) > 1:
        team.each(board, _join, (board, spare, pairs))
    return total


@job
def _narrow(
    part: int,
    parts: int,
    board: Board,
    points: Array,
    listed: Array,
    wide: Indices,
    box: Box,
    limit: float,
    into: Indices,
) -> None:
    start, end = stretch(len(wide), part, parts)
    squares, near, total = np.empty(BATCH + 8), into[len(into) // parts * part :], 0
    for first in range(start, end, BATCH):
        total += gather(points, wide[first : min(first + BATCH, end)], box, limit, squares, near[total:])
    board[part, RESULT] = total
    start, end = stretch(len(points), part, parts)
    source, target = points[start:end].reshape(-1), listed[start:end].reshape(-1)
    for k in range(len(source)):
        target[k] = source[k]


@unlocked
def holds(board: Board, points: Array, box: Box, listing: Listing) -> bool:
    """Renew the near list if it is worn out. Return False if that takes a new wide list."""
    numbers = listing.numbers
    if numbers[SKIN] == np.inf or 2 * _longest_move(board, points, listing.near_points) <= numbers[SKIN]:
        return True
    if numbers[USES]:
        factor = TUNING if numbers[USES] < numbers[LIFE] else 1 / TUNING if numbers[USES] > 2 * numbers[LIFE] else 1.0
        numbers[SHARE], numbers[USES] = min(max(numbers[SHARE] * factor, SKINS[0]), SKINS[1]), 0
    skin = min(numbers[SHARE] * numbers[CUTOFF], numbers[ROOM])
    if not 2 * _longest_move(board, points, listing.wide_points) + skin <= numbers[WIDE_SKIN]:
        return False
    limit, into = ((numbers[CUTOFF] + skin) * (1 + 1e-9)) ** 2, listing.spare if len(board) > 1 else listing.near
    team.each(board, _narrow, (board, points, listing.near_points, listing.wide, box, limit, into))
    numbers[COUNT], numbers[SKIN] = _joined(board, into, listing.near), skin
    numbers[RENEWALS] += 1
    return True


Cells = tuple[Box, Box, float, NDArray[np.int64], NDArray[np.int64], Array, Indices, Indices]
Exclusions = tuple[Indices, Indices, Indices]


@job
def _list(part: int, parts: int, board: Board, grid: Cells, exclusions: Exclusions, into: Indices) -> None:
    starts, size = grid[6], len(into) // parts
    first, last = stretch(np.int64(starts[-1]), part, parts)
    own = np.searchsorted(starts, first), np.searchsorted(starts, last)
    pairs = into[size * part : size * (part + 1)]
    count = cells.list_pairs(*grid, own, pairs)
    board[part, RESULT] = cells.exclude(pairs[:count], *exclusions) if count > 0 and len(exclusions[2]) else count


@unlocked
def by_cells(board: Board, grid: Cells, exclusions: Exclusions, spare: Indices, pairs: Indices) -> int:
    """Fill `pairs` as `cells.list_pairs` and `cells.exclude` do, and return their number, or -1 if they may not fit."""
    into = spare if len(board) > 1 else pairs
    team.each(board, _list, (board, grid, exclusions, into))
    return _joined(board, into, pairs)
