"""The response of any observable as the run goes."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arguments import brief
from .._types import Array, Json, PathLike, Value
from ..contexts import reading, validity
from ..contexts.binding import Binding
from ..contexts.orientations import Orientations
from ..contexts.weights import WeightReader, perturbation_index
from ..dynamics.recipe import Recipe
from ..expressions.given import AXES
from ..results import ResponseResult
from ..statistics import response
from ..statistics.estimate import Estimate
from ..statistics.frames import Frame
from .base import WeightReporter
from .observing import Observer, Oriented, fingerprint
from .outputs import Outputs
from .plan import Plan
from .sampling import Experiment, Request, Sampler, Subject, settling_of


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
        every particle that has a mass. With None it measures only the `mean`, which needs no weight.
    perParticle
        Pair row i of the observable's value with particle i's own weight, and average the rows. That is the response of
        a particle to a perturbation of itself alone, and is far less noisy in a large system.
    orientations
        Call the observable with the swimmers' (N, 3) directions too, as its second argument.
    atomSubset
        The particles whose positions the observable gets. It does not change where the perturbation acts.
    """

    def __init__(
        self,
        file: PathLike | None,
        reportInterval: int,
        maxLag: Value,
        observable: Callable[[Array], Any],
        perturbation: str | None = None,
        *,
        perParticle: bool = False,
        orientations: bool = False,
        atomSubset: Any = None,
        minLag: Value = None,
        waitingTimes: Value = None,
        period: Value = None,
        startStep: int = 0,
        checkpointFile: PathLike | None = None,
        checkpointInterval: int | None = None,
        memoryLimit: float = 2e9,
    ) -> None:
        plan = Plan.of(reportInterval, maxLag, atomSubset, startStep, memoryLimit, minLag, waitingTimes, period)
        if not callable(observable):
            raise TypeError(f"observable must be a function of the positions, not {brief(observable)}")
        if not isinstance(perturbation, str | None):
            raise TypeError(
                f"perturbation must be the name under which the integrator has it, not {brief(perturbation)}"
            )
        request = _Request(Oriented(observable) if orientations else observable, perturbation, bool(perParticle))
        super().__init__(request, plan, Outputs.of(file, checkpointFile, checkpointInterval))


@dataclass(frozen=True)
class _Request(Request):
    kind = "response"
    observable: Callable[[Array], Any]
    perturbation: str | None
    per_particle: bool

    def check(self, recipes: Sequence[Recipe]) -> None:
        known = (self.perturbation in (*AXES[: r.dimensions], *(p.name for p in r.perturbations)) for r in recipes)
        if self.perturbation is not None and not any(known):
            perturbation_index(recipes[-1], self.perturbation)

    def describe(self, binding: Binding, indices: list[int] | None) -> Json:
        return {
            "perturbation": self.perturbation,
            "perParticle": self.per_particle,
            "observable": fingerprint(self.observable, binding, indices),
        }

    def sampler(self, subject: Subject) -> Sampler:
        return _Sampler(subject, self)

    def reads_context(self, subject: Subject) -> bool:
        observer = Observer(self.observable, subject.binding, _chosen(subject), 0)
        return observer.is_live(subject.binding, subject.integrator)

    def experiment(self, subject: Subject) -> Experiment | None:
        return None if self.perturbation is None else _Experiment(subject, self, self.perturbation)


def _chosen(subject: Subject) -> NDArray[np.int64]:
    return np.arange(len(subject.binding.record.masses)) if subject.indices is None else np.array(subject.indices)


def _seer(request: _Request, subject: Subject) -> Callable[[Array, Callable[[], dict[str, Array]]], Array]:
    """Return `Sampler.seen`."""
    if not isinstance(request.observable, Oriented):
        return lambda positions, _: positions
    directions = Orientations(subject.integrator, len(subject.binding.record.masses))
    return lambda positions, variables: np.hstack([positions, directions(variables())])


class _Experiment(Experiment):
    """The perturbation acts with one sign on the whole System, or with a sign of its own on each measured particle."""

    field = "limit"

    def __init__(self, subject: Subject, request: _Request, name: str) -> None:
        self._context, self._chosen = subject.binding.context, _chosen(subject)
        self._observer = Observer(request.observable, subject.binding, self._chosen, 0)
        self._seen = _seer(request, subject)
        self._variables = functools.partial(subject.binding.variables_of, subject.integrator)
        self._count, constant = len(subject.binding.record.masses), perturbation_index(subject.readers[0].recipe, name)
        self.perturbation = None if constant is None else name
        self._along = np.eye(3)[AXES.index(name)] if constant is None else np.ones(3)
        self.signs = self._chosen.shape if request.per_particle else ()

    def observe(self) -> Array:
        seen = self._seen(reading.positions(self._context), self._variables)
        return self._observer(seen[None]).reshape(math.prod(self.signs), -1)

    def amplitudes(self, signs: Array) -> Array:
        found = np.zeros(self._count)
        found[self._chosen if self.signs else slice(None)] = signs
        return np.outer(found, self._along)[None]

    def response(self, signs: Array, changes: Array, lags: Array) -> dict[str, Array]:
        mean = signs.ravel() @ changes.mean(axis=0) / signs.size
        return {"limit": mean.reshape(self._observer.first.shape[len(self.signs) :])}

    def expected(self, result: Any) -> Estimate:
        return Estimate(np.ravel(result.limit.value), np.ravel(result.limit.error))


class _Sampler(Sampler):
    def __init__(self, subject: Subject, request: _Request) -> None:
        binding, reader, name = subject.binding, subject.readers[0], request.perturbation
        count = len(reader.masses)
        self._request = request
        self._chosen, self._seen = _chosen(subject), _seer(request, subject)
        self._among = np.isin(np.arange(count), self._chosen).astype(float) if request.per_particle else 1.0
        # A mean needs no weight, and so no derivatives of Φ and no variants of the noise.
        derived = name is not None and subject.steady
        order, steps = (reader.order, reader.history_length) if derived else (0, 1)
        if name is not None:
            self._targets = reader.targets(name)
            self.check(subject)
            # This refuses particles without noise.
            reader.weights(binding.variables_of(subject.integrator), name, self._targets, self._among)
        if name is not None and request.per_particle and reader.record.sites[self._chosen].any():
            raise ValueError(
                "With perParticle each row is paired with its own particle's weight, and a virtual site has none: its "
                "parents carry it. Leave the sites out with atomSubset, or do without perParticle."
            )

        self._observer = Observer(request.observable, binding, self._chosen, order)
        signature = self._observer.signature(binding)
        if signature is None and steps > 1 and self._observer.is_live(binding):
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
        index = None if name is None else perturbation_index(reader.recipe, name)
        self._stored = None if index is None else reader.recipe.perturbations[index]
        self._explicit = self._observer.explicit(self._stored, binding)
        # The explicit term is a further component, of which only the mean is used.
        self._layout = (rows, int(np.prod(shape)) + (self._explicit is not None))
        # Taking a typical value off Φ keeps the rounding of its sums small.
        typical = self._whole_values(reading.positions(binding.context)[None])[0].mean(axis=0)
        self._offset = np.array(subject.provenance.get("offset", typical))

        self.provenance = {"offset": self._offset.tolist()}
        self.parameters = {
            "perturbation": name,
            "observable": getattr(request.observable, "__name__", type(request.observable).__name__),
            "observableShape": list(shape),
            **({} if signature is None else {"observableSignature": signature}),
            "perParticle": request.per_particle,
            **({"orientations": True} if isinstance(request.observable, Oriented) else {}),
            "order": order,
            **({} if self._explicit is None else {"explicitTerm": True}),
        }
        orders = [each.order for each in subject.readers] if derived else [0]
        self.estimators = [response.Estimator(order, *self._layout) for order in orders]
        self.settling = 0 if name is None else settling_of(reader)
        self.pushes = name is not None and not (self._stored and self._stored.steers)
        self.constant = self._stored is None

    def check(self, subject: Subject) -> None:
        if self._request.perturbation is not None:
            validity.check_perturbation(subject.binding, subject.integrator, self._request.perturbation)

    def follow(self, binding: Binding) -> None:
        self._observer.follow(binding)
        self._explicit = self._observer.explicit(self._stored, binding)

    def seen(self, positions: Array, variables: Callable[[], dict[str, Array]]) -> Array:
        return self._seen(positions, variables)

    def _whole_values(self, history: Array) -> Array:
        values = self._observer(history).reshape(len(history), self._layout[0], -1)
        if self._explicit is None:
            return values
        return np.concatenate([values, np.full_like(values, self._explicit(history[-1]))], axis=2)

    def values(self, history: Array) -> Array:
        return self._whole_values(history) - self._offset

    def weights(self, reader: WeightReader, variables: dict[str, Array]) -> Array:
        if self._request.perturbation is None:
            return np.zeros((1, self._layout[0]))
        weights = reader.weights(variables, self._request.perturbation, self._targets, self._among)
        return weights[:, self._chosen] if self._request.per_particle else weights.sum(axis=1, keepdims=True)

    def frames(self, readers: Sequence[WeightReader], history: Array, variables: dict[str, Array]) -> Sequence[Frame]:
        if self._request.perturbation is not None:
            return super().frames(readers, history, variables)
        now = self.values(history[-1:])
        return [Frame(now[0], now, self.weights(readers[0], variables))]
