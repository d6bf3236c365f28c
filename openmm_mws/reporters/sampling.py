"""What a kind of measurement must provide."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import openmm
from numpy.typing import NDArray

from .._types import Array, Json
from ..contexts import validity
from ..contexts.binding import Binding
from ..contexts.weights import WeightReader, readers_of
from ..dynamics.recipe import Recipe
from ..dynamics.variables import recipe_of
from ..statistics import response
from ..statistics.estimate import Estimate
from ..statistics.frames import Estimator, Frame, Shape
from ..statistics.travel import Travel


class Carried(NamedTuple):
    """The running sums that follow from an integrator's variables, each up to a constant."""

    #: The whole weight and the opening of `statistics.switching`, along a first axis.
    weights: Array
    #: Further rows of a frame's origin, if it has any.
    paths: Array


@dataclass(frozen=True, eq=False)
class Subject:
    """What is to be measured: an `integrator` in a Context, with a reader for each variant of its noise."""

    binding: Binding
    integrator: openmm.CustomIntegrator
    readers: Sequence[WeightReader]
    indices: list[int] | None
    #: That of the run which is being carried on, or else empty.
    provenance: Json
    #: Whether it is in a steady state. If not, there is one reader, and no derivative of what is observed is taken.
    steady: bool = True

    @classmethod
    def of(cls, binding: Binding, indices: list[int] | None) -> "Subject":
        """Return the subject of a measurement that begins now."""
        integrator = validity.active_integrator(binding)
        return cls(binding, integrator, readers_of(integrator, binding.record, recipe_of(integrator)), indices, {})

    def moving(self) -> NDArray[np.intp]:
        """Return the particles of the subset, which must have a mass, or else all that have one."""
        masses = self.readers[0].masses
        chosen = np.flatnonzero(masses) if self.indices is None else np.array(self.indices)
        if not chosen.size:
            raise ValueError("Every particle is massless, so nothing moves")
        for index in chosen[masses[chosen] == 0][:1]:
            raise ValueError(
                f"Particle {index} is massless and has no noise, so it has no weight. Leave it out with atomSubset."
            )
        return chosen


def settling_of(reader: WeightReader) -> int:
    """F̂ is differenced over earlier steps, and the averaged scheme's filter of it forgets 18% a step."""
    return 100 if reader.memory else reader.history_length


def for_switching(reader: WeightReader, weights: Array) -> Array:
    """Turn the p_jk, (terms, rows), into the whole weight and the opening of `statistics.switching`."""
    by_term = dict(zip(reader.terms, weights, strict=False))
    return np.array([weights[0] + by_term.get((1, 0), 0), by_term.get((1, 1), 0 * weights[0]) / reader.dt])


class Sampler(abc.ABC):
    """Turns positions and the integrator's variables into frames. It keeps nothing from one step to the next."""

    #: Its part of the result's parameters, and of the run's provenance.
    parameters: Json
    provenance: Json
    #: For each variant of the noise.
    estimators: Sequence[Estimator]
    #: For how many steps after the positions were last set the weights are not to be trusted.
    settling = 0
    #: Whether the noise that moves the particles carries its weight, and whether its F̂ is the same everywhere.
    pushes, constant = True, False

    @abc.abstractmethod
    def values(self, history: Array) -> Array:
        """Return what is observed at each of some steps. `history` has what was `seen` at them, oldest first."""

    @abc.abstractmethod
    def weights(self, reader: WeightReader, variables: dict[str, Array]) -> Array:
        """Return the p_jk of each row that is observed, (terms, rows)."""

    def frames(self, readers: Sequence[WeightReader], history: Array, variables: dict[str, Array]) -> Sequence[Frame]:
        """Return a steady state's frame for each variant of the noise."""
        values = self.values(history)
        return [Frame(values[-1], reader.differences(values), self.weights(reader, variables)) for reader in readers]

    def carried(self, reader: WeightReader, variables: dict[str, Array], step: int, moved_by: WeightReader) -> Carried:
        """Return the running sums at a step, with the weights of `reader` and the noise of `moved_by`."""
        return Carried(for_switching(reader, self.weights(reader, variables))[:, None], np.zeros(0))

    def follow(self, binding: Binding) -> None:  # noqa: B027
        """Take note that a protocol has changed the Context's parameters or forces."""

    def check(self, subject: Subject) -> None:  # noqa: B027
        """Raise ``ValueError`` if the Context, as it now is, would not evaluate F̂ properly."""

    def seen(self, positions: Array, variables: Callable[[], dict[str, Array]]) -> Array:
        """Return what the history keeps of a step: the positions, with any further columns after them."""
        return positions

    def places(self, positions: Array) -> Array | None:
        """Return the coordinates (bodies, axes) whose `Travel` is to be followed, if any."""
        return None

    def travelled(self, travel: Travel, positions: Array, time: float, window: float) -> Json:
        """Return a further part of the provenance, if the particles have reached these `positions` in that `time`."""
        return {}


class Experiment(abc.ABC):
    """How a reporter's long-time response is measured with a real force, and without any weight.

    The force is switched on at lag zero, with random signs. It acts on rows, such as particles, that are observed.
    """

    #: The result's field that it measures.
    field: str
    #: The name of the integrator's perturbation that is applied, or None for a constant force.
    perturbation: str | None
    #: The shape of the signs. With (), there is one for the whole System.
    signs: Shape

    @abc.abstractmethod
    def observe(self) -> Array:
        """Return what responds, as it is now in the Context: (rows, components)."""

    @abc.abstractmethod
    def amplitudes(self, signs: Array) -> Array:
        """Return what multiplies each part of F̂ at unit strength: (parts, N, 3), or what broadcasts to that."""

    def lags(self, time: Array) -> Array:
        """Return those of a result's lags from which its long-time value is read."""
        return time[response.lags_of_level(time, 0.5, 1)]

    @abc.abstractmethod
    def response(self, signs: Array, changes: Array, lags: Array) -> dict[str, Array]:
        """Return one sample of each field, from the `changes` (lags, rows, components) that unit strength makes."""

    @abc.abstractmethod
    def expected(self, result: Any) -> Estimate:
        """Return about how much unit strength changes each component by the longest lag, going by a result."""


class Request(abc.ABC):
    """The arguments of one kind of reporter."""

    kind: ClassVar[str]

    def check(self, recipes: Sequence[Recipe]) -> None:  # noqa: B027
        """Raise ``ValueError`` if none of a Context's integrators could ever serve."""

    @abc.abstractmethod
    def describe(self, binding: Binding, indices: list[int] | None) -> Json:
        """Return what tells it from another request of its kind, without starting a measurement."""

    @abc.abstractmethod
    def sampler(self, subject: Subject) -> Sampler:
        """Return a sampler, or raise ``ValueError`` or ``TypeError`` with the reason why it would be wrong."""

    def reads_context(self, subject: Subject) -> bool:
        """Tell whether it would go on reading this Context if it were used in another."""
        return False

    @abc.abstractmethod
    def experiment(self, subject: Subject) -> Experiment | None:
        """Return the same measurement with a real force, or None if nothing is perturbed. A sampler has been made."""
