"""Everything that a reporter adds up."""

import hashlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array, Json
from ..results.base import Run
from ..statistics.blocks import MAX_BLOCKS, Blocks
from ..statistics.checks import MONITORS
from ..statistics.correlator import Correlator, Pairs, lags_up_to, levels_up_to

Shape = tuple[int, ...]


class Accumulator:
    """The buffers and sums of one run. Their size is fixed when it is made."""

    def __init__(self, longest: int, origin: Shape, weight: Shape, sums: Shape, limit: float) -> None:
        lags = len(lags_up_to(longest))
        slots = sum(level.slots for level in levels_up_to(longest))
        self.nbytes = 8 * (slots * (math.prod(origin) + math.prod(weight)) + MAX_BLOCKS * lags * (math.prod(sums) + 1))
        if self.nbytes > limit:
            raise ValueError(
                f"The reporter would need {self.nbytes / 1e6:.4g} MB of buffers, and memoryLimit is "
                f"{limit / 1e6:.4g} MB. Use a longer reportInterval, a shorter maxLag, an atomSubset or a smaller "
                "observable, or raise the limit."
            )
        self.correlator = Correlator(longest, origin, weight)
        self.blocks = Blocks(lags, sums)
        self.monitors = Blocks(len(MONITORS))
        self.frames = 0
        #: Identifies the trajectory: copies of one run, however they came about, have the same.
        self.fingerprint = ""
        #: False while the sums hold part of a frame, which is how an interrupt can leave them.
        self.whole = True

    def add(self, origin: Array, weight: Array, products: Callable[[Pairs], Array], monitors: dict[int, float]) -> None:
        frame = self.frames
        self.whole = False
        self.blocks.make_room(frame)
        self.monitors.make_room(frame)
        for pairs in self.correlator.add(frame, origin, weight):
            self.blocks.add(frame, pairs.frames, pairs.rows, products(pairs))
        for row, value in monitors.items():
            self.monitors.add(frame, frame, row, value)
        if frame <= 1:
            self.fingerprint = hashlib.sha256(origin.tobytes() + weight.tobytes()).hexdigest()[:32]
        self.frames += 1
        self.whole = True

    def run(self, provenance: Json) -> Run:
        if not self.whole:
            raise RuntimeError("The reporter was interrupted while adding a report. Go back to its last checkpoint.")
        provenance = {**provenance, "reports": self.frames, "fingerprint": self.fingerprint}
        return Run(provenance, *self.blocks.used(self.frames), *self.monitors.used(self.frames))

    def resume(self, run: Run, buffers: dict[str, Any]) -> None:
        """Take over the sums of `run`, and the buffers that went with them. The accumulator must be new."""
        self.frames, self.fingerprint = run.provenance["reports"], run.provenance["fingerprint"]
        used = len(run.sums)
        self.blocks.sums[:used], self.blocks.counts[:used] = run.sums, run.counts
        self.monitors.sums[:used], self.monitors.counts[:used] = run.monitor_sums, run.monitor_counts
        for name, buffer in self.correlator.buffers.items():
            np.copyto(buffer, buffers[name])
