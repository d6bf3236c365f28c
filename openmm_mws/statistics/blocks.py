"""Sums kept in a bounded number of blocks of time."""

from typing import Any

import numpy as np

from .._types import Array

#: When the blocks are full, neighbours are joined; a long run has between half this many and this many.
MAX_BLOCKS = 128


def block_length(frames: int) -> int:
    """Return the number of frames in a block, once there have been `frames`."""
    return 1 << (max(frames - 1, 0) // MAX_BLOCKS).bit_length()


class Blocks:
    """`sums` (blocks, rows, ...) and how many samples went into each, `counts` (blocks, rows)."""

    def __init__(self, rows: int, shape: tuple[int, ...] = ()) -> None:
        self.sums = np.zeros((MAX_BLOCKS, rows, *shape))
        self.counts = np.zeros((MAX_BLOCKS, rows))

    def make_room(self, frame: int) -> None:
        """Call this once for each frame, in order, before adding any of its samples."""
        if block_length(frame + 1) > block_length(frame):
            for array in (self.sums, self.counts):
                array[: MAX_BLOCKS // 2] = array[0::2] + array[1::2]
                array[MAX_BLOCKS // 2 :] = 0

    def add(self, frame: int, origins: Any, rows: Any, values: Array | float) -> None:
        """At `frame`, add one sample to each of `rows`, in the block of the frame at which it began."""
        index = (origins // block_length(frame + 1), rows)
        self.sums[index] += values
        self.counts[index] += 1

    def used(self, frames: int) -> tuple[Array, Array]:
        """Return copies of the sums and counts of the blocks that `frames` frames reach into."""
        end = -(-frames // block_length(frames))
        return self.sums[:end].copy(), self.counts[:end].copy()
