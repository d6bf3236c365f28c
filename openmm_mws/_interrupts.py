"""Keep Ctrl-C and signal handlers from finding things half done."""

import functools
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
#: The public function makes an enum of its answer, which for all signals together takes as long as a step.
_handler_of = getattr(sys.modules.get("_signal"), "getsignal", signal.getsignal)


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


class _Handlers:
    """The script's own signal handlers, such as one that saves a checkpoint on SIGTERM.

    Python runs them between any two lines. While OpenMM works they have to wait, and `held` makes the same true here.
    """

    def __init__(self) -> None:
        self._numbers = sorted(map(int, signal.valid_signals()))
        self._caught = self._holding = False
        #: By signal: the script's handler with what stands in for it, and the call that is waiting.
        self._replaced: dict[int, tuple[Any, Any]] = {}
        self._waiting: dict[int, Callable[[], object]] = {}

    def _stand_in(self, handler: Callable[..., object], number: int, frame: object) -> None:
        if self._holding:
            self._waiting[number] = functools.partial(self._stand_in, handler, number, frame)
            return
        handler(number, frame)
        if self._caught:  # It may have installed itself again.
            self._replace()

    def _replace(self) -> None:
        for number, handler in zip(self._numbers, map(_handler_of, self._numbers), strict=True):
            if callable(handler) and handler not in (signal.default_int_handler, *self._replaced.get(number, ())[1:]):
                self._replaced[number] = handler, functools.partial(self._stand_in, handler)
                signal.signal(number, self._replaced[number][1])

    def caught(self, work: Callable[[], T]) -> T:
        """Return ``work()``. Within it `held` costs next to nothing, since the handlers are already stood in for."""
        if self._caught or threading.current_thread() is not threading.main_thread():
            return work()

        def begin() -> T:
            self._caught = True
            self._replace()
            return work()

        def end() -> None:
            self._caught = False
            for number, (handler, stand_in) in list(self._replaced.items()):
                if _handler_of(number) is stand_in:
                    signal.signal(number, handler)
            self._replaced.clear()

        return surely(begin, end)

    def held(self, work: Callable[[], T]) -> T:
        """Return ``work()``, and run afterwards the handlers of the signals that came meanwhile. Ctrl-C is not held."""
        if self._holding or threading.current_thread() is not threading.main_thread():
            return work()

        def begin() -> T:
            self._holding = True
            return work()

        def end() -> None:
            self._holding = False
            if self._waiting:
                surely(self._waiting.popitem()[1], end)

        return self.caught(lambda: surely(begin, end))


handlers = _Handlers()
