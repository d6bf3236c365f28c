"""What a Probe tells a MobilityResult."""

import numpy as np

from .._types import Array, Json
from ..statistics import mobility
from ..statistics.checks import Check
from ..statistics.estimate import Average, Estimate
from ..statistics.mobility import lags_of_slope
from ..statistics.probe import Probing

#: What the Probe may add to D, as a share of it.
LARGEST_SHARE = 0.1


def _scales(parameters: Json) -> tuple[float, float]:
    """Return the largest f²/ξ of any particle, and the longest 1/γ of those that are measured."""
    given = parameters["masses"], parameters["frictionCoeff"], parameters["activity"][parameters["probe"]]["force"]
    masses, friction, force = (np.broadcast_to(each, parameters["numParticles"]) for each in given)
    bodies = parameters.get("groups") or np.reshape(parameters["atomSubset"] or np.flatnonzero(masses), (-1, 1))
    members, moving = np.concatenate(bodies), masses > 0
    largest = np.max(force[moving] ** 2 / (masses * friction)[moving])
    coasting = 1 / friction[members].min() if parameters["inertial"] else 0
    return float(largest), float(coasting)


class Probed:
    """`share` is what the Probe adds to ⟨Δx_a Δx_b⟩, (lags, axes, axes)."""

    def __init__(self, parameters: Json, sums: mobility.Sums, means: Average, time: Array) -> None:
        index, self._time, self._free = parameters["probe"], time, parameters["freeMobility"]
        self._hold = parameters["activity"][index]["holdTime"]
        self._probing = Probing(sums, means, 1 + index, centred="removeDrift" in parameters)
        self._stirring, self._coasting = _scales(parameters)
        #: Under forces that are not reciprocal, a body may follow another's Probe as readily as a free one its own.
        self._least = 0.0 if parameters.get("reciprocal", True) else self._free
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
        first, last = lags_of_slope(self._time, 0.5, 1)
        return (
            self._diffusion * (self._spread(time) / time) * (last - first) / (self._spread(last) - self._spread(first))
        )

    def _spread(self, time: float) -> float:
        """Return the MSD that the Probe gives a free particle, up to a factor."""
        x = time / self._hold
        return x * x / 2 if x < 1e-4 else float(x + np.expm1(-x))

    def check(self, diffusion: Array, mobility: Array) -> Check | None:
        """Fail if the Probe is strong beside the `diffusion` that is left. It and the `mobility` may be for each axis.

        The statistic is the share that was taken out, over what is left.
        """
        taken = np.diag(self._diffusion) if np.ndim(diffusion) else np.diag(self._diffusion).mean()
        first, last = lags_of_slope(self._time, 0.5, 1)
        held = self._hold**2 * (self._spread(last) - self._spread(first)) / (last - first)
        with np.errstate(divide="ignore", invalid="ignore"):
            # A body's own share is μ² f² times that time. All probes together have at most μ times the largest f²/ξ.
            most = np.ravel(np.fmax(taken, held * self._stirring * np.fmax(np.abs(mobility), self._least)))
            shares, left = np.ravel(taken / np.maximum(diffusion, 0)), np.ravel(diffusion)
        worst = int(np.argmax(most - LARGEST_SHARE * left))
        if not most[worst] > LARGEST_SHARE * left[worst]:
            return None
        return Check(
            False,
            float(shares.max()),
            f"The Probe may be too strong for D and T_eff: it can change a D of {left[worst]:.3g} nm²/ps by as much as "
            f"{most[worst]:.2g}, and μ by less. Use a weaker force, or test it with verify().",
        )

    def check_hold(self, mobility: Estimate) -> Check | None:
        """Fail if the signs change so soon that the Probe heats the particles, or that it sees μ at a frequency.

        A response that relaxes from the free mobility within a time τ biases μ by the difference times τ²/(hold × lag).
        On a plateau, τ is at most a fourteenth of the longest lag. With inertia, it first rises from zero.
        """
        longest, tolerance = self._time[-1], np.fmax(0.01 * abs(mobility.value), mobility.error)
        delayed = abs(self._free - mobility.value) * (longest / 14) ** 2 + abs(mobility.value) * self._coasting**2
        needed = max(longest / 2, delayed / (0.75 * longest * tolerance))
        if not self._hold < needed:
            return None
        return Check(
            False,
            float(needed / self._hold),
            f"The Probe's holdTime of {self._hold:g} ps is too short for this mobility and maxLag, and may bias μ and "
            f"D. Make it at least {needed:.3g} ps.",
        )
