"""When to look at a Simulation, and how to keep what was seen. Subclasses say what to measure."""

import abc
import collections
import json
import time
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import openmm
from openmm import app, unit

from .._arguments import positive, whole
from .._files import writable
from .._types import Array, Json, PathLike, Value
from .._version import __version__
from ..results import Result, archive
from ..results.base import Run, differences, pack, unpack
from ..statistics.correlator import Pairs
from . import setup
from .accumulator import Accumulator, Shape
from .context_file import pack_context, unpack_context
from .watch import Watch, bare, changed, final_step

ResultType = TypeVar("ResultType", bound=Result)

#: The potential energy, which costs a force evaluation, is sampled no more often than this.
STEPS_PER_ENERGY = 50


class WeightReporter(abc.ABC, Generic[ResultType]):
    """The base of `MobilityReporter` and `ResponseReporter`."""

    _kind: ClassVar[str]

    def __init__(
        self,
        file: PathLike | None,
        reportInterval: int,
        maxLag: Value,
        atomSubset: Any,
        startStep: int,
        checkpointFile: PathLike | None,
        checkpointInterval: int | None,
        memoryLimit: float,
    ) -> None:
        self._file = None if file is None else writable(file, "file")
        self._interval = whole(reportInterval, "reportInterval")
        self._max_lag = positive(maxLag, unit.picosecond, "maxLag")
        self._subset = setup.checked_subset(atomSubset)
        self._start = whole(startStep, "startStep", 0)
        if (checkpointFile is None) != (checkpointInterval is None):
            raise ValueError("checkpointFile and checkpointInterval go together; give both or neither")
        self._checkpoint_file = None if checkpointFile is None else writable(checkpointFile, "checkpointFile")
        self._checkpoint_interval = 0 if checkpointInterval is None else whole(checkpointInterval, "checkpointInterval")
        if self._file is not None and self._file == self._checkpoint_file:
            raise ValueError(f"file and checkpointFile are both {self._file}, and would overwrite each other")
        self._memory_limit = positive(memoryLimit, unit.dimensionless, "memoryLimit")
        #: Stored with the result and the checkpoint, under ``provenance``; it must be something that JSON can hold.
        self.notes: Json = {}
        self._watch: Watch | None = None

    @abc.abstractmethod
    def _prepare(self, context: openmm.Context, positions: Array) -> tuple[Json, Shape, Shape, Shape]:
        """Set up the measurement. Return its parameters, and the shapes of an origin, a weight and the sums."""

    @abc.abstractmethod
    def _measure(self, history: Array, variables: dict[str, Array]) -> tuple[Array, Array, Callable[[Pairs], Array]]:
        """Return a frame's origin and weight, and the function that turns its pairs into samples.

        `history` has the positions of the last few steps, oldest first.
        """

    def _check_context(self, context: openmm.Context) -> None:
        """Make any checks that need the Context to have its positions."""

    def _settling_steps(self) -> int:
        """Return for how many steps after the positions were last set the weights are not to be trusted."""
        return 0

    def _attach(self, simulation: app.Simulation, positions: Array | None = None) -> Watch:
        """Start on a Simulation. `positions` are those of a checkpoint that is about to be loaded into it."""
        context = simulation.context
        reader = self._reader = setup.open_weights(simulation)
        longest = int(self._max_lag / (self._interval * reader.dt) + 1e-6)
        if longest < 1:
            raise ValueError(
                f"maxLag ({self._max_lag:g} ps) is shorter than one reportInterval ({self._interval * reader.dt:g} ps)"
            )
        if self._interval == 1 and reader.memory:
            raise ValueError(
                "reportInterval must be at least 2, because the averaged scheme spreads a force over two steps. "
                "For a lag of a single step, give the integrator scheme='euler'."
            )
        self._indices = None if self._subset is None else setup.select(self._subset, simulation)
        if positions is None:
            self._check_context(context)
            positions = bare(context.getState(positions=True).getPositions(asNumpy=True))
        elif len(positions) != len(reader.masses):
            raise ValueError(
                f"The checkpoint differs from this simulation in numParticles: it has {len(positions)} particles, "
                f"against {len(reader.masses)}"
            )
        own, origin, weight, sums = self._prepare(context, positions)
        self._parameters: Json = {
            **setup.describe(context, reader),
            "reportInterval": self._interval,
            "maxLagReports": longest,
            "atomSubset": self._indices,
            **own,
        }
        self._sums = Accumulator(longest, origin, weight, sums, self._memory_limit)
        self._provenance: Json = {
            "seeds": [context.getIntegrator().getRandomNumberSeed()],
            "platform": context.getPlatform().getName(),
            "precision": setup.precision(context),
            "openmm": openmm.__version__,
            "openmm_mws": __version__,
            "numpy": np.__version__,
        }
        step = simulation.currentStep
        self._history: collections.deque[Array] = collections.deque(maxlen=reader.history_length)
        self._last_report: Array | None = None
        self._seen = self._saved = step
        self._first = max(self._start, step + reader.history_length + self._settling_steps())
        self._stop: int | None = None
        self._written, self._next_write = 0, 0.0
        self._watch = Watch(simulation, reader, self._interval)
        return self._watch

    def _next_needed(self) -> int:
        """Return the next step whose positions are needed: that of a report, or one of the few before it."""
        report = (self._seen // self._interval + 1) * self._interval
        upcoming = max(report, -(-self._first // self._interval) * self._interval)
        return min(report, max(self._seen + 1, upcoming - self._reader.history_length + 1))

    def describeNextReport(self, simulation: app.Simulation) -> dict[str, Any]:
        """Tell the Simulation when to call `report`. The first call checks that the formula holds for it."""
        if self._watch is None:
            self._attach(simulation).check_twins()
        assert self._watch is not None
        self._watch.before_steps(simulation.context)
        step = simulation.currentStep
        if step > self._next_needed():
            raise changed(f"the simulation went past step {self._next_needed()} without this reporter")
        if step == self._next_needed():  # An exception, or a checkpoint, came before this reporter's turn.
            self._take(simulation.context.getState(positions=True))
        self._stop = final_step()
        due = self._next_needed() if self._stop is None else min(self._next_needed(), self._stop)
        return {"steps": due - step, "periodic": False, "include": ["positions"]}

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        """Take what is due at this step."""
        assert self._watch is not None
        step = state.getStepCount()
        if step == self._next_needed():
            self._take(state)
        if step == self._stop:
            self._watch.pause()
        if step == self._stop or time.monotonic() > self._next_write:
            self._write_file()
        every = self._checkpoint_interval
        if self._checkpoint_file is not None and step // every > self._saved // every:
            self.saveCheckpoint(simulation, self._checkpoint_file)
            self._saved = step

    def _take(self, state: openmm.State) -> None:
        assert self._watch is not None
        step, positions = state.getStepCount(), bare(state.getPositions(asNumpy=True))
        if step % self._interval == 0:
            before = positions if self._last_report is None else self._last_report
            self._watch.check_motion(before, positions)
            if step >= self._first:
                variables = self._reader.read()
                self._watch.check_factors(variables)
                history = np.array([*self._history, positions][-self._reader.history_length :])
                self._sums.add(*self._measure(history, variables), self._monitors(positions - before))
            self._last_report = positions
        self._history.append(positions)
        self._seen = step

    def _monitors(self, moved: Array) -> dict[int, float]:
        assert self._watch is not None
        monitors = {1: float(np.mean(moved**2))} if self._sums.frames else {}
        if self._sums.frames % -(-STEPS_PER_ENERGY // self._interval) == 0:
            monitors[0] = self._watch.checked_energy()
        return monitors

    def _write_file(self) -> None:
        if self._file is not None and self._sums.frames > max(self._written, 1):
            began = time.monotonic()
            self._result()._write_csv(self._file)
            self._written = self._sums.frames
            self._next_write = began + 200 * (time.monotonic() - began)  # At most 0.5% of the run.

    def _pack_run(self) -> Run:
        return self._sums.run({**self._provenance, "notes": json.loads(json.dumps(self.notes))})

    def _result(self) -> Any:
        if self._watch is None or self._sums.frames < 2:
            raise RuntimeError(
                "There are no samples yet: append the reporter to a Simulation and run two reportIntervals"
            )
        return Result._kinds[self._kind](self._parameters, [self._pack_run()])

    def result(self) -> ResultType:
        """Return the result so far, with a `ReliabilityWarning` for each of its checks that fails."""
        result = self._result()
        result._warn()
        self._write_file()
        return result

    def saveCheckpoint(self, simulation: app.Simulation, path: PathLike) -> None:
        """Write the Context and this reporter's sums to one file, atomically."""
        if self._watch is None:
            self._attach(simulation)
        assert self._watch is not None
        self._watch.verify(simulation.context)
        header, arrays = pack(self._kind, self._parameters, [self._pack_run()])
        context_header, context_arrays = pack_context(simulation.context, self._reader)
        header["checkpoint"] = {**context_header, "seen": self._seen, "first": self._first}
        arrays |= context_arrays | self._sums.correlator.buffers | {"history": np.array(self._history)}
        if self._last_report is not None:
            arrays["last_report"] = self._last_report
        archive.write(path, header, arrays)

    def loadCheckpoint(self, simulation: app.Simulation, path: PathLike) -> None:
        """Restore the Context and this reporter. If the file is damaged or from other settings, neither is changed.

        Make the Simulation and the reporter as before, and append the reporter as usual.
        """
        header, arrays = archive.read(path)
        if "checkpoint" not in header or header["kind"] != self._kind:
            found = f"{header['kind']} {'checkpoint' if 'checkpoint' in header else 'result'}"
            raise ValueError(f"{path} is a {found}, not a {self._kind} checkpoint")
        saved, (run,) = header["checkpoint"], unpack(header, arrays)
        attributes = dict(vars(self))
        try:
            self._attach(simulation, arrays["positions"])
            different = differences(header["parameters"], self._parameters)
            if different:
                raise ValueError(f"The checkpoint {path} differs from this simulation in {'; '.join(different)}")
        except BaseException:
            self.__dict__ = attributes
            raise
        exact = unpack_context(simulation.context, saved, arrays, run.provenance, self._provenance)
        seeds = run.provenance["seeds"] + ([] if exact else self._provenance["seeds"])
        self._provenance = {**run.provenance, **self._provenance, "seeds": seeds}
        self.notes = run.provenance["notes"]
        self._sums.resume(run, arrays)
        self._history.extend(arrays["history"])
        self._last_report = arrays.get("last_report")
        self._seen, self._first, self._saved = saved["seen"], saved["first"], saved["step"]
        self._watch = Watch(simulation, self._reader, self._interval)
        self._watch.pause()
