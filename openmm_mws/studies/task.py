"""One run of a grid: the Simulation that `build` makes, and the record of what it is."""

import contextlib
import gc
import inspect
import json
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from openmm import app

from .._arguments import brief, unknown
from .._files import replacing
from .._types import Json
from ..contexts import loading, validity
from ..errors import ReliabilityWarning
from ..reporters import WeightReporter, together
from ..results import field_names, load
from ..results.comparing import differences
from . import continuing, protocols, verifying
from .keeping import Keeper
from .pool import Refused
from .runner import CHECKPOINT, Goal, Runner
from .values import safe

RECORD = "run.json"
Reporters = dict[str, WeightReporter[Any]]


@dataclass(frozen=True)
class Run:
    """What a `build` that asks for `run` is told: the run's own `folder`, and whether it is `resuming`."""

    folder: Path
    resuming: bool


def read_record(directory: Path) -> Json:
    path = directory / RECORD
    if not path.exists():
        return {}
    try:
        record = json.loads(path.read_bytes())
        if not (isinstance(record["made"], dict) and isinstance(record["step"], int)):
            raise ValueError("its entries make no sense")
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise ValueError(f"{path} is damaged ({error}). Delete its folder to have that run done again.") from None
    return record


def _asks_for_run(build: Any) -> bool:
    try:
        parameter = inspect.signature(build).parameters["run"]
    except (KeyError, ValueError, TypeError):
        return False
    return parameter.kind is parameter.KEYWORD_ONLY and "run" not in getattr(build, "keywords", ())


def _labelled(simulation: Any, directory: Path) -> Reporters:
    """A reporter's label is the stem of its file if there are several reporters, and else its kind."""
    if not isinstance(simulation, app.Simulation):
        raise TypeError(f"build must return a Simulation, not {brief(simulation)}")
    reporters = [reporter for reporter in simulation.reporters if isinstance(reporter, WeightReporter)]
    if not reporters:
        raise ValueError("The Simulation that build returned has no reporter of openmm_mws among its reporters")
    stems = [together.take_over(reporter, directory) for reporter in reporters]
    names = [safe(s) if s and len(stems) > 1 else together.kind_of(r) for s, r in zip(stems, reporters, strict=True)]
    folded = [name.lower() for name in [*names, Path(CHECKPOINT).stem]]
    labels = [f"{name}{i}" if folded.count(name.lower()) > 1 else name for i, name in enumerate(names)]
    if len({label.lower() for label in labels}) < len(labels):
        labels = [f"{name}_{i}" for i, name in enumerate(names)]
    return dict(zip(labels, reporters, strict=True))


def _delete_reporters(simulation: app.Simulation) -> None:
    """Some write or close their files only as they are deleted. A full collection is too slow to do for every run."""
    finishing = [
        weakref.ref(each) for each in simulation.reporters if hasattr(each, "__del__") and hasattr(each, "__weakref__")
    ]
    simulation.reporters = []
    gc.collect(1)
    if any(each() is not None for each in finishing):
        gc.collect()


@dataclass(frozen=True)
class Task:
    """One run, in its own `directory`. It is sent to another process, with the `build` that all runs share."""

    directory: Path
    #: Gives `build`'s arguments in that process.
    point: Callable[[], Json]
    seed: int
    goal: Goal
    checkpoint_seconds: float
    #: Entries of the record that the caller knows better than ``run.json``.
    known: Json = field(default_factory=dict)
    #: Whether `build` may have changed since the run began.
    doubted: bool = True
    #: Whether `build` may be given `run`, which it may not if that is a name in the grid.
    offers_run: bool = True
    #: Whether to write a checkpoint before the first step.
    saves_at_once: bool = False
    #: The costliest go first, so that all end together.
    cost: float = 0
    #: Whether to `verify` each reporter once the run has reached its goal.
    verifies: bool = False

    def _record(self) -> Json:
        return {"seed": self.seed, "labels": [], "made": {}, "step": 0} | read_record(self.directory) | self.known

    def files(self) -> list[Path]:
        """Return where its results are, once it is done."""
        return [self.directory / f"{safe(label)}.npz" for label in self._record()["labels"]]

    def has_begun(self) -> bool:
        return any(map(Path.exists, [self.directory / CHECKPOINT, *self.files()]))

    def is_done(self) -> bool:
        """A run that has lost its checkpoint cannot be verified, and is not done again for that."""
        may_verify = self.verifies and (self.directory / CHECKPOINT).exists()
        return self.has_reached_goal() and not (may_verify and None in map(verifying.evidence_of, self.files()))

    def has_reached_goal(self) -> bool:
        record, files = self._record(), self.files()
        if record["seed"] != self.seed and self.has_begun():
            raise ValueError(f"{self.directory} is from a scan with another seed. Use another output directory.")
        if not record["step"] or not all(map(Path.exists, files)):
            return False
        if record["step"] >= self.goal.steps or not self.goal.targets:
            return record["step"] >= self.goal.steps
        return self.goal.is_met({path.stem: load(path) for path in files})

    @contextlib.contextmanager
    def _built(self, build: Any, *, resuming: bool) -> Iterator[tuple[app.Simulation, Reporters, Json, Keeper]]:
        """Call `build` so that it destroys no file, and raise `Refused` if the run began as something else."""
        record, begun, point = self._record(), self.has_begun(), self.point()
        self.directory.mkdir(parents=True, exist_ok=True)
        if self.offers_run and _asks_for_run(build):
            point = point | {"run": Run(self.directory, resuming)}
        lock, journal = self.directory.parent.parent / ".lock", self.directory / ".journal"
        with Keeper(lock, journal, record.get("hidden", ()), self._is_private, trial=begun) as keeper:
            simulation = None
            try:
                simulation = build(self.seed, **point)
                reporters = _labelled(simulation, self.directory)
                made = self._compared(simulation, reporters, record if begun else {}) if self.doubted else {}
                yield simulation, reporters, made, keeper
            finally:
                if isinstance(simulation, app.Simulation):
                    _delete_reporters(simulation)

    def _compared(self, simulation: app.Simulation, reporters: Reporters, record: Json) -> Json:
        labels, before = {"labels": list(reporters)}, record.get("made")
        made = json.loads(json.dumps(together.describe(list(reporters.values()), simulation) | labels))
        protocol = protocols.describe(simulation)
        made |= {"protocol": protocol} if protocol else {}
        if not before:
            return made
        if different := differences(before.get("protocol", {}), protocol):
            warnings.warn(
                f"The script's reporters differ from those of {self.directory} in {'; '.join(different)}. If that "
                "changes the protocol, its results are of the old one: use another output directory.",
                ReliabilityWarning,
                stacklevel=2,
            )
            made["protocol"] = before.get("protocol", {})
        # A reporter that starts where build ends is the same, even if a build that is resuming skips its steps.
        for key in (key for key in made.keys() & before.keys() if key.endswith("startStep")):
            if before[key] <= record.get("first", -1) and made[key] <= simulation.currentStep:
                made[key] = before[key]
        if different := differences(labels | before | {"protocol": None}, made | {"protocol": None}):
            raise Refused(
                f"build now makes something else than it did for {self.directory}, which differs in "
                f"{'; '.join(different)}. Use another output directory, or delete the runs that are out of date. If "
                "build skips anything when run.resuming, it must still end with the same parameters and box."
            )
        return made

    def compare(self, build: Any) -> None:
        """Raise `Refused` if `build` no longer makes what the run's files are of."""
        with self._built(build, resuming=True):
            pass

    def work(self, build: Any) -> None:
        old, resuming = self._record(), (self.directory / CHECKPOINT).exists()
        with self._built(build, resuming=resuming) as (simulation, reporters, made, keeper):
            self._check_targets(reporters)
            for reporter in reporters.values() if self.verifies else ():
                try:
                    together.refuse_to_verify(reporter)
                except ValueError as refusal:
                    raise Refused(str(refusal)) from None
            self._claim_files(simulation, reporters, keeper, resuming=resuming)
            binding = validity.binding_of(simulation.context)
            if binding.generator.seed == 0:  # OpenMM has picked one at random, and the scan could not be repeated.
                loading.renew_noise(binding, [self.seed])
            first = old.get("first", simulation.currentStep) if resuming else simulation.currentStep
            runner = Runner(simulation, reporters, self.directory, self.goal, first)
            # An earlier release marked no files in its checkpoints. If its run ended in order, they end there too.
            if resuming and (runner.marks is not None or old["step"] == simulation.currentStep):
                continuing.go_on(simulation, runner.marks, keeper, self._is_private)
            keeper.end_trial()
            record = old | {"seed": self.seed, "labels": list(reporters), "made": made, "step": 0, "first": first}

            def write() -> None:
                record["hidden"] = keeper.hidden()
                if record != read_record(self.directory):
                    with replacing(self.directory / RECORD) as stream:
                        stream.write(json.dumps(record).encode())

            write()
            if self.saves_at_once and not resuming:
                runner.save()
            runner.run(self.checkpoint_seconds, before_saving=write)
            record["step"] = simulation.currentStep
            write()
            for label, reporter in reporters.items() if self.verifies else ():
                verifying.ensure(simulation, reporter, self.directory / f"{label}.npz")

    def _is_private(self, path: Path) -> bool:
        return path.is_relative_to(self.directory) or str(self.seed) in str(path)

    def _claim_files(self, simulation: app.Simulation, reporters: Reporters, keeper: Keeper, *, resuming: bool) -> None:
        """Let the run replace its own files. Results that have lost their checkpoint are kept like any other file."""
        results = {self.directory / f"{label}.npz" for label in reporters}
        ours = {self.directory / name for name in (RECORD, CHECKPOINT, *(f"{label}.csv" for label in reporters))}
        ours |= set(map(verifying.path_for, results))
        for path in (ours | results) & {stream.path for stream in continuing.streams_of(simulation)}:
            raise Refused(f"A reporter of build's writes to {path}, which the scan needs itself. Choose another name.")
        tables = filter(None, map(together.file_of, reporters.values()))
        keeper.free |= {path.resolve() for path in (*ours, *tables, *(results if resuming else ()))}

    def _check_targets(self, reporters: Mapping[str, WeightReporter[Any]]) -> None:
        """Find a slip of the pen now, and not after the first fifteen lags."""
        known = [
            f"{label}_" * (len(reporters) > 1) + name
            for label, reporter in reporters.items()
            for name in field_names(together.kind_of(reporter), steady=not together.plan_of(reporter).waits)
        ]
        for target in self.goal.targets:
            if not any(f"{target}_".startswith(f"{name}_") for name in known):
                raise Refused(str(unknown("column for targetError", target, known)))
