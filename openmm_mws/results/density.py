"""The response and the correlation of a density wave."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._arguments import BOLTZMANN
from .._types import Array, Value
from ..statistics import response
from ..statistics.checks import Check
from ..statistics.estimate import Average, Estimate, blend
from .drawing import COLORS
from .frequency import Field, FrequencyResult
from .steady import SteadyResult
from .summary import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class DensityResult(SteadyResult):
    """What a `DensityReporter` measured, averaged over its wave vectors. `plot` draws χ against F.

    In equilibrium kT χ(q, t) = F(q, 0) - F(q, t).

    Attributes
    ----------
    chi
        An `Estimate` of χ(q, t): the response of cos q·x to the potential -h cos q·x, plus the same with sines.
    correlation
        An `Estimate` of the intermediate scattering function F(q, t).
    structureFactor
        An `Estimate` of F(q, 0), which is S(q) for the collective part and 1 for the self part.
    limit
        An `Estimate` of the static χ(q), the mean of `chi` over the second half of the lags.
    waveVectors, wavenumber
        The vectors that were used, as rows in 1/nm, and their length.
    """

    kind = "density"
    fields = ("limit", "structureFactor")
    chi: Estimate
    correlation: Estimate
    structureFactor: Estimate
    limit: Estimate

    def _analyse(self, variants: Sequence[Average]) -> tuple[list[Average], dict[str, Check]]:
        def total(means: Average) -> Average:
            """The sums are means over the cosines and the sines, and χ and F add the two."""
            curves = response.term_curves(means, response.terms_up_to(response.order_of(means.value)), self._short)
            return curves.map(lambda c: 2 * c[..., 0].sum(axis=2))

        def level(start: float, end: float) -> Average:
            return blend([response.level(chi, self.time, start, end) for chi in self._chis])

        self.waveVectors: Array = np.array(self.parameters["waveVectors"])
        self.wavenumber = float(np.linalg.norm(self.waveVectors[0]))
        self._chis = [total(means) for means in variants]
        static = variants[0].map(lambda m: 2 * m[:, self._short, -2, 0])
        # Half the mean square change is F(q, 0) - F(q, t), and is far less noisy at short lags than that difference.
        self._decay = variants[0].map(lambda m: m[:, :, -2, 1])
        limit = level(0.5, 1)
        self.chi, self.limit, self.structureFactor = blend(self._chis).estimate(), limit.estimate(), static.estimate()
        self.correlation = (static.map(lambda s: s[:, None]) - self._decay).estimate()
        return [limit], {"plateau": self._plateau({"χ(q, t)": (level(0.5, 0.75), level(0.75, 1))})}

    def atFrequency(self, omega: Value) -> FrequencyResult:
        """Return the complex susceptibility χ(q, ω) and T_eff(q, ω), within the range of `MobilityResult`'s."""
        frequencies = self._frequencies(omega)
        fields = {
            "susceptibility": Field.of(*frequencies.susceptibility(self._chis)),
            "effectiveTemperature": Field.temperature(
                frequencies.rate([self._decay])[0], frequencies.rate(self._chis)[0]
            ),
        }
        return self._by_frequency(frequencies, fields)

    def _summary(self) -> tuple[str, list[Row]]:
        part = "Collective" if self.parameters["collective"] else "Self"
        vectors = ", ".join(f"({', '.join(f'{q:.4g}' for q in vector)})" for vector in self.waveVectors)
        rows = [Row("limit", self.limit, "mol/kJ"), Row("structureFactor", self.structureFactor, "")]
        return f"{part} density response{self._of_whom()} at q = {self.wavenumber:.4g} /nm, over {vectors}", rows

    def _curves(self) -> dict[str, Estimate]:
        return {"chi": self.chi, "correlation": self.correlation}

    def _draw(self, ax: "Axes") -> None:
        chi, correlation, static = self.chi, self.correlation, self.structureFactor.value
        style = {"color": COLORS[0], "marker": "o", "markersize": 3, "elinewidth": 0.8, "label": "measured"}
        ax.errorbar(correlation.value, chi.value, chi.error, correlation.error, **style)  # type: ignore[arg-type]
        if kT := BOLTZMANN * self.parameters["meanTemperature"]:
            ends = np.array([static, min(correlation.value.min(), 0)])
            ax.plot(ends, (static - ends) / kT, color=COLORS[-1], linestyle="--", label="equilibrium with the bath")
        ax.set(xlabel="F(q, t)", ylabel="χ(q, t) (mol/kJ)")
        ax.legend()
