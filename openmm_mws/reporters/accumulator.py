"""Everything that a measurement adds up."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._types import Array, Json
from ..results import Run
from ..results.stored import variant_name
from ..statistics.blocks import MAX_BLOCKS, Blocks
from ..statistics.correlator import Correlator, lags_up_to, levels_up_to
from ..statistics.writes import Write
from .sampling import Sample, Shapes


class Accumulator:
    """The buffers and sums of one run, for each variant of its noise. Their size is fixed when it is made.

    The first `short` rows of the sums are for lags below one report, and the rest are the correlator's.
    """

    def __init__(self, longest: int, short: int, variants: Sequence[Shapes], monitors: int, limit: float) -> None:
        lags, self._short = short + len(lags_up_to(longest)), short
        slots = sum(level.slots for level in levels_up_to(longest))
        self.nbytes = 8 * sum(
            slots * (math.prod(origin) + math.prod(weight)) + MAX_BLOCKS * lags * (math.prod(sums) + 1)
            for origin, weight, sums in variants
        )
        if self.nbytes > limit:
            raise ValueError(
                f"The reporter would need {self.nbytes / 1e6:.4g} MB of buffers, and memoryLimit is "
                f"{limit / 1e6:.4g} MB. Use a longer reportInterval, a shorter maxLag, an atomSubset or a smaller "
                "observable, or raise the limit."
            )
        self._correlators = [Correlator(longest, shapes.origin, shapes.weight) for shapes in variants]
        self._blocks = [Blocks(lags, shapes.sums) for shapes in variants]
        self._monitors = Blocks(monitors)

    @property
    def buffers(self) -> dict[str, Array]:
        return {
            variant_name(name, variant): buffer
            for variant, correlator in enumerate(self._correlators)
            for name, buffer in correlator.buffers.items()
        }

    def plan(self, frame: int, samples: Sequence[Sample], monitors: Mapping[int, float]) -> list[Write]:
        """Return the writes that add a frame. Nothing changes until they are made."""
        writes = self._monitors.plan(frame, frame, list(monitors), np.array(list(monitors.values())))
        for sample, correlator, blocks in zip(samples, self._correlators, self._blocks, strict=True):
            found = [
                (p.frames, self._short + p.rows, sample.products(p)) for p in correlator.pairs(frame, sample.weight)
            ]
            if found:  # Only the first frame completes no pair.
                writes += blocks.plan(frame, *map(np.concatenate, zip(*found, strict=True)))
            writes += correlator.plan(frame, sample.origin, sample.weight)
        return writes

    def plan_short(self, frame: int, row: int, samples: Sequence[Sample]) -> list[Write]:
        """Return the writes that pair a step before the next report with the last `frame`."""
        return [
            write
            for sample, correlator, blocks in zip(samples, self._correlators, self._blocks, strict=True)
            for write in blocks.plan_late(frame, row, sample.products(correlator.since(frame, sample.weight))[0])
        ]

    def run(self, frames: int, provenance: Json) -> Run:
        sums, counts = zip(*(blocks.used(frames) for blocks in self._blocks), strict=True)
        return Run(provenance, sums, counts[0], *self._monitors.used(frames))

    def resume(self, run: Run, buffers: Mapping[str, Any]) -> None:
        """Take over the sums of `run`, and the buffers that went with them. The accumulator must be new."""
        used = len(run.counts)
        for blocks, sums in zip(self._blocks, run.sums, strict=True):
            blocks.sums[:used], blocks.counts[:used] = sums, run.counts
        shared = np.s_[:used, : min(self._monitors.sums.shape[1], run.monitor_sums.shape[1])]
        self._monitors.sums[shared], self._monitors.counts[shared] = (
            run.monitor_sums[shared],
            run.monitor_counts[shared],
        )
        for name, buffer in self.buffers.items():
            if name not in buffers or buffers[name].shape != buffer.shape:
                raise ValueError(f"The checkpoint is damaged: its buffer {name} is missing or has another shape")
            buffer[...] = buffers[name]
