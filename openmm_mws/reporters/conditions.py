"""Describe what a Context really simulates, as the `parameters` of a result."""

import numpy as np
import openmm

from .._types import Array, Json
from ..contexts import groups, identity, reading
from ..contexts.binding import Binding
from ..contexts.weights import WeightReader
from ..drives import Drive, StoredDrive
from ..drives.base import numbers_of
from ..dynamics.recipe import Recipe
from ..perturbations.hidden import SENSOR


def _compact(values: Array) -> float | list[float]:
    # Single precision holds seven digits of an array, and a description must not depend on the platform.
    return float(values[0]) if values.min() == values.max() else values.astype(np.float32).astype(float).tolist()


def structure(binding: Binding, recipe: Recipe) -> Json:
    """Return what cannot change while the Context lasts."""
    return {**recipe.to_json(), "numParticles": len(binding.record.masses)}


def settings(reader: WeightReader) -> Json:
    return {
        "stepSize": reader.dt,
        "temperature": _compact(reader.temperature),
        "frictionCoeff": _compact(reader.friction),
        **({"activity": [_described(drive) for drive in reader.activity]} if reader.activity else {}),
    }


def _described(drive: Drive) -> Json:
    numbers = {name: _compact(values.reshape(-1)) for name, values in numbers_of(drive).items()}
    return {"type": StoredDrive.of(drive).kind, **numbers}


def surroundings(binding: Binding) -> Json:
    """Return what a checkpoint would overwrite."""
    box = reading.box(binding.context).astype(np.float32).tolist() if binding.record.periodic else None
    parameters = {name: value for name, value in binding.context.getParameters().items() if not name.startswith(SENSOR)}
    return {"contextParameters": parameters, "box": box}


def describe(binding: Binding, integrator: openmm.CustomIntegrator, recipe: Recipe, reader: WeightReader) -> Json:
    """Return all that must be the same for samples to be pooled."""
    mask = groups.integrated(binding, integrator)
    return {
        **structure(binding, recipe),
        **settings(reader),
        "masses": _compact(reader.masses),
        **surroundings(binding),
        "omittedForceGroups": sorted(group for group in binding.record.groups if not mask >> group & 1),
        **identity.identify(binding, mask),
    }
