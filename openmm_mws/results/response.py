"""The response of an observable."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._types import Array
from ..statistics import checks, response
from ..statistics.checks import Check
from ..statistics.estimate import Average, Estimate, blend, blend_share
from .base import Result
from .drawing import COLORS, band
from .stored import Run
from .summary import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ResponseResult(Result):
    """What a `ResponseReporter` measured. Curves have the shape (lags, *shape of the observable).

    Attributes
    ----------
    response
        An `Estimate` of d⟨Φ(t)⟩/dλ, for a force λF̂ that is switched on at t = 0 in the steady state.
    terms
        ``terms[j, k]`` is an `Estimate` of the paper's C(j,k)⟨Φ⁽ᵏ⁾ p_jk⟩, for 0 ≤ k ≤ j. They add up to `response`.
    limit
        An `Estimate` of the long-time response, the derivative of the steady-state mean. It is the mean of `response`
        over the second half of the lags.
    mean
        An `Estimate` of ⟨Φ⟩ itself.
    """

    kind = "response"
    response: Estimate
    terms: dict[tuple[int, int], Estimate]
    limit: Estimate
    mean: Estimate

    def _analyse(self, variants: Sequence[Average]) -> tuple[list[Average], Check]:
        shape, terms = tuple(self.parameters["observableShape"]), response.terms_up_to(self.parameters["order"])

        def by_term(means: Average) -> Average:
            """Return (lags, terms, *shape). A variant of lower order has none of the last terms."""
            own = response.terms_up_to(response.order_of(means.value))
            padding = ((0, 0), (0, 0), (0, len(terms) - len(own)), (0, 0))
            return response.term_curves(means, own).map(lambda c: np.pad(c, padding).reshape(*c.shape[:2], -1, *shape))

        def level(start: float, end: float) -> Average:
            return blend([response.level(total, self.time, start, end) for total in totals])

        curves = [by_term(means) for means in variants]
        totals = [curve.map(lambda c: c.sum(axis=2)) for curve in curves]
        self.response = blend(totals).estimate()
        every = blend(curves, np.broadcast_to(blend_share(totals), totals[0].value.shape)[:, None]).estimate()
        self.terms = {term: every[:, i] for i, term in enumerate(terms)}
        limit, halves = level(0.5, 1), (level(0.5, 0.75), level(0.75, 1))
        self.limit = limit.estimate()
        mean = variants[0].map(lambda m: m[:, 0, -response.MOMENTS].reshape(len(m), *shape))
        self.mean = Average(mean.value + self._offset(self._runs[0]).reshape(shape), mean.influence).estimate()
        largest = np.abs(limit.value).argmax()
        headline = limit.map(lambda values: values.reshape(len(values), -1)[:, largest])
        return [headline], checks.plateau({"the response": halves}, len(self.time))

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
        return f"Response of Φ = {name} to {perturbation!r}", [
            Row("limit", self.limit, f"units of Φ {per}"),
            Row("mean", self.mean, "units of Φ"),
        ]

    def _columns(self) -> dict[str, Array]:
        columns = {}
        for label, curve in {
            "response": self.response,
            **{f"term{j}{k}": t for (j, k), t in self.terms.items()},
        }.items():
            for index in np.ndindex(curve.value.shape[1:]):
                name = "_".join([label, *map(str, index)])
                columns[name], columns[f"{name}_error"] = curve.value[:, *index], curve.error[:, *index]
        return columns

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
        ax.set(xlabel="lag t (ps)", ylabel="d⟨Φ(t)⟩/dλ")
        ax.legend()
