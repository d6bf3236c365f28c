"""What the noise, the drives and inertia alone say about how long maxLag must be."""

from typing import Any

import numpy as np

from .. import noise as noises
from .._arguments import BOLTZMANN
from .._types import Array, Json
from ..drives import StoredDrive


def _each(parameters: Json, key: str) -> Array:
    return np.broadcast_to(parameters[key], parameters["numParticles"])


def _measured(parameters: Json) -> Any:
    """Return an index of the particles that were measured."""
    return np.concatenate(parameters["groups"]) if parameters.get("groups") else parameters["atomSubset"] or slice(None)


def free_mobility(parameters: Json, start: float, end: float) -> tuple[float, float]:
    """Return the slope of χ between two lags, and its long-time value, if the measured bodies were free."""
    masses = _each(parameters, "masses")
    mass, xi = (
        np.array([each[group].sum() for group in parameters["groups"]])
        if parameters.get("groups")
        else each[_measured(parameters)]
        for each in (masses, masses * _each(parameters, "frictionCoeff"))
    )
    rate, limit = xi[mass > 0] / mass[mass > 0], 1 / xi[mass > 0]
    left = (np.exp(-rate * start) - np.exp(-rate * end)) / (rate * (end - start)) if parameters["inertial"] else 0
    return float(np.mean(limit * (1 - left))), float(np.mean(limit))


def unreached_share(parameters: Json, start: float, end: float) -> float:
    """Return by what share the slope of free particles' MSD between two lags misses its long-time value.

    That is over the measured particles, or over all if that is more, since those stir the measured ones.
    """
    masses, friction, temperature = (_each(parameters, key) for key in ("masses", "frictionCoeff", "temperature"))
    xi = np.where(masses > 0, masses * friction, np.inf)
    try:
        noise = noises.rebuild(parameters["noise"])
        drives = [
            StoredDrive.from_json(kind).rebuild({name: numbers[name] for name in kind["numbers"]})
            for kind, numbers in zip(parameters.get("drives", ()), parameters.get("activity", ()), strict=True)
        ]
    except ValueError:  # A user's own class, which this process has not defined.
        return 0.0
    limit = BOLTZMANN * temperature / xi
    reached = limit * noises.reached_share(noise, start, end)
    for drive in drives:
        parts = drive.freeDiffusion(xi, parameters["dimensions"], start, end)
        reached, limit = (
            total + np.where(masses > 0, part, 0) for total, part in zip((reached, limit), parts, strict=True)
        )
    shares = [0.0]
    for chosen in (slice(None), _measured(parameters)):
        ends = sorted([abs(reached[chosen].sum()), limit[chosen].sum()])
        shares.append(1 - ends[0] / ends[1] if ends[1] else 0)
    return float(max(shares))
