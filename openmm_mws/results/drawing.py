"""The look of every figure."""

from typing import TYPE_CHECKING, Any

from .._types import Array
from ..statistics.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def band(ax: "Axes", time: Array, curve: Estimate, scale: float = 1, **style: Any) -> None:
    """Draw a curve inside a band of one standard error."""
    (line,) = ax.plot(time, scale * curve.value, **style)
    low, high = scale * (curve.value - curve.error), scale * (curve.value + curve.error)
    ax.fill_between(time, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
