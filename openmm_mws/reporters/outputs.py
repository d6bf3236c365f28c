"""Keep a reporter's files up to date as the run goes."""

import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._arguments import whole
from .._files import writable
from .._types import Array, Json, PathLike
from ..results import from_stored
from . import checkpoint
from .recorder import Recorder


@dataclass(eq=False)
class Outputs:
    """A CSV `file`, a `checkpoint` for every so many steps, and the script's `notes` to go with the sums."""

    file: Path | None
    checkpoint: Path | None
    every: int
    notes: Json = field(default_factory=dict)

    @classmethod
    def of(cls, file: PathLike | None, checkpointFile: PathLike | None, checkpointInterval: int | None) -> "Outputs":
        if (checkpointFile is None) != (checkpointInterval is None):
            raise ValueError("checkpointFile and checkpointInterval go together; give both or neither")
        outputs = cls(
            None if file is None else writable(file, "file"),
            None if checkpointFile is None else writable(checkpointFile, "checkpointFile"),
            0 if checkpointInterval is None else whole(checkpointInterval, "checkpointInterval"),
        )
        if outputs.file is not None and outputs.file == outputs.checkpoint:
            raise ValueError(f"file and checkpointFile are both {outputs.file}, and would overwrite each other")
        return outputs


class Writer:
    """A recorder that also writes its outputs. This is what listens to the Context."""

    def __init__(self, recorder: Recorder, outputs: Outputs) -> None:
        self.recorder, self._outputs = recorder, outputs
        self._saved = recorder.context.getStepCount()
        #: The frames in the CSV file, when it was written, and how long that took.
        self._written, self._written_at, self._cost = 0, 0.0, 0.0

    def steps_to_next(self) -> int:
        self.recorder.binding.enlist(self)
        return self.recorder.steps_to_next()

    def visit(self, positions: Array | None = None) -> None:
        recorder, outputs = self.recorder, self._outputs
        recorder.visit(positions)
        self.write_table(patience=200)
        step = recorder.context.getStepCount()
        due = (
            outputs.every
            and step % recorder.plan.interval == 0
            and step // outputs.every > self._saved // outputs.every
        )
        if outputs.checkpoint is not None and due:
            checkpoint.save(recorder, outputs.notes, outputs.checkpoint)
            self._saved = step

    def pause(self) -> None:
        try:
            self.recorder.pause()
        finally:
            # A script that follows a protocol may take a few steps at a time.
            measurement = self.recorder.measurement
            self.write_table(patience=20 if measurement is not None and measurement.is_mid_protocol() else 0)

    def result(self) -> Any:
        return from_stored(self.recorder.stored(self._outputs.notes))

    def write_table(self, patience: float = 0) -> None:
        """Bring the CSV file up to date, unless it was written less than `patience` times the cost of that ago."""
        file, measurement, began = self._outputs.file, self.recorder.measurement, time.monotonic()
        if file is None or measurement is None or began < self._written_at + patience * self._cost:
            return
        if (frames := measurement.progress.frames) <= self._written or not self.recorder.has_result():
            return
        try:
            self.result().writeCSV(file)
            self._written = frames
        except PermissionError as error:  # Windows locks a file that is open in a spreadsheet. No run should die of it.
            warnings.warn(f"{error}. It is out of date until it can be written again.", RuntimeWarning, stacklevel=2)
        self._written_at, self._cost = began, time.monotonic() - began
