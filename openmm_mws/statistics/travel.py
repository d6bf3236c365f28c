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
    #: For each axis, the sum of the overlaps of each window's moves with those of the one before, and of their squares.
    overlaps: list[list[float]]
    #: The sum of the outer products of the bodies' mean move.
    common: list[list[float]]
    #: Where the bodies were at that frame, and at the end of the last window.
    start: Array
    end: Array
    #: The sum of the squares of their moves, and their last moves about the mean of those.
    squares: Array
    last: Array

    @classmethod
    def begun(cls, frame: int, places: Array) -> "Travel":
        zeros = np.zeros_like(places)
        row = zeros[0].tolist()
        return cls(frame, 0, [row] * 2, [row] * len(row), places, places, zeros, zeros)

    def at(self, frame: int, places: Array, window: int) -> "Travel":
        """Return it after one more frame. A `window` is so many frames."""
        if frame == self.frame or (frame - self.frame) % window:
            return self
        move = places - self.end
        own = move - (mean := move.mean(axis=0))
        common = np.add(self.common, np.outer(mean, mean)).tolist()
        overlaps = np.add(self.overlaps, np.sum(own * self.last, axis=0) ** np.array([[1], [2]])).tolist()
        return Travel(self.frame, self.windows + 1, overlaps, common, self.start, places, self.squares + move**2, own)

    def summary(self, places: Array, time: float, window: float) -> Json:
        """Return what `unlike_drifts` needs, if the bodies have reached these `places` in that `time`.

        "common" is the D of their mean position, from its moves over the time `window`.
        """
        degrees, chance = self._test() if self.windows >= 3 else (len(places) - 1, 1.0)
        whole = np.mean(self.end - self.start, axis=0)
        common = (self.common - np.outer(whole, whole) / max(self.windows, 1)) / (2 * window * max(self.windows - 1, 1))
        found = {"covariance": np.cov(places - self.start, rowvar=False).tolist(), "common": common.tolist()}
        return {"time": time, "bodies": len(places), "degrees": degrees, "chance": chance} | found

    def _test(self) -> tuple[float, float]:
        """Return the degrees of freedom along an axis, and how likely bodies with one drift are to differ this much."""
        mean, bodies = (self.end - self.start) / self.windows, len(self.end)
        variance = np.maximum(self.squares / self.windows - mean**2, 1e-12 * mean**2 + 1e-200) / (self.windows - 1)
        # Bonds, clusters and shared noises make bodies move together. If their moves have the covariance C between
        # bodies, the overlap has the variance tr C², and there are (tr C)²/tr C² degrees of freedom. The factor 1.5
        # makes up for taking the least of a noisy number for each axis.
        first, second = np.divide(self.overlaps, self.windows - 1)
        scatter = np.sqrt(np.maximum(second - first**2, 0) * (self.windows - 1) / (self.windows - 2))
        least = np.max(scatter / (self.windows * variance.sum(axis=0))) ** 2 / 1.5
        degrees = float(1 / np.clip(least, 1 / (bodies - 1), 1))

        common = np.average(mean, axis=0, weights=variance.min(axis=0) / variance)
        each = np.maximum(2 * special.stdtr(self.windows - 1, -np.abs(mean - common) / np.sqrt(variance)), 1e-300)
        # Either many bodies differ a little, which their summed χ² shows, or one differs a lot.
        together = special.chdtrc(degrees, degrees * np.sum(special.ndtri(each / 2) ** 2, axis=0) / (bodies - 1))
        return degrees, float(np.clip(2 * min(together.size * together.min(), each.size * each.min()), 1e-300, 1))


def unlike_drifts(travels: Sequence[Json], diffusion: Array, longest: float) -> Array:
    """Return the covariance S of the bodies' own drift velocities, or zeros unless they clearly differ.

    Over a run's whole time T, the covariance between the bodies' displacements is (2(D - D₀)T + ST²) N/(N - 1), where
    D₀ is that of their mean position. The `diffusion` that was read over the second half of the lags is D + 0.75 S
    times the `longest`. It is a matrix, or 1 × 1 for the mean over the axes.
    """
    travels = [each for each in travels if each["time"] >= 3 * longest]
    if not travels or not np.isfinite(diffusion).all():
        return np.zeros_like(diffusion)
    times, bodies = np.array([each["time"] for each in travels]), travels[0]["bodies"]
    found = np.sum([each["covariance"] for each in travels], axis=0)
    common = np.tensordot(times, [each["common"] for each in travels], 1)
    if diffusion.size == 1:
        found, common = (np.full((1, 1), np.trace(each) / len(each)) for each in (found, common))
    excess = found * (1 - 1 / bodies) - 2 * (diffusion * times.sum() - common)
    unlike = excess / np.sum(times * (times - 1.5 * longest))
    added = 0.75 * longest * np.diag(unlike)
    # Fisher's way to combine the runs' chances.
    chance = special.chdtrc(2 * len(travels), -2 * np.log([each["chance"] for each in travels]).sum())
    # The scatter of a body's moves leaves out their correlation, which D includes. So it must agree.
    own, degrees = np.diag(diffusion) - added, sum(each["degrees"] for each in travels)
    clear = np.diag(found) > 2 * own * times.sum() * special.chdtri(degrees, 100 * _FALSE_ALARM) / degrees
    return unlike * (chance < _FALSE_ALARM and np.any(clear & (added > INFLATION * own)))
