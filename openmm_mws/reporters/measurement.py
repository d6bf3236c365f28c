"""One stretch of one Context's run, and the sums that have been taken of it."""

import abc
import functools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from .._types import Array, Json
from ..contexts import groups, identity, validity
from ..contexts.sensing import Senses
from ..contexts.weights import WeightReader
from ..dynamics.recipe import Recipe
from ..errors import ReliabilityWarning
from ..results import Run, Stored
from ..results.comparing import differences
from ..results.stored import variant_name
from ..statistics import writes
from ..statistics.blocks import Blocks
from . import conditions
from .lineage import Lineage
from .plan import Plan
from .sampling import Request, Subject
from .stability import Stability
from .watch import Watch

#: The potential energy, which costs a force evaluation, is sampled no more often than this.
STEPS_PER_ENERGY = 50
#: A minLag at which the MSD may be low by more than this is warned of.
_LOW_MSD = 0.1


class Sums(Protocol):
    """What one estimator keeps of earlier frames, and what it has added up."""

    buffers: dict[str, Array]
    blocks: Blocks


@dataclass(frozen=True, eq=False)
class Progress:
    """How far a measurement has come. It is replaced whole, so an interrupt finds a step either taken or not."""

    seen: int
    frames: int = 0
    #: Identifies the trajectory: copies of one run, however they came about, have the same.
    fingerprint: str = ""
    #: The positions at the last report.
    last_report: Array | None = None
    #: What the last frame does to the sums, which may not all have been done yet.
    pending: Sequence[writes.Write] = ()


P = TypeVar("P", bound=Progress)


def warn_of_low_msd(reader: WeightReader, steps: int) -> None:
    """Warn if the MSD at a minLag of so many steps may be too low."""
    change = min(1, reader.forcing.fastest_rate(bath=bool(reader.temperature.any())) * reader.dt)
    if (low := 2 * reader.memory * (1 - reader.memory) * change / steps) > _LOW_MSD:
        warnings.warn(
            f"The averaged scheme smooths a fast noise over two steps, so the MSD at minLag is up to {low:.0%} "
            "low. That falls as one over the lag. Use a longer minLag, or scheme='euler'.",
            ReliabilityWarning,
            stacklevel=2,
        )


class Measurement(abc.ABC, Generic[P]):
    """It is checked and complete once made. A subclass says which steps it needs, and what it does with them."""

    _sums: Sequence[Sums]
    _progress: P

    def __init__(self, subject: Subject, recipe: Recipe, plan: Plan, request: Request) -> None:
        binding, integrator, reader = subject.binding, subject.integrator, subject.readers[0]
        validity.check_dynamics(binding, reader)
        self._subject, self._plan = subject, plan
        self._longest, self._short = plan.longest(reader.dt), plan.short_lags(reader.dt)
        self._mask = mask = groups.integrated(binding, integrator)
        self._sampler = request.sampler(subject)
        #: What the test of a drift follows.
        self._monitors = Blocks(1)
        self.parameters: Json = {
            **conditions.describe(binding, integrator, recipe, reader),
            "reportInterval": plan.interval,
            "maxLagReports": self._longest,
            "atomSubset": subject.indices,
            **({"shortLags": list(self._short)} if self._short else {}),
            **self._sampler.parameters,
        }
        self.edited = identity.as_edited(binding)
        self._read_variables = functools.partial(binding.variables_of, integrator)
        self._refuse_faults = functools.partial(Senses.of(integrator).refuse_faults, integrator)
        self.watch = Watch(binding, integrator, mask, None if subject.steady else plan.start)
        self.stability = Stability(binding, reader, plan.interval, mask)
        self.lineage = Lineage(binding, subject.provenance.get("streams", ()))

    def _refuse_beyond_limit(self, needed: int, advice: str) -> None:
        if needed > (limit := self._plan.memory_limit):
            raise ValueError(
                f"The reporter would need {needed / 1e6:.4g} MB of buffers, and memoryLimit is {limit / 1e6:.4g} MB. "
                f"Use {advice}, a shorter maxLag, an atomSubset or a smaller observable, or raise the limit."
            )

    @property
    def progress(self) -> P:
        """Finishes the last frame first, if an interrupt left it half done."""
        if self._progress.pending:
            writes.apply(self._progress.pending)
            self._progress = replace(self._progress, pending=())
        return self._progress

    @property
    @abc.abstractmethod
    def due(self) -> int:
        """The next step that `take` needs."""

    @abc.abstractmethod
    def take(self, positions: Array) -> None:
        """Take the step that is `due`, whole or not at all."""

    @abc.abstractmethod
    def has_result(self) -> bool: ...

    def follow(self, step: int) -> None:
        """Take note of what the watch has let the script change, as steps are about to be taken from this one."""

    def is_mid_protocol(self) -> bool:
        return self.watch.changes > 0 and not self.watch.retired

    def _energy(self, positions: Array, pull: Array | None) -> float:
        """Return the first of the monitors: the potential energy, less that of any steady pull."""
        return self.stability.checked_energy() + (0 if pull is None else float(np.vdot(pull, positions)))

    @abc.abstractmethod
    def _own_provenance(self) -> tuple[int, Json]:
        """Return how many frames or cycles the blocks hold, and what only this kind of measurement says of a run."""

    def run(self, provenance: Json) -> Run:
        """Return the sums so far, with the measurement's part of the provenance added."""
        progress, (count, own) = self.progress, self._own_provenance()
        own |= {"reports": progress.frames, "fingerprint": progress.fingerprint, **self.edited}
        own["streams"] = self.lineage.streams(max(self.watch.step, progress.seen))
        sums, counts = zip(*(each.blocks.used(count) for each in self._sums), strict=True)
        return Run(provenance | self._sampler.provenance | own, sums, counts[0], *self._monitors.used(count))

    @property
    def _buffers(self) -> dict[str, Array]:
        return {
            variant_name(name, i): array for i, each in enumerate(self._sums) for name, array in each.buffers.items()
        }

    def place(self) -> tuple[Json, dict[str, Array]]:
        """Return what a checkpoint needs besides the sums."""
        progress = self.progress
        reported = {} if progress.last_report is None else {"last_report": progress.last_report}
        return {"seen": progress.seen}, self._buffers | reported

    def differences_from(self, saved: Stored, given: Json) -> list[str]:
        """Name what keeps it from adopting a checkpoint. Loading that has overwritten what the script had `given`."""
        return differences(saved.parameters, self.parameters | self.edited | given)

    def adopt(self, saved: Stored) -> None:
        """Take over the sums of a checkpoint whose parameters are this measurement's."""
        assert saved.place is not None
        (run,), used = saved.runs, len(saved.runs[0].counts)
        for each, sums in zip(self._sums, run.sums, strict=True):
            each.blocks.sums[:used], each.blocks.counts[:used] = sums, run.counts
        shared = np.s_[:used, : min(self._monitors.sums.shape[1], run.monitor_sums.shape[1])]
        self._monitors.sums[shared], self._monitors.counts[shared] = (
            run.monitor_sums[shared],
            run.monitor_counts[shared],
        )
        for name, buffer in self._buffers.items():
            buffer[...] = shaped_like(buffer, name, saved.arrays)
        self._progress = replace(
            self._progress,
            seen=saved.place["seen"],
            frames=run.provenance["reports"],
            fingerprint=run.provenance["fingerprint"],
            last_report=saved.arrays.get("last_report"),
        )


def shaped_like(buffer: Array, name: str, arrays: Mapping[str, Array]) -> Array:
    """Return the array of a checkpoint that is to take the place of a buffer."""
    if name not in arrays or arrays[name].shape != buffer.shape:
        raise ValueError(f"The checkpoint is damaged: its buffer {name} is missing or has another shape")
    return arrays[name]
