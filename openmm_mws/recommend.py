"""A short trial that recommends a step size and a number of stages."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm
from openmm import unit

from ._arguments import whole
from ._limits import STEPS
from ._types import Array
from .contexts import groups, reading, validity
from .contexts.activity import arrays_of, value_of
from .contexts.binding import Binding
from .contexts.internals import plain_step
from .contexts.weights import WeightReader
from .drives.base import numbers_of
from .dynamics import chebyshev, variables
from .errors import blown_up

#: The share of the limit of stability that is used. The stiffest moment of a long run is stiffer than a trial's.
_MARGIN = 0.5
#: The change of the forces over a step may move the particles by these shares of the step's own displacement: in all,
#: and in the part that is not linear in that displacement. A slow noise allows more of that part.
_CHANGE, _BEND, _SLOW_BEND = 0.2, 0.005, 0.015
#: The step may be this share of the time in which a particle leaves the top of a barrier. The rate of crossing is then
#: some 3% low, however seldom particles are there.
_BARRIER = 0.1
#: The fewest steps in the shortest time of a drive or a colored bath. With `_SLOW` of them the stiff modes follow the
#: noise so closely that they need not be resolved, and stages may hold it fixed.
_RESOLVED, _SLOW = 4, 50
#: A bath that would change this often within a step is as good as white.
_WHITE = 10
#: A step may move a particle by this share of the shortest constraint. OpenMM cannot restore one that has turned far.
_TURN = 0.15
#: In a step, steering may turn a swimmer at right angles to it by this angle, and a speed factor change by this share.
_STEERED, _SENSED = 0.05, 0.07
#: The trial looks at the forces at least so often, and once in so many steps.
_LOOKS, _BETWEEN = 20, 100
_MOST_STAGES, _ITERATIONS = 4, 20


@dataclass(frozen=True)
class Recommendation:
    """A `stepSize` and `stages` for the integrator, and the `stiffness` behind them: the largest k/ξ seen."""

    stepSize: unit.Quantity
    stages: int
    stiffness: unit.Quantity


def recommendStep(simulation_or_context: Any, steps: int = 2000) -> Recommendation:
    """Run a trial of that many `steps`, and return the step and stages that need the fewest force evaluations.

    The system should be in its steady state, with a step that is safe. The Context is put back as it was, and no
    reporter sees the trial. The advice keeps the stiffest mode that was met within half the limit of stability, keeps
    the forces from changing much over a step, and resolves the noise and the drives; docs/choosing.md has the rules.
    It knows nothing of your observable, so `verify` a result.
    """
    binding = validity.binding_of(reading.context_of(simulation_or_context))
    integrator, steps = validity.active_integrator(binding), whole(steps, "steps", _LOOKS)
    STEPS.check(steps, "The trial")
    found = binding.trial(lambda: _longest_steps(binding, functools.partial(plain_step, integrator), steps))
    if found is None:
        raise ValueError(
            "In the trial the particles felt no force that depends on where they are. If they can collide or reach a "
            "wall, give it more steps; otherwise any step is stable."
        )
    options, stiffness = found
    best = max(list(options)[:_MOST_STAGES], key=lambda count: options[count] / count)
    digit = 10.0 ** (math.floor(math.log10(options[best])) - 1)
    dt = float(f"{math.floor(options[best] / digit + 1e-9) * digit:.2g}")
    return Recommendation(dt * unit.picosecond, best, stiffness / unit.picosecond)


def longest_step(binding: Binding, steps: int) -> float:
    """Return the step that `recommendStep` allows with the integrator's own stages. The trial is not undone."""
    integrator = validity.active_integrator(binding)
    found = _longest_steps(binding, integrator.step, max(steps, _LOOKS))
    return math.inf if found is None else found[0].get(variables.recipe_of(integrator).stages, found[0][1])


def _longest_steps(
    binding: Binding, advance: Callable[[int], None], steps: int
) -> tuple[dict[int, float], float] | None:
    """Return the longest step for each number of stages, and the stiffness; or None if nothing limits the step."""
    integrator = validity.active_integrator(binding)
    reader = WeightReader(integrator, binding.record, variables.recipe_of(integrator))
    trial = _Trial(binding, integrator, reader, steps, advance)
    stiffness, frequency = trial.stiffness, math.sqrt(trial.squared_frequency)
    if not np.isfinite([stiffness, *trial.squares.ravel()]).all():
        raise blown_up(reader.dt, "the forces in the trial are not finite")
    lengths = [length for *_, length in binding.record.constraints]
    sensed = trial.step_to_sense()
    if stiffness == 0 and not lengths and sensed == math.inf:
        return None

    bath = reader.forcing.bath.noise.fastest_rate if variables.has_bath(integrator) else 0
    rates = [rate for rate in (bath, reader.forcing.fastest_rate(bath=False)) if rate]
    slow = 1 / (_SLOW * max(rates)) if rates else math.inf
    fastest = min(stiffness, frequency if reader.recipe.inertial else math.inf)
    stable = 2 * _MARGIN / fastest if fastest else math.inf
    rigid = (
        min(trial.step_to_move(_TURN * min(lengths)), validity.step_for_constraints(reader)) if lengths else math.inf
    )
    single = min(stable, trial.step_for(1, _CHANGE), trial.step_for(2, _BEND), rigid, sensed)
    if trial.instability > 0:  # A particle that coasts for a whole step is not diffusing over the barrier.
        coasting = 1 / reader.friction.max() if reader.recipe.inertial else 0
        single = min(single, max(_BARRIER / trial.instability, coasting))
    if drives := reader.forcing.fastest_rate(bath=False):
        single = min(single, 1 / (_RESOLVED * drives))
    if 0 < bath * single < _WHITE:
        single = min(single, 1 / (_RESOLVED * bath))
    options = {1: single}
    if stiffness and not reader.recipe.inertial:
        smooth = min(slow, rigid, sensed, trial.step_for(2, _SLOW_BEND))
        for count in range(1, max(_MOST_STAGES, reader.recipe.stages) + 1):
            options[count] = max(
                options.get(count, 0), min(_MARGIN * chebyshev.stability_limit(count) / stiffness, smooth)
            )
    return options, stiffness


class _Trial:
    """What some looks at the Context show, over so many `steps`."""

    def __init__(
        self,
        binding: Binding,
        integrator: openmm.CustomIntegrator,
        reader: WeightReader,
        steps: int,
        advance: Callable[[int], None],
    ) -> None:
        self._context, self._reader, self._mask = binding.context, reader, groups.integrated(binding, integrator)
        self._moving = (reader.masses > 0)[:, None] * (np.arange(3) < reader.dimensions)
        self._looks = max(_LOOKS, steps // (2 * _BETWEEN) * 2)
        counts = np.unique(np.geomspace(1, steps // self._looks, 6).round().astype(int))
        self._times = counts * reader.dt
        #: For each half of the trial, each of those times and each particle: the summed squares of the displacement,
        #: of what the change of the forces adds to it if the time is taken as one step, and of the part of that which
        #: is not linear.
        self.squares = np.zeros((2, len(counts), 3, len(reader.masses)))
        #: The mean displacements in those times, and the mean of force over friction.
        self._moves, self._pull = np.zeros((len(counts), *self._moving.shape)), np.zeros(self._moving.shape)
        numbers = [
            np.broadcast_to(np.abs(each), reader.xi.shape)
            for drive in reader.activity
            for each in numbers_of(drive).values()
        ]
        scales = np.round(np.log2(np.array([reader.xi, reader.temperature, *numbers]) + 1e-300))
        #: A label for each particle. One kind has its friction, temperature and drives within a factor of 2.
        self._kinds = np.unique(scales, axis=1, return_inverse=True)[1].ravel()
        #: The largest |k|/ξ, the largest -k/ξ, and with inertia the largest |k|/m.
        self.stiffness = self.instability = self.squared_frequency = 0.0

        #: The summed squares of the speed factors and of their change in each time, and the fastest rate of steering.
        self._factors, self._pace = np.zeros(1 + len(counts)), 0.0
        for look in range(self._looks):
            factors = [self._sensed(binding, integrator, advance)]
            start, ends = reading.positions(self._context), []
            for count in np.diff(counts, prepend=0).tolist():
                advance(count)
                ends.append(reading.positions(self._context))
                factors.append(self._sensed(binding, integrator))
            self._factors += [np.sum(factors[0] ** 2), *(np.sum((each - factors[0]) ** 2) for each in factors[1:])]
            binding.trial(functools.partial(self._measure, 2 * look // self._looks, start, ends))

    def _sensed(
        self, binding: Binding, integrator: openmm.CustomIntegrator, advance: Callable[[int], None] | None = None
    ) -> Array:
        """Return the drives' speed factors, and take note of their steering. `advance` first brings them up to date."""
        drives, masses = (
            [drive for drive in self._reader.forcing.drives if drive.paces or drive.factors],
            self._reader.masses,
        )
        if not drives:
            return np.zeros(0)
        if advance is not None:
            advance(1)
        arrays, scalars = arrays_of(binding, integrator), variables.global_values(integrator)
        for drive in drives:
            rates = sum(
                np.linalg.norm((value_of(pace, scalars, arrays, masses) * self._moving)[masses > 0], axis=1)
                for pace in drive.paces
            )
            # Each swimmer counts by its own rate, so that those which nothing steers do not lower the mean.
            self._pace = max(self._pace, float(np.sum(rates**2) / (np.sum(rates) or 1)))
        return np.array([arrays[name][:, 0] for drive in drives for name in drive.factors])

    def step_to_sense(self) -> float:
        """Return the step that resolves the steering and the changes of the speed factors."""
        steering = _STEERED / self._pace if self._pace else math.inf
        if not self._factors[1:].any():
            return steering
        return min(steering, self._time_of(_SENSED, np.sqrt(self._factors[1:] / self._factors.max()), 1))

    def _forces(self, where: Array) -> Array:
        reading.place(self._context, where)
        self._context.computeVirtualSites()
        return reading.forces(self._context, self._mask)

    def _measure(self, half: int, start: Array, ends: list[Array]) -> None:
        reader = self._reader
        mobility, lightness = (
            self._moving / np.where(each > 0, each, 1)[:, None] for each in (reader.xi, reader.masses)
        )
        before = self._forces(start)
        self._moves += (np.array(ends) - start) / self._looks
        self._pull += mobility * before / self._looks
        for squares, time, end in zip(self.squares[half], self._times, ends, strict=True):
            reach = time * mobility * (-np.expm1(-reader.friction * time)[:, None] if reader.recipe.inertial else 1)
            # The middle of the chord, since the forces beyond either end may be ones that the particles never meet.
            after, middle = self._forces(end), self._forces((start + end) / 2)
            parts = end - start, reach * (after - before), reach * (after + before - 2 * middle)
            squares += [np.sum(part**2, axis=1) for part in parts]
        stiffest = self._largest(ends[-1], np.sqrt(mobility))
        self.stiffness = np.maximum(self.stiffness, stiffest)
        self.instability = max(self.instability, self._largest(ends[-1], np.sqrt(mobility), stiffest) - stiffest)
        if reader.recipe.inertial:
            self.squared_frequency = np.maximum(self.squared_frequency, self._largest(ends[-1], np.sqrt(lightness)))

    def step_for(self, column: int, share: float) -> float:
        """Return the step at which a column of `squares` is that `share` of the displacement, where that is worst.

        Particles that felt nothing of it do not count. Beyond the times that were tried, it is taken to grow as their
        power `column`.
        """
        parts, moves = self.squares[:, :, column].sum(axis=0), self._wandering()
        ratios = parts[-1] / moves[-1]
        if not (felt := ratios > 1e-8 * ratios.max()).any():
            return math.inf
        worst = (self._by_kind(parts, felt) / self._by_kind(moves, felt)).max(axis=1)
        # A few particles may feel much more than the rest of their kind. Each half of the trial ranks them and the
        # other measures them, or else any chance collision would set the step. Up to twice the mean is let pass.
        ranks = np.argsort(-self.squares[::-1, -1, column] / moves[-1])
        few = sum(np.cumsum(half[:, column, order], axis=1) for half, order in zip(self.squares, ranks, strict=True))
        theirs = sum(np.cumsum(moves[:, order], axis=1) for order in ranks) / 2
        worst = np.maximum(worst, np.max(few / theirs, axis=1) / 2)
        return self._time_of(share, np.sqrt(worst), column + self._reader.recipe.inertial)

    def _wandering(self) -> Array:
        """Return the summed squares (times, N) of the displacement, less any steady drift that a force causes."""
        whole, drift = self.squares[:, :, 0].sum(axis=0), self._times[:, None, None] * self._pull
        about = whole + self._looks * np.vecdot(drift, drift - 2 * self._moves)
        return np.clip(about, 1e-8 * whole, whole) + 1e-300

    def step_to_move(self, distance: float) -> float:
        """Return the step in which the fastest kind of particle moves by that root mean square `distance`."""
        moves = self._by_kind(self.squares[:, :, 0].sum(axis=0), self._moving.any(axis=1))
        return self._time_of(distance, np.sqrt(moves.max(axis=1) / self._looks), 1)

    def _by_kind(self, squares: Array, chosen: Any) -> Array:
        """Return the means (times, kinds) of `squares` (times, N) over the `chosen` particles."""
        kinds = np.unique(self._kinds[chosen], return_inverse=True)[1]
        return np.array([np.bincount(kinds, row[chosen]) for row in squares]) / np.bincount(kinds)

    def _time_of(self, wanted: float, found: Array, power: float) -> float:
        """Return when something that was `found` at the trial's times, and grows as their `power`, is as `wanted`."""
        found = np.maximum.accumulate(found) + 1e-100
        if wanted <= found[0] or wanted >= found[-1]:
            nearest = 0 if wanted <= found[0] else -1
            return float(self._times[nearest] * (wanted / found[nearest]) ** (1 / power))
        return float(np.exp(np.interp(np.log(wanted), np.log(found), np.log(self._times))))

    def _largest(self, start: Array, scale: Array, shift: float = 0) -> float:
        """Return how far the Hessian's eigenvalues lie from `shift` at most, with `scale` on both sides of it."""
        here, mode, rate = self._forces(start), np.random.default_rng(0).normal(size=start.shape) * self._moving, 0.0
        for _ in range(_ITERATIONS):
            # Far enough that single precision and the jump of a force at its cutoff do not show.
            size = 1e-3 / np.abs(scale * mode).max()
            image = scale * (here - self._forces(start + size * scale * mode)) / size - shift * mode
            rate = float(np.linalg.norm(image) / np.linalg.norm(mode))
            if not 0 < rate < np.inf:
                break
            mode = image / rate
        return rate
