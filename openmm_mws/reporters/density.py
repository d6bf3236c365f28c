"""χ(q, t) and F(q, t) as the run goes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arguments import brief, unknown
from .._types import Array, Json, PathLike, Value
from ..contexts import reading, validity
from ..contexts.binding import Binding
from ..contexts.weights import WeightReader
from ..dynamics.recipe import Recipe
from ..perturbations import StoredPerturbation, WavePerturbation
from ..perturbations.base import fitted
from ..results import DensityResult
from ..statistics import response
from ..statistics.estimate import Estimate
from .base import WeightReporter
from .outputs import Outputs
from .plan import Plan
from .sampling import Experiment, Request, Sampler, Subject, settling_of


class DensityReporter(WeightReporter[DensityResult]):
    """Measures the response χ(q, t) and the correlation F(q, t) of a density wave. `result` is a `DensityResult`.

    The arguments that are not listed here are those of `MobilityReporter`.

    Parameters
    ----------
    perturbation
        One of the integrator's `WavePerturbation`s, or its name.
    collective
        By default each particle responds to a potential on itself alone, and F(q, 0) = 1. With this, all respond to a
        potential on all, and F(q, 0) = S(q). That is one sample at a time and not N, so it needs a longer run.
    atomSubset
        The particles that make up the density and feel the potential.
    """

    def __init__(
        self,
        file: PathLike | None,
        reportInterval: int,
        maxLag: Value,
        perturbation: str | WavePerturbation,
        *,
        collective: bool = False,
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
        if not isinstance(perturbation, str | WavePerturbation):
            raise TypeError(f"perturbation must be a WavePerturbation or its name, not {brief(perturbation)}")
        request = _Request(perturbation, bool(collective))
        super().__init__(request, plan, Outputs.of(file, checkpointFile, checkpointInterval))


@dataclass(frozen=True)
class _Request(Request):
    kind = "density"
    perturbation: str | WavePerturbation
    collective: bool

    def wave(self, recipe: Recipe) -> StoredPerturbation:
        waves = {each.name: each for each in recipe.perturbations if "waveVectors" in each.to_json()}
        if isinstance(self.perturbation, str):
            if self.perturbation not in waves:
                raise unknown("WavePerturbation", self.perturbation, waves)
            return waves[self.perturbation]
        for name, each in waves.items():
            if each == StoredPerturbation.of(name, fitted(self.perturbation, recipe.dimensions)):
                return each
        raise ValueError(f"The integrator was not given {self.perturbation} among its perturbations")

    def check(self, recipes: Sequence[Recipe]) -> None:
        if len(recipes) == 1:
            self.wave(recipes[0])

    def describe(self, binding: Binding, indices: list[int] | None) -> Json:
        return {"perturbation": str(self.perturbation), "collective": self.collective}

    def sampler(self, subject: Subject) -> Sampler:
        return _Sampler(subject, self)

    def experiment(self, subject: Subject) -> Experiment:
        return _Experiment(subject, self)


def _waves(vectors: Array, positions: Array) -> Array:
    """Return each vector's cosine and sine, (..., fields, particles), for positions (..., particles, 3)."""
    phases = vectors @ positions.swapaxes(-1, -2)
    return np.stack([np.cos(phases), np.sin(phases)], axis=-2).reshape(*phases.shape[:-2], -1, phases.shape[-1])


class _Experiment(Experiment):
    """Each cosine and sine is a potential with a sign of its own: one for each particle, or one for all."""

    field = "limit"

    def __init__(self, subject: Subject, request: _Request) -> None:
        wave, self._context = request.wave(subject.readers[0].recipe), subject.binding.context
        self.perturbation, self._vectors = wave.name, np.array(wave.to_json()["waveVectors"])
        self._chosen, self._count = subject.moving(), len(subject.binding.record.masses)
        self.signs = 2 * len(self._vectors), 1 if request.collective else len(self._chosen)

    def observe(self) -> Array:
        waves = _waves(self._vectors, reading.positions(self._context)[self._chosen])
        return waves.reshape(math.prod(self.signs), -1).mean(axis=1, keepdims=True)

    def amplitudes(self, signs: Array) -> Array:
        found = np.zeros((len(signs), self._count, 1))
        found[:, self._chosen, 0] = signs
        return found

    def response(self, signs: Array, changes: Array, lags: Array) -> dict[str, Array]:
        return {"limit": 2 * np.mean(changes[:, :, 0] * signs.ravel())}

    def expected(self, result: Any) -> Estimate:
        # A row has half of χ, and the potentials of all the vectors act at once.
        return result.limit * (math.sqrt(len(self._vectors)) / 2)


class _Sampler(Sampler):
    """The rows are each vector's cosine and sine, for each particle or for all together."""

    def __init__(self, subject: Subject, request: _Request) -> None:
        reader, self._collective = subject.readers[0], request.collective
        wave, self._chosen = request.wave(reader.recipe), subject.moving()
        self._name, self._vectors = wave.name, np.array(wave.to_json()["waveVectors"])
        self._mask = np.isin(np.arange(len(reader.masses)), self._chosen).astype(float)
        self.check(subject)
        reader.refuse_silent(wave.name, self._mask > 0)
        orders = [each.order * subject.steady for each in subject.readers]
        self.parameters = {
            "perturbation": wave.name,
            "waveVectors": self._vectors.tolist(),
            "collective": request.collective,
            "order": orders[0],
            "meanTemperature": float(reader.temperature[self._chosen].mean()),
        }
        rows = 2 * len(self._vectors) * (1 if request.collective else len(self._chosen))
        self.estimators = [response.WaveEstimator(order, rows, 1) for order in orders]
        self.provenance, self.settling = {}, settling_of(reader)

    def _rows(self, values: Array) -> Array:
        """Turn (first, fields, particles) into (first, rows)."""
        return values.sum(axis=2) / np.sqrt(values.shape[2]) if self._collective else values.reshape(len(values), -1)

    def check(self, subject: Subject) -> None:
        validity.check_perturbation(subject.binding, subject.integrator, self._name)

    def values(self, history: Array) -> Array:
        return self._rows(_waves(self._vectors, history[:, self._chosen]))[:, :, None]

    def weights(self, reader: WeightReader, variables: dict[str, Array]) -> Array:
        fields = range(2 * len(self._vectors))
        weights = np.stack([reader.weights(variables, self._name, self._mask, part=i) for i in fields], axis=1)
        return self._rows(weights[:, :, self._chosen])
