"""The mobility, the diffusion coefficient and their ratio."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._arguments import BOLTZMANN
from .._types import Array
from ..statistics import checks, mobility
from ..statistics.checks import Check
from ..statistics.estimate import Average, Estimate, blend
from .base import Result
from .drawing import COLORS, band
from .summary import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A CMMotionRemover may take away this share of the mobility before the result is no longer that of the system.
_REMOVED_SHARE = 0.1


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

    def _analyse(self, variants: Sequence[Average]) -> tuple[list[Average], Check]:
        time, axes = self.time, self.parameters["dimensions"]
        free = self.parameters["freeMobility"] if self.parameters["controlVariate"] else None
        chis = [mobility.chi(means, time, free) for means in variants]
        spread = variants[0].map(lambda m: m[..., mobility.MSD] / 2)

        def slope(curves: Sequence[Average], start: float, end: float) -> Average:
            return blend([mobility.slope(curve, time, start, end) for curve in curves])

        mu, diffusion = slope(chis, 0.5, 1), slope([spread], 0.5, 1)
        self.chi = blend(chis).estimate()
        self.msd = spread.map(lambda s: 2 * axes * s).estimate()
        self.mobility = mu.estimate()
        self.diffusion = diffusion.estimate()
        with np.errstate(divide="ignore", invalid="ignore"):
            self.effectiveTemperature = (diffusion / mu).map(lambda kT: kT / BOLTZMANN).estimate()

        halves = {
            name: (slope(curves, 0.5, 0.75), slope(curves, 0.75, 1))
            for name, curves in (("the slope of χ", chis), ("the slope of the MSD", [spread]))
        }
        return [mu, diffusion], self._meaningful(checks.plateau(halves, len(time)))

    def _meaningful(self, plateau: Check) -> Check:
        """Fail a plateau whose slope is not a mobility."""
        removed = self.parameters.get("removedMobility") or 0
        if removed and removed > _REMOVED_SHARE * self.mobility.value:
            return Check(
                False,
                plateau.statistic,
                f"A CMMotionRemover holds the centre of mass, whose own mobility ({removed:.3g}) is not small beside "
                f"the {self.mobility} that is left. For a single molecule that rest is an artefact of the step, and μ, "
                "D and T_eff mean nothing. Leave the remover out, as with createSystem(removeCMMotion=False).",
            )
        if plateau.passed and not self.mobility.value > 3 * self.mobility.error:
            return Check(
                False,
                plateau.statistic,
                f"No plateau shows: the mobility, {self.mobility}, cannot be told from zero, so D/μ means nothing. "
                "Either the particles are confined or the run is too short.",
            )
        return plateau

    def _summary(self) -> tuple[str, list[Row]]:
        return "Mobility", [
            Row("mobility", self.mobility, "ps/dalton"),
            Row("diffusion", self.diffusion, "nm²/ps"),
            Row("effectiveTemperature", self.effectiveTemperature, "K"),
        ]

    def _columns(self) -> dict[str, Array]:
        return {"chi": self.chi.value, "chi_error": self.chi.error, "msd": self.msd.value, "msd_error": self.msd.error}

    def _draw(self, ax: "Axes") -> None:
        twice_axes = 2 * self.parameters["dimensions"]
        band(ax, self.time, self.chi, BOLTZMANN * self.parameters["meanTemperature"], color=COLORS[0], label="kT χ(t)")
        band(ax, self.time, self.msd, 1 / twice_axes, color=COLORS[1], linestyle="--", label=f"MSD(t) / {twice_axes}")
        ax.set(xlabel="lag t (ps)", ylabel=f"kT χ and MSD / {twice_axes} (nm²)")
        ax.legend()
