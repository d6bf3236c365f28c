"""What the noise and the drives alone say about how long maxLag must be."""

import numpy as np

from .. import noise as noises
from .._arguments import BOLTZMANN
from .._types import Json
from ..drives import StoredDrive
from ..drives.base import free_diffusion


def unreached_share(parameters: Json, start: float, end: float) -> float:
    """Return by what share the slope of free particles' MSD between two lags misses its long-time value.

    That is over the measured particles, or over all if that is more, since those stir the measured ones.
    """
    count = parameters["numParticles"]
    masses, friction, temperature = (
        np.broadcast_to(parameters[key], count) for key in ("masses", "frictionCoeff", "temperature")
    )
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
        parts = free_diffusion(drive, xi, parameters["dimensions"], start, end)
        reached, limit = (
            total + np.where(masses > 0, part, 0) for total, part in zip((reached, limit), parts, strict=True)
        )
    shares = [0.0]
    for chosen in (slice(None), parameters["atomSubset"] or slice(None)):
        ends = sorted([abs(reached[chosen].sum()), limit[chosen].sum()])
        shares.append(1 - ends[0] / ends[1] if ends[1] else 0)
    return float(max(shares))
