"""Sums kept in a bounded number of blocks of time."""

from typing import Any

import numpy as np

from .._types import Array
from .writes import Write

#: When the blocks are full, neighbours are joined; a long run has between half this many and this many.
MAX_BLOCKS = 128


def block_length(frames: int) -> int:
    """Return the number of frames in a block, once there have been `frames`."""
    return 1 << (max(frames - 1, 0) // MAX_BLOCKS).bit_length()


class Blocks:
    """`sums` (blocks, rows, ...) and how many samples went into each, `counts` (blocks, rows)."""

    def __init__(self, rows: int, shape: tuple[int, ...] = (), blocks: int = MAX_BLOCKS) -> None:
        self.sums = np.zeros((blocks, rows, *shape))
        self.counts = np.zeros((blocks, rows))

    def plan(self, frame: int, origins: Any, rows: Any, values: Array | float) -> list[Write]:
        """Return the writes that add one sample to each of `rows`, in the block of the frame at which it began.

        Make them for each `frame` in order, even if it has no samples.
        """
        index, writes = (origins // block_length(frame + 1), rows), []
        for array, added in ((self.sums, values), (self.counts, 1)):
            before = array
            if block_length(frame + 1) > block_length(frame):
                before = np.concatenate([array[0::2] + array[1::2], np.zeros_like(array[0::2])])
                writes.append(Write(array, ..., before))
            writes.append(Write(array, index, before[index] + added))
        return writes

    def add(self, frame: int, origins: Any, rows: Any, values: Array | float) -> list[Write]:
        """Like `plan`, for further samples once the writes of the last `frame` have been made."""
        index = origins // block_length(frame + 1), rows
        return [Write(array, index, array[index] + added) for array, added in ((self.sums, values), (self.counts, 1))]

    def used(self, frames: int) -> tuple[Array, Array]:
        """Return copies of the sums and counts of the blocks that `frames` frames reach into."""
        end = -(-frames // block_length(frames))
        return self.sums[:end].copy(), self.counts[:end].copy()
