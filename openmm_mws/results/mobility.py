"""The mobility, the diffusion coefficient and their ratio."""

from typing import TYPE_CHECKING

import numpy as np

from .._arguments import BOLTZMANN
from .._types import Array
from ..statistics import checks, mobility
from ..statistics.checks import Check
from ..statistics.estimate import Average, Estimate
from .base import Result
from .drawing import COLORS, band

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MobilityResult(Result):
    """What a `MobilityReporter` measured. Each field below is an `Estimate` in OpenMM's units.

    Attributes
    ----------
    chi
        χ(t): the mean displacement along a constant force on one particle, per unit of force.
    msd
        The mean square displacement, summed over axes.
    mobility
        μ, the slope of χ over the second half of the lags.
    diffusion
        D, the slope of MSD/(2 × dimensions) over the same lags.
    effectiveTemperature
        D/μ, in kelvin.
    """

    kind = "mobility"
    chi: Estimate
    msd: Estimate
    mobility: Estimate
    diffusion: Estimate
    effectiveTemperature: Estimate

    def _analyse(self, means: Average) -> tuple[list[Average], Check]:
        time, axes = self.time, self.parameters["dimensions"]
        chi = mobility.chi(means, time, self.parameters["freeMobility"] if self.parameters["controlVariate"] else None)
        spread = means.map(lambda m: m[..., mobility.MSD] / 2)
        mu, diffusion = (mobility.slope(curve, time, 0.5, 1) for curve in (chi, spread))
        self.chi = chi.estimate()
        self.msd = spread.map(lambda s: 2 * axes * s).estimate()
        self.mobility = mu.estimate()
        self.diffusion = diffusion.estimate()
        with np.errstate(divide="ignore", invalid="ignore"):
            self.effectiveTemperature = (diffusion / mu).map(lambda kT: kT / BOLTZMANN).estimate()

        halves = {
            name: (mobility.slope(curve, time, 0.5, 0.75), mobility.slope(curve, time, 0.75, 1))
            for name, curve in (("the slope of χ", chi), ("the slope of the MSD", spread))
        }
        plateau = checks.plateau(halves, len(time))
        if plateau.passed and not self.mobility.value > 3 * self.mobility.error:
            plateau = Check(
                False,
                plateau.statistic,
                f"No plateau shows: the mobility, {self.mobility}, cannot be told from zero, so D/μ means nothing. "
                "Either the particles are confined or the run is too short.",
            )
        return [mu, diffusion], plateau

    def _columns(self) -> dict[str, Array]:
        return {"chi": self.chi.value, "chi_error": self.chi.error, "msd": self.msd.value, "msd_error": self.msd.error}

    def _draw(self, ax: "Axes") -> None:
        twice_axes = 2 * self.parameters["dimensions"]
        band(ax, self.time, self.chi, BOLTZMANN * self.parameters["meanTemperature"], color=COLORS[0], label="kT χ(t)")
        band(ax, self.time, self.msd, 1 / twice_axes, color=COLORS[1], linestyle="--", label=f"MSD(t) / {twice_axes}")
        ax.set(xlabel="lag t (ps)", ylabel=f"kT χ and MSD / {twice_axes} (nm²)")
        ax.legend()
