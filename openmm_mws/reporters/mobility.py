"""χ(t) and MSD(t) as the run goes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array, PathLike, Value
from ..contexts.weights import WeightReader
from ..results import MobilityResult
from ..statistics import mobility
from .base import WeightReporter
from .outputs import Outputs
from .plan import Plan
from .sampling import Request, Sample, Sampler, Shapes, Subject


class MobilityReporter(WeightReporter[MobilityResult]):
    """Measures χ(t) and MSD(t), averaged over particles, axes and time origins, and from them μ, D and T_eff.

    χ is the paper's ``Σ_k ⟨x⁽ᵏ⁾ p_kk⟩`` for a constant force on one particle, with x taken from the time origin.
    Append the reporter to a Simulation, or `attach` it to a Context, once the system is in its steady state. `result`
    returns a `MobilityResult`.

    Parameters
    ----------
    file
        A CSV file, ``time,chi,chi_error,msd,msd_error``, that is replaced atomically as the run goes; or None.
    reportInterval
        The steps between reports, which sets the shortest lag.
    maxLag
        The longest lag, as a time. It is rounded down to whole report intervals.
    atomSubset
        Indices, a boolean mask or an MDTraj selection string. The default is every particle that has a mass.
    controlVariate
        Whether to subtract the error that the same noise makes for a free particle. That adds no bias, and removes
        nearly all the variance of χ in a dilute system.
    startStep
        No sample is taken before this step, so that one loop and one checkpoint can cover equilibration too.
        Until then the script may change whatever it likes.
    checkpointFile, checkpointInterval
        Call `saveCheckpoint` at the first report after every so many steps.
    memoryLimit
        Refuse to start if the buffers need more than this many bytes.
    """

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
        plan = Plan.of(reportInterval, maxLag, atomSubset, startStep, memoryLimit)
        super().__init__(_Request(bool(controlVariate)), plan, Outputs.of(file, checkpointFile, checkpointInterval))


@dataclass(frozen=True)
class _Request(Request):
    kind = "mobility"
    control_variate: bool

    def sampler(self, subject: Subject) -> Sampler:
        return _Sampler(subject, self.control_variate)


class _Sampler(Sampler):
    def __init__(self, subject: Subject, control_variate: bool) -> None:
        reader = subject.readers[0]
        chosen = np.flatnonzero(reader.masses) if subject.indices is None else np.array(subject.indices)
        if not chosen.size:
            raise ValueError("Every particle is massless, so nothing moves")
        for index in chosen[reader.amplitude[chosen] == 0]:
            cause = "has no noise (its temperature is zero)" if reader.masses[index] else "is massless and has no noise"
            raise ValueError(f"Particle {index} {cause}, so it has no weight. Leave it out with atomSubset.")
        self._chosen = slice(None) if np.array_equal(chosen, np.arange(len(reader.masses))) else chosen
        self._readers = subject.readers
        # However many normals the noise draws, they reach χ through at most one combination for each derivative.
        self._factors = [np.linalg.qr(each.noise.channels.T) for each in self._readers]

        xi = reader.masses * reader.friction
        held = reader.recipe.inertial and any(force.frequency for force in reader.layout.forces)
        self.parameters = {
            "controlVariate": control_variate,
            "freeMobility": float(np.mean(1 / xi[chosen])),
            "meanTemperature": float(reader.temperature[chosen].mean()),
            "removedMobility": float(1 / xi.sum()) if held else 0.0,
        }
        dofs = len(chosen) * reader.dimensions
        self.shapes = [Shapes((2, dofs), (basis.shape[1], dofs), (mobility.SUMS,)) for basis, _ in self._factors]
        self.provenance, self.settling = {}, 0

    def sample(self, history: Array, variables: dict[str, Array]) -> Sequence[Sample]:
        return [self._one(r, *qr, history, variables) for r, qr in zip(self._readers, self._factors, strict=True)]

    def _one(
        self, reader: WeightReader, basis: Array, triangle: Array, history: Array, variables: dict[str, Array]
    ) -> Sample:
        def flat(values: Array) -> Array:
            return values[:, self._chosen, : reader.dimensions].reshape(len(values), -1)

        path = flat(history)
        now = np.array([reader.differences(path), flat(reader.free_path(variables))])
        origin = np.array([path[-1], now[1, 0]])
        return Sample(origin, basis.T @ flat(reader.wiener(variables)), mobility.sampler(origin, now, triangle.T))
