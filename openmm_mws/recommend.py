"""A short trial that recommends a step size and a number of stages."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from openmm import unit

from ._arguments import whole
from ._limits import STEPS
from .contexts import reading, validity
from .contexts.binding import Binding
from .contexts.internals import plain_step
from .contexts.weights import WeightReader
from .dynamics import chebyshev, variables
from .errors import blown_up
from .noise.sampled import distortion, resonant_step
from .noise.source import Source
from .trial import LOOKS, Trial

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
#: A mode of the bath that would change this often within a step is as good as white.
_WHITE = 10
#: A step may move a particle by this share of the shortest constraint. OpenMM cannot restore one that has turned far.
_TURN = 0.15
#: The share by which the steps may misstate the spectrum of a noise.
_DISTORTION = 0.03
_MOST_STAGES = 4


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
    integrator, steps = validity.active_integrator(binding), whole(steps, "steps", LOOKS)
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
    found = _longest_steps(binding, integrator.step, max(steps, LOOKS))
    return math.inf if found is None else found[0].get(variables.recipe_of(integrator).stages, found[0][1])


def _longest_steps(
    binding: Binding, advance: Callable[[int], None], steps: int
) -> tuple[dict[int, float], float] | None:
    """Return the longest step for each number of stages, and the stiffness; or None if nothing limits the step."""
    integrator = validity.active_integrator(binding)
    reader = WeightReader(integrator, binding.record, variables.recipe_of(integrator))
    trial = Trial(binding, integrator, reader, steps, advance)
    stiffness, frequency = trial.stiffness, math.sqrt(trial.squared_frequency)
    if not np.isfinite([stiffness, *trial.squares.ravel()]).all():
        raise blown_up(reader.dt, "the forces in the trial are not finite")
    lengths = [length for *_, length in binding.record.constraints]
    sensed = min(trial.step_to_sense(), trial.step_to_circle())
    # A drive that reads x gives its own stiffness as its rate.
    sensed = min(
        [sensed, *(1 / (_RESOLVED * each.rate) for each in reader.forcing.drives if each.senses and each.rate)]
    )
    if stiffness == 0 and not lengths and sensed == math.inf:
        return None

    bath = reader.forcing.bath.noise.fastest_rate if variables.has_bath(integrator) else 0
    rates = [rate for rate in (bath, reader.forcing.fastest_rate(bath=False)) if rate]
    sources = reader.forcing.sources(bath=bool(bath))
    ringing = min(map(resonant_step, sources), default=math.inf)
    slow = min(1 / (_SLOW * max(rates)), ringing) if rates else math.inf
    fastest = min(stiffness, frequency if reader.recipe.inertial else math.inf)
    stable = 2 * _MARGIN / fastest if fastest else math.inf
    rigid = (
        min(trial.step_to_move(_TURN * min(lengths)), validity.step_for_constraints(reader)) if lengths else math.inf
    )
    single = min(stable, trial.step_for(1, _CHANGE), trial.step_for(2, _BEND), rigid, sensed, ringing)
    if trial.instability > 0:  # A particle that coasts for a whole step is not diffusing over the barrier.
        coasting = 1 / reader.friction.max() if reader.recipe.inertial else 0
        single = min(single, max(_BARRIER / trial.instability, coasting))
    if drives := reader.forcing.fastest_rate(bath=False):
        single = min(single, 1 / (_RESOLVED * drives))
    for rate in np.sort(reader.forcing.bath.noise.rates) if bath else ():
        if rate * single < _WHITE:
            single = min(single, float(1 / (_RESOLVED * rate)))
    options = {1: single}
    if stiffness and not reader.recipe.inertial:
        smooth = min(slow, rigid, sensed, trial.step_for(2, _SLOW_BEND))
        for count in range(1, max(_MOST_STAGES, reader.recipe.stages) + 1):
            options[count] = max(
                options.get(count, 0), min(_MARGIN * chebyshev.stability_limit(count) / stiffness, smooth)
            )
    return {count: _undistorted(dt, sources, fastest) for count, dt in options.items()}, stiffness


def _undistorted(dt: float, sources: list[Source], rate: float) -> float:
    """Shorten a step until the noises' effect on motion that relaxes at that `rate` is right, by at most a million."""
    for _ in range(60 if dt else 0):
        if all(distortion(source, dt, rate) <= _DISTORTION for source in sources):
            break
        dt *= 0.8
    return dt
