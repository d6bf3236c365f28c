"""From a measured correlation or spectrum of a force to a noise."""

import itertools
import math
import warnings
from dataclasses import dataclass

import numpy as np
from openmm import unit

from .._arguments import BOLTZMANN, positive_array, unknown, whole
from .._limits import NOISE_VARIABLES
from .._types import Array, Value
from ..errors import ReliabilityWarning
from .base import Noise
from .measured import Measured, Trial
from .shapes import TIMED, Shape

_KINDS = (*TIMED, "lorentzian")
#: There is a warning if the power's relative error, or the share of it that the data do not reach, is beyond these.
_LOOSE, _UNSEEN = 0.2, 0.3
#: And if a transform's window, or aliasing, may have changed the power by these shares.
_BLURRED, _ALIASED = 0.1, 0.05
#: The search starts from so many of the times that the data span.
_STARTS = 8
#: The most modes that are tried unless told otherwise.
_MODES = 4


@dataclass(frozen=True, eq=False)
class NoiseFit:
    """What `fitNoise` found.

    Attributes
    ----------
    noise
        The shape.
    power
        The size: the power at zero frequency of one component of the force, in (kJ/mol/nm)² ps.
    powerError
        Its standard error.
    misfit
        The root mean square of the residuals. For a correlation it is relative to that of the data, and for a spectrum
        each residual is relative to its own point.
    fitted
        The fitted curve at the points that were given.
    """

    noise: Noise
    power: float
    misfit: float
    fitted: Array
    powerError: float = math.nan

    def __repr__(self) -> str:
        power = f"{self.power:.6g} ± {self.powerError:.2g}"
        return f"NoiseFit(noise={self.noise}, power={power}, misfit={self.misfit:.3g})"

    def temperature(self, friction: Value) -> unit.Quantity:
        """Return the `temperature` that gives an `ActiveNoise` this power, for a friction ξ = mass × γ in dalton/ps."""
        xi = positive_array(friction, unit.dalton / unit.picosecond, "friction")
        return unit.Quantity((self.power / (2 * BOLTZMANN * xi))[()], unit.kelvin)


def fitNoise(
    *,
    time: Value = None,
    correlation: Value = None,
    omega: Value = None,
    spectrum: Value = None,
    kind: str | None = None,
    modes: int | None = None,
    errors: Value = None,
) -> NoiseFit:
    """Find the simplest noise that one component of a measured force supports, by maximum likelihood.

    There is a `ReliabilityWarning` if the data do not fix the power to 20%, if over 30% of it lies where they do not
    reach, if a spectrum's frequencies are too far apart or end too early, or if the fit misses the data by more than
    their noise.

    Parameters
    ----------
    time, correlation
        ⟨f(t) f(0)⟩ at some times.
    omega, spectrum
        Or else ``∫ ⟨f(t) f(0)⟩ exp(iωt) dt`` over all t, the two-sided power, at some angular frequencies. From
        ``f, p = scipy.signal.welch(force, 1 / dt, detrend=False)``, give ``2 * pi * f[1:n]`` and ``p[1:n] / 2``, with n
        a quarter of their length; aliasing raises the rest.
    errors
        The standard error of each value, or one for all. By default they are estimated, as the same throughout a
        correlation and as the same fraction throughout a spectrum. How they are correlated is always estimated.
    kind
        "ou", "psd1", "psd2" or "lorentzian". By default all are tried, and the Bayesian information criterion chooses.
        Unless `modes` is 1, so is a `LinearNoise` of two variables, whose correlation can have a negative tail.
    modes
        The number of modes for "lorentzian", by default 2. Without a `kind` it is the most that are tried, by
        default 4.

    Examples
    --------
    >>> t = np.linspace(0, 3, 30)
    >>> fit = fitNoise(time=t, correlation=4 * np.exp(-t / 0.5))
    >>> print(type(fit.noise).__name__, round(fit.power, 6), fit.misfit < 1e-6)
    OUNoise 4.0 True
    """
    data = Measured(time, correlation, omega, spectrum, errors)
    if kind is not None and kind not in _KINDS:
        raise unknown("kind", kind, _KINDS)
    if modes is None:
        modes = 2 if kind else _MODES
    NOISE_VARIABLES.check(2 * whole(modes, "modes"), "The noise")
    count = len(data.centres)
    if kind == "lorentzian" and count <= 3 * modes:
        raise ValueError(f"{modes} mode(s) need more than {3 * modes} points, and there are {count}")
    rates = np.linspace(data.span[0], data.span[1], _STARTS)
    shapes = [_rough(data, [Shape(name, np.array([x])) for x in rates]) for name in TIMED if kind in (name, None)]
    if kind is None and modes > 1 and count > 6:  # An oscillator has two variables, like two modes.
        starts = itertools.product(rates, (-1, 0.1, 1), (-2, 0, 2))
        shapes.append(_rough(data, [Shape("oscillator", np.array(x)) for x in starts]))
    if kind in ("lorentzian", None):
        shapes += _with_modes(data, min(int(modes), (count - 1) // 3), rates, shapes)
    data.tolerate(min(shapes, key=data.cost))
    trials = [_settled(data, shape) for shape in shapes]
    trials = [trial for trial in trials if data.is_plausible(trial.shape)] or trials
    best = min(trials, key=lambda trial: trial.score)
    # Other shapes that the data would bear add to the error, unless they leave the power open: any slow mode does.
    rivals = [
        each for each in trials if each is best or (each.score < best.score + 10 and data.relative_error(each) < 1)
    ]
    odds = [math.exp((best.score - each.score) / 2) for each in rivals]
    spread = np.average([(each.power / best.power - 1) ** 2 for each in rivals], weights=odds)
    shares = data.relative_error(best), math.sqrt(spread), data.blurred_share(best), data.aliased_share(best)
    error = best.power * math.hypot(*shares)

    noise = best.shape.noise()
    fitted = best.power * (noise.spectrum if data.spectral else noise.correlation)(data.points)
    if data.spectral:
        residuals = np.log(np.maximum(fitted, 1e-300) / data.values)
    else:
        residuals = (fitted - data.values) / math.sqrt(np.mean(data.values**2))
    fit = NoiseFit(noise, best.power, math.sqrt(np.mean(residuals**2)), fitted, error)
    if doubt := _doubt(data, best, fit):
        warnings.warn(doubt, ReliabilityWarning, stacklevel=2)
    return fit


def _doubt(data: Measured, trial: Trial, fit: NoiseFit) -> str | None:
    if data.is_missed(trial):
        return (
            f"The best fit, {fit.noise}, misses the data by {fit.misfit:.0%}, which is more than their noise seems to "
            "explain. They may need more modes, or not be those of a stationary force."
        )
    if (unseen := data.unseen_share(trial.shape)) > _UNSEEN:
        return (
            f"The data do not fix the power, {fit.power:.3g}: {min(unseen, 1):.0%} of it comes from "
            f"{'lower frequencies' if data.spectral else 'later times'} than they reach. Measure those too."
        )
    if (blurred := data.blurred_share(trial)) > _BLURRED:
        return (
            f"The data do not fix the power, {fit.power:.3g}: the spectrum is not flat at its lowest frequencies, so "
            f"the transform's window may have changed it by {blurred:.0%}. Use longer segments (welch's nperseg)."
        )
    if data.aliased_share(trial) > _ALIASED:
        return (
            f"The data do not fix the power, {fit.power:.3g}: the spectrum has not fallen to half by its last "
            "frequency. If the force was sampled that coarsely, aliasing has raised all of it. Sample it more often."
        )
    if not fit.powerError <= _LOOSE * fit.power:
        return (
            f"The data do not fix the power, which is {fit.power:.3g} ± {fit.powerError:.2g}. Measure for longer, and "
            "with points on both sides of the force's own time."
        )
    return None


def _rough(data: Measured, starts: list[Shape]) -> Shape:
    """Refine the best few starts as if the errors were independent."""
    promising = sorted(starts, key=data.cost)[: 1 if len(starts) <= _STARTS else 3]
    return min(map(data.refined, promising), key=data.cost)


def _settled(data: Measured, shape: Shape) -> Trial:
    """Refine a shape with the errors that its own residuals show."""
    trial = data.trial(data.refined(shape))
    for _ in range(2):
        trial = data.trial(data.refined(trial.shape, trial.whiten), trial.whiten)
    return trial


def _with_modes(data: Measured, most: int, rates: Array, others: list[Shape]) -> list[Shape]:
    """Add one mode at a time to the best so far, and return fits with different choices of the modes that swing.

    With no `others` to compete, they all have the `most` modes. Otherwise a third mode, or any later one, is tried
    only if the one before it gave the best score so far.
    """
    found, fits = Shape("lorentzian", np.zeros(0)), []
    record = min((data.trial(shape).score for shape in others), default=math.inf)
    for count in range(most):
        options = []
        for swings in (False, True):
            added = itertools.product(*[(-3, -1, 1)] * (count > 0), rates, *[(0.3, 1, 2, 3, 4)] * swings)
            starts = [Shape(found.kind, np.append(found.parameters, x), (*found.swings, swings)) for x in added]
            options.append(_rough(data, starts))
        # An earlier mode stood in for several, so it may have been wrong about swinging.
        closest = min(options, key=data.cost)
        options += [data.refined(closest.switched(mode)) for mode in range(count)]
        best = min(map(data.trial, options), key=lambda trial: (not data.is_plausible(trial.shape), trial.score))
        fits += [each for each in options if each.swings != (False,)]  # One mode that does not swing is OU noise.
        if others and count > 0 and best.score > record:
            break
        found, record = best.shape, min(record, best.score)
    return fits if others else options
