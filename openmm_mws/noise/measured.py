"""A measured correlation or spectrum, and how likely it is under a shape."""

import math
from dataclasses import dataclass, replace

import numpy as np
from openmm import unit
from scipy import linalg, ndimage, optimize

from .._arguments import finite_array, positive_array
from .._types import Array, Value
from .shapes import Shape

_FORCE = unit.kilojoule_per_mole / unit.nanometer
#: More points than this are averaged in about as many bins. A shape is evaluated at about `_NODES` places in each.
_BINS, _NODES = 100, 4
#: The ratios that are tried between the independent part of the errors' variance and the part that is correlated.
_RATIOS = np.logspace(-8, 4, 37)


@dataclass(frozen=True, eq=False)
class Trial:
    """A `shape` of that `power`, with a model of the errors that suits its `residuals`."""

    shape: Shape
    power: float
    residuals: Array
    #: Turns the residuals into independent ones of unit variance.
    whiten: Array
    #: Bayes' information criterion; the least is best.
    score: float
    #: The errors' size: a multiple of those that were given, or else relative like the residuals.
    size: float

    def error_of(self, weights: Array) -> Array:
        """Return the standard error of ``weights @ residuals``."""
        return np.linalg.norm(np.linalg.solve(self.whiten.T, weights.T), axis=0)


class Measured:
    """The `values` at `points` as they were given, and the same in bins."""

    def __init__(self, time: Value, correlation: Value, omega: Value, spectrum: Value, errors: Value) -> None:
        given = [value is not None for value in (time, correlation, omega, spectrum)]
        if given not in ([True, True, False, False], [False, False, True, True]):
            raise TypeError("fitNoise needs either time and correlation, or omega and spectrum")
        self.spectral = given[2]
        size = _FORCE**2 * unit.picosecond if self.spectral else _FORCE**2
        if self.spectral:
            self.points = finite_array(omega, unit.picosecond**-1, "omega")
            self.values = positive_array(spectrum, size, "spectrum")
        else:
            self.points = finite_array(time, unit.picosecond, "time")
            self.values = finite_array(correlation, size, "correlation")
        if self.points.ndim != 1 or self.points.shape != self.values.shape:
            raise ValueError(f"The data must be two lists of one length, not {self.points.shape}, {self.values.shape}")
        points, places, copies = np.unique(np.abs(self.points), return_inverse=True, return_counts=True)
        if len(points) < 3:
            raise ValueError(f"A fit needs at least 3 different points, and there are {len(points)}")
        values = np.bincount(places, self.values) / copies
        if not values[0] > 0:
            raise ValueError("The correlation of a force must be positive at the shortest time")
        #: The logarithms of the lowest and the highest rate that the points span.
        self.span = np.sort(np.log(points[points > 0][[0, -1]]) * (1 if self.spectral else -1))
        self._known, self._peak = errors is not None, float(np.abs(values).max())
        spread = np.ones(len(points))
        if errors is not None:
            errors = positive_array(errors, size, "errors", or_zero=True)
            if errors.shape not in ((), self.values.shape) or not errors.any():
                raise ValueError("errors must be one positive number, or one for each point that are not all zero")
            spread = np.bincount(places, np.broadcast_to(errors, self.values.shape)) / copies
            # The error of a spectrum is often a multiple of its noisy value, which must not set its own weight.
            spread = ndimage.median_filter(spread / values, 5, mode="nearest") if self.spectral else spread / self._peak
            spread = np.maximum(spread, 1e-3 * np.median(spread[spread > 0]) if spread.any() else 1e-7)
        self._bin(points, values, spread)
        lowest = points[points > 0][:3]
        #: The spacing of the frequencies, if they begin like those of a discrete Fourier transform.
        self._spacing = lowest[0] * (
            self.spectral and np.allclose(lowest / lowest[0], 1 + np.arange(len(lowest)), 0.01)
        )
        late = values[min(np.searchsorted(points, 0.75 * points[-1]), len(points) - 3) :] / self._peak
        #: The root mean square of the last quarter over the peak, and that of the part that neighbours share. A
        #: correlation's errors do not die out with time, so these bound all of them, and the correlated ones.
        self._late, self._late_shared = np.sqrt(np.abs([np.mean(late**2), np.mean(late[1:] * late[:-1])]))

    def _bin(self, points: Array, values: Array, spread: Array) -> None:
        count = len(points)
        edges = np.arange(count + 1)
        if count > _BINS:  # The first bins hold single points.
            spaced = np.geomspace(1, count, 60), np.linspace(0, count, _BINS - 59)
            edges = np.unique(np.concatenate(spaced).round().astype(int))
        nodes = count if self.spectral and count <= _BINS * _NODES else _NODES
        cuts = np.unique(np.linspace(edges[:-1], edges[1:], nodes + 1).round().astype(int))
        sizes, bins = np.diff(cuts), np.searchsorted(edges, cuts[:-1], "right") - 1
        self._counts, self._places = np.diff(edges), cuts[:-1] + (sizes - 1) / 2
        self._nodes, self._sizes = np.add.reduceat(points, cuts[:-1]) / sizes, sizes
        self._widths = points[cuts[1:] - 1] - points[cuts[:-1]]
        self._steps = self._widths / np.maximum(sizes - 1, 1)
        self._mean = (bins == np.arange(len(self._counts))[:, None]) * sizes / self._counts[:, None]
        self._binned = np.add.reduceat(values, edges[:-1]) / self._counts
        self._spread = np.sqrt(np.add.reduceat(spread**2, edges[:-1]) / self._counts)
        self.centres = self._mean @ self._nodes
        # A shape's mean over a bin is exact for single points, and for a correlation at evenly spaced times.
        even = np.allclose(self._nodes - self._widths / 2, points[cuts[:-1]], rtol=1e-7, atol=0)
        exact = sizes.max() == 1 or (even and not self.spectral)
        #: Residuals below these count for nothing. At first they are those of rounding, or of the bins.
        self._floor = np.full(len(self._counts), 1e-7 if exact else 3e-4)

    def tolerate(self, shape: Shape) -> None:
        """Keep details that no simple noise gets right from deciding the fit, given a `shape` that is roughly right.

        They are the finest wiggles of a correlation and the far tail of a spectrum, both measured very precisely.
        """
        scale = np.sqrt(self._counts) / self._spread
        residuals = self._compare(shape, np.diag(scale))[1]
        size = math.sqrt(np.mean(residuals**2))
        if not self.spectral:
            self._floor += 0.1 * math.sqrt(np.average(residuals**2, weights=self._spread**-2))
            return
        self._floor += min(size, 0.05) * np.maximum(np.log(self._binned.max() / self._binned) - 2, 0)
        level = 1 if self._known else 1.5 * np.median(np.abs(scale * residuals))
        self._spread = np.sqrt((level * self._spread) ** 2 + self._counts * self._floor**2)

    def curve(self, shape: Shape) -> Array:
        """Return its mean in each bin, for a power of 1."""
        if self.spectral:
            return self._mean @ shape.spectrum(self._nodes)
        return self._mean @ shape.correlation(np.maximum(self._nodes - self._widths / 2, 0), self._steps, self._sizes)

    def _compare(self, shape: Shape, whiten: Array) -> tuple[float, Array]:
        """Return the best power, and the residuals: relative to the correlation's peak, or to the spectrum itself."""
        curve = self.curve(shape)
        if not self.spectral:
            model, data = whiten @ curve, whiten @ self._binned
            power = max(float(model @ data) / max(float(model @ model), 1e-300), 1e-300)
            return power, (self._binned - power * curve) / self._peak
        # A periodogram follows a gamma distribution. Fitting its logarithm would leave the power up to 44% low.
        weights = self._counts / self._spread**2
        power = float(np.average(self._binned / curve, weights=weights))
        log = np.log(self._binned / curve / power)
        return power, np.sign(log) * np.sqrt(2 * np.maximum(np.expm1(log) - log, 0))

    def cost(self, shape: Shape) -> float:
        """Return the sum of squares, as if the errors were independent."""
        whiten = np.diag(np.sqrt(self._counts) / self._spread)
        return float(np.sum((whiten @ self._compare(shape, whiten)[1]) ** 2))

    def refined(self, shape: Shape, whiten: Array | None = None) -> Shape:
        """Return the shape of that kind with the least squares. Its rates stay within a hundredfold of the data's."""
        bounds = shape.bounds(self.span + np.log([0.01, 100]))
        weights = np.diag(np.sqrt(self._counts) / self._spread) if whiten is None else whiten
        weights = weights / np.abs(weights).max()

        def residuals(parameters: Array) -> Array:
            return weights @ self._compare(replace(shape, parameters=parameters), weights)[1]

        start, tolerances = np.clip(shape.parameters, *bounds.T), {"xtol": 1e-9, "ftol": 1e-6, "gtol": None}
        if not np.ptp(residuals(start) - residuals(np.clip(start + 1e-3, *bounds.T))):
            return shape
        found = optimize.least_squares(residuals, start, bounds=bounds.T, max_nfev=40, **tolerances)
        return replace(shape, parameters=found.x)

    def _correlated(self, shape: Shape) -> Array:
        """Return the covariance between bins of errors that have unit variance, and are correlated as is usual."""
        if self.spectral:  # A window mixes neighbouring frequencies.
            nodes, reach = np.exp(-np.abs(self._places[:, None] - self._places)), 2 / self._sizes
        else:
            nodes = shape.scatter(self._nodes)
            reach = 1 / np.maximum(self._widths * nodes[-1, -1], 1e-300)
            deviation = np.sqrt(np.diag(nodes) if self._known else np.full(len(nodes), nodes[-1, -1]))
            nodes = nodes / np.outer(deviation, deviation)
        # A node that stands for a stretch beyond the `reach` of the correlation has averaged some of it away.
        mean = self._mean * np.sqrt(np.minimum(reach, 1))
        return mean @ nodes @ mean.T

    def trial(self, shape: Shape, whiten: Array | None = None) -> Trial:
        """Find the size of the errors, and how much of them is correlated, by maximum likelihood."""
        scale = np.sqrt(self._counts) / self._spread
        power, residuals = self._compare(shape, np.diag(scale) if whiten is None else whiten)
        roots = np.sqrt(self._counts)
        strengths, modes = np.linalg.eigh(self._correlated(shape) * np.outer(roots, roots))
        variances = (np.maximum(strengths, 0) + _RATIOS[:, None]) / (1 + _RATIOS[:, None])
        count, fitted = len(residuals), len(shape.parameters) + 1
        floor = (modes**2).T @ (self._floor * scale) ** 2
        squares = np.sum(((modes.T @ (scale * residuals)) ** 2 + floor) / variances, axis=1)
        levels = np.maximum(squares / max(count - fitted, 1), self._known)
        scores = squares / levels + np.log(variances * levels[:, None]).sum(axis=1)
        # Without a ceiling, the smooth residuals of a wrong shape would pass for correlated errors.
        if not self.spectral:
            ceiling = max(min(5 * self._late_shared, 0.25) / self._spread[-1], self._known)
            scores[:-1][(levels / (1 + _RATIOS))[:-1] > ceiling**2] = np.inf
        best = scores.argmin()
        whiten = modes.T * scale / np.sqrt(levels[best] * variances[best])[:, None]
        # Choosing among many starts makes an added mode fit noise better than its parameters alone would.
        score = scores[best] + fitted * max(math.log(count), 4)
        score += 2 * (shape.kind == "oscillator")  # An overdamped one can equal two modes, which are then preferred.
        return Trial(shape, power, residuals, whiten, float(score), math.sqrt(levels[best]))

    def relative_error(self, trial: Trial) -> float:
        """Return that of the power. It allows for the shape being only roughly right."""
        shape, whiten, curve = trial.shape, trial.whiten, self.curve(trial.shape)
        units = 1 / curve if self.spectral else np.full(len(curve), trial.power / self._peak)
        steps = 1e-4 * np.eye(len(shape.parameters))
        ends = [[self.curve(replace(shape, parameters=shape.parameters + s * h)) for h in steps] for s in (1, -1)]
        slopes = whiten @ (np.vstack([curve, np.subtract(ends[0], ends[1]) / 2e-4]) * units).T
        # The power's column, less all that the other parameters could do in its place.
        own = slopes[:, 0] - slopes[:, 1:] @ linalg.lstsq(slopes[:, 1:], slopes[:, 0], cond=1e-7)[0]
        fitted = 1 / max(float(np.linalg.norm(own)), 1e-300)

        # What the data say of zero frequency without the shape: the area under them, or their lowest frequencies.
        if self.spectral:
            near = np.cumprod(np.abs(np.log(curve / curve[0])) < 0.3) * self._counts / self._spread**2
            weights = near / near.sum()
        else:
            felt = np.flatnonzero(np.abs(curve) > 0.1 * np.abs(curve).max()).max(initial=0)
            weights = self._areas(trial, self.centres[[max(felt, 1)]])[0]
        direct, miss = float(trial.error_of(weights)), abs(float(weights @ trial.residuals))
        if not self.spectral:
            miss = max(miss, self._missed_share(trial)) + self._tail_share(trial)
        freedom = max(len(curve) - len(shape.parameters) - 1, 2.5)  # Student's t widens an error that is estimated.
        return math.hypot(max(fitted, direct), miss) * (1 if self._known else math.sqrt(freedom / (freedom - 2)))

    def _is_transform(self, trial: Trial) -> bool:
        """Tell whether it may be the Fourier transform of a sampled force, which is never as smooth as a formula."""
        return bool(self._spacing) and not np.abs(trial.residuals).max() < 1e-3

    def blurred_share(self, trial: Trial) -> float:
        """Return the share of the power that the window of a Fourier transform may have smeared out.

        Hann's window lowers the power of an OU force by a third of (τ Δω)², while the spectrum falls by three times
        (τ Δω)² from its first frequency to its second. A fit that follows the smeared top loses as much again.
        """
        if not self._is_transform(trial):
            return 0
        return abs(float(np.diff(np.log(trial.shape.spectrum(self._spacing * np.array([1, 2]))))[0])) / 4

    def aliased_share(self, trial: Trial) -> float:
        """Return the share of the power that sampling may have folded back from above Nyquist's frequency.

        For an OU force that is sampled every h it is (h/τ)²/12. The last frequency is taken for a quarter of Nyquist's.
        """
        if not self._is_transform(trial):
            return 0
        curve = self.curve(trial.shape)
        return min(math.pi**2 / 192 * curve[-1] / max(curve.max() - curve[-1], 1e-3 * curve[-1]), 1)

    def _areas(self, trial: Trial, ends: Array) -> Array:
        """Return weights, (ends, bins), that turn a correlation's residuals into shares of the power.

        Each row integrates up to one of the times `ends`, and fades out by twice that time.
        """
        widths = np.gradient(self.centres)
        widths[[0, -1]] /= 2
        return 2 * self._peak / trial.power * widths * np.clip(2 - self.centres / ends[:, None], 0, 1)

    def _missed_share(self, trial: Trial) -> float:
        """Return the share of the power by which a correlation's running integral leaves the fit's, beyond noise."""
        areas = self._areas(trial, self.centres[1:])
        misses = np.abs(areas @ trial.residuals)
        # All of it counts if the residuals are too large to be noise, or if many modes stand in for a range of times.
        if trial.size * self._spread[-1] > 3 * self._late or len(trial.shape.swings) > 2:
            return float(misses.max())
        return float(misses[misses > 3 * trial.error_of(areas)].max(initial=0))

    def _tail_share(self, trial: Trial) -> float:
        """Return the share by which the power would grow if a correlation went on as a power law.

        Over a finite range a power law looks like a few modes, so a fit of several cannot rule one out. Its areas over
        successive doublings of the time form a geometric series, which the last two in the data fix.
        """
        end, exact = self.centres[-1], np.abs(trial.residuals).max() < 1e-7
        if exact or len(trial.shape.swings) < 2 or trial.shape.frequencies()[0] * end > math.pi:
            return 0
        doublings = np.diff(self._areas(trial, end / np.array([8, 4, 2])), axis=0)
        before, last = doublings @ self._binned / self._peak
        if last < 3 * trial.error_of(doublings[1]):
            return 0
        counted = trial.shape.beyond(0.75 * end)  # The last window fades out around this time.
        return max(last**2 / (before - last) - counted, 0) if before > last else math.inf

    def is_plausible(self, shape: Shape) -> bool:
        """Tell whether it neither swings too fast for a correlation's times, nor goes on after that has died out."""
        if self.spectral:
            return True
        curve = np.abs(self.curve(shape))
        lingers = curve[-3:].max() > 10 * self._late * curve.max() and self.unseen_share(shape) > 0.01
        return not lingers and bool(shape.frequencies().max() * np.diff(self._nodes).min() <= math.pi)

    def unseen_share(self, shape: Shape) -> float:
        """Return the share of the power that lies beyond the last time, or below the first frequency."""
        if self.spectral:
            return abs(1 - float(shape.spectrum(np.abs(self.points).min(keepdims=True))[0]))
        return shape.beyond(np.abs(self.points).max())

    def is_missed(self, trial: Trial) -> bool:
        """Tell whether the residuals are more than noise: far beyond the errors, or both large and smooth."""
        residuals = trial.residuals
        large = math.sqrt(np.mean(residuals**2)) > (0.1 if self.spectral else 0.05)
        smooth = bool(residuals[1:] @ residuals[:-1] > 0.7 * residuals @ residuals)
        return (self._known and trial.size > 3) or (smooth and large)
