"""The Context's part of a checkpoint."""

import warnings
from typing import Any

import numpy as np
import openmm
from openmm import unit

from .._types import Json
from ..errors import ReliabilityWarning
from ..integrators.weights import WeightReader
from .watch import bare


def pack_context(context: openmm.Context, reader: WeightReader) -> tuple[Json, dict[str, Any]]:
    """Return the Context twice over: as OpenMM's checkpoint, which is exact, and as numbers that any platform reads."""
    state = context.getState(positions=True, velocities=True)
    header = {
        "step": state.getStepCount(),
        "time": state.getTime().value_in_unit(unit.picosecond),
        "started": context.getIntegrator().getGlobalVariableByName("mws_started"),
    }
    arrays = {
        "context": np.frombuffer(context.createCheckpoint(), dtype=np.uint8),
        "positions": bare(state.getPositions(asNumpy=True)),
        "velocities": bare(state.getVelocities(asNumpy=True)),
        **reader.read(),
    }
    return header, arrays


def unpack_context(context: openmm.Context, header: Json, arrays: dict[str, Any], then: Json, now: Json) -> bool:
    """Load what `pack_context` gave, in the environment `now`. Return whether the random generator was restored."""
    moved = [f"{key} {then[key]}" for key in ("platform", "precision", "openmm", "openmm_mws") if then[key] != now[key]]
    if not moved:
        try:
            context.loadCheckpoint(arrays["context"].tobytes())
            return True
        except openmm.OpenMMException as error:
            moved = [f"another device ({error})"]
    integrator = context.getIntegrator()
    context.setPositions(arrays["positions"])
    context.setVelocities(arrays["velocities"])
    context.setTime(header["time"])
    context.setStepCount(header["step"])
    integrator.setGlobalVariableByName("mws_started", header["started"])
    for index in range(integrator.getNumPerDofVariables()):
        name = integrator.getPerDofVariableName(index)
        if not name.endswith("_factor"):  # Those are settings, and were found to be the same.
            integrator.setPerDofVariable(index, arrays[name])
    warnings.warn(
        f"The checkpoint was written with {', '.join(moved)}, so the random generator is not restored. All else is, "
        "and the run goes on with the noise of this integrator's seed, which should be 0 or a new one.",
        ReliabilityWarning,
        stacklevel=3,
    )
    return False
