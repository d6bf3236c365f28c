"""Which force groups the dynamics uses.

A CustomIntegrator keeps those that it had at its first step or energy query, whatever it is told and reports later.
"""

import math

import numpy as np
import openmm

from ..dynamics import variables
from ..dynamics.program import DRIVEN
from . import reading
from .binding import Binding
from .internals import TrialSteps, address


def requested(binding: Binding) -> int:
    """Return the mask that the integrator reports, which OpenMM's reporters go by."""
    return binding.current().getIntegrationForceGroups()


def integrated(binding: Binding, integrator: openmm.CustomIntegrator) -> int:
    """Return the mask of the force groups that move the particles."""
    binding.note_groups()
    asked = binding.requested_groups[address(integrator)]
    candidates = list(dict.fromkeys(reversed(asked)))
    if len(candidates) > 1:
        asked[:] = [binding.trial(lambda: _by_a_step(binding, integrator, candidates))]
        binding.stepped.add(address(integrator))
    return asked[0]


def _by_a_step(binding: Binding, integrator: openmm.CustomIntegrator, candidates: list[int]) -> int:
    """Take a short step without noise, and return the first candidate whose forces explain it about as well as any."""
    context, masses, recipe = binding.context, binding.record.masses[:, None], variables.recipe_of(integrator)
    start = reading.positions(context)
    reading.place(context, start + np.random.default_rng(0).normal(0, 0.003, start.shape))
    context.applyConstraints(1e-8)
    start, drifts = reading.positions(context), []
    for groups in candidates:
        forces = reading.forces(context, groups)
        context.setVelocities(np.divide(forces, masses, out=np.zeros_like(forces), where=masses > 0))
        context.applyVelocityConstraints(1e-8)
        drifts.append(reading.velocities(context))
    context.setVelocities(0 * start)

    dt = variables.step_size(integrator)
    friction = max(np.abs(drifts).max(), 1e-30) * dt / 1e-3  # Nothing moves further than 0.001 nm.
    variables.set_settings(integrator, {"temperature": np.array(0.0), "friction": np.array(friction)})
    if recipe.drives:
        integrator.setGlobalVariableByName(DRIVEN, 0)
    openmm.CustomIntegrator.step(integrator, TrialSteps(1))
    share = -math.expm1(-friction * dt) if recipe.inertial else 1
    drift = (reading.positions(context) - start) * friction / (dt * share)
    misses = [np.linalg.norm(((drift - expected) * (masses > 0))[:, : recipe.dimensions]) for expected in drifts]
    return next(
        (groups for groups, miss in zip(candidates, misses, strict=True) if miss <= 2 * min(misses)), candidates[0]
    )
