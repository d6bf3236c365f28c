"""The response of an observable."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._types import Array, Value
from ..statistics import response
from ..statistics.checks import MIN_INDEPENDENT_BLOCKS, Check
from ..statistics.estimate import Average, Estimate, blend, blend_share
from .drawing import COLORS, band
from .frequency import Field, FrequencyResult, Part
from .steady import SteadyResult
from .stored import Run
from .summary import Row
from .tables import components, with_errors

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _largest(average: Average) -> Average:
    return average.map(lambda values: values.reshape(len(values), -1)[:, np.abs(average.value).argmax()])


def _offset(run: Run) -> Array:
    return np.array(run.provenance["offset"])


def with_common_offset(run: Run, first: Run) -> Sequence[Array]:
    """Each run takes an offset of its own off Φ, to keep rounding small. Pooling needs them to have the first's."""
    shift = _offset(run) - _offset(first)
    return [response.shifted(sums, run.counts, shift, response.order_of(sums)) for sums in run.sums]


class ResponseResult(SteadyResult):
    """What a `ResponseReporter` measured. Curves have the shape (lags, *shape of the observable).

    Without a perturbation it has only the `mean`, and that is its table.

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

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            hint = ": give the ResponseReporter a perturbation" * (name in ("response", "terms", "limit"))
            raise AttributeError(f"This ResponseResult has no {name!r}{hint}")

    @property
    def _perturbed(self) -> bool:
        return self.parameters["perturbation"] is not None

    def _analyse(self, variants: Sequence[Average]) -> tuple[list[Average], dict[str, Check]]:
        shape, terms = tuple(self.parameters["observableShape"]), response.terms_up_to(self.parameters["order"])

        size = math.prod(shape)
        means = variants[0].map(lambda m: m[:, self._short, -response.MOMENTS]) + _offset(self._runs[0])
        self._explicit = means.map(lambda m: m[:, -1] if "explicitTerm" in self.parameters else 0 * m[:, -1])
        mean = means.map(lambda m: m[:, :size].reshape(len(m), *shape))
        self._mean = mean
        self.mean, self.explicit = mean.estimate(), self._explicit.estimate()
        if not self._perturbed:
            return [_largest(mean)], {}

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
        return [_largest(limit)], {"plateau": self._plateau({"the response": halves})}

    def atFrequency(self, omega: Value) -> FrequencyResult:
        """Return the complex susceptibility at angular frequencies `omega`, within the range of `MobilityResult`'s."""
        if not self._perturbed:
            raise ValueError("There is no susceptibility without a perturbation. Give the ResponseReporter one.")
        frequencies = self._frequencies(omega)
        real, imaginary = frequencies.susceptibility(self._implicit)
        if "explicitTerm" in self.parameters:
            explicit = self._explicit.map(lambda e: e.reshape(-1, *[1] * frequencies.omega.ndim))
            real = Part(real.average + explicit, real.doubt)
        return self._by_frequency(frequencies, {"susceptibility": Field.of(real, imaginary)})

    def _unsteady(self) -> set[str]:
        """The mean of a component that diffuses is worth a sample or two, however long the run."""
        influence = self._mean.influence.reshape(len(self._mean.influence), -1)
        worth = [Average(np.zeros(()), series).independent_blocks() for series in influence.T]
        return {
            name for name, n in zip(components("mean", self.mean), worth, strict=True) if n < MIN_INDEPENDENT_BLOCKS
        }

    def _sums_of(self, run: Run) -> Sequence[Array]:
        return with_common_offset(run, self._runs[0])

    def _summary(self) -> tuple[str, list[Row]]:
        name, perturbation = self.parameters["observable"], self.parameters["perturbation"]
        if not self._perturbed:
            return f"Mean of Φ = {name}{self._of_whom()}", [Row("mean", self.mean, "units of Φ")]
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

    def table(self) -> dict[str, Array]:
        """Return the columns of its CSV file, by name: the time and each curve, or else the mean, with errors."""
        if self._perturbed:
            return super().table()
        return {name: np.atleast_1d(value) for name, value in with_errors(components("mean", self.mean)).items()}

    def _curves(self) -> dict[str, Estimate]:
        curves = {"response": self.response, **{f"term{j}{k}": term for (j, k), term in self.terms.items()}}
        return {name: part for label, curve in curves.items() for name, part in components(label, curve, 1).items()}

    def _draw(self, ax: "Axes") -> None:
        if not self._perturbed or self.response.value.ndim > 1:
            shown, label = (self.limit, "long-time d⟨Φ⟩/dλ") if self._perturbed else (self.mean, "⟨Φ⟩")
            flat = Estimate(np.ravel(shown.value), np.ravel(shown.error))
            band(ax, np.arange(flat.value.size, dtype=float), flat, color=COLORS[0], marker=".")
            ax.set(xlabel="component of the observable", ylabel=label)
            return
        band(ax, self.time, self.response, color=COLORS[-1], label="response")
        if len(self.terms) > 1:
            for i, ((j, k), term) in enumerate(self.terms.items()):
                band(ax, self.time, term, color=COLORS[i % 6], linestyle="--", label=f"term {j},{k}")
        ax.set(xlabel="lag t (ps)", ylabel="d⟨Φ(t)⟩/dλ", xscale="log" if self._short else "linear")
        ax.legend()
