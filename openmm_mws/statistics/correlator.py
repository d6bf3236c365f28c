"""Pair each frame with earlier slices of the weight, in memory that grows as the logarithm of the longest lag."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._types import Array
from .writes import Write

#: Lags up to this many frames are all kept. Each doubling beyond gets half as many again, from half as many origins.
LAGS_PER_LEVEL = 32
#: Up to so many numbers, copying the pairs of a frame into one batch is quicker than taking several.
_WORTH_COPYING = 2**16


@dataclass(frozen=True)
class Level:
    """Lags that share their origins, which are every `stride` frames. Each exceeds the lag before it by `width`."""

    first_row: int
    lags: NDArray[np.int64]
    stride: int
    width: int

    @property
    def slots(self) -> int:
        return -(-int(self.lags[-1]) // self.stride)


def levels_up_to(longest: int) -> list[Level]:
    """Lay out the lags from 1 to exactly `longest` frames."""
    levels: list[Level] = []
    reached, stride, row = 0, 1, 0
    while reached < longest:
        width = min(stride, longest - reached)
        lags = np.arange(reached + width, min(LAGS_PER_LEVEL * stride, longest) + 1, stride)
        levels.append(Level(row, lags, stride, width))
        reached, row = int(lags[-1]), row + len(lags)
        if reached == LAGS_PER_LEVEL * stride:
            stride *= 2
    return levels


def lags_up_to(longest: int) -> NDArray[np.int64]:
    return np.concatenate([level.lags for level in levels_up_to(longest)])


class Pairs(NamedTuple):
    """The origins that the present frame completes, one for each of some lags."""

    rows: NDArray[np.int64]  #: Indices of the lags.
    frames: NDArray[np.int64]  #: When each origin was.
    origin: Array  #: What was stored then.
    pulse: Array  #: The growth of the weight from then until `width` frames later.
    ends: Sequence[int] = ()  #: Which of the pairs are of the shortest lag or of the longest.


class Correlator:
    """The ring buffers behind the sums over time origins.

    A lag is paired only with the first slice of the weight after its origin. That measures the response to a pulse of
    force, which is the response at this lag minus that at the lag before; adding up the pulses gives the response.
    Noise is thus never paired with motion that came before its slice, which would add variance and nothing else.
    """

    def __init__(self, longest: int, origin_shape: tuple[int, ...], weight_shape: tuple[int, ...]) -> None:
        self.levels = levels_up_to(longest)
        self._last_row = len(lags_up_to(longest)) - 1
        self.buffers: dict[str, Array] = {}
        for i, level in enumerate(self.levels):
            self.buffers[f"origin{i}"] = np.zeros((level.slots, *origin_shape))
            self.buffers[f"pulse{i}"] = np.zeros((level.slots, *weight_shape))

    def pairs(self, frame: int, weight: Array) -> Iterator[Pairs]:
        """Yield the pairs that end on frame number `frame`, counted from 0, before its `plan` has been carried out."""
        for i, level in enumerate(self.levels):
            if frame < level.lags[0] or (frame - level.lags[0]) % level.stride:
                continue
            origins, pulses = self.buffers[f"origin{i}"], self.buffers[f"pulse{i}"]
            frames = frame - level.lags[level.lags <= frame]
            rows = level.first_row + np.arange(len(frames))
            slots = frames // level.stride % level.slots
            # Large frames go a few at a time, so that the temporaries stay in the cache. A batch also ends where the
            # ring does, and after a slice that ends now, so that it needs no copy of the buffers.
            batch, start = max(1, 2**16 // (origins[0].size + weight.size)), 0
            if len(rows) * (origins[0].size + weight.size) < _WORTH_COPYING:
                ends = [k for k, row in enumerate(rows.tolist()) if row in (0, self._last_row)]
                pairs, start = Pairs(rows, frames, origins[slots], pulses[slots], ends), len(rows)
                if frames[0] + level.width == frame:
                    pairs.pulse[0] = weight - pairs.pulse[0]
                yield pairs
            while start < len(rows):
                ending, last = frames[start] + level.width == frame, int(slots[start])
                count = 1 if ending else min(batch, last + 1, len(rows) - start)
                part, ring = slice(start, start + count), slice(last, last - count if last >= count else None, -1)
                ends = [k for k, row in enumerate(rows[part].tolist()) if row in (0, self._last_row)]
                # The slot of a slice that ends now still has the weight at its start.
                yield Pairs(
                    rows[part], frames[part], origins[ring], weight - pulses[ring] if ending else pulses[ring], ends
                )
                start += count

    def since(self, frame: int, weight: Array) -> Pairs:
        """Return the pair of the last `frame`, which has been stored, with all the weight since."""
        slot = [frame % self.levels[0].slots]
        return Pairs(
            np.zeros(1, int), np.array([frame]), self.buffers["origin0"][slot], weight - self.buffers["pulse0"][slot]
        )

    def plan(self, frame: int, origin: Array, weight: Array) -> list[Write]:
        """Return the writes that store a frame."""
        writes = []
        for i, level in enumerate(self.levels):
            origins, pulses = self.buffers[f"origin{i}"], self.buffers[f"pulse{i}"]
            if frame >= level.width and (frame - level.width) % level.stride == 0:
                slot = (frame - level.width) // level.stride % level.slots
                writes.append(Write(pulses, slot, weight - pulses[slot]))
            if frame % level.stride == 0:
                slot = frame // level.stride % level.slots
                writes += [Write(origins, slot, origin), Write(pulses, slot, weight)]
        return writes
