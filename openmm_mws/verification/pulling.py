"""The response to a real force, from pairs of runs that differ only in its sign.

The two runs of a pair start from one state and draw the same random numbers. Whatever the bath and the drives would
have done anyway cancels in their difference, and so does every even order in the force. No weight and no model of the
motion goes into it. Each pair lasts as long as the reporter's longest lag, and is read at the same lags.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import openmm

from .._types import Array
from ..contexts import validity
from ..contexts.binding import Binding
from ..contexts.loading import rewind
from ..contexts.weights import perturbation_index
from ..dynamics import applying
from ..errors import BlowUpError
from ..reporters.recorder import Recorder
from ..reporters.sampling import Experiment, Subject
from ..statistics.estimate import Estimate
from .copying import copy_of
from .evidence import Fields, combined, estimate
from .verdict import WARY, is_curved

#: The default strength moves what is observed by this share of what it moves anyway within the longest lag.
_REACH = 0.4
#: The response is taken as at least this share of what the scatter of the weight would allow it to be.
_LEAST_CORRELATION = 0.1
#: By default a parameter, or the strength of the drives, changes by at most this share.
_LARGEST_CHANGE = 0.4
#: After each of these shares of the pairs, a default strength that has proved too large is halved.
_LOOKS = (0.15, 0.3, 0.45, 0.6)

Samples = list[dict[str, Array]]


class Wandering:
    """How far the rows that an experiment observes move within the longest lag, with no force."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, self._last = experiment, experiment.observe()
        self._sums, self._count = np.zeros((2, self._last.shape[1])), 0

    def add(self) -> None:
        """Call it once in each longest lag."""
        now = self._experiment.observe()
        change, self._last = now - self._last, now
        self._sums += change.sum(axis=0), (change**2).sum(axis=0)
        self._count += len(change)

    @property
    def spread(self) -> Array:
        """The standard deviation of each component's change. It is NaN for one that does not vary."""
        mean, square = self._sums / self._count
        return np.sqrt(np.where(square - mean**2 > 1e-14 * square, square - mean**2, np.nan))

    def strength(self, result: Any) -> float:
        """Return a strength that is likely to be in the linear range, or NaN if there is nothing to go by."""
        expected = self._experiment.expected(result)
        # A response that is zero, or lost in its error, must not call for a huge force.
        samples = len(self._last) * result.duration / result.time[-1]
        size = np.fmax(np.abs(expected.value), _LEAST_CORRELATION * expected.error * math.sqrt(samples))
        with np.errstate(divide="ignore", invalid="ignore"):
            strengths = _REACH * self.spread / size
        return float(strengths[np.isfinite(strengths)].min()) if np.isfinite(strengths).any() else math.nan

    def is_outdone_by(self, changes: Array) -> bool:
        """Tell whether a force has made `changes` (rows, components) that are clearly larger than these."""
        ratios = np.sqrt(np.mean(changes**2, axis=0)) / self.spread
        return bool(np.median(ratios[np.isfinite(ratios)]) > 1.2 + 3 / math.sqrt(len(changes)))


class Pulling:
    """Pairs of runs in a copy of the recorder's Context. `advance` takes steps of a Context."""

    def __init__(
        self, recorder: Recorder, experiment: Experiment, time: Array, advance: Callable[[openmm.Context, int], None]
    ) -> None:
        subject = Subject.of(recorder.binding, recorder.indices)
        reader, name = subject.readers[0], experiment.perturbation
        index = None if name is None else perturbation_index(reader.recipe, name)
        description = {} if index is None else reader.recipe.perturbations[index].to_json()
        #: A parameter that acts on the whole System is really changed. Otherwise F̂ joins the forces.
        self._parameter = None if experiment.signs else description.get("parameter")
        value = recorder.context.getParameter(description["parameter"]) if "parameter" in description else 0.0
        scale = 1.0 if description.get("followsDrives") else abs(value)
        self._unperturbed, self._most = value, _LARGEST_CHANGE * scale or math.inf

        parts = [["1"]] if index is None else applying.parts_of(subject.integrator, index)
        parts = parts[: len(experiment.amplitudes(np.ones(experiment.signs)))]
        # The program has F̂ for all particles, also where the perturbation names only some. Sites pass theirs to any.
        named = np.ones(len(reader.masses)) if name is None else reader.targets(name)
        axes = np.arange(3) < reader.dimensions
        self._masks = [
            (k, axes * (1 if i else named[:, None])) for k, part in enumerate(parts) for i in range(len(part))
        ]
        fields = [field for part in parts for field in part]
        steering = bool(description.get("steers"))
        stepper = None if self._parameter else applying.applying(subject.integrator, fields, steering=steering)
        self._context = copy_of(recorder.binding, "real force", stepper)
        self._recorder, self._advance, self._shape = recorder, advance, (len(reader.masses), 3)
        self._experiments: dict[float, Experiment] = {}
        self._lags = experiment.lags(time)
        self._strides = np.diff(np.rint(self._lags / reader.dt).astype(int), prepend=0).tolist()
        self._field, self._signs = experiment.field, experiment.signs
        self._random = np.random.default_rng(self._binding.generator.seed)

    @property
    def _binding(self) -> Binding:
        return validity.binding_of(self._context)

    def measure(self, pairs: int, strength: float, free: Wandering | None) -> tuple[Fields, Fields, float]:
        """Return the response at zero strength, how much more it is at the strength than at half, and that strength.

        Two pairs in three have half the strength, whose signal is the weaker. If the strength was chosen from the
        `free` motion, it is halved whenever it proves too large.
        """
        strength = min(strength, self._most) if free else strength
        strong: Samples = []
        weak: Samples = []
        looks = {round(share * pairs) for share in _LOOKS} if free else set()
        for done in range(1, pairs + 1):
            samples, size = (strong, strength) if 2 * len(strong) < len(weak) else (weak, strength / 2)
            early = done <= max(looks, default=0)
            sample = self._pair(size, free if early else None)
            if sample is None and not early:
                raise BlowUpError(
                    f"The simulation blew up under a real force of {size:g}. Give verify a smaller strength."
                )
            if sample is None:
                strong, weak, strength = [], [], size / 2
                continue
            samples.append(sample)
            so_far = _extrapolated(strong, weak) if done in looks else None
            if so_far and is_curved(so_far[0][self._field], so_far[1][self._field], WARY):
                strong, weak, strength = weak, [], strength / 2
        return *_extrapolated(strong, weak), strength

    def _pair(self, strength: float, free: Wandering | None) -> dict[str, Array] | None:
        """Return one sample of each field. The next pair goes on from the end of the second run.

        Return None, and undo the runs, if they blew up or went far beyond the `free` motion.
        """
        context, signs = self._context, np.asarray(self._random.choice([-1.0, 1.0], self._signs))
        start = context.createCheckpoint()
        seen: list[Array] = []
        with contextlib.suppress(BlowUpError, openmm.OpenMMException):
            for side in (1, -1):
                if seen:
                    rewind(self._binding, start)
                experiment = self._apply(side * strength, signs)
                seen.append(np.array([self._observed_after(steps, experiment) for steps in self._strides]))
            changes = (seen[0] - seen[1]) / 2
            if free is None or not free.is_outdone_by(changes[-1]):
                return experiment.response(signs, changes / strength, self._lags)
        rewind(self._binding, start)
        return None

    def _observed_after(self, steps: int, experiment: Experiment) -> Array:
        self._advance(self._context, steps)
        return experiment.observe()

    def _apply(self, strength: float, signs: Array) -> Experiment:
        """Switch the force on. An observable such as the energy depends on a parameter, so each value has its own."""
        shift = strength * float(signs) if self._parameter else 0.0
        if self._parameter:
            self._context.setParameter(self._parameter, self._unperturbed + shift)
        if shift not in self._experiments:
            experiment = self._recorder.request.experiment(Subject.of(self._binding, self._recorder.indices))
            assert experiment is not None
            self._experiments[shift] = experiment
        amplitudes = self._experiments[shift].amplitudes(signs)
        for number, (part, mask) in enumerate([] if self._parameter else self._masks):
            values = np.broadcast_to(strength * amplitudes[part] * mask, self._shape).copy()
            self._context.getIntegrator().setPerDofVariableByName(applying.amplitude_variable(number), values)
        return self._experiments[shift]


def _mean(samples: list[Array]) -> Estimate:
    """The error is widened as Student's t asks, and with under four samples it is infinite."""
    count = len(samples)
    spread = np.var(samples, axis=0) / (count - 3) if count > 3 else np.full(np.shape(samples[0]), np.inf)
    return estimate(np.mean(samples, axis=0), np.sqrt(spread))


def _extrapolated(strong: Samples, weak: Samples) -> tuple[Fields, Fields]:
    """The first nonlinear term grows as the square of the strength, so the two strengths tell what it is."""
    some = (strong or weak)[:1]  # This stands in for a strength that has had no pair yet, with an infinite error.
    both = {name: [_mean([each[name] for each in samples or some]) for samples in (strong, weak)] for name in some[0]}
    response, bend = ({name: combined(k, pair) for name, pair in both.items()} for k in ((-1 / 3, 4 / 3), (1, -1)))
    for name, found in response.items():
        # If the terms fall off geometrically, the next leaves this much.
        left = np.fmax(bend[name].value ** 2 - bend[name].error ** 2, 0) / (2 * np.abs(found.value).max() or 1)
        # A force so weak that no pair ever differed says nothing. Where common noise cancels all, rounding is left.
        least = 1e-9 * np.abs(found.value) if np.any(found.value) else np.inf
        response[name] = estimate(found.value, np.maximum(np.hypot(found.error, left), least))
    return response, bend
