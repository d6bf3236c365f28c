"""Call a user's observable, and refuse what would make its response wrong."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import openmm
from numpy.typing import NDArray
from openmm import unit

from .._arguments import bare, brief
from .._types import Array
from ..contexts import identity, reading
from ..contexts.binding import Binding
from ..contexts.internals import plain_step
from ..dynamics.program import STARTED
from ..observables import MDTrajObservable, SystemObservable
from ..observables.energy import Bound
from ..perturbations import StoredPerturbation
from ..perturbations.parameter import delta_of
from ..results.comparing import says_little

#: The most particles, roughly, that an observable's signature brings close together.
_CROWD = 200


class Oriented:
    """An observable of the positions and the directions, as a function of one array that has both side by side.

    Where an observable is tried in fixed configurations, there are only positions. Directions are made up from those.
    """

    def __init__(self, observable: Callable[..., Any]) -> None:
        if isinstance(observable, SystemObservable | MDTrajObservable):
            raise TypeError(f"A {type(observable).__name__} takes only positions, so leave orientations=True out")
        self._observable, self.__name__ = observable, getattr(observable, "__name__", type(observable).__name__)

    def __call__(self, frame: Array) -> Any:
        if frame.shape[1] == 3:
            made_up = np.sin(frame) + identity.scatter(len(frame), 5) + 0.3
            frame = np.hstack([frame, made_up / np.linalg.norm(made_up, axis=1, keepdims=True)])
        return self._observable(frame[:, :3].copy(), frame[:, 3:].copy())


def _bound(observable: SystemObservable, binding: Binding, chosen: NDArray[np.int64]) -> Bound:
    if not np.array_equal(chosen, np.arange(len(binding.record.masses))):
        raise ValueError(
            f"{observable.__name__} is of the whole System, so it takes no atomSubset. Give it force groups."
        )
    return Bound(observable, binding.context)


def fingerprint(observable: Callable[[Array], Any], binding: Binding, indices: list[int] | None) -> Any:
    """Return a few numbers that change if the observable does, from its values in fixed configurations."""
    if isinstance(observable, SystemObservable):
        return observable.__name__
    try:
        with np.errstate(all="ignore"):
            found = [
                observable(where[indices or slice(None)]) for where in identity.probes(binding.context, binding.record)
            ]
        values = np.array([bare(value) if unit.is_quantity(value) else value for value in found], float).ravel()
    except Exception:  # Those configurations may be outside its domain.
        return None
    weights = 2 + np.sin(np.arange(len(values)))
    return [len(values), float(f"{np.nan_to_num(values, posinf=0, neginf=0) @ weights:.6g}")]


class Observer:
    """Φ of the `chosen` particles. Making one tries it on the Context's present positions."""

    def __init__(
        self, observable: Callable[[Array], Any], binding: Binding, chosen: NDArray[np.int64], order: int
    ) -> None:
        self._observable, self._chosen, self._order = observable, chosen, order
        if isinstance(observable, SystemObservable):
            self._observable = _bound(observable, binding, chosen)
        self._box = reading.box(binding.context) if binding.record.periodic else None
        self._positions, self._record = reading.positions(binding.context), binding.record
        #: Φ at those positions.
        self.first: Array = self._values(self._positions[None])[0]

    def follow(self, binding: Binding) -> None:
        """Let the energy or the pressure be that of the Context's present parameters and forces."""
        if isinstance(self._observable, Bound):
            self._observable.follow(binding.context, anew=binding.record is not self._record)
            self._record = binding.record

    def __call__(self, history: Array) -> Array:
        """Return Φ at each of some consecutive steps."""
        values = self._values(history)
        for value in values:
            if value.shape != self.first.shape:
                raise ValueError(f"The observable changed shape, from {self.first.shape} to {value.shape}")
        return np.array(values)

    def _values(self, history: Array) -> list[Array]:
        frames = history[:, self._chosen]  # A copy, which the observable is free to change.
        if isinstance(self._observable, MDTrajObservable):
            values = list(self._observable.alongPath(frames, self._box))
        else:
            values = [self._checked_type(self._observable(frame)) for frame in frames]
        if not all(np.isfinite(value).all() for value in values):
            raise ValueError("The observable returned NaN or infinity; it must be finite for every configuration")
        return values

    def _checked_type(self, value: Any) -> Array:
        array = np.asarray(bare(value) if unit.is_quantity(value) else value)
        if array.dtype.kind not in "biuf" or array.size == 0:
            hint = " Return the real and imaginary parts side by side." if array.dtype.kind == "c" else ""
            raise TypeError(f"The observable must return one or more real numbers, not {brief(value)}.{hint}")
        if array.dtype.kind == "f" and array.itemsize < 8 and self._order:
            raise TypeError(
                f"The observable returned {array.dtype}, whose rounding would swamp its change over one step. "
                "Compute it in double precision, or wrap an MDTraj function in MDTrajObservable."
            )
        return array.astype(float)

    def explicit(self, perturbation: StoredPerturbation | None, binding: Binding) -> Callable[[Array], float] | None:
        """Return ∂Φ/∂θ as a function of the positions, if Φ is known to depend on the parameter that is perturbed."""
        description = {} if perturbation is None else perturbation.to_json()
        if not isinstance(self._observable, Bound) or "parameter" not in description:
            return None
        name = description["parameter"]
        delta = delta_of(description, binding.context.getParameter(name))
        return functools.partial(self._observable.derivative, name=name, delta=delta)

    def signature(self, binding: Binding) -> Any:
        """Return what Φ gives in fixed configurations, which tells it from another. See docs/files.md.

        Return None if Φ does not follow from the positions alone.
        """
        if isinstance(self._observable, Bound):
            return self._observable.signature
        if self._scatter(binding) > 1e-5 * np.abs(self.first).max() or self.is_live(binding):
            return None
        near, *others = identity.probes(binding.context, binding.record)
        # Only some particles are crowded together, since the cost of Φ may grow with the number of close pairs.
        some = (
            self._chosen
            if len(self._chosen) <= _CROWD
            else np.unique(
                [*self._chosen[:: -(-len(self._chosen) // _CROWD)], *self._chosen[: _CROWD // 4], self._chosen[-1]]
            )
        )

        def crowded(size: float) -> Array:
            where = near.copy()
            where[some] = size * identity.scatter(len(near), 9)[some]
            return where

        rows = [self._projections(where) for where in (near, *others, *map(crowded, (0.1, 1, 4, 30)))]
        if says_little(rows):  # An indicator, say, whose edges only many more configurations can find.
            rows += [self._projections(crowded(size)) for size in np.geomspace(0.05, 50, 64)]
        return rows

    def _projections(self, where: Array) -> list[float] | None:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                values = self._values(where[None])[0].ravel()
        except Exception:  # These positions may be outside its domain.
            return None
        return [float(np.abs(values).sum()), *(values @ identity.scatter(len(values), 0)).tolist()]

    def _after_moving(self, binding: Binding, distance: float) -> float:
        """Return how much Φ of the same argument changes once the Context's particles have been moved."""
        context, positions, random = binding.context, self._positions, np.random.default_rng(0)

        def moved() -> Array:
            context.setPositions(positions + random.normal(0, distance, positions.shape))
            context.setVelocities(reading.velocities(context) + random.normal(0, 10 * distance, positions.shape))
            return self._values(positions[None])[0]

        return float(np.abs(binding.trial(moved) - self.first).max())

    def _scatter(self, binding: Binding) -> float:
        """Return Φ's own noise, from rounding on threads or from sampling."""
        return max(self._after_moving(binding, 0) for _ in range(2))

    def _after_a_step(self, binding: Binding, integrator: openmm.CustomIntegrator) -> float:
        def stepped() -> Array:
            plain_step(integrator, 1)
            integrator.setGlobalVariableByName(STARTED, 0)  # The next step draws the noise and the drives afresh.
            plain_step(integrator, 1)
            found, parameters = [self._values(self._positions[None])[0]], dict(binding.context.getParameters())
            for factor in (1.1, 30, -30) if parameters else ():  # An indicator may change only with a large shift.
                for name, value in parameters.items():
                    binding.context.setParameter(name, factor * (value or 1))
                found.append(self._values(self._positions[None])[0])
            return np.array(found)

        return float(np.abs(binding.trial(stepped) - self.first).max())

    def is_live(self, binding: Binding, integrator: openmm.CustomIntegrator | None = None) -> bool:
        """Tell whether Φ reads the Context, and not only its argument.

        Given the `integrator`, reading that or a global parameter counts too.
        """
        if isinstance(self._observable, Bound):
            return False
        scatter = self._scatter(binding)
        try:
            change = max(self._after_moving(binding, distance) for distance in (0.01, 0.5))
            change = max(change, 0 if integrator is None else self._after_a_step(binding, integrator))
        except Exception:  # It had no trouble with this very argument a moment ago.
            return True
        return bool(change > 100 * scatter + 1e-6 * np.abs(self.first).max() * bool(scatter))
