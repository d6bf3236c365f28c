"""Which force groups the dynamics uses.

A CustomIntegrator keeps those that it had at its first step or energy query, whatever it is told and reports later.
"""

import contextlib
import functools
import math
import operator
import warnings

import numpy as np
import openmm

from .._types import Array
from ..dynamics import variables
from ..dynamics.program import DRIVEN
from ..errors import ReliabilityWarning
from . import identity, reading
from .binding import Binding
from .internals import address, plain_step


def requested(binding: Binding) -> int:
    """Return the mask that the integrator reports, which OpenMM's reporters go by."""
    return binding.current().getIntegrationForceGroups()


def integrated(binding: Binding, integrator: openmm.CustomIntegrator) -> int:
    """Return the mask of the force groups that move the particles."""
    binding.note_groups()
    asked = binding.requested_groups[address(integrator)]
    held = functools.reduce(operator.or_, (force.groups for force in binding.record.forces), 0)
    candidates = list({mask & held: mask for mask in asked}.values())[::-1]
    if len(asked) > 1:
        asked[:] = [_in_effect(binding, integrator, candidates) if len(candidates) > 1 else asked[-1]]
        binding.stepped.add(address(integrator))
    return asked[0]


def _in_effect(binding: Binding, integrator: openmm.CustomIntegrator, candidates: list[int]) -> int:
    """Try a step from here. Where the forces of the candidates are alike, as far from a wall, try it elsewhere too."""
    here = reading.positions(binding.context)
    shifts = np.outer([0, 3, -3, 50, -50, 1000, -1000], [1, 0.83, 0.61])
    for where in (*(here + shift for shift in shifts), *identity.probes(binding.context, binding.record)):
        with contextlib.suppress(openmm.OpenMMException), np.errstate(all="ignore"):
            misses = binding.trial(functools.partial(_by_a_step, binding, integrator, candidates, where))
            best, second = np.sort(misses)[:2]
            if 2 * best < second < np.inf:
                return candidates[np.argmin(misses)]
    warnings.warn(
        "The force groups were set after the Context was made, and OpenMM ignores that once it has stepped or given an "
        "energy. Whether it did cannot be told here, so the last setting is assumed. Call "
        "context.reinitialize(preserveState=True) to be sure of it.",
        ReliabilityWarning,
        stacklevel=2,
    )
    return candidates[0]


def _by_a_step(binding: Binding, integrator: openmm.CustomIntegrator, candidates: list[int], start: Array) -> Array:
    """Take a short step without noise, and return by how much the forces of each candidate miss it."""
    context, masses, recipe = binding.context, binding.record.masses[:, None], variables.recipe_of(integrator)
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
    plain_step(integrator, 1)
    share = -math.expm1(-friction * dt) if recipe.inertial else 1
    drift = (reading.positions(context) - start) * friction / (dt * share)
    misses = [np.linalg.norm(((drift - expected) * (masses > 0))[:, : recipe.dimensions]) for expected in drifts]
    return np.maximum(misses, reading.rounding(context) * np.linalg.norm(drift))
