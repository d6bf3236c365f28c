"""A short trial that recommends a step size and a number of stages."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm
from openmm import unit

from ._arguments import whole
from ._limits import STEPS
from ._types import Array
from .contexts import groups, reading, validity
from .contexts.internals import plain_step
from .contexts.weights import WeightReader
from .dynamics import chebyshev, variables
from .errors import blown_up

#: The share of the limit of stability that is used. The stiffest moment of a long run is stiffer than a trial's.
_MARGIN = 0.5
#: Stages hold the noise fixed, which is felt by stiff modes. They need at least this many steps in its shortest time.
_STEPS_PER_NOISE_TIME = 50
_MOST_STAGES, _LOOKS, _ITERATIONS = 4, 20, 20


@dataclass(frozen=True)
class Recommendation:
    """A `stepSize` and `stages` for `MalliavinIntegrator`, and the `stiffness` behind them: the largest k/ξ seen."""

    stepSize: unit.Quantity
    stages: int
    stiffness: unit.Quantity


def recommendStep(simulation_or_context: Any, steps: int = 2000) -> Recommendation:
    """Run a trial of that many `steps`, and return the step and stages that need the fewest force evaluations.

    The system should be in its steady state, with a `MalliavinIntegrator` whose step is safe. The Context is put back
    as it was, and no reporter sees the trial. The advice keeps the stiffest mode that was met within half the limit of
    stability, and takes stages only where the step stays under a fiftieth of the shortest time of the noise and the
    drives. It knows nothing of your observable, so check a result at half the step.
    """
    binding = validity.binding_of(reading.context_of(simulation_or_context))
    integrator, steps = validity.active_integrator(binding), whole(steps, "steps", _LOOKS)
    STEPS.check(steps, "The trial")
    reader = WeightReader(integrator, binding.record, variables.recipe_of(integrator))
    if reader.recipe.inertial:
        raise ValueError("recommendStep is for MalliavinIntegrator. With inertia, keep the step of a Langevin run.")
    xi = reader.masses * reader.friction
    scale = np.divide(1, np.sqrt(xi), out=np.zeros_like(xi), where=xi > 0)[:, None] * (np.arange(3) < reader.dimensions)
    mask = groups.integrated(binding, integrator)

    def trial() -> float:
        rates = []
        for _ in range(_LOOKS):
            plain_step(integrator, steps // _LOOKS)
            rates.append(binding.trial(lambda: _fastest_rate(binding.context, mask, scale)))
        return float(np.max(rates))

    stiffness = binding.trial(trial)
    if not np.isfinite(stiffness):
        raise blown_up(reader.dt, "the forces in the trial are not finite")
    if stiffness == 0:
        raise ValueError("The particles felt no force that depends on where they are, so any step is stable")
    fastest = reader.forcing.fastest_rate(bath=variables.has_bath(integrator))
    noise_limit = 1 / (_STEPS_PER_NOISE_TIME * fastest) if fastest else math.inf
    options = {
        count: min(_MARGIN * chebyshev.stability_limit(count) / stiffness, noise_limit if count > 1 else math.inf)
        for count in range(1, _MOST_STAGES + 1)
    }
    best = max(options, key=lambda count: options[count] / count)
    digit = 10.0 ** (math.floor(math.log10(options[best])) - 1)
    dt = float(f"{math.floor(options[best] / digit + 1e-9) * digit:.2g}")
    return Recommendation(dt * unit.picosecond, best, stiffness / unit.picosecond)


def _fastest_rate(context: openmm.Context, mask: int, scale: Array) -> float:
    """Return the largest eigenvalue of the Hessian over ξ, by power iteration on differences of the forces."""
    start = reading.positions(context)

    def forces(where: Array) -> Array:
        reading.place(context, where)
        context.computeVirtualSites()
        return reading.forces(context, mask)

    here, mode, rate = forces(start), np.random.default_rng(0).normal(size=start.shape) * (scale > 0), 0.0
    for _ in range(_ITERATIONS):
        # Far enough that single precision and the jump of a force at its cutoff do not show.
        size = 1e-3 / np.abs(scale * mode).max()
        image = scale * (here - forces(start + size * scale * mode)) / size
        rate = float(np.linalg.norm(image) / np.linalg.norm(mode))
        if not 0 < rate < np.inf:
            break
        mode = image / rate
    return rate
