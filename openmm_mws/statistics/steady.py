"""The sums of a steady state, in which every frame is a time origin."""

import math
from collections.abc import Sequence

import numpy as np

from .blocks import MAX_BLOCKS, Blocks
from .correlator import Correlator, lags_up_to, levels_up_to
from .frames import Estimator, Frame
from .writes import Write


class SteadySums:
    """One estimator's `buffers` and `blocks`, whose size is fixed when it is made.

    The first `short` rows of the blocks are for lags below one report, and the rest go up to the `longest` in reports.
    """

    def __init__(self, estimator: Estimator, longest: int, short: int) -> None:
        self._estimator, self._short, shapes = estimator, short, estimator.shapes
        self._correlator = Correlator(longest, shapes.origin, shapes.weight)
        self.buffers, self.blocks = self._correlator.buffers, Blocks(short + len(lags_up_to(longest)), shapes.sums)

    @staticmethod
    def bytes_for(estimator: Estimator, longest: int, short: int) -> int:
        origin, weight, sums = map(math.prod, estimator.shapes)
        slots, lags = sum(level.slots for level in levels_up_to(longest)), short + len(lags_up_to(longest))
        return 8 * (slots * (origin + weight) + MAX_BLOCKS * lags * (sums + 1))

    def plan(self, number: int, frame: Frame) -> Sequence[Write]:
        """Return the writes that add the frame of a report, counted from 0. Nothing changes until they are made."""
        products = self._estimator.ending_on(frame)
        found = [(p.frames, self._short + p.rows, products(p)) for p in self._correlator.pairs(number, frame.weight)]
        # Only the first frame completes no pair.
        writes = self.blocks.plan(number, *map(np.concatenate, zip(*found, strict=True))) if found else []
        return writes + self._correlator.plan(number, frame.origin, frame.weight)

    def plan_short(self, number: int, row: int, frame: Frame) -> Sequence[Write]:
        """Return the writes that pair a frame from between two reports with the last report, of this `number`."""
        pairs = self._correlator.since(number, frame.weight)
        return self.blocks.add(number, number, row, self._estimator.ending_on(frame)(pairs)[0])
