"""The response of an observable."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._types import Array, Value
from ..statistics import response
from ..statistics.checks import Check
from ..statistics.estimate import Average, Estimate, blend, blend_share
from .base import Result
from .drawing import COLORS, band
from .frequency import Field, FrequencyResult, Part
from .stored import Run
from .summary import Row
from .tables import components

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ResponseResult(Result):
    """What a `ResponseReporter` measured. Curves have the shape (lags, *shape of the observable).

    Attributes
    ----------
    response
        An `Estimate` of d⟨Φ(t)⟩/dλ, for a force λF̂ that is switched on at t = 0 in the steady state.
    terms
        ``terms[j, k]`` is an `Estimate` of the paper's C(j,k)⟨Φ⁽ᵏ⁾ p_jk⟩, for 0 ≤ k ≤ j. They add up to `response`,
        less any explicit term.
    limit
        An `Estimate` of the long-time response, the derivative of the steady-state mean. It is the mean of `response`
        over the second half of the lags.
    mean
        An `Estimate` of ⟨Φ⟩ itself.
    explicit
        An `Estimate` of ⟨∂Φ/∂θ⟩, which `response` and `limit` include, for `PotentialEnergy` or `Pressure` under a
        `ParameterPerturbation`. It is zero otherwise.
    """

    kind = "response"
    fields = ("limit", "mean", "explicit")
    response: Estimate
    terms: dict[tuple[int, int], Estimate]
    limit: Estimate
    mean: Estimate
    explicit: Estimate

    def _analyse(self, variants: Sequence[Average]) -> tuple[list[Average], dict[str, Check]]:
        shape, terms = tuple(self.parameters["observableShape"]), response.terms_up_to(self.parameters["order"])

        size = math.prod(shape)
        means = variants[0].map(lambda m: m[:, self._short, -response.MOMENTS]) + self._offset(self._runs[0])
        self._explicit = means.map(lambda m: m[:, -1] if "explicitTerm" in self.parameters else 0 * m[:, -1])
        self.mean, self.explicit = (
            means.map(lambda m: m[:, :size].reshape(len(m), *shape)).estimate(),
            self._explicit.estimate(),
        )

        def by_term(means: Average) -> Average:
            """Return (lags, terms, *shape). A variant of lower order has none of the last terms."""
            own = response.terms_up_to(response.order_of(means.value))
            padding = ((0, 0), (0, 0), (0, len(terms) - len(own)), (0, 0))
            curves = response.term_curves(means, own, self._short)
            return curves.map(lambda c: np.pad(c, padding).reshape(*c.shape[:2], -1, *shape))

        def level(start: float, end: float) -> Average:
            return blend([response.level(total, self.time, start, end) for total in totals])

        curves = [by_term(each.map(lambda m: m[..., :size])) for each in variants]
        self._implicit = totals = [curve.map(lambda c: c.sum(axis=2)) for curve in curves]
        if "explicitTerm" in self.parameters:
            totals = [total + self._explicit.map(lambda e: e[:, None]) for total in totals]
        self.response = blend(totals).estimate()
        every = blend(curves, np.broadcast_to(blend_share(totals), totals[0].value.shape)[:, None]).estimate()
        self.terms = {term: every[:, i] for i, term in enumerate(terms)}
        limit, halves = level(0.5, 1), (level(0.5, 0.75), level(0.75, 1))
        self.limit = limit.estimate()
        largest = np.abs(limit.value).argmax()
        headline = limit.map(lambda values: values.reshape(len(values), -1)[:, largest])
        return [headline], {"plateau": self._plateau({"the response": halves})}

    def atFrequency(self, omega: Value) -> FrequencyResult:
        """Return the complex susceptibility at angular frequencies `omega`, within the range of `MobilityResult`'s."""
        frequencies = self._frequencies(omega)
        real, imaginary = frequencies.susceptibility(self._implicit)
        if "explicitTerm" in self.parameters:
            explicit = self._explicit.map(lambda e: e.reshape(-1, *[1] * frequencies.omega.ndim))
            real = Part(real.average + explicit, real.doubt)
        return self._by_frequency(frequencies, {"susceptibility": Field.of(real, imaginary)})

    def _offset(self, run: Run) -> Array:
        return np.array(run.provenance["offset"])

    def _sums_of(self, run: Run) -> Sequence[Array]:
        """Each run takes an offset of its own off Φ, to keep rounding small. Pooling needs them to have the same."""
        shift = self._offset(run) - self._offset(self._runs[0])
        return [response.shifted(sums, run.counts, shift, response.order_of(sums)) for sums in run.sums]

    def _summary(self) -> tuple[str, list[Row]]:
        name, perturbation = self.parameters["observable"], self.parameters["perturbation"]
        per = (
            "per kJ/mol/nm" if perturbation not in self.parameters["perturbations"] else f"per unit of {perturbation!r}"
        )
        subject = f"Response of Φ = {name}{self._of_whom()} to {perturbation!r}"
        if self.parameters["perParticle"]:
            subject += ", per particle (the mean response of each one's row to a perturbation of itself alone)"
        return subject, [
            Row("limit", self.limit, f"units of Φ {per}"),
            Row("mean", self.mean, "units of Φ"),
            *[Row("explicit", self.explicit, f"units of Φ {per}")] * ("explicitTerm" in self.parameters),
        ]

    def _curves(self) -> dict[str, Estimate]:
        curves = {"response": self.response, **{f"term{j}{k}": term for (j, k), term in self.terms.items()}}
        return {name: part for label, curve in curves.items() for name, part in components(label, curve, 1).items()}

    def _draw(self, ax: "Axes") -> None:
        if self.response.value.ndim > 1:
            limit = Estimate(self.limit.value.ravel(), self.limit.error.ravel())
            band(ax, np.arange(limit.value.size, dtype=float), limit, color=COLORS[0], marker=".")
            ax.set(xlabel="component of the observable", ylabel="long-time d⟨Φ⟩/dλ")
            return
        band(ax, self.time, self.response, color=COLORS[-1], label="response")
        if len(self.terms) > 1:
            for i, ((j, k), term) in enumerate(self.terms.items()):
                band(ax, self.time, term, color=COLORS[i % 6], linestyle="--", label=f"term {j},{k}")
        ax.set(xlabel="lag t (ps)", ylabel="d⟨Φ(t)⟩/dλ", xscale="log" if self._short else "linear")
        ax.legend()
