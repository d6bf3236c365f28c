"""What passes from a Context to an estimator: plain arrays."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from .._types import Array
from .correlator import Pairs

Shape = tuple[int, ...]


class Frame(NamedTuple):
    """One step of a run."""

    #: What is observed. It is kept for as long as this step serves as a time origin.
    origin: Array
    #: The same with its time derivatives, which is what the weights since earlier origins multiply.
    now: Array
    #: The Malliavin weights, up to a constant.
    weight: Array


class Shapes(NamedTuple):
    """The shapes of a frame's origin, of its weight, and of the sums for each lag."""

    origin: Shape
    weight: Shape
    sums: Shape


class Estimator(Protocol):
    """Turns pairs of frames into samples. It has no state."""

    @property
    def shapes(self) -> Shapes: ...

    def ending_on(self, frame: Frame) -> Callable[[Pairs], Array]:
        """Return the function that gives one sample of the sums for each pair of an earlier origin with `frame`."""
