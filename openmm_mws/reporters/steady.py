"""A measurement of a steady state, in which every report is a time origin."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import noise as noises
from .._types import Array, Json
from ..contexts import validity
from ..contexts.binding import Binding
from ..contexts.weights import WeightReader, readers_of
from ..dynamics import variables
from ..results import Stored
from ..statistics.blocks import Blocks
from ..statistics.checks import MONITORS
from ..statistics.frames import Frame
from ..statistics.steady import SteadySums
from ..statistics.travel import Travel
from .measurement import STEPS_PER_ENERGY, Measurement, Progress, warn_of_low_msd
from .plan import Plan, Schedule
from .pull import steady_pull
from .sampling import Request, Subject


def _check_shortest(reader: WeightReader, interval: int, short: Sequence[int]) -> None:
    if min([interval, *short]) == 1 and reader.memory:
        raise ValueError(
            f"{'minLag must be at least 2 steps' if short else 'reportInterval must be at least 2'}, because the "
            "averaged scheme spreads a force over two steps. For a lag of a single step, give the integrator "
            "scheme='euler'."
        )
    if short:
        warn_of_low_msd(reader, short[0])


@dataclass(frozen=True, eq=False)
class _Progress(Progress):
    #: What the sampler saw at the last few steps.
    history: tuple[Array, ...] = ()
    travel: Travel | None = None


class SteadyMeasurement(Measurement[_Progress]):
    """Given a checkpoint that the Context has just been set to, it is ready to `adopt` it."""

    _sums: Sequence[SteadySums]

    def __init__(
        self, binding: Binding, plan: Plan, request: Request, indices: list[int] | None, saved: Stored | None
    ) -> None:
        integrator = validity.active_integrator(binding)
        recipe = variables.recipe_of(integrator)
        if saved is not None and not recipe.drives and len(saved.runs[0].sums) < len(recipe.variants()):
            # This MixedNoise leaves open how its parts share the weight, and the checkpoint's fixed that.
            recipe = replace(recipe, noise=noises.rebuild(saved.parameters["noise"]))
        readers = readers_of(integrator, binding.record, recipe)
        reader, earlier = readers[0], {} if saved is None else saved.runs[0].provenance
        _check_shortest(reader, plan.interval, plan.short_lags(reader.dt))
        super().__init__(Subject(binding, integrator, readers, indices, earlier), recipe, plan, request)
        self._pull = steady_pull(binding, self._mask)
        self._monitors = Blocks(len(MONITORS) - (self._pull is None))
        lags, estimators = (self._longest, len(self._short)), self._sampler.estimators
        self._refuse_beyond_limit(sum(SteadySums.bytes_for(e, *lags) for e in estimators), "a longer reportInterval")
        self._sums = [SteadySums(estimator, *lags) for estimator in estimators]
        step = binding.context.getStepCount()
        first = max(plan.start, step + reader.history_length + self._sampler.settling)
        self.schedule = Schedule(plan.interval, first, reader.history_length, self._short)
        self._progress = _Progress(step)

    def adopt(self, saved: Stored) -> None:
        assert saved.place is not None
        super().adopt(saved)
        self.schedule, arrays = replace(self.schedule, first=saved.place["first"]), saved.arrays
        travel = Travel(*saved.place["travel"], *arrays["travel"]) if "travel" in arrays else None
        history = tuple(arrays["history"])[-self.schedule.history :]
        self._progress = replace(self._progress, history=history, travel=travel)

    @property
    def due(self) -> int:
        return self.schedule.after(self._progress.seen)

    def has_result(self) -> bool:
        return self.progress.frames >= 2

    def take(self, positions: Array) -> None:
        before, step = self.progress, self.due
        seen = self._sampler.seen(positions, self._read_variables)
        after = replace(before, seen=step, history=(*before.history, seen)[-self.schedule.history :])
        earlier = positions if before.last_report is None else before.last_report
        if self.schedule.is_report(step):
            self.stability.check_motion(earlier, positions)
            after = replace(after, last_report=positions)
            if self.schedule.is_sample(step):
                after = self._with_frame(after, positions - earlier)
        elif (row := self.schedule.short_row(step)) is not None:
            self.stability.check_motion(earlier, positions)
            pairs = zip(self._sums, self._frames(after, self._read_variables()), strict=True)
            pending = [write for sums, frame in pairs for write in sums.plan_short(before.frames - 1, row, frame)]
            after = replace(after, pending=pending)
        self._progress = after

    def _frames(self, progress: _Progress, values: dict[str, Array]) -> Sequence[Frame]:
        return self._sampler.frames(self._subject.readers, np.array(progress.history), values)

    def _with_frame(self, progress: _Progress, moved: Array) -> _Progress:
        number, values = progress.frames, self._read_variables()
        self.watch.check_factors(values)
        self._refuse_faults(values)
        frames = self._frames(progress, values)
        monitors = {1: float(np.mean(moved**2))} if number else {}
        if number and self._pull is not None:
            monitors[2] = float(np.vdot(self._pull, moved))
        if number % -(-STEPS_PER_ENERGY // self.schedule.interval) == 0:
            monitors[0] = self._energy(progress.history[-1][:, :3], self._pull)
        self.watch.audit()
        if (places := self._sampler.places(progress.history[-1])) is not None:
            travel = progress.travel or Travel.begun(number, places)
            progress = replace(progress, travel=travel.at(number, places, self._longest))
        if number <= 1:
            data = frames[0].origin.tobytes() + frames[0].weight.tobytes()
            progress = replace(progress, fingerprint=hashlib.sha256(data).hexdigest()[:32])
        pending = self._monitors.plan(number, number, list(monitors), np.array(list(monitors.values())))
        pending += [write for sums, frame in zip(self._sums, frames, strict=True) for write in sums.plan(number, frame)]
        return replace(progress, frames=number + 1, pending=pending)

    def _own_provenance(self) -> tuple[int, Json]:
        progress = self.progress
        if progress.travel is None or progress.last_report is None:
            return progress.frames, {}
        report = self.schedule.interval * self.parameters["stepSize"]
        times = (progress.frames - 1 - progress.travel.frame) * report, self._longest * report
        return progress.frames, self._sampler.travelled(progress.travel, progress.last_report, *times)

    def place(self) -> tuple[Json, dict[str, Array]]:
        (place, arrays), progress = super().place(), self.progress
        place["first"], arrays["history"] = self.schedule.first, np.array(progress.history)
        if progress.travel is not None:
            place["travel"], arrays["travel"] = list(progress.travel[:4]), np.array(progress.travel[4:])
        return place, arrays
