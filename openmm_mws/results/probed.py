"""What a Probe tells a MobilityResult."""

import numpy as np

from .._types import Array, Json
from ..statistics import mobility
from ..statistics.checks import Check
from ..statistics.estimate import Average, Estimate
from ..statistics.probe import Probing

#: The Probe's own share of D may be this much of what is left. Only its mean over the particles can be taken out.
_LARGEST_SHARE = 0.5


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

    def check(self, diffusion: Estimate) -> Check | None:
        """Return a failed check if the D that is left is small beside the share that was taken out."""
        taken = float(np.diag(self._diffusion).mean())
        if not taken > _LARGEST_SHARE * diffusion.value:
            return None
        return Check(
            False,
            taken,
            f"The Probe moves the particles too much for D and T_eff to be trusted: its own share, {taken:.3g} nm²/ps, "
            f"was taken out, and only {diffusion.value:.3g} is left. Use a weaker force, or a shorter holdTime.",
        )
