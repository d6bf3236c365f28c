"""The estimators of the mobility under a Probe, and of what the Probe adds to the MSD.

They rest on the covariances between the displacements of some rows: the real path, each free path, and last the test
path. That is the time integral of the Probe's signs over its force, with which all bodies count alike in a mean.
"""

from collections.abc import Callable

import numpy as np

from .._types import Array
from . import mobility
from .correlator import Pairs
from .estimate import Average
from .frames import Frame, Shapes
from .mobility import Sums, regression, slope


class Estimator(mobility.Estimator):
    """Adds the Probe's sums. The last row of a frame's origin is the test path, which its `now` lacks."""

    @property
    def shapes(self) -> Shapes:
        return Shapes((2 + self.sums.paths, self.dofs), *super().shapes[1:])

    def ending_on(self, frame: Frame) -> Callable[[Pairs], Array]:
        sums, origin = self.sums, frame.origin
        others = super().ending_on(Frame(origin[:-1], frame.now, frame.weight))

        def products(pairs: Pairs) -> Array:
            found = others(Pairs(pairs.rows, pairs.frames, pairs.origin[:, :-1], pairs.pulse, pairs.ends))
            by_body = (origin - pairs.origin).reshape(len(found), len(origin), -1, sums.axes)
            moved = by_body.swapaxes(2, 3).reshape(len(found), len(origin) * sums.axes, -1)
            sums.put(found, "probe products", moved @ moved.swapaxes(1, 2) / moved.shape[2])
            sums.put(found, "probe mean", moved.mean(axis=2))
            return found

        return products


class Probing:
    """The Probe's is the free path number `path`. With `centred`, displacements are taken about their means."""

    def __init__(self, sums: Sums, means: Average, path: int, *, centred: bool) -> None:
        self._covariance, axes = sums.of(means, "probe products"), sums.axes
        if centred:
            mean = sums.of(means, "probe mean")
            self._covariance -= mean.map(lambda m: m[..., None]) * mean.map(lambda m: m[..., None, :])
        self._real, self._free, self._test = slice(axes), slice(axes, -axes), slice(-axes, None)
        self._own = slice((1 + path) * axes, (2 + path) * axes)

    def response(self, time: Array, start: float, end: float) -> Average:
        """Return the mobility over that of free bodies, (axes, axes), between two fractions of the longest lag.

        What the free paths explain of the real one is taken off it first. Only the Probe's own path responds to the
        Probe, in a known way, so any slopes give the right mean, and those of least squares the least variance.
        """
        real, free, test, last = self._real, self._free, self._test, self._covariance.value[-1:]
        slopes = np.zeros_like(last[0, real])
        slopes[:, free] = regression(last[:, real, free], last[:, free, free])[0]
        growth = slope(self._covariance, time, start, end)
        unexplained = growth.map(lambda g: g[:, real, test] - slopes @ g[:, :, test])
        unit = growth.map(lambda g: np.einsum("baa->b", g[:, self._own, test])[:, None, None] / len(slopes))
        return unexplained / unit + slopes[:, self._own]

    def share(self) -> Average:
        """Return the part of ⟨Δx_a Δx_b⟩ that follows the Probe's own path, (lags, axes, axes)."""
        real, own, values = self._real, self._own, self._covariance.value
        slopes = regression(values[:, real, own], values[:, own, own])
        turned = slopes.swapaxes(1, 2)
        return self._covariance.map(
            lambda c: slopes @ c[..., own, real] + c[..., real, own] @ turned - slopes @ c[..., own, own] @ turned
        )
