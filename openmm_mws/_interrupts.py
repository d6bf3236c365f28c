"""Keep Ctrl-C and signal handlers from finding things half done."""

import functools
import signal
import threading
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


class _Handlers:
    """The script's own signal handlers, such as one that saves a checkpoint on SIGTERM.

    Python runs them between any two lines. While OpenMM works they have to wait, and `held` makes the same true here.
    """

    _NAMES = ("TERM", "INT", "ALRM", "USR1", "USR2", "HUP", "QUIT", "XCPU", "CONT", "VTALRM", "PROF", "BREAK")

    def __init__(self) -> None:
        self._numbers = [getattr(signal, f"SIG{name}") for name in self._NAMES if hasattr(signal, f"SIG{name}")]
        self._caught = self._holding = False
        self._waiting: list[Callable[[], object]] = []

    def _stand_in(self, handler: Callable[..., object], *arguments: object) -> None:
        if self._holding:
            self._waiting.append(functools.partial(handler, *arguments))
        else:
            handler(*arguments)

    def caught(self, work: Callable[[], T]) -> T:
        """Return ``work()``. Within it `held` costs next to nothing, since the handlers are already stood in for."""
        if self._caught or threading.current_thread() is not threading.main_thread():
            return work()
        replaced = []

        def begin() -> T:
            self._caught = True
            for number in self._numbers:
                if callable(handler := signal.getsignal(number)) and handler is not signal.default_int_handler:
                    replaced.append((number, handler, functools.partial(self._stand_in, handler)))
                    signal.signal(number, replaced[-1][2])
            return work()

        def end() -> None:
            self._caught = False
            for number, handler, stand_in in replaced:
                if signal.getsignal(number) is stand_in:
                    signal.signal(number, handler)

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
            while self._waiting:
                self._waiting.pop(0)()

        return self.caught(lambda: surely(begin, end))


handlers = _Handlers()
