"""Tests of whether a result means what it seems to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._types import Array
from .estimate import Average, Estimate, variance_of_sum

#: What the drift test follows, in the order in which the reporters keep it. Only a steady pull has the last.
MONITORS = ("potential energy", "mean square step between reports", "work of the constant forces")
DRIFT_SIGMAS = 4.5
PLATEAU_SIGMAS = 3
PLATEAU_TOLERANCE = 0.02
#: The share by which the persistence of the noise and the drives alone may leave D off.
UNREACHED = 0.05
MIN_LAGS_PER_RUN = 15
MIN_INDEPENDENT_BLOCKS = 8
#: Axes clearly differ, or a drift inflates D, beyond this many standard errors and these shares.
CLEAR_SIGMAS, ANISOTROPY, INFLATION = 5, 0.05, 0.01


@dataclass(frozen=True)
class Check:
    """The outcome of a test: whether it `passed`, the `statistic` that decided, and a `message` that explains it."""

    passed: bool
    statistic: float
    message: str


def shift(series: Array, removed: float) -> float:
    """Return by how many standard errors the first quarter of a series differs from its second half.

    The error comes from the second half alone, less its trend, because a drift would inflate its own error bar.
    `removed` is the size of anything that has been subtracted from the series, and has left its rounding.
    """
    early, late = series[: len(series) // 4], series[len(series) // 2 :]
    time = np.arange(len(late))
    residual = late - np.polynomial.Polynomial.fit(time, late, 1)(time)
    error = np.sqrt(variance_of_sum(residual) / len(late) * (1 / len(early) + 1 / len(late)))
    # A drift within the rounding of single-precision energies is none.
    return float(abs(early.mean() - late.mean()) / max(error, 1e-7 * np.abs(series).max(), 1e-6 * removed, 1e-300))


def threshold_among(comparisons: int, sigmas: float) -> float:
    """Return the standard errors at which so many comparisons raise false alarms as seldom as one does at `sigmas`."""
    return float(-special.ndtri(special.ndtr(-sigmas) / max(comparisons, 1)))


def drift(runs: Sequence[tuple[Array, Array]]) -> Check:
    """Test each run's monitors, given as (sums, counts) by block, for a shift at its start or its end."""
    found = []
    for sums, counts in runs:
        for i, name in enumerate(MONITORS[: sums.shape[1]]):
            full = counts[:, i] > 0.5 * counts[:, i].max(initial=0)
            series = sums[full, i] / counts[full, i]
            if len(series) >= 16:
                work = abs(sums[:, 2:].sum()) * (i == 0)
                found += [(shift(series, work), name, "start"), (shift(series[::-1], work), name, "end")]
    if not found:
        return Check(True, np.nan, "There are too few reports to test for drift.")
    sigmas, name, where = max(found)
    # More runs give more chances of a false alarm; the tails are those of a t distribution of some 12 degrees.
    if sigmas <= -special.stdtrit(12, special.stdtr(12, -DRIFT_SIGMAS) / len(runs)):
        return Check(True, sigmas, f"No drift: the largest shift is {sigmas:.1f} standard errors.")
    return Check(
        False,
        sigmas,
        f"The system drifts: the {name} at the {where} of the run is off by {sigmas:.1f} standard errors. "
        "Averaging over time origins needs a steady state; equilibrate for longer, and look for freezing. If the "
        "system ages, give the reporter waitingTimes.",
    )


def length(lags_per_run: float, headline: Sequence[Average]) -> Check:
    """Test whether the runs, which together last `lags_per_run` times maxLag, are long enough for their error bars."""
    if lags_per_run < MIN_LAGS_PER_RUN:
        return Check(
            False,
            lags_per_run,
            f"The run is too short for reliable errors: it lasts {lags_per_run:.1f} times maxLag, "
            f"and should last at least {MIN_LAGS_PER_RUN} times.",
        )
    blocks = float(np.min([average.independent_blocks() for average in headline]))
    # In a run of few lags that count is so noisy that one healthy run in fourteen would fall below the full demand.
    needed = min(MIN_INDEPENDENT_BLOCKS, lags_per_run / 4)
    if not blocks >= needed:
        return Check(
            False,
            lags_per_run,
            f"The run is too short for reliable errors: it is worth only {blocks:.1f} independent samples, "
            f"and should be worth {MIN_INDEPENDENT_BLOCKS}. Something varies more slowly than maxLag.",
        )
    return Check(True, lags_per_run, f"Long enough for its errors: {lags_per_run:.0f} times maxLag.")


def held(holds: float) -> Check | None:
    """Return a failed check if the runs together last only so many times a Probe's holdTime."""
    if holds >= MIN_INDEPENDENT_BLOCKS:
        return None
    return Check(
        False,
        holds,
        f"The run is too short for reliable errors: it lasts {holds:.2g} times the Probe's holdTime, and should last "
        f"{MIN_INDEPENDENT_BLOCKS} times.",
    )


def plateau(halves: Mapping[str, tuple[Average, Average]], lags: int) -> Check:
    """Test whether quantities differ between the two halves of the window from which their long-time value is read."""
    if lags < 4:
        return Check(False, np.nan, f"maxLag gives only {lags} lag(s), too few to show a plateau.")
    worst = 0.0
    for name, (early, late) in halves.items():
        change = (late - early).estimate()
        size = np.abs(change.value)
        sigmas = np.divide(size, change.error, out=np.zeros_like(size), where=change.error > 0)
        sigmas = np.where(size > PLATEAU_TOLERANCE * np.abs(late.value).max(), sigmas, 0)
        worst = max(worst, float(sigmas.max()))
        if sigmas.max() > threshold_among(sigmas.size, PLATEAU_SIGMAS):
            return Check(
                False,
                worst,
                f"maxLag does not reach the plateau: {name} still changes over the second half of the lags, by "
                f"{sigmas.max():.1f} standard errors. Use a longer maxLag.",
            )
    return Check(True, worst, "The second half of the lags is on a plateau, as far as the errors can tell.")


def _unreached(share: float, cause: str, time: str) -> Check | None:
    advice = f"Make maxLag seven times the longest {time}."
    message = f"maxLag does not reach the plateau: {cause} by {share:.0%}. {advice}"
    return None if share <= UNREACHED else Check(False, share, message)


def persistence(share: float) -> Check | None:
    """Return a failed check if the lags would leave the D of free particles off by too large a `share`."""
    cause = "the noise or a drive persists for so long that these lags miss the D of even a free particle"
    return _unreached(share, cause, "persistence time")


def coasting(share: float) -> Check | None:
    """Return a failed check if inertia would leave the μ of free particles low by too large a `share`."""
    cause = "momentum persists for so long that these lags miss the μ of a free particle"
    return _unreached(share, cause, "1/frictionCoeff")


def isotropy(covariance: Average) -> Check | None:
    """Return a failed check if the covariance (axes, axes) of the displacement is clearly not that of a sphere."""
    axes = len(covariance.value)
    excess = covariance.map(lambda c: c - np.einsum("baa->b", c)[:, None, None] * np.eye(axes) / axes).estimate()
    large = (np.abs(excess.value) > ANISOTROPY * np.trace(covariance.value) / axes) & (excess.error > 0)
    sigmas = float(np.max(np.abs(excess.value[large]) / excess.error[large], initial=0))
    if sigmas <= CLEAR_SIGMAS:
        return None
    least, *_, most = np.linalg.eigvalsh(covariance.value)
    return Check(
        False,
        sigmas,
        f"The axes differ, by {sigmas:.1f} standard errors: the MSD at the longest lag ranges from {least:.3g} to "
        f"{most:.3g} nm² with the direction, and χ, μ and D are means over all. Give the reporter tensor=True.",
    )


def flow(velocity: Estimate, unlike: float, diffusion: Estimate, longest: float, *, pulled: bool) -> Check | None:
    """Return a failed check if a drift clearly adds to the slope of the MSD over the second half of the lags.

    `unlike` is the variance between the particles' own drift velocities along an axis, if it is clearly not zero.
    Particles that are `pulled` by a constant force are expected to drift, so less evidence will do.
    """
    sigmas = float(np.max(np.abs(velocity.value) / np.maximum(velocity.error, 1e-300)))
    square = unlike + float(np.mean(velocity.value**2)) * (sigmas > (1 if pulled else CLEAR_SIGMAS))
    if not (added := 0.75 * longest * square) > INFLATION * abs(diffusion.value):
        return None
    return Check(
        False,
        sigmas,
        f"The particles drift{', each in its own way' * bool(unlike)}, at {np.sqrt(square * len(velocity.value)):.3g} "
        f"nm/ps, which inflates D by about {added:.3g} of its {diffusion.value:.3g} nm²/ps, and T_eff with it. "
        "Give the reporter removeDrift=True.",
    )


def resolution(omega: Array, fields: Mapping[str, tuple[Estimate, Array]]) -> Check:
    """Test whether any field's statistical error is outdone by the doubt that interpolating between lags leaves."""
    worst = 0.0
    for name, (estimate, doubt) in fields.items():
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.where(doubt > np.abs(estimate.error), doubt / np.abs(estimate.value), 0)
        worst = max(worst, float(share.max()))
        if worst > PLATEAU_TOLERANCE:
            where = omega.ravel()[np.unravel_index(share.argmax(), share.shape)[0] if omega.ndim else 0]
            return Check(
                False,
                worst,
                f"The lags do not resolve the curves: at omega = {where:g} /ps, what happens between them leaves the "
                f"{name} in doubt by {min(worst, 1):.0%}, which its error includes. Something relaxes within the "
                "shortest lag or swings between two lags. Use a minLag, or a shorter reportInterval.",
            )
    return Check(True, worst, "The lags resolve the curves, as far as the errors can tell.")


def ratio(omega: Array, temperature: Estimate) -> Check:
    """Test whether the denominator of an effective temperature can be told from zero at each frequency."""
    unknown = omega[np.isinf(temperature.error)]
    if not unknown.size:
        return Check(True, 0, "The dissipation can be told from zero at each frequency.")
    return Check(
        False,
        unknown.size,
        f"The dissipation cannot be told from zero at {unknown.size} of the frequencies, the first at omega = "
        f"{unknown[0]:g} /ps, so T_eff has an infinite error there. Run for longer, or use a shorter maxLag.",
    )
