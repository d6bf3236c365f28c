"""Tests of whether the cycles of a periodic protocol have settled, and of whether two-time curves have errors."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from .._types import Array
from .checks import DRIFT_SIGMAS, MIN_LAGS_PER_RUN, Check, shift

#: A run needs so many blocks of cycles to be tested by itself. With fewer, it takes so many replicas.
_BLOCKS, _REPLICAS = 16, 4
#: The chance of a false alarm, for Gaussian scatter.
_FALSE_ALARM = 2 * special.stdtr(12, -DRIFT_SIGMAS)


def _shifts(series: Array) -> list[float]:
    """Return by how many standard errors the start and the end of a long series are off."""
    later = series[len(series) // 2 :]
    first = abs(series[0] - later.mean()) / max(later.std(ddof=1), 1e-7 * np.abs(series).max(), 1e-300)
    # One block need not be Gaussian, so it counts only if it is far out and moves the mean by a standard error.
    return [shift(series, 0), shift(series[::-1], 0), first * (first > max(8, np.sqrt(len(series))))]


def settled(quantities: Sequence[tuple[str, Sequence[Array]]]) -> Check:
    """Test some named quantities, each given as every run's means by block of cycles."""
    found: list[tuple[float, float, str]] = []  # The chance of so large a shift, its size and its quantity.
    for name, runs in quantities:
        long = [sigmas for series in runs if len(series) >= _BLOCKS for sigmas in _shifts(series)]
        found += [(2 * special.stdtr(12, -sigmas), sigmas, name) for sigmas in long]
        ends = np.array([(series[0], series[1:].mean()) for series in runs if len(series) > 1])
        if len(ends) >= _REPLICAS:
            change = ends[:, 0] - ends[:, 1]
            error = max(change.std(ddof=1) / np.sqrt(len(ends)), 1e-7 * np.abs(ends).max(), 1e-300)
            found.append(
                (2 * special.stdtr(len(ends) - 1, -abs(change.mean()) / error), abs(change.mean()) / error, name)
            )
    if not found:
        return Check(
            False,
            np.nan,
            f"There are too few cycles to tell whether they have settled. That takes {_BLOCKS + 1} in one run, or 3 in "
            f"each of {_REPLICAS} replicas.",
        )
    chance, sigmas, name = min(found)
    if chance * len(found) >= 4 * _FALSE_ALARM:
        return Check(True, sigmas, f"The cycles have settled: the largest shift is {sigmas:.1f} standard errors.")
    return Check(
        False,
        sigmas,
        f"The cycles have not settled: the {name} of the first or the last ones is off by {sigmas:.1f} standard "
        "errors. Run the protocol for some cycles before startStep.",
    )


def errors(replicas: int, windows: float | None) -> Check:
    """Say where the errors come from: so many `replicas`, or cycles that hold so many separate `windows` of lags."""
    if windows is not None and windows >= MIN_LAGS_PER_RUN:
        return Check(True, windows, "The errors are from the scatter between cycles.")
    if replicas > 1:
        return Check(True, replicas, f"The errors are from {replicas} replicas, and are widened by Student's t.")
    more = "" if windows is None else f", or run for {MIN_LAGS_PER_RUN} times the longer of the period and maxLag"
    return Check(False, 1, f"One run gives values, but no errors. Merge replicas that each have their own seed{more}.")


def reached(missing: Mapping[float, float]) -> Check:
    """Fail if the runs ended before some lags. `missing` maps each such waiting time to the longest lag that it has."""
    if not missing:
        return Check(True, 0, "Every waiting time has all its lags.")
    parts = [f"{wait:g} ps" + (f" beyond the lag {lag:g} ps" if lag else "") for wait, lag in missing.items()]
    listed = ", ".join(parts[:5]) + f" and {len(parts) - 5} more" * (len(parts) > 5)
    return Check(
        False,
        len(missing),
        f"The run has not reached the waiting time{'s' * (len(parts) > 1)} {listed}. Those values are NaN, and so are "
        "their long-time estimates. Run until maxLag after the last waiting time.",
    )
