"""Tell whether bodies drift each in its own way, from how far each goes over a whole run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._types import Array, Json
from .checks import INFLATION

#: The chance with which bodies that drift alike may be taken to differ.
_FALSE_ALARM = 1e-4


class Travel(NamedTuple):
    """Each body's moves over consecutive `windows` of time, from the `frame` on. The arrays are (bodies, axes)."""

    frame: int
    windows: int
    #: Where the bodies were at that frame, and at the end of the last window.
    start: Array
    end: Array
    #: The sum of the squares of their moves.
    squares: Array

    @classmethod
    def begun(cls, frame: int, places: Array) -> "Travel":
        return cls(frame, 0, places, places, np.zeros_like(places))

    def at(self, frame: int, places: Array, window: int) -> "Travel":
        """Return it after one more frame. A `window` is so many frames."""
        if frame == self.frame or (frame - self.frame) % window:
            return self
        return Travel(self.frame, self.windows + 1, self.start, places, self.squares + (places - self.end) ** 2)

    def summary(self, places: Array, time: float, independent: int) -> Json:
        """Return what `unlike_drifts` needs, if the bodies have reached these `places` in that `time`."""
        return {
            "time": time,
            "covariance": np.cov(places - self.start, rowvar=False).tolist(),
            "bodies": len(places),
            "independent": independent,
            "chance": self._chance(independent),
        }

    def _chance(self, independent: int) -> float:
        """Return how likely bodies with one drift are to differ this much, each by the scatter of its own moves."""
        if self.windows < 3:
            return 1.0
        mean = (self.end - self.start) / self.windows
        variance = np.maximum(self.squares / self.windows - mean**2, 1e-12 * mean**2 + 1e-200) / (self.windows - 1)
        common = np.average(mean, axis=0, weights=variance.min(axis=0) / variance)
        each = np.maximum(2 * special.stdtr(self.windows - 1, -np.abs(mean - common) / np.sqrt(variance)), 1e-300)
        # Either many bodies differ a little, which their summed χ² shows, or one differs a lot.
        together = special.chdtrc(independent - 1, independent * np.mean(special.ndtri(each / 2) ** 2, axis=0))
        return float(np.clip(2 * min(together.size * together.min(), each.size * each.min()), 1e-300, 1))


def unlike_drifts(travels: Sequence[Json], diffusion: Array, longest: float) -> Array:
    """Return the covariance S of the bodies' own drift velocities, or zeros unless they clearly differ.

    Over a run's whole time T, the covariance between the bodies' displacements is 2DT + ST² N/(N - 1). The `diffusion`
    that was read over the second half of the lags is D + 0.75 S times the `longest`. It is a matrix, or 1 × 1 for the
    mean over the axes.
    """
    travels = [each for each in travels if each["time"] >= 3 * longest]
    if not travels or not np.isfinite(diffusion).all():
        return np.zeros_like(diffusion)
    times, found = np.array([each["time"] for each in travels]), np.sum([each["covariance"] for each in travels], 0)
    found = np.full((1, 1), np.trace(found) / len(found)) if diffusion.size == 1 else found
    bodies = travels[0]["bodies"]
    unlike = (found - 2 * diffusion * times.sum()) / np.sum(times * (times * bodies / (bodies - 1) - 1.5 * longest))
    added = 0.75 * longest * np.diag(unlike)
    # Fisher's way to combine the runs' chances.
    chance = special.chdtrc(2 * len(travels), -2 * np.log([each["chance"] for each in travels]).sum())
    # The scatter of a body's moves leaves out their correlation, which D includes. So it must agree.
    own, degrees = np.diag(diffusion) - added, sum(each["independent"] - 1 for each in travels)
    clear = np.diag(found) > 2 * own * times.sum() * special.chdtri(degrees, 100 * _FALSE_ALARM) / degrees
    return unlike * (chance < _FALSE_ALARM and np.any(clear & (added > INFLATION * own)))
