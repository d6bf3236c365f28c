"""The response of an observable."""

from typing import TYPE_CHECKING

import numpy as np

from .._types import Array
from ..statistics import checks, response
from ..statistics.checks import Check
from ..statistics.estimate import Average, Estimate
from .base import Result, Run
from .drawing import COLORS, band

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

    def _analyse(self, means: Average) -> tuple[list[Average], Check]:
        shape = tuple(self.parameters["observableShape"])
        terms = [(j, k) for j in range(self.parameters["order"] + 1) for k in range(j + 1)]
        curves = response.term_curves(means, terms).map(lambda c: c.reshape(c.shape[:-1] + shape))
        total = curves.map(lambda c: c.sum(axis=2))
        limit = response.level(total, self.time, 0.5, 1)
        self.response = total.estimate()
        every = curves.estimate()
        self.terms = {term: every[:, i] for i, term in enumerate(terms)}
        self.limit = limit.estimate()
        mean = means.map(lambda m: m[:, 0, -response.MOMENTS].reshape(len(m), *shape))
        self.mean = Average(mean.value + self._offset(self._runs[0]).reshape(shape), mean.influence).estimate()
        halves = (response.level(total, self.time, 0.5, 0.75), response.level(total, self.time, 0.75, 1))
        largest = np.abs(limit.value).argmax()
        headline = limit.map(lambda values: values.reshape(len(values), -1)[:, largest])
        return [headline], checks.plateau({"the response": halves}, len(self.time))

    def _offset(self, run: Run) -> Array:
        return np.array(run.provenance["offset"])

    def _sums_of(self, run: Run) -> Array:
        """Each run takes an offset of its own off Φ, to keep rounding small. Pooling needs them to have the same."""
        shift = self._offset(run) - self._offset(self._runs[0])
        return response.shifted(run.sums, run.counts, shift, self.parameters["order"])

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
