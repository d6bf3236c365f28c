"""Clean up even if the clean-up itself is interrupted."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def surely(work: Callable[[], T], finish: Callable[[], object]) -> T:
    """Return ``work()``, and call `finish` afterwards whatever happens. `finish` must bear being called twice.

    Ctrl-C can land inside a ``finally`` block, or inside the machinery of a ``with`` statement, and cut it short.
    """
    try:
        try:
            return work()
        finally:
            finish()
    except BaseException:
        finish()
        raise
