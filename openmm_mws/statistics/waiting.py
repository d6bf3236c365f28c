"""The sums out of a steady state, where the time origins are a few waiting times, once or in each cycle."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._types import Array
from .blocks import MAX_BLOCKS, Blocks
from .correlator import Pairs, lags_up_to
from .frames import Estimator, Frame
from .switching import JUMPS, WHOLE
from .writes import Write

Steps = NDArray[np.int64]


def lags_in_steps(short: Sequence[int], interval: int, reports: int) -> Steps:
    return np.array([*short, *interval * lags_up_to(reports)])


@dataclass(frozen=True, eq=False)
class Timetable:
    """The `waits`, the `lags` and any `period`, in steps. Steps are counted from the start of the measurement."""

    waits: Steps
    lags: Steps
    period: int | None
    #: The `switching.base_coefficients`.
    switch: Array

    @functools.cached_property
    def _needed(self) -> Steps:
        """The ages at which an origin needs a frame."""
        return np.union1d(np.arange(self.switch.shape[1]), self.lags)

    @property
    def open_cycles(self) -> int:
        """The most origins of one waiting time that are within the longest lag at once."""
        return 1 if self.period is None else int(self.lags[-1]) // self.period + 1

    def cycles(self, step: int) -> int:
        """Return how many cycles have had their first origin by this step, and at least 1."""
        return 1 if self.period is None else max((step - int(self.waits[0])) // self.period + 1, 1)

    def is_over(self, step: int) -> bool:
        return self.period is None and step >= self.waits[-1] + self.lags[-1]

    def origins(self, step: int) -> tuple[Steps, Steps, Steps]:
        """Return the cycle, the waiting time and the age of each origin that is still open or is next to come."""
        last = self.cycles(step)
        cycles = np.arange(max(last - self.open_cycles - 1, 0), last + 1) if self.period else np.zeros(1, int)
        ages = step - self.waits - cycles[:, None] * (self.period or 0)
        cycle, wait = np.nonzero(ages <= self.lags[-1])
        return cycles[cycle], wait, ages[cycle, wait]

    def spans(self, step: int) -> bool:
        """Tell whether some lag begins before this step and ends after it."""
        ages = self.origins(step)[2]
        return bool(((ages > 0) & (ages < self.lags[-1])).any())

    def after(self, step: int) -> float:
        """Return the next step that needs a frame, or infinity."""
        ages = self.origins(step)[2]
        ages = ages[ages < self.lags[-1]]
        return (
            step + int((self._needed[self._needed.searchsorted(ages, "right")] - ages).min()) if ages.size else np.inf
        )


class WaitingSums:
    """One estimator's `buffers` and `blocks`. A block has some whole cycles, and a row for each waiting time and lag.

    Each lag is paired with the whole weight since its origin. A frame's weight has the three running sums of
    `switching` along its first axis.
    """

    def __init__(self, estimator: Estimator, table: Timetable) -> None:
        self._estimator, self._table, shapes = estimator, table, estimator.shapes
        slots = table.open_cycles, len(table.waits)
        self.buffers = {
            "origin": np.zeros((*slots, *shapes.origin)),
            "base": np.zeros((*slots, *shapes.weight)),
        }
        self.blocks = Blocks(len(table.waits) * len(table.lags), shapes.sums, MAX_BLOCKS if table.period else 1)

    @staticmethod
    def bytes_for(estimator: Estimator, table: Timetable) -> int:
        origin, weight, sums = map(math.prod, estimator.shapes)
        kept = table.open_cycles * (origin + weight)
        return 8 * len(table.waits) * (kept + (MAX_BLOCKS if table.period else 1) * len(table.lags) * (sums + 1))

    def plan(self, step: int, frame: Frame, *, undrawn: bool) -> list[Write]:
        """Return the writes that add a frame. The noise may have been `undrawn` at step 0."""
        table, switch, origins, bases = self._table, self._table.switch, self.buffers["origin"], self.buffers["base"]
        cycles, waits, ages = table.origins(step)
        slots, writes, updated = cycles % table.open_cycles, [], {}
        for i in np.flatnonzero((ages >= 0) & (ages < switch.shape[1])):
            slot, age = (slots[i], waits[i]), ages[i]
            coefficients = switch[int(undrawn and age == step), age]
            base = updated[i] = np.tensordot(coefficients, frame.weight, 1) + (bases[slot] if age else 0)
            writes += [Write(bases, slot, base), *[Write(origins, slot, frame.origin)] * (not age)]

        lags = table.lags.searchsorted(ages)
        ended = np.flatnonzero(table.lags[lags] == ages)
        rows, values = waits[ended] * len(table.lags) + lags[ended], np.zeros((0, *self._estimator.shapes.sums))
        if ended.size:
            since = [updated.get(i, bases[slots[i], waits[i]]) for i in ended]
            weights = frame.weight[WHOLE] + frame.weight[JUMPS] - np.array(since)
            pairs = Pairs(rows, cycles[ended], origins[slots[ended], waits[ended]], weights)
            values = self._estimator.ending_on(frame)(pairs)
        cycle = table.cycles(step) - 1
        add = self.blocks.plan if cycle == table.cycles(step - 1) else self.blocks.add
        return writes + add(cycle, cycles[ended], rows, values)
