"""χ(t) and MSD(t) as the run goes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import openmm

from .._types import Array, Json, PathLike, Value
from ..results import MobilityResult
from ..statistics import mobility
from ..statistics.correlator import Pairs
from .accumulator import Shape
from .base import WeightReporter


class MobilityReporter(WeightReporter[MobilityResult]):
    """Measures χ(t) and MSD(t), averaged over particles, axes and time origins, and from them μ, D and T_eff.

    χ is the paper's ``Σ_k ⟨x⁽ᵏ⁾ p_kk⟩`` for a constant force on one particle, with x taken from the time origin.
    Append the reporter once the system is in its steady state. `result` returns a `MobilityResult`.

    Parameters
    ----------
    file
        A CSV file, ``time,chi,chi_error,msd,msd_error``, that is replaced atomically as the run goes; or None.
    reportInterval
        The steps between reports, which sets the shortest lag.
    maxLag
        The longest lag, as a time. It is rounded down to whole report intervals.
    atomSubset
        Indices or an MDTraj selection string. The default is every particle that has a mass.
    controlVariate
        Whether to subtract the error that the same noise makes for a free particle. That adds no bias, and removes
        nearly all the variance of χ in a dilute system.
    startStep
        No sample is taken before this step, so that one loop and one checkpoint can cover equilibration too.
    checkpointFile, checkpointInterval
        Call `saveCheckpoint` at the first report after every so many steps.
    memoryLimit
        Refuse to start if the buffers need more than this many bytes.
    """

    _kind = "mobility"

    def __init__(
        self,
        file: PathLike | None,
        reportInterval: int,
        maxLag: Value,
        *,
        atomSubset: Any = None,
        controlVariate: bool = True,
        startStep: int = 0,
        checkpointFile: PathLike | None = None,
        checkpointInterval: int | None = None,
        memoryLimit: float = 2e9,
    ) -> None:
        super().__init__(
            file, reportInterval, maxLag, atomSubset, startStep, checkpointFile, checkpointInterval, memoryLimit
        )
        self._control = bool(controlVariate)

    def _prepare(self, context: openmm.Context, positions: Array) -> tuple[Json, Shape, Shape, Shape]:
        reader = self._reader
        chosen = np.flatnonzero(reader.masses) if self._indices is None else np.array(self._indices)
        if not chosen.size:
            raise ValueError("Every particle is massless, so nothing moves")
        for index in chosen[reader.amplitude[chosen] == 0]:
            cause = "has no noise (its temperature is zero)" if reader.masses[index] else "is massless and has no noise"
            raise ValueError(f"Particle {index} {cause}, so it has no weight. Leave it out with atomSubset.")
        self._chosen = slice(None) if np.array_equal(chosen, np.arange(len(positions))) else chosen
        # However many normals the noise draws, they reach χ through at most one combination for each derivative.
        basis, triangle = np.linalg.qr(reader.noise.channels.T)
        self._basis, self._coupling = basis.T, triangle.T
        parameters = {
            "controlVariate": self._control,
            "freeMobility": float(np.mean(1 / (reader.masses * reader.friction)[chosen])),
            "meanTemperature": float(reader.temperature[chosen].mean()),
        }
        dofs = len(chosen) * reader.dimensions
        return parameters, (2, dofs), (len(self._basis), dofs), (5,)

    def _measure(self, history: Array, variables: dict[str, Array]) -> tuple[Array, Array, Callable[[Pairs], Array]]:
        reader = self._reader

        def flat(values: Array) -> Array:
            return values[:, self._chosen, : reader.dimensions].reshape(len(values), -1)

        path = flat(history)
        now = np.array([reader.differences(path), flat(reader.free_path(variables))])
        origin = np.array([path[-1], now[1, 0]])
        return origin, self._basis @ flat(reader.wiener(variables)), mobility.sampler(origin, now, self._coupling)
