"""The response of any observable as the run goes."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arguments import brief
from .._types import Array, Json, PathLike, Value
from ..contexts import reading, validity
from ..contexts.binding import Binding
from ..contexts.weights import AXES, perturbation_index
from ..dynamics.recipe import Recipe
from ..results import ResponseResult
from ..statistics import response
from .base import WeightReporter
from .observing import Observer, fingerprint
from .outputs import Outputs
from .plan import Plan
from .sampling import Request, Sample, Sampler, Shapes, Subject, settling_of


class ResponseReporter(WeightReporter[ResponseResult]):
    """Measures d⟨Φ(t)⟩/dλ for a force λF̂: the paper's ``Σ_jk C(j,k) ⟨Φ⁽ᵏ⁾ p_jk⟩``, averaged over time origins.

    The time derivatives are differences of Φ over the last few steps before each report. `result` returns a
    `ResponseResult`. The arguments that are not listed here are those of `MobilityReporter`.

    Parameters
    ----------
    observable
        Maps an (N, 3) array of positions, in nm and not wrapped into the box, to a real number or an array of them.
        It must compute in double precision, and from its argument alone; wrap MDTraj's functions in `MDTrajObservable`.
        `PotentialEnergy` and `Pressure` are ready.
    perturbation
        The name of one of the integrator's perturbations, or "x", "y" or "z" for a unit force along that axis on
        every particle that has a mass.
    perParticle
        Pair row i of the observable's value with particle i's own weight, and average the rows. That is the response of
        a particle to a perturbation of itself alone, and is far less noisy in a large system.
    atomSubset
        The particles whose positions the observable gets. It does not change where the perturbation acts.
    """

    def __init__(
        self,
        file: PathLike | None,
        reportInterval: int,
        maxLag: Value,
        observable: Callable[[Array], Any],
        perturbation: str,
        *,
        perParticle: bool = False,
        atomSubset: Any = None,
        minLag: Value = None,
        startStep: int = 0,
        checkpointFile: PathLike | None = None,
        checkpointInterval: int | None = None,
        memoryLimit: float = 2e9,
    ) -> None:
        plan = Plan.of(reportInterval, maxLag, atomSubset, startStep, memoryLimit, minLag)
        if not callable(observable):
            raise TypeError(f"observable must be a function of the positions, not {brief(observable)}")
        if not isinstance(perturbation, str):
            raise TypeError(
                f"perturbation must be the name under which the integrator has it, not {brief(perturbation)}"
            )
        request = _Request(observable, perturbation, bool(perParticle))
        super().__init__(request, plan, Outputs.of(file, checkpointFile, checkpointInterval))


@dataclass(frozen=True)
class _Request(Request):
    kind = "response"
    observable: Callable[[Array], Any]
    perturbation: str
    per_particle: bool

    def check(self, recipes: Sequence[Recipe]) -> None:
        known = (self.perturbation in (*AXES[: r.dimensions], *(p.name for p in r.perturbations)) for r in recipes)
        if not any(known):
            perturbation_index(recipes[-1], self.perturbation)

    def describe(self, binding: Binding, indices: list[int] | None) -> Json:
        return {
            "perturbation": self.perturbation,
            "perParticle": self.per_particle,
            "observable": fingerprint(self.observable, binding, indices),
        }

    def sampler(self, subject: Subject) -> Sampler:
        return _Sampler(subject, self)


class _Sampler(Sampler):
    def __init__(self, subject: Subject, request: _Request) -> None:
        binding, reader, name = subject.binding, subject.readers[0], request.perturbation
        count = len(reader.masses)
        self._request, self._readers = request, subject.readers
        self._chosen = np.arange(count) if subject.indices is None else np.array(subject.indices)
        self._targets = reader.targets(name)
        self._among = np.isin(np.arange(count), self._chosen).astype(float) if request.per_particle else 1.0
        validity.check_perturbation(binding, subject.integrator, name)
        # This refuses particles without noise.
        reader.weights(binding.variables_of(subject.integrator), name, self._targets, self._among)
        if request.per_particle and reader.record.sites[self._chosen].any():
            raise ValueError(
                "With perParticle each row is paired with its own particle's weight, and a virtual site has none: its "
                "parents carry it. Leave the sites out with atomSubset, or do without perParticle."
            )

        self._observer = Observer(request.observable, binding, self._chosen, reader.order)
        signature = self._observer.signature(binding)
        if signature is None and reader.history_length > 1 and self._observer.is_live(binding):
            raise ValueError(
                "The observable reads the live Context, and not only its argument. It is called with the positions of "
                "earlier steps too, to take its time derivatives, so its response would be wrong. Compute it from the "
                "argument; for the energy or the pressure, use PotentialEnergy or Pressure."
            )
        shape = self._observer.first.shape
        if request.per_particle and shape[:1] != self._chosen.shape:
            raise ValueError(
                f"With perParticle the observable must return one row for each of its {len(self._chosen)} particles, "
                f"but it returned shape {shape}"
            )
        rows, shape = (shape[0], shape[1:]) if request.per_particle else (1, shape)
        index = perturbation_index(reader.recipe, name)
        self._explicit = None if index is None else self._observer.explicit(reader.recipe.perturbations[index], binding)
        # The explicit term is a further component, of which only the mean is used.
        self._layout = (rows, int(np.prod(shape)) + (self._explicit is not None))
        # Taking a typical value off Φ keeps the rounding of its sums small.
        typical = self._values(reading.positions(binding.context)[None])[0].mean(axis=0)
        self._offset = np.array(subject.provenance.get("offset", typical))

        self.provenance = {"offset": self._offset.tolist()}
        self.parameters = {
            "perturbation": name,
            "observable": getattr(request.observable, "__name__", type(request.observable).__name__),
            "observableShape": list(shape),
            **({} if signature is None else {"observableSignature": signature}),
            "perParticle": request.per_particle,
            "order": reader.order,
            **({} if self._explicit is None else {"explicitTerm": True}),
        }
        self.shapes = [
            Shapes(self._layout, (len(each.terms), rows), (response.sums_per_lag(each.order), self._layout[1]))
            for each in self._readers
        ]
        self.settling = settling_of(reader)

    def _values(self, history: Array) -> Array:
        values = self._observer(history).reshape(len(history), self._layout[0], -1)
        if self._explicit is None:
            return values
        return np.concatenate([values, np.full_like(values, self._explicit(history[-1]))], axis=2)

    def sample(self, history: Array, variables: dict[str, Array]) -> Sequence[Sample]:
        values = self._values(history) - self._offset
        samples = []
        for reader in self._readers:
            weights = reader.weights(variables, self._request.perturbation, self._targets, self._among)
            weights = weights[:, self._chosen] if self._request.per_particle else weights.sum(axis=1, keepdims=True)
            products = functools.partial(response.products, now=reader.differences(values), terms=reader.terms)
            samples.append(Sample(values[-1], weights, products))
        return samples
