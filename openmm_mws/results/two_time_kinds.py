"""What each of the three reporters gives out of a steady state."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from .._arguments import BOLTZMANN
from .._types import Array
from ..statistics import mobility, replicas, response
from ..statistics.checks import Check
from ..statistics.estimate import Average, Estimate
from ..statistics.replicas import Parts
from .drawing import band
from .mobility import no_weight
from .response import with_common_offset
from .stored import Run, mobility_sums
from .summary import Row
from .two_times import TwoTimeResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Among the sums of a response: Φ at the origin, its change since, its square, and the product of the first two.
_THEN, _CHANGE, _SQUARE, _PRODUCT = range(-response.MOMENTS, 0)


def _style(result: TwoTimeResult, index: int) -> dict[str, Any]:
    """Colours run in the order of the waiting times. At most ten of them are named."""
    from matplotlib import colormaps

    count = len(result.waitingTimes)
    named = index % math.ceil(count / 10) == 0
    label = f"$t_w$ = {result.waitingTimes[index]:g} ps" if named else None
    return {"color": colormaps["viridis"](0.85 * index / max(count - 1, 1)), "label": label}


def _draw_equilibrium(result: TwoTimeResult, ax: "Axes", zero: float, end: float) -> None:
    """Draw the line on which kT χ is the distance from `zero`."""
    if (kelvin := result.parameters["meanTemperature"]) and np.isfinite([zero, end]).all():
        limits, label = ax.get_ylim(), f"equilibrium at {kelvin:.4g} K, the bath's at the start"
        ax.plot([zero, end], [0, abs(end - zero) / (BOLTZMANN * kelvin)], "k--", linewidth=1, label=label)
        ax.set_ylim(min(limits[0], 0), 1.3 * limits[1])  # A glass lies far below that line.
    ax.legend(fontsize="small")


class TwoTimeMobility(TwoTimeResult):
    kind = "mobility"
    _units: ClassVar = {"mobility": "ps/dalton", "diffusion": "nm²/ps", "effectiveTemperature": "K"}
    fields = tuple(_units)
    chi: Estimate
    msd: Estimate

    def _analyse(self, parts: Parts) -> dict[str, Check]:
        parameters, sums = self.parameters, mobility_sums(self.parameters, steady=False)
        weightless = parameters.get("weightless")
        tensor = replicas.chi(parts, mobility.WholeEstimator(sums, 0), controlled=parameters["controlVariate"])
        tensor, means = tensor.map(lambda c: c * np.nan) if weightless else tensor, parts.mean(parts.sums)
        outer = replicas.covariance(parts, sums) if parameters.get("removeDrift") else sums.of(means, "outer")
        self._chi = tensor.map(lambda c: np.einsum("...aa->...", c) / c.shape[-1])
        msd = outer.map(lambda m: np.einsum("...aa->...", m))
        self._spread = msd.map(lambda m: m / (2 * sums.axes))
        self._set_curves(chi=self._chi, msd=msd, **({"chiTensor": tensor, "msdTensor": outer} if sums.tensor else {}))
        half = mobility.ends_of_slope(self.time, 0.5, 1)
        self.mobility, self.diffusion = (self._growth(curve, *half).estimate() for curve in (self._chi, self._spread))
        self.effectiveTemperature = self._temperature(*half)
        return {"weights": Check(False, weightless, no_weight(weightless, steady=False))} if weightless else {}

    def _conjugates(self) -> tuple[Average, Average]:
        return self._spread, self._chi

    def _watched(self, sums: Array) -> dict[str, Array]:
        return {"MSD": mobility_sums(self.parameters, steady=False).view(sums, "square")}

    def _summary(self) -> tuple[str, list[Row]]:
        groups, about = (
            self.parameters.get("groups"),
            ", about the mean displacement" * ("removeDrift" in self.parameters),
        )
        return f"Two-time mobility{f' of {len(groups)} groups' if groups else self._of_whom()}{about}", self._rows()

    def _draw_some(self, ax: "Axes", indices: Sequence[int]) -> None:
        twice = 2 * self.parameters["dimensions"]
        if self.parameters.get("weightless"):
            for i in indices:
                band(ax, self.time, self.msd[i], **_style(self, i))
            ax.set(xlabel="lag $t - t_w$ (ps)", ylabel="MSD (nm²)")
            ax.legend(fontsize="small")
            return
        for i in indices:
            band(ax, self.msd.value[i] / twice, self.chi[i], **_style(self, i))
        ax.set(xlabel=f"MSD($t, t_w$) / {twice} (nm²)", ylabel="χ($t, t_w$) (nm² mol/kJ)")
        _draw_equilibrium(self, ax, 0, np.fmax.reduce(self.msd.value[list(indices)], axis=None) / twice)


class TwoTimeDensity(TwoTimeResult):
    kind = "density"
    _units: ClassVar = {"effectiveTemperature": "K", "structureFactor": ""}
    fields = tuple(_units)
    chi: Estimate
    correlation: Estimate

    def _analyse(self, parts: Parts) -> dict[str, Check]:
        """The sums are means over the cosines and the sines, and χ and F add the two."""
        self.waveVectors: Array = np.array(self.parameters["waveVectors"])
        self.wavenumber = float(np.linalg.norm(self.waveVectors[0]))
        means = parts.mean(2 * parts.sums[..., 0])
        self._chi = replicas.response_of(parts).map(lambda c: 2 * c[..., 0])
        self._decay = means.map(lambda m: -m[..., _PRODUCT])
        self._set_curves(chi=self._chi, correlation=means.map(lambda m: m[..., _SQUARE] + m[..., _PRODUCT]))
        self.structureFactor = means.map(lambda m: m[:, :, 0, _SQUARE]).estimate()
        self.effectiveTemperature = self._temperature(*mobility.ends_of_slope(self.time, 0.5, 1))
        return {}

    def _conjugates(self) -> tuple[Average, Average]:
        return self._decay, self._chi

    def _watched(self, sums: Array) -> dict[str, Array]:
        return {"correlation": sums[..., _SQUARE, 0] + sums[..., _PRODUCT, 0]}

    def _summary(self) -> tuple[str, list[Row]]:
        part = "collective" if self.parameters["collective"] else "self"
        return f"Two-time {part} density response{self._of_whom()} at q = {self.wavenumber:.4g} /nm", self._rows()

    def _draw_some(self, ax: "Axes", indices: Sequence[int]) -> None:
        for i in indices:
            band(ax, self.correlation.value[i], self.chi[i], **_style(self, i))
        ax.set(xlabel="F($q, t, t_w$)", ylabel="χ($q, t, t_w$) (mol/kJ)")
        lowest = np.fmin.reduce(self.correlation.value[list(indices)], axis=None)
        _draw_equilibrium(self, ax, self.structureFactor.value[indices[0]], lowest)


class TwoTimeResponse(TwoTimeResult):
    kind = "response"
    _units: ClassVar = {"limit": "units of Φ per unit of λ", "lateMean": "units of Φ"}
    fields = tuple(_units)

    def _analyse(self, parts: Parts) -> dict[str, Check]:
        shape, late = tuple(self.parameters["observableShape"]), response.lags_of_level(self.time, 0.5, 1)

        def shaped(curve: Average) -> Average:
            """Leave out any explicit term, which is the last component."""
            return curve.map(lambda c: c[..., : math.prod(shape)].reshape(*c.shape[:3], *shape))

        offset = np.array(self._runs[0].provenance["offset"])
        means = parts.mean(parts.sums[..., _THEN, :] + parts.sums[..., _CHANGE, :]) + offset
        if self.parameters["perturbation"] is not None:
            total = replicas.response_of(parts)
            total = shaped(total + means.map(lambda m: m[..., -1:]) if "explicitTerm" in self.parameters else total)
            self._set_curves(response=total)
            self.limit = total.map(lambda c: c[:, :, late].mean(axis=2)).estimate()
        self._set_curves(mean=shaped(means))
        self.lateMean = shaped(means).map(lambda c: c[:, :, late].mean(axis=2)).estimate()
        return {}

    def _sums_of(self, run: Run) -> Sequence[Array]:
        return with_common_offset(run, self._runs[0])

    def _watched(self, sums: Array) -> dict[str, Array]:
        return {"change of the observable": sums[..., _CHANGE, :].sum(axis=-1)}

    def _summary(self) -> tuple[str, list[Row]]:
        parameters = self.parameters
        subject = f"Φ = {parameters['observable']}{self._of_whom()}"
        if parameters["perturbation"] is None:
            return f"Mean of {subject} after each waiting time", self._rows()
        each = ", per particle" * parameters["perParticle"]
        return f"Two-time response of {subject} to {parameters['perturbation']!r}{each}", self._rows()

    def _draw_some(self, ax: "Axes", indices: Sequence[int]) -> None:
        name = self._curve_names[0]
        parts = [curve for column, curve in self._curves().items() if column.startswith(name)]
        for i in indices:
            for component, curve in enumerate(parts):
                style = _style(self, i)
                style["label"] = None if component else style["label"]
                band(ax, self.time, curve[i], **style)
        ax.set(xlabel="lag $t - t_w$ (ps)", ylabel="d⟨Φ(t)⟩/dλ" if name == "response" else "⟨Φ(t)⟩")
        ax.legend(fontsize="small")
