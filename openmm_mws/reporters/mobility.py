"""χ(t) and MSD(t) as the run goes."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._types import Array, Json, PathLike, Value
from ..contexts import reading
from ..contexts.binding import Binding
from ..contexts.weights import WeightReader
from ..errors import ReliabilityWarning
from ..results import MobilityResult
from ..results.mobility import no_weight
from ..results.stored import mobility_sums
from ..statistics import mobility, probe
from ..statistics.estimate import Estimate
from ..statistics.frames import Frame
from ..statistics.travel import Travel
from .base import WeightReporter
from .bodies import Bodies, Channels, Groups, checked_groups
from .outputs import Outputs
from .plan import Plan
from .sampling import Carried, Experiment, Request, Sampler, Subject, for_switching


class MobilityReporter(WeightReporter[MobilityResult]):
    """Measures χ(t) and MSD(t), averaged over particles, axes and time origins, and from them μ, D and T_eff.

    χ is the paper's ``Σ_k ⟨x⁽ᵏ⁾ p_kk⟩`` for a constant force on one particle, with x taken from the time origin.
    Append the reporter to a Simulation, or `attach` it to a Context, once the system is in its steady state. `result`
    returns a `MobilityResult`. A driven system's particle that has no Gaussian noise of its own has no weight; if one
    is measured, the integrator needs a `Probe`. Otherwise there is a warning, and all but the MSD and D is NaN.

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
        Whether to subtract the error that the same bath and drives make for a free particle. That adds no bias, and
        removes nearly all the variance of χ in a dilute system.
    tensor
        Whether to measure χ, the MSD, μ and D as matrices too.
    minLag
        A shortest lag below the report interval, as a time that is rounded down to whole steps. Such lags are measured
        after only some of the reports, so that they cost under a tenth more time.
    waitingTimes, period
        For a system that is not in a steady state. The time origins are then only these times after `startStep`, or
        after the start of each period from then on, and `result` returns a `TwoTimeResult`. They are rounded to whole
        steps. The script may follow a protocol; see docs/ageing.md.
    groups
        Lists of indices, or "molecules" for those of ``Context.getMolecules``. Each group counts as one particle at its
        centre of friction, with a force that is shared in proportion to friction. `atomSubset` picks whole groups.
    removeDrift
        Whether to take the MSD about the constant mean velocity, or about each particle's own if those clearly differ.
        It does not subtract each frame's centre of mass.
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
        tensor: bool = False,
        minLag: Value = None,
        waitingTimes: Value = None,
        period: Value = None,
        groups: Any = None,
        removeDrift: bool = False,
        startStep: int = 0,
        checkpointFile: PathLike | None = None,
        checkpointInterval: int | None = None,
        memoryLimit: float = 2e9,
    ) -> None:
        plan = Plan.of(reportInterval, maxLag, atomSubset, startStep, memoryLimit, minLag, waitingTimes, period)
        chosen = None if groups is None else checked_groups(groups)
        request = _Request(bool(controlVariate), bool(tensor), bool(removeDrift), chosen)
        super().__init__(request, plan, Outputs.of(file, checkpointFile, checkpointInterval))


@dataclass(frozen=True)
class _Request(Request):
    kind = "mobility"
    controlVariate: bool
    tensor: bool
    removeDrift: bool
    groups: Groups | None

    def describe(self, binding: Binding, indices: list[int] | None) -> Json:
        return asdict(self)

    def sampler(self, subject: Subject) -> Sampler:
        return _Sampler(subject, self)

    def experiment(self, subject: Subject) -> Experiment:
        return _Experiment(subject, self)


class _Experiment(Experiment):
    """A constant force on each body, with a sign of its own along each axis."""

    field, perturbation = "mobility", None

    def __init__(self, subject: Subject, request: _Request) -> None:
        self._context, self._tensor = subject.binding.context, request.tensor
        self._bodies = Bodies(subject, request.groups)
        self.signs = self._bodies.count, subject.readers[0].dimensions

    def observe(self) -> Array:
        return self._bodies.flat(reading.positions(self._context)).reshape(self.signs)

    def amplitudes(self, signs: Array) -> Array:
        return self._bodies.shared(signs)[None]

    def lags(self, time: Array) -> Array:
        return mobility.lags_of_slope(time, 0.5, 1)

    def response(self, signs: Array, changes: Array, lags: Array) -> dict[str, Array]:
        tensor = (changes[1] - changes[0]).T @ signs / (len(signs) * (lags[1] - lags[0]))
        return {"mobility": np.diag(tensor).mean()} | ({"mobilityTensor": tensor} if self._tensor else {})

    def expected(self, result: Any) -> Estimate:
        if result.parameters.get("weightless"):
            return Estimate(result.parameters["freeMobility"] * result.time[-1], 0.0)
        return result.chi[-1]


class _Sampler(Sampler):
    def __init__(self, subject: Subject, request: _Request) -> None:
        reader = subject.readers[0]
        self._bodies = bodies = Bodies(subject, request.groups)
        self._test_path = _test_path(reader, np.unique(bodies.members))
        probed = self._test_path is not None
        if probed and not subject.steady:
            raise ValueError(
                "A Probe gives μ only in a steady state, so it cannot be used with waitingTimes or a period. Leave it "
                "out, and give the particles a bath or an ActiveNoise to carry the weights."
            )
        weightless = _weightless(reader, np.unique(bodies.members), probed=probed, steady=subject.steady)
        self._channels = [Channels(each, bodies) for each in subject.readers]

        held = reader.recipe.inertial and any(force.frequency for force in reader.record.forces)
        frictions = reader.xi[bodies.members] if bodies.groups is None else [reader.xi[g].sum() for g in bodies.groups]
        options = {"tensor": request.tensor, "removeDrift": request.removeDrift, "groups": bodies.groups}
        self.parameters = {
            "controlVariate": request.controlVariate,
            "freeMobility": float(np.mean(np.reciprocal(frictions))),
            "meanTemperature": float(reader.temperature[bodies.members].mean()),
            "removedMobility": float(1 / reader.xi.sum()) if held else 0.0,
            **{name: value for name, value in options.items() if value},
        }
        if reader.activity:
            senses = any(drive.senses for drive in reader.forcing.drives)
            self.parameters |= {
                "freeMobilities": [bodies.free_mobilities(each).tolist() for each in subject.readers],
                "weightless": weightless,
                # A Probe on other particles stirs these like any drive, and its share cannot be taken out.
                "driven": any(
                    acts.any() for i, acts in enumerate(reader.driven()) if i != reader.recipe.probe or not probed
                ),
                **({"probe": reader.recipe.probe} if probed else {}),
                **({"reciprocal": False} if probed and (reader.record.active or senses) else {}),
            }
        sums = mobility_sums(reader.recipe.to_json() | self.parameters, steady=subject.steady)
        dofs, kind = bodies.count * reader.dimensions, probe.Estimator if probed else mobility.Estimator
        self.estimators = [
            kind(sums, dofs, each.coupling) if subject.steady else mobility.WholeEstimator(sums, dofs)
            for each in self._channels
        ]
        self.provenance, self.constant = {}, True

    def places(self, positions: Array) -> Array:
        return self._bodies.flat(positions).reshape(self._bodies.count, -1)

    def travelled(self, travel: Travel, positions: Array, time: float, window: float) -> Json:
        return {"travel": travel.summary(self.places(positions), time, window)} if self._bodies.count > 1 else {}

    def values(self, history: Array) -> Array:
        return self._bodies.flat(history)

    def weights(self, reader: WeightReader, variables: dict[str, Array]) -> Array:
        diagonal = self._bodies.flat((reader.channels * reader.wiener(variables)).sum(axis=1))
        return np.array([diagonal[j] * (j == k) for j, k in reader.terms])

    def frames(self, readers: Sequence[WeightReader], history: Array, variables: dict[str, Array]) -> Sequence[Frame]:
        flat, path, frames = self._bodies.flat, self.values(history), []
        for reader, channels in zip(readers, self._channels, strict=True):
            free = reader.free_paths(variables)
            now = np.concatenate([reader.differences(path)[None], flat(free)])
            tested = [] if self._test_path is None else [flat(self._test_path(free))[None]]
            origin = np.concatenate([path[-1:], now[1:, 0], *tested])
            frames.append(Frame(origin, now, channels.weight(reader.wiener(variables))))
        return frames

    def carried(self, reader: WeightReader, variables: dict[str, Array], step: int, moved_by: WeightReader) -> Carried:
        known = self._bodies.free_mobilities(reader, moved_by).ravel() * step * reader.dt
        weights = np.hstack([for_switching(reader, self.weights(reader, variables)), [known, 0 * known]])
        return Carried(weights, self._bodies.flat(reader.free_paths(variables)[:, 0]))


def _test_path(reader: WeightReader, chosen: NDArray[np.intp]) -> Callable[[Array], Array] | None:
    """If a Probe acts on the chosen particles, return what turns the free paths into `statistics.probe`'s test path."""
    if (index := reader.recipe.probe) is None:
        return None
    force = np.broadcast_to(reader.activity[index].force, len(reader.xi))
    if not force[chosen].any():
        return None
    for particle in chosen[force[chosen] == 0][:1]:
        raise ValueError(
            f"The Probe acts on some of the measured particles, but not on particle {particle}. Give it a force on "
            "all of them, or choose those that it probes with atomSubset."
        )
    scale = np.divide(reader.xi, force**2, out=np.zeros(len(force)), where=force > 0)[:, None]
    return lambda free: free[1 + index, 0] * scale


def _weightless(reader: WeightReader, chosen: NDArray[np.intp], *, probed: bool, steady: bool) -> int:
    """Return how many of the chosen particles move without a weight. Without drives, that is taken for a mistake."""
    silent = chosen[reader.amplitude[chosen] == 0]
    if len(silent) and not reader.activity:
        raise ValueError(
            f"Particle {silent[0]} has no noise (its temperature is zero), so it has no weight. "
            "Leave it out with atomSubset."
        )
    if len(silent) and not probed:
        message = f"{no_weight(len(silent), steady=steady)} The first is particle {silent[0]}."
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    return len(silent)
