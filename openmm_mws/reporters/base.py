"""The reporter as a script sees it: two thin ways of driving one recorder."""

from typing import Any, Generic, TypeVar

import numpy as np
import openmm
from openmm import app

from .._arguments import bare
from .._platforms import precision
from .._types import Json, PathLike
from .._version import __version__
from ..contexts import validity
from ..contexts.reading import context_of
from ..results import Result, Stored, warn_of_checks, warn_of_remarks
from . import checkpoint
from .outputs import Outputs, Writer
from .plan import Plan
from .recorder import Recorder
from .sampling import Request
from .watch import changed

ResultType = TypeVar("ResultType", bound=Result)


class WeightReporter(Generic[ResultType]):
    """The base of the reporters."""

    def __init__(self, request: Request, plan: Plan, outputs: Outputs) -> None:
        self._request, self._plan, self._outputs = request, plan, outputs
        self._writer: Writer | None = None
        self._topology: Any = None
        self._reads_state = True

    @property
    def notes(self) -> Json:
        """Stored with the result and the checkpoint, under ``provenance``; it must be something that JSON can hold."""
        return self._outputs.notes

    @notes.setter
    def notes(self, value: Json) -> None:
        self._outputs.notes = value

    def _new_recorder(self, source: app.Simulation | openmm.Context) -> Recorder:
        context = context_of(source)
        provenance = {
            "seeds": [validity.binding_of(context).generator.seed],
            "platform": context.getPlatform().getName(),
            "precision": precision(context),
            "openmm": openmm.__version__,
            "openmm_mws": __version__,
            "numpy": np.__version__,
        }
        topology = getattr(source, "topology", None) or self._topology
        return Recorder(context, topology, self._plan, self._request, provenance)

    def _follow(self, source: app.Simulation | openmm.Context) -> Writer:
        writer = self._writer
        if writer is not None and writer.recorder.context is context_of(source):
            return writer
        if writer is not None and writer.recorder.has_measured():
            raise changed("the reporter was moved to another Simulation or Context")
        return self._switch_to(self._new_recorder(source))

    def _switch_to(self, recorder: Recorder) -> Writer:
        old, new = self._writer, Writer(recorder, self._outputs)
        if old is not None and old in old.recorder.binding.attached:
            self.detach()
            if old.recorder.context is recorder.context:
                recorder.binding.attached.append(new)
        self._writer = new
        return new

    def describeNextReport(self, simulation: app.Simulation) -> dict[str, Any]:
        """Tell the Simulation when to call `report`. Before the first sample, this checks that the formula holds."""
        writer = self._follow(simulation)
        if self._plan.waits:  # A later reporter may yet change the Context, and a protocol must know at which step.
            writer.recorder.binding.ask_again(writer)
        steps = writer.steps_to_next()
        # Compiled steps have the positions at hand, and a State is slow to give them up.
        self._reads_state = writer.recorder.binding.executor is None
        return {"steps": steps, "periodic": False, "include": ["positions"] if self._reads_state else []}

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        """Take what is due at this step."""
        self._follow(simulation).visit(bare(state.getPositions(asNumpy=True)) if self._reads_state else None)

    def attach(self, context: openmm.Context, topology: Any = None) -> None:
        """Measure without a Simulation: from now on ``integrator.step(n)`` samples on its way, whatever n is.

        `topology`, OpenMM's or MDTraj's, is needed only if `atomSubset` is a selection string.
        """
        self._topology = topology or self._topology
        writer = self._follow(context)
        if writer not in writer.recorder.binding.attached:
            writer.recorder.binding.attached.append(writer)

    def detach(self) -> None:
        """Stop following the Context. The samples are kept, and `result` still works."""
        if self._writer is not None and self._writer in self._writer.recorder.binding.attached:
            self._writer.recorder.binding.attached.remove(self._writer)

    def result(self) -> ResultType:
        """Return the result so far, with a `ReliabilityWarning` for each of its checks that fails."""
        result = result_so_far(self)
        if result is None:
            raise RuntimeError(
                "There are no samples yet: append the reporter to a Simulation or attach it to a Context, and run two "
                "reportIntervals beyond its startStep"
            )
        warn_of_checks(result)
        warn_of_remarks(result)
        return result

    def saveCheckpoint(self, simulation: app.Simulation | openmm.Context, path: PathLike) -> None:
        """Write a Simulation's Context, or a Context, and this reporter's sums to one file, atomically.

        A state that has blown up, or that the measurement could not go on from, raises an error and is not written.
        """
        checkpoint.save(self._follow(simulation).recorder, self.notes, path)

    def loadCheckpoint(self, simulation: app.Simulation | openmm.Context, path: PathLike) -> None:
        """Restore the Context and this reporter. If the file is damaged or from other settings, neither is changed.

        Make the Simulation or Context and the reporter as before, and append or attach the reporter as usual.
        """
        self._resume(simulation, Stored.read(path), path)

    def _resume(self, source: app.Simulation | openmm.Context, saved: Stored, path: PathLike) -> None:
        recorder = self._new_recorder(source)
        self.notes = checkpoint.load(recorder, saved, path)
        self._switch_to(recorder)


def result_so_far(reporter: WeightReporter[ResultType]) -> ResultType | None:
    """Return the result without its warnings, or None if there is none yet. Its CSV is brought up to date."""
    writer = reporter._writer
    if writer is None or not writer.recorder.has_result():
        return None
    writer.write_table()
    return writer.result()
