"""The response of any observable as the run goes."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import openmm
from openmm import unit

from .._types import Array, Json, PathLike, Value
from ..observables import MDTrajObservable
from ..results import ResponseResult
from ..statistics import response
from ..statistics.correlator import Pairs
from . import setup
from .accumulator import Shape
from .base import WeightReporter
from .watch import bare


class ResponseReporter(WeightReporter[ResponseResult]):
    """Measures d⟨Φ(t)⟩/dλ for a force λF̂: the paper's ``Σ_jk C(j,k) ⟨Φ⁽ᵏ⁾ p_jk⟩``, averaged over time origins.

    The time derivatives are differences of Φ over the last few steps before each report. `result` returns a
    `ResponseResult`. The arguments that are not listed here are those of `MobilityReporter`.

    Parameters
    ----------
    observable
        Maps an (N, 3) array of positions, in nm and not wrapped into the box, to a real number or an array of them.
        It must compute in double precision; wrap MDTraj's functions in `MDTrajObservable`.
    perturbation
        The name of one of the integrator's perturbations, or "x", "y" or "z" for a unit force along that axis on
        every particle.
    perParticle
        Pair row i of the observable's value with particle i's own weight, and average the rows. That is the response of
        a particle to a perturbation of itself alone, and is far less noisy in a large system.
    atomSubset
        The particles whose positions the observable gets. It does not change where the perturbation acts.
    """

    _kind = "response"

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
        startStep: int = 0,
        checkpointFile: PathLike | None = None,
        checkpointInterval: int | None = None,
        memoryLimit: float = 2e9,
    ) -> None:
        super().__init__(
            file, reportInterval, maxLag, atomSubset, startStep, checkpointFile, checkpointInterval, memoryLimit
        )
        if not callable(observable):
            raise TypeError(f"observable must be a function of the positions, not {observable!r}")
        if not isinstance(perturbation, str):
            raise TypeError(f"perturbation must be the name under which the integrator has it, not {perturbation!r}")
        self._observable, self._perturbation, self._per_particle = observable, perturbation, bool(perParticle)

    def _check_context(self, context: openmm.Context) -> None:
        setup.check_perturbation(context, self._perturbation)

    def _settling_steps(self) -> int:
        # F̂ is differenced over earlier steps, and the averaged scheme's filter of it forgets 18% a step.
        return 100 if self._reader.memory else self._reader.history_length

    def _prepare(self, context: openmm.Context, positions: Array) -> tuple[Json, Shape, Shape, Shape]:
        reader = self._reader
        self._chosen = np.arange(len(positions)) if self._indices is None else np.array(self._indices)
        self._targets = reader.targets(self._perturbation)
        if self._per_particle:
            self._targets *= np.isin(np.arange(len(positions)), self._chosen)
        reader.weights(reader.read(), self._perturbation, self._targets)  # Refuses particles without noise.
        periodic = context.getSystem().usesPeriodicBoundaryConditions()
        self._box = bare(context.getState().getPeriodicBoxVectors(asNumpy=True)) if periodic else None

        self._shape: Shape | None = None
        shape = self._shape = self._evaluate(positions[None]).shape[1:]
        if self._per_particle and shape[:1] != self._chosen.shape:
            raise ValueError(
                f"With perParticle the observable must return one row for each of its {len(self._chosen)} particles, "
                f"but it returned shape {shape}"
            )
        rows, shape = (shape[0], shape[1:]) if self._per_particle else (1, shape)
        self._layout = (rows, int(np.prod(shape)))
        parameters = {
            "perturbation": self._perturbation,
            "observable": getattr(self._observable, "__name__", type(self._observable).__name__),
            "observableShape": list(shape),
            "perParticle": self._per_particle,
            "order": reader.noise.order,
        }
        sums = (response.sums_per_lag(reader.noise.order), self._layout[1])
        return parameters, self._layout, (len(reader.terms), rows), sums

    def _evaluate(self, history: Array) -> Array:
        """Return Φ at each of some consecutive steps."""
        frames = history[:, self._chosen]  # A copy, which the observable is free to change.
        if isinstance(self._observable, MDTrajObservable):
            values = list(self._observable.alongPath(frames, self._box))
        else:
            values = [self._checked_type(self._observable(frame)) for frame in frames]
        for value in values:
            if self._shape is not None and value.shape != self._shape:
                raise ValueError(f"The observable changed shape, from {self._shape} to {value.shape}")
            if not np.isfinite(value).all():
                raise ValueError("The observable returned NaN or infinity; it must be finite for every configuration")
        return np.array(values)

    def _checked_type(self, value: Any) -> Array:
        array = np.asarray(bare(value) if unit.is_quantity(value) else value)
        if array.dtype.kind not in "biuf" or array.size == 0:
            hint = " Return the real and imaginary parts side by side." if array.dtype.kind == "c" else ""
            raise TypeError(f"The observable must return one or more real numbers, not {value!r}.{hint}")
        if array.dtype.kind == "f" and array.itemsize < 8 and self._reader.noise.order:
            raise TypeError(
                f"The observable returned {array.dtype}, whose rounding would swamp its change over one step. "
                "Compute it in double precision, or wrap an MDTraj function in MDTrajObservable."
            )
        return array.astype(float)

    def _measure(self, history: Array, variables: dict[str, Array]) -> tuple[Array, Array, Callable[[Pairs], Array]]:
        reader = self._reader
        values = self._evaluate(history).reshape(-1, *self._layout)
        values -= np.array(self._provenance.setdefault("offset", values[-1].mean(axis=0).tolist()))
        weights = reader.weights(variables, self._perturbation, self._targets)
        weights = weights[:, self._chosen] if self._per_particle else weights.sum(axis=1, keepdims=True)
        return (
            values[-1],
            weights,
            functools.partial(response.products, now=reader.differences(values), terms=reader.terms),
        )
