"""A measurement out of a steady state, whose time origins are the waiting times."""

import functools
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import openmm

from .._platforms import is_gpu
from .._types import Array, Json
from ..contexts import validity
from ..contexts.binding import Binding
from ..dynamics import variables
from ..dynamics.program import STARTED
from ..results import Stored
from ..results.comparing import differences
from ..statistics.frames import Frame
from ..statistics.switching import base_coefficients
from ..statistics.waiting import Steps, Timetable, WaitingSums, lags_in_steps
from ..statistics.writes import Write
from . import carrying, conditions
from .carrying import Carrying, Change
from .measurement import STEPS_PER_ENERGY, Measurement, Progress, shaped_like, warn_of_low_msd
from .plan import Plan
from .protocol import Conditions, Protocol
from .pull import steady_pull
from .sampling import Carried, Request, Subject
from .watch import unfollowed

#: The parameters of a result that a sampler derives from the temperature and the drives at the start.
_OF_THE_START = ("meanTemperature", "freeMobilities", "driven", "weightless")


@dataclass(frozen=True, eq=False, kw_only=True)
class _Progress(Progress):
    carrying: Carrying
    #: The next step that needs a frame, and the last that had one. These and the `marks` count from the start.
    next_frame: float
    reached: int = -1
    #: Each digest that the protocol has had at a frame, after the first step at which it had it.
    marks: tuple[tuple[int, str], ...] = ()


class WaitingMeasurement(Measurement[_Progress]):
    """It is made at its startStep, or else for a checkpoint that the Context has just been set to."""

    _sums: Sequence[WaitingSums]

    def __init__(
        self, binding: Binding, plan: Plan, request: Request, indices: list[int] | None, saved: Stored | None
    ) -> None:
        integrator = validity.active_integrator(binding)
        if saved is not None:
            _set_settings(binding, integrator, saved, "carried")
        reader, earlier = carrying.reader_of(binding, integrator), {} if saved is None else saved.runs[0].provenance
        subject = Subject(binding, integrator, [reader], indices, earlier, steady=False)
        super().__init__(subject, variables.recipe_of(integrator), plan, request)
        carrying.refuse_unfit(binding, integrator, reader, self._sampler)
        self.stability.allow_relaxing(binding.positions())
        self._on_gpu = is_gpu(binding.context)
        waits, period = plan.waits_in_steps(reader.dt)
        self.parameters |= {"waitingSteps": waits, "periodSteps": period}
        # The sum of a constant force's normals is read from the noise, which a new Context draws in its first step.
        fresh = saved.place["undrawn"] if saved and saved.place else not integrator.getGlobalVariableByName(STARTED)
        self._undrawn = bool(fresh and reader.order and self._sampler.constant and not waits[0])
        lags = lags_in_steps(self._short, plan.interval, self._longest)
        self._table = table = Timetable(np.array(waits), lags, period, self._switch(lags))
        (estimator,) = self._sampler.estimators
        self._refuse_beyond_limit(WaitingSums.bytes_for(estimator, table), "fewer waitingTimes")
        self._sums = [WaitingSums(estimator, table)]

        settings, like = (
            carrying.settings_of(binding, integrator),
            self._sampler.carried(reader, self._read_variables(), 0, reader),
        )
        first = Conditions.of(binding, settings, self._mask)
        self._protocol = Protocol(first, period)
        self._progress = _Progress(plan.start - 1, carrying=Carrying.begun(reader, settings, like), next_frame=waits[0])
        #: How many of the watch's changes have been followed, and new settings that await their first step.
        self._followed = 0
        self._change: Change | None = None
        #: The last step at which the strength of the noise jumped.
        self._jumped: int | None = None
        #: The orders of magnitude that the protocol's numbers have had when F̂ was checked.
        self._checked = _magnitudes(first)
        #: The conditions of a checkpoint, for as long as the Context awaits its updates.
        self._resumed_from: Json = {}

    def _switch(self, lags: Steps) -> Array:
        reader, sampler = self._subject.readers[0], self._sampler
        delay, memory = (reader.delay, reader.memory * (not sampler.constant)) if sampler.pushes else (0, 0)
        switch = base_coefficients(delay, memory, undrawn=self._undrawn)
        if lags[0] < (least := switch.shape[1] - 1):
            raise ValueError(
                f"With waitingTimes or a period, {'minLag' if self._short else 'reportInterval'} must be at least "
                f"{least} steps here, since it takes as many to switch the force on"
            )
        if self._short:
            warn_of_low_msd(reader, self._short[0])
        return switch

    @property
    def due(self) -> int:
        progress, start = self._progress, self._plan.start
        due = int(min(start + progress.next_frame, self._plan.report_after(max(progress.seen, start))))
        return min(due, start + self._change.step + 1) if self._unfinished() and self._change else due

    def _unfinished(self) -> bool:
        """Tell whether new settings still await their first step."""
        return self._change is not None and self._change.reader is not self._progress.carrying.reader

    def has_result(self) -> bool:
        return bool(self.progress.fingerprint)

    def follow(self, step: int) -> None:
        binding, integrator, changes = self._subject.binding, self._subject.integrator, self.watch.changes
        if changes == self._followed:
            return
        old, elapsed, settings = (
            self.progress.carrying,
            step - self._plan.start,
            carrying.settings_of(binding, integrator),
        )
        change = None
        if not all(np.array_equal(values, old.settings[name]) for name, values in settings.items()):
            reader = carrying.reader_of(binding, integrator)
            if self._sampler.pushes:
                carrying.refuse_inexact(old.reader, reader, spanned=self._table.spans(elapsed))
                self._refuse_flicker(elapsed, carrying.jumps(old.reader, reader))
            change = Change(elapsed, reader, settings, {name: v.copy() for name, v in self._read_variables().items()})
            self.stability.allow_for(reader)
        now = Conditions.of(binding, settings, self._mask)
        # This costs several steps, so it is repeated only once the number of changes has doubled, or some number has.
        if changes.bit_length() > max(self._followed, 0).bit_length() or not _magnitudes(now) <= self._checked:
            self._sampler.check(self._subject)
            self._checked |= _magnitudes(now)
        self._sampler.follow(binding)
        self._protocol.change(elapsed, now)
        self._change, self._followed = change, changes

    def _refuse_flicker(self, step: int, jumps: bool) -> None:
        """The weight makes up for a jump over two steps, and is wrong if the second of those jumps too."""
        if jumps and self._jumped == step - 1 and self._table.spans(step):
            raise unfollowed(
                "the strength of the noise changed by over 5% on two steps in a row",
                "The averaged scheme has no exact weight for that. Give the integrator scheme='euler'.",
            )
        self._jumped = step if jumps else self._jumped

    def take(self, positions: Array) -> None:
        before, step = self.progress, self.due
        elapsed, after = step - self._plan.start, replace(before, seen=step)
        self._protocol.check(elapsed)
        self.stability.check_motion(positions if before.last_report is None else before.last_report, positions)
        if elapsed and not before.fingerprint:
            after = replace(after, fingerprint=hashlib.sha256(positions.tobytes()).hexdigest()[:32])
        if step % self._plan.interval == 0 or before.last_report is None:
            after = replace(after, last_report=positions)
            # Only on a GPU can the forces blow up and the positions not show it.
            if self._on_gpu and step % max(STEPS_PER_ENERGY, self._plan.interval) < self._plan.interval:
                self.stability.checked_energy()
            self.watch.audit()
        if self._unfinished() and self._change:
            after = replace(after, carrying=before.carrying.across(self._change, self._sampler, self._read_variables()))
        if elapsed == before.next_frame:
            after = self._with_frame(after, elapsed, positions)
        self._progress = after
        self.watch.retired = self._table.is_over(elapsed)

    def _with_frame(self, progress: _Progress, elapsed: int, positions: Array) -> _Progress:
        values, protocol = self._read_variables(), self._protocol
        self._refuse_faults(values)
        weights, paths = progress.carrying.read(self._sampler, values, elapsed)
        observed = self._sampler.values(self._sampler.seen(positions, lambda: values)[None])
        origin = np.concatenate([observed, paths]) if paths.size else observed[0]
        frame = Frame(origin, origin[None], weights)
        pending = self._sums[0].plan(elapsed, frame, undrawn=self._undrawn)
        marks = progress.marks
        if protocol.digest != (marks[-1][1] if marks else "0"):
            marks = (*marks, (elapsed, protocol.digest))
        return replace(
            progress,
            frames=progress.frames + 1,
            pending=pending + self._monitored(elapsed, positions),
            next_frame=self._table.after(elapsed),
            reached=elapsed,
            marks=marks,
        )

    def _monitored(self, elapsed: int, positions: Array) -> list[Write]:
        """Return the writes that add the energy at the end of a cycle, if one ends here."""
        if (cycle := self._table.cycles(elapsed) - 1) < self._table.cycles(elapsed - 1):
            return []
        return self._monitors.plan(cycle, cycle - 1, 0, self._energy(positions, self._pull))

    @functools.cached_property
    def _pull(self) -> Array | None:
        """It is first asked for at the end of a cycle, and is the same at the end of each."""
        return steady_pull(self._subject.binding, self._mask)

    def _own_provenance(self) -> tuple[int, Json]:
        progress = self.progress
        cycles = self._table.cycles(progress.reached)
        protocol = {"reached": progress.reached, "digests": [list(mark) for mark in progress.marks]}
        steps = {"startStep": self._plan.start, "steps": max(progress.seen - self._plan.start, 0)}
        return cycles, {"cycles": cycles, "protocol": protocol, **steps}

    def _conditions(self) -> Json:
        """Return those of the parameters that a protocol changes, as they are for the weights now."""
        subject = self._subject
        if self._resumed_from and subject.binding.awaited:
            return self._resumed_from
        recipe = variables.recipe_of(subject.integrator)
        return conditions.describe(subject.binding, subject.integrator, recipe, self.progress.carrying.reader)

    def place(self) -> tuple[Json, dict[str, Array]]:
        (place, arrays), own, subject = super().place(), self.progress.carrying, self._subject
        place |= {"first": self._plan.start, "undrawn": self._undrawn, "protocol": self._protocol.to_json()}
        place["conditions"] = self._conditions()
        arrays |= {"weight_offsets": own.offsets.weights, "path_offsets": own.offsets.paths, "jumps": own.jumps}
        for kind, settings in (
            ("carried", own.settings),
            ("present", carrying.settings_of(subject.binding, subject.integrator)),
        ):
            arrays |= {f"{kind}_setting{i}": values for i, values in enumerate(settings.values())}
        return place, arrays

    def differences_from(self, saved: Stored, given: Json) -> list[str]:
        """What a protocol can change is taken from the checkpoint, but for the forces."""
        assert saved.place is not None
        now = self.parameters | {key: saved.parameters[key] for key in _OF_THE_START if key in self.parameters}
        now["box"], then = given.get("box", now["box"]), saved.parameters | saved.place["conditions"]
        if self._subject.binding.awaited:
            digest = now["systemDigest"] | {"frame": then["systemDigest"]["frame"]}
            then |= {"systemDigest": digest, "forceSignature": now["forceSignature"]}
        return differences(then, now)

    def adopt(self, saved: Stored) -> None:
        assert saved.place is not None
        super().adopt(saved)
        own, protocol = self._progress.carrying, saved.runs[0].provenance["protocol"]
        like = {"weight_offsets": own.offsets.weights, "path_offsets": own.offsets.paths, "jumps": own.jumps}
        weights, paths, jumps = (shaped_like(array, name, saved.arrays) for name, array in like.items())
        self._progress = replace(
            self._progress,
            carrying=replace(own, offsets=Carried(weights, paths), jumps=jumps),
            next_frame=self._table.after(protocol["reached"]),
            reached=protocol["reached"],
            marks=tuple(map(tuple, protocol["digests"])),
        )
        self._protocol = Protocol.from_json(saved.place["protocol"], self._table.period)
        self.parameters, self._resumed_from, self._followed = saved.parameters, saved.place["conditions"], -1
        self.watch.retired = self._table.is_over(protocol["reached"])
        _set_settings(self._subject.binding, self._subject.integrator, saved, "present")


def _magnitudes(conditions: Conditions) -> set[tuple[str, bool, int]]:
    """Return the name, the sign and the power of two of each number."""
    return {(name, value > 0, math.frexp(value)[1]) for name, value in conditions.numbers.items()}


def _set_settings(binding: Binding, integrator: openmm.CustomIntegrator, saved: Stored, kind: str) -> None:
    """Give an integrator the settings that a checkpoint's weights were "carried" with, or its "present" ones."""
    names = carrying.settings_of(binding, integrator)
    variables.set_settings(integrator, {name: saved.arrays[f"{kind}_setting{i}"] for i, name in enumerate(names)})
    variables.derive_coefficients(integrator)
