"""Changes to arrays that can be made again without harm."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from .._types import Array


class Write(NamedTuple):
    """``array[index] = value``. Sums are updated by such assignments, never by adding in place."""

    array: Array
    where: Any
    value: Any


def apply(writes: Iterable[Write]) -> None:
    """Make some writes, in order. If that is interrupted, making them all again completes it."""
    for array, where, value in writes:
        array[where] = value
