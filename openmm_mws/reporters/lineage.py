"""Keep a record of the random numbers that a measurement has used, so that `merge` can tell replicas from copies."""

import gc
import warnings
import weakref
from collections.abc import Sequence
from typing import ClassVar

from .._types import Json
from ..contexts.binding import Binding
from ..errors import ReliabilityWarning


class Lineage:
    """`earlier` are the streams of the run that this one carries on."""

    _active: ClassVar["weakref.WeakSet[Lineage]"] = weakref.WeakSet()

    def __init__(self, binding: Binding, earlier: Sequence[Json]) -> None:
        self._binding, self._earlier = binding, list(earlier)
        self._streams: list[Json] = []
        own = binding.generator
        if own.seed and not own.resumed and not earlier and self._has_twin():
            gc.collect()  # The twin may be a Simulation that the script has dropped.
            if self._has_twin():
                self._warn()
        self._active.add(self)

    def _has_twin(self) -> bool:
        others = (each._binding for each in self._active if each._binding is not self._binding)
        return any(other.generator.seed == self._binding.generator.seed for other in others)

    def note(self, step: int, until: int) -> None:
        """Record where the numbers for the coming steps will come from."""
        stream, last = self._binding.next_stream(), self._streams[-1] if self._streams else None
        label = self._binding.label(step)
        if last is not None and last["visit"] == stream.visit:
            last["steps"][1] = until
            return
        source = stream.source % 2**48
        used = {self._binding.generator.seed % 2**48, *(earlier["source"] for earlier in self._streams)}
        self._streams.append({"source": source, "visit": stream.visit, "context": label, "steps": [step, until]})
        if last is not None and source in used:
            self._warn()

    def streams(self, step: int) -> list[Json]:
        """Return the record up to `step`."""
        own = [stream | {"steps": [stream["steps"][0], min(stream["steps"][1], step)]} for stream in self._streams]
        return self._earlier + own

    def _warn(self) -> None:
        warnings.warn(
            "Another Context in this process has the same seed or generator, so the two simulations are not "
            "independent; on Reference and CPU, making it or loading its checkpoint also replays this one's noise. "
            "Give each its own seed, or run them in separate processes.",
            ReliabilityWarning,
            stacklevel=2,
        )
