"""The estimators of χ(t) and MSD(t), and of their tensors."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from .correlator import Pairs
from .estimate import Average
from .frames import Frame, Shapes


class Sums:
    """Where each of the sums that are kept for a lag lies. docs/files.md says what they are.

    There are `paths` free paths, one for the bath and one for each drive, and the real path comes before them.
    """

    def __init__(self, paths: int, axes: int, *, tensor: bool, drift: bool, probe: bool = False) -> None:
        self.paths, self.axes, self.tensor = paths, axes, tensor
        self.shapes: dict[str, tuple[int, ...]] = {
            "square": (),
            "pulses": (1 + paths,),
            "products": (1 + paths, paths),
            "seen": (),
            "mean": (axes,),
            "outer": (axes, axes),
        }
        if tensor or drift:
            self.shapes["push"] = (axes,)
        if tensor:
            rows = (1 + paths) * axes
            self.shapes |= {"tensor pulses": (rows, axes), "tensor products": (rows, paths * axes)}
        if probe:
            rows = (2 + paths) * axes
            self.shapes |= {"probe products": (rows, rows), "probe mean": (rows,)}
        ends = list(itertools.accumulate(map(math.prod, self.shapes.values()), initial=0))
        self._places = dict(zip(self.shapes, map(slice, ends, ends[1:]), strict=True))
        self.count = ends[-1]

    def view(self, sums: Array, name: str) -> Array:
        """Return one kind of sum from the last axis of an array, in its own shape."""
        return sums[..., self._places[name]].reshape(*sums.shape[:-1], *self.shapes[name])

    def put(self, sums: Array, name: str, values: Any) -> None:
        """Undo `view`."""
        sums[..., self._places[name]].flat[:] = values

    def of(self, means: Average, name: str) -> Average:
        return means.map(lambda m: self.view(m, name))


@dataclass(frozen=True, eq=False)
class Estimator:
    """The sums of χ and the MSD, for so many `dofs`.

    A frame's origin is (1 + paths, DOFs): the positions, and those of free particles under the same forces. Its `now`
    is the same with time derivatives, (1 + paths, derivatives, DOFs), and with the scheme's delay undone. Its weight is
    (channels, DOFs) of independent Wiener processes, and that for the k-th derivative is ``coupling[k]`` times it.
    """

    sums: Sums
    dofs: int
    #: (derivatives, channels, DOFs or 1), and lower triangular.
    coupling: Array

    @property
    def shapes(self) -> Shapes:
        return Shapes((1 + self.sums.paths, self.dofs), (self.coupling.shape[1], self.dofs), (self.sums.count,))

    def ending_on(self, frame: Frame) -> Callable[[Pairs], Array]:
        return _sampler(self.sums, frame.origin, frame.now, self.coupling)


@dataclass(frozen=True, eq=False)
class WholeEstimator:
    """Like `Estimator`, for one weight that needs no derivatives.

    The free paths' response may change with a protocol. So the weight of each DOF is followed by the `known` response
    of each path along each axis, which is summed like a weight and is kept after the other sums.
    """

    sums: Sums
    dofs: int

    @property
    def shapes(self) -> Shapes:
        known = self.sums.paths * self.sums.axes
        return Shapes((1 + self.sums.paths, self.dofs), (self.dofs + known,), (self.sums.count + known,))

    def known(self, sums: Array) -> Array:
        """Return (..., paths, axes) from the last axis of an array."""
        return sums[..., self.sums.count :].reshape(*sums.shape[:-1], self.sums.paths, self.sums.axes)

    def ending_on(self, frame: Frame) -> Callable[[Pairs], Array]:
        products = _sampler(self.sums, frame.origin, frame.origin[:, None], np.ones((1, 1, 1)))

        def with_known(pairs: Pairs) -> Array:
            own = Pairs(pairs.rows, pairs.frames, pairs.origin, pairs.pulse[:, None, : self.dofs])
            return np.hstack([products(own), pairs.pulse[:, self.dofs :]])

        return with_known


def _sampler(sums: Sums, origin: Array, now: Array, coupling: Array) -> Callable[[Pairs], Array]:
    dofs, axes = origin.shape[-1], sums.axes
    # What multiplies each channel is this, plus the coupling times the displacement since the origin for the first.
    fixed = np.einsum("kcn,pkn->pcn", coupling, now)
    first = coupling[0, 0] if coupling.shape[2] > 1 else coupling.item(0)
    offset, other = fixed[:, 0] - first * origin, fixed[:, 1:].reshape(len(fixed), -1)
    other_products, each = other @ other[1:].T, np.full(dofs // axes, axes / dofs)

    def by_axis(values: Array) -> Array:
        return values.reshape(*values.shape[:-1], -1, axes)

    def across(first: Array, second: Array) -> Array:
        """Return [..., a, b]: the mean over particles of the first along a times the second along b."""
        return by_axis(first).swapaxes(-1, -2) @ by_axis(second) * (axes / dofs)

    def gram(paths: Array) -> Array:
        return across(paths[..., :, None, :], paths[..., None, 1:, :]).swapaxes(-2, -3)

    def moments(found: Array, real: Array) -> None:
        sums.put(found, "seen", 1)
        sums.put(found, "mean", each @ by_axis(real))
        sums.put(found, "outer", across(real, real.copy()))  # BLAS is far slower at a thin matrix times itself.

    def products(pairs: Pairs) -> Array:
        moved = origin - pairs.origin
        found, real = np.zeros((len(moved), sums.count)), moved[:, 0]
        sums.put(found, "square", np.vecdot(real, real) / dofs)
        if "push" in sums.shapes:
            moments(found, real)
            weights = np.einsum("kcn,pcn->kpn", coupling, pairs.pulse)
            sums.put(found, "push", each @ by_axis(weights[0]))
        else:  # The moments then serve only the drift velocity and the test of isotropy.
            for i in pairs.ends:
                moments(found[i], real[i])
        if sums.tensor:
            since = now[:, 0] - pairs.origin
            terms = (across(now[:, k] if k else since, weight[:, None]) for k, weight in enumerate(weights))
            sums.put(found, "tensor pulses", sum(terms))
        moved *= first
        moved += offset
        pulses = np.vecdot(moved, pairs.pulse[:, :1])
        if other.size:
            pulses += pairs.pulse[:, 1:].reshape(len(moved), -1) @ other.T
        sums.put(found, "pulses", pulses / dofs)
        sums.put(found, "products", (np.vecdot(moved[:, :, None], moved[:, None, 1:]) + other_products) / dofs)
        if sums.tensor:
            sums.put(found, "tensor products", gram(moved) + (gram(other) if other.size else 0))
        return found

    return products


def displacements(sums: Sums, means: Average) -> tuple[Average, Average]:
    """Return the mean displacement, (lags, axes), and its covariance about that mean, (lags, axes, axes)."""
    seen = sums.of(means, "seen")  # The share of the samples that went into these sums, which format 1 did not have.
    mean = sums.of(means, "mean") / seen.map(lambda s: s[..., None])
    outer = sums.of(means, "outer") / seen.map(lambda s: s[..., None, None])
    return mean, outer - mean.map(lambda m: m[..., None]) * mean.map(lambda m: m[..., None, :])


def chi(sums: Sums, means: Average, time: Array, short: int, free_mobilities: Array | None) -> Average:
    """Add up the pulses into χ(t), (lags, a, b), which is 1 × 1 without a tensor. The first `short` lags stand alone.

    Each free path's response to a pulse is known to be the pulse's length times its `free_mobilities`, (paths, axes).
    Whatever error the same noise makes in those is subtracted from the real response, in the proportions in which the
    real path follows the free ones. A steady drift, whose response is zero, is treated likewise.
    """
    size = sums.axes if sums.tensor else 1
    pulses = sums.of(means, "tensor pulses") if sums.tensor else sums.of(means, "pulses").map(lambda p: p[..., None])
    steps = pulses.map(lambda p: p[:, :, :size])
    if free_mobilities is not None:
        products = sums.view(means.value, "tensor products" if sums.tensor else "products")
        slopes = regression(products[:, :size], products[:, size:])
        known = np.vstack([np.diag(row) if sums.tensor else row.mean() for row in free_mobilities])
        widths = np.concatenate([time[:short], np.diff(time[short:], prepend=0)])
        steps = steps - pulses.map(lambda p: slopes @ p[:, :, size:]) + slopes @ known * widths[:, None, None]
        if "push" in sums.shapes:
            flow = sums.view(means.value, "mean")[:, :, None]
            steps -= sums.of(means, "push").map(
                lambda p: flow * p[:, :, None] if sums.tensor else p[:, :, None] @ flow / sums.axes
            )
    return steps.map(lambda s: np.concatenate([s[:, :short], s[:, short:].cumsum(axis=1)], axis=1))


def regression(covariances: Array, variances: Array) -> Array:
    """Return the least-squares slopes of some real coordinates on the free ones. One that never moves gets none."""
    sizes = np.sqrt(np.einsum("...aa->...a", variances))[..., None, :]
    sizes = np.where(sizes > 0, sizes, 1)
    inverse = np.linalg.pinv(variances / sizes / sizes.swapaxes(-1, -2), rcond=1e-10, hermitian=True)
    return covariances / sizes @ inverse / sizes


def ends_of_slope(time: Array, start: float, end: float) -> tuple[int, int]:
    """Return which lags are nearest to two fractions of the longest. They are counted from 1, and 0 is no lag."""
    time = np.append(0, time)
    last = max(1, int(np.abs(time - end * time[-1]).argmin()))
    return min(last - 1, int(np.abs(time - start * time[-1]).argmin())), last


def lags_of_slope(time: Array, start: float, end: float) -> Array:
    """Return the two times that `ends_of_slope` picks."""
    return np.append(0, time)[list(ends_of_slope(time, start, end))]


def slope(curve: Average, time: Array, start: float, end: float) -> Average:
    """Return the slope of a curve through the origin, between the lags nearest to two fractions of the longest."""
    first, last = ends_of_slope(time, start, end)
    time = np.append(0, time)
    return curve.map(lambda c: (c[:, last - 1] - (c[:, first - 1] if first else 0)) / (time[last] - time[first]))
