"""Share bonds, angles and the like among threads, with no change to any bit of their sum.

Each part takes all rows that touch its own stretch of the points, in the Force's order, and adds them to a copy of the
forces of which it hands back only that stretch. Its row of `rooms` has where its rows start and end, and that copy.
"""

from ..._types import Array
from .caching import inline
from .team import stretch

HEAD = 8


@inline
def _copy(part: int, parts: int, source: Array, target: Array) -> None:
    start, end = stretch(len(source), part, parts)
    first, second = source[start:end].reshape(-1), target[start:end].reshape(-1)
    for k in range(len(first)):
        second[k] = first[k]


@inline
def take(part: int, parts: int, forces: Array, rooms: Array) -> tuple[Array, int, int]:
    """Return the forces that a part is to add to, and where its rows start and end."""
    own = forces
    if parts > 1:
        own = rooms[part, HEAD:].reshape(-1, 4)
        _copy(part, parts, forces, own)
    return own, int(rooms[part, 0]), int(rooms[part, 1])


@inline
def hand_back(part: int, parts: int, own: Array, forces: Array) -> None:
    if parts > 1:
        _copy(part, parts, own, forces)
