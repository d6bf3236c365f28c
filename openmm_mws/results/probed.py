"""What a Probe tells a MobilityResult."""

import numpy as np

from .._types import Array, Json
from ..statistics import mobility
from ..statistics.checks import Check
from ..statistics.estimate import Average
from ..statistics.probe import Probing

#: The Probe's own share of D may be this much of what is left. It changes that rest too, by up to about as much.
_LARGEST_SHARE = 0.1


class Probed:
    """`share` is what the Probe adds to ⟨Δx_a Δx_b⟩, (lags, axes, axes)."""

    def __init__(self, parameters: Json, sums: mobility.Sums, means: Average, time: Array) -> None:
        index, self._time, self._free = parameters["probe"], time, parameters["freeMobility"]
        self._hold = parameters["activity"][index]["holdTime"]
        self._probing = Probing(sums, means, 1 + index, centred="removeDrift" in parameters)
        self.share = self._probing.share()
        self._diffusion = mobility.slope(self.share, time, 0.5, 1).value / 2

    @classmethod
    def of(cls, parameters: Json, sums: mobility.Sums, means: Average, time: Array) -> "Probed | None":
        return cls(parameters, sums, means, time) if "probe" in parameters else None

    def mobility(self, start: float, end: float) -> Average:
        """Return μ as a matrix, read between two fractions of the longest lag."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._probing.response(self._time, start, end).map(lambda ratio: ratio * self._free)

    def diffusion_over(self, time: float) -> Array:
        """Return what it adds to the matrix MSD/2t at a `time` far beyond the lags."""
        first, last = np.append(0, self._time)[list(mobility.ends_of_slope(self._time, 0.5, 1))]
        return (
            self._diffusion * (self._spread(time) / time) * (last - first) / (self._spread(last) - self._spread(first))
        )

    def _spread(self, time: float) -> float:
        """Return the MSD that the Probe gives a free particle, up to a factor."""
        x = time / self._hold
        return x * x / 2 if x < 1e-4 else float(x + np.expm1(-x))

    def check(self, diffusion: Array) -> Check | None:
        """Fail if the Probe is strong beside the `diffusion` that is left: D, or its diagonal."""
        own = np.diag(self._diffusion)
        pairs = zip(own if np.ndim(diffusion) else [own.mean()], np.atleast_1d(diffusion), strict=True)
        taken, left = max(pairs, key=lambda pair: pair[0] - _LARGEST_SHARE * pair[1])
        if not taken > _LARGEST_SHARE * left:
            return None
        return Check(
            False,
            float(taken),
            f"The Probe may be too strong: its own share of D, {taken:.3g} nm²/ps, was taken out, and it can change "
            f"the {left:.3g} that is left by as much, and μ by less. Use a weaker force, or test it with verify().",
        )
