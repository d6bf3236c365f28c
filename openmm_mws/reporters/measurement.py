"""One steady state of one Context, and the sums that have been taken of it."""

import functools
import hashlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import noise as noises
from .._types import Array, Json
from ..contexts import groups, identity, validity
from ..contexts.binding import Binding
from ..contexts.sensing import Senses
from ..contexts.weights import WeightReader, readers_of
from ..dynamics import variables
from ..errors import ReliabilityWarning
from ..results import Run, Stored
from ..statistics import writes
from ..statistics.travel import Travel
from . import conditions
from .accumulator import Accumulator
from .lineage import Lineage
from .plan import Plan, Schedule
from .pull import steady_pull
from .sampling import Request, Subject
from .stability import Stability
from .watch import Watch

#: The potential energy, which costs a force evaluation, is sampled no more often than this.
STEPS_PER_ENERGY = 50
#: A minLag at which the MSD may be low by more than this is warned of.
_LOW_MSD = 0.1


@dataclass(frozen=True, eq=False)
class Progress:
    """How far a measurement has come. It is replaced whole, so an interrupt finds a step either taken or not."""

    seen: int
    frames: int = 0
    #: Identifies the trajectory: copies of one run, however they came about, have the same.
    fingerprint: str = ""
    #: What the sampler saw at the last few steps, and the positions at the last report.
    history: tuple[Array, ...] = ()
    last_report: Array | None = None
    travel: Travel | None = None
    #: What the last frame does to the sums, which may not all have been done yet.
    pending: Sequence[writes.Write] = ()


def _check_shortest(reader: WeightReader, interval: int, short: Sequence[int]) -> None:
    if min([interval, *short]) == 1 and reader.memory:
        raise ValueError(
            f"{'minLag must be at least 2 steps' if short else 'reportInterval must be at least 2'}, because the "
            "averaged scheme spreads a force over two steps. For a lag of a single step, give the integrator "
            "scheme='euler'."
        )
    if short and reader.memory:
        change = min(1, reader.forcing.fastest_rate(bath=bool(reader.temperature.any())) * reader.dt)
        if (low := 2 * reader.memory * (1 - reader.memory) * change / short[0]) > _LOW_MSD:
            warnings.warn(
                f"The averaged scheme smooths a fast noise over two steps, so the MSD at minLag is up to {low:.0%} "
                "low. That falls as one over the lag. Use a longer minLag, or scheme='euler'.",
                ReliabilityWarning,
                stacklevel=2,
            )


class Measurement:
    """It is checked and complete once made. Given a checkpoint that the Context has just been set to, it goes on."""

    def __init__(
        self, binding: Binding, plan: Plan, request: Request, indices: list[int] | None, saved: Stored | None = None
    ) -> None:
        context, integrator = binding.context, validity.active_integrator(binding)
        recipe = variables.recipe_of(integrator)
        if saved is not None and not recipe.drives and len(saved.runs[0].sums) < len(recipe.variants()):
            # This MixedNoise leaves open how its parts share the weight, and the checkpoint's fixed that.
            recipe = replace(recipe, noise=noises.rebuild(saved.parameters["noise"]))
        readers = readers_of(integrator, binding.record, recipe)
        reader, earlier = readers[0], {} if saved is None else saved.runs[0].provenance
        validity.check_dynamics(binding, reader)
        longest = plan.longest(reader.dt)
        short = plan.short_lags(reader.dt)
        _check_shortest(reader, plan.interval, short)
        mask = groups.integrated(binding, integrator)
        self._sampler = request.sampler(Subject(binding, integrator, readers, indices, earlier))
        self._pull = steady_pull(binding, mask)
        monitors = 2 + (self._pull is not None)
        self._sums = Accumulator(longest, len(short), self._sampler.shapes, monitors, plan.memory_limit)
        self.parameters: Json = {
            **conditions.describe(binding, integrator, recipe, reader),
            "reportInterval": plan.interval,
            "maxLagReports": longest,
            "atomSubset": indices,
            **({"shortLags": list(short)} if short else {}),
            **self._sampler.parameters,
        }
        self.edited = identity.as_edited(binding)
        step = context.getStepCount()
        first = max(plan.start, step + reader.history_length + self._sampler.settling)
        self.schedule = Schedule(plan.interval, first, reader.history_length, short)
        self._progress = Progress(step)
        self._read_variables = functools.partial(binding.variables_of, integrator)
        self._refuse_faults = functools.partial(Senses.of(integrator).refuse_faults, integrator)
        self.watch = Watch(binding, integrator, mask)
        self.stability = Stability(binding, reader, plan.interval, mask)
        self.lineage = Lineage(binding, earlier.get("streams", ()))

    def adopt(self, saved: Stored) -> None:
        """Take over the sums of a checkpoint whose parameters are this measurement's."""
        assert saved.place is not None
        (run,), arrays = saved.runs, saved.arrays
        self._sums.resume(run, arrays)
        self.schedule = replace(self.schedule, first=saved.place["first"])
        history = tuple(arrays["history"])[-self.schedule.history :]
        frames, fingerprint = run.provenance["reports"], run.provenance["fingerprint"]
        travel = Travel(*saved.place["travel"], *arrays["travel"]) if "travel" in arrays else None
        self._progress = Progress(saved.place["seen"], frames, fingerprint, history, arrays.get("last_report"), travel)

    @property
    def progress(self) -> Progress:
        """Finishes the last frame first, if an interrupt left it half done."""
        if self._progress.pending:
            writes.apply(self._progress.pending)
            self._progress = replace(self._progress, pending=())
        return self._progress

    @property
    def due(self) -> int:
        """The next step that `take` needs."""
        return self.schedule.after(self._progress.seen)

    def take(self, positions: Array) -> None:
        """Take the step that is `due`, whole or not at all."""
        before, step = self.progress, self.due
        seen = self._sampler.seen(positions, self._read_variables)
        after = replace(before, seen=step, history=(*before.history, seen)[-self.schedule.history :])
        if self.schedule.is_report(step):
            earlier = positions if before.last_report is None else before.last_report
            self.stability.check_motion(earlier, positions)
            after = replace(after, last_report=positions)
            if self.schedule.is_sample(step):
                after = self._with_frame(after, positions - earlier)
        elif (row := self.schedule.short_row(step)) is not None:
            self.stability.check_motion(positions if before.last_report is None else before.last_report, positions)
            samples = self._sampler.sample(np.array(after.history), self._read_variables())
            after = replace(after, pending=self._sums.plan_short(before.frames - 1, row, samples))
        self._progress = after

    def _with_frame(self, progress: Progress, moved: Array) -> Progress:
        frame, values = progress.frames, self._read_variables()
        self.watch.check_factors(values)
        self._refuse_faults(values)
        samples = self._sampler.sample(np.array(progress.history), values)
        monitors = {1: float(np.mean(moved**2))} if frame else {}
        if frame and self._pull is not None:
            monitors[2] = float(np.vdot(self._pull, moved))
        if frame % -(-STEPS_PER_ENERGY // self.schedule.interval) == 0:
            monitors[0] = self.stability.checked_energy()
            if self._pull is not None:
                monitors[0] += float(np.vdot(self._pull, progress.history[-1][:, :3]))
        self.watch.audit()
        if (places := self._sampler.places(progress.history[-1])) is not None:
            travel = progress.travel or Travel.begun(frame, places)
            progress = replace(progress, travel=travel.at(frame, places, self.parameters["maxLagReports"]))
        if frame <= 1:
            data = samples[0].origin.tobytes() + samples[0].weight.tobytes()
            progress = replace(progress, fingerprint=hashlib.sha256(data).hexdigest()[:32])
        return replace(progress, frames=frame + 1, pending=self._sums.plan(frame, samples, monitors))

    def run(self, provenance: Json) -> Run:
        """Return the sums so far, with the measurement's part of the provenance added."""
        progress = self.progress
        own = {"reports": progress.frames, "fingerprint": progress.fingerprint, **self.edited}
        if progress.travel is not None and progress.last_report is not None:
            frame = self.schedule.interval * self.parameters["stepSize"]
            times = (progress.frames - 1 - progress.travel.frame) * frame, self.parameters["maxLagReports"] * frame
            own |= self._sampler.travelled(progress.travel, progress.last_report, *times)
        streams = {"streams": self.lineage.streams(max(self.watch.step, progress.seen))}
        return self._sums.run(progress.frames, provenance | self._sampler.provenance | own | streams)

    def place(self) -> tuple[Json, dict[str, Array]]:
        """Return what a checkpoint needs besides the sums."""
        progress = self.progress
        arrays = self._sums.buffers | {"history": np.array(progress.history)}
        if progress.last_report is not None:
            arrays["last_report"] = progress.last_report
        place: Json = {"seen": progress.seen, "first": self.schedule.first}
        if progress.travel is not None:
            place["travel"], arrays["travel"] = list(progress.travel[:4]), np.array(progress.travel[4:])
        return place, arrays
