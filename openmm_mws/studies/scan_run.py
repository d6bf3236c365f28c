"""One run of a scan: a user's Simulation, and the record of what it is."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from openmm import app

from .._arguments import brief, unknown
from .._files import replacing
from .._types import Json
from ..contexts import loading, validity
from ..dynamics.variables import step_size
from ..reporters import WeightReporter, together
from ..results import estimates_of, field_names, load
from ..results.comparing import differences
from ..statistics.checks import MIN_LAGS_PER_RUN
from ..statistics.estimate import Estimate
from .executors import Refused
from .grid import Task, has_begun
from .runner import CHECKPOINT, Results, Runner
from .values import safe

RECORD = "run.json"
#: Each look at the errors comes this much later than the last, counted from startStep.
_LOOKS_APART = 1.1


def columns_of(results: Results) -> dict[str, Estimate]:
    """Return the long-time estimates under their names in the summary."""
    prefixes = {label: f"{label}_" * (len(results) > 1) for label in results}
    return {prefixes[k] + name: value for k, result in results.items() for name, value in estimates_of(result).items()}


def reached(results: Results, targets: Mapping[str, float]) -> bool:
    """Tell whether every error is within its target and can be believed. The name of an array stands for all of it."""
    columns = columns_of(results)
    for target, error in targets.items():
        meant = [value for name, value in columns.items() if f"{name}_".startswith(f"{target}_")]
        if not meant:
            raise Refused(str(unknown("column for targetError", target, columns)))
        if not all(estimate.error <= error * abs(estimate.value) for estimate in meant):
            return False
    return all(result.checks["length"].passed for result in results.values())


def read_record(directory: Path) -> Json | None:
    path = directory / RECORD
    try:
        record = json.loads(path.read_bytes()) if path.exists() else None
        if record is not None and not (isinstance(record["made"], dict) and isinstance(record["step"], int)):
            raise ValueError("its entries make no sense")
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise ValueError(f"{path} is damaged ({error}). Delete its folder to have that run done again.") from None
    return record


def write_record(directory: Path, record: Json) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    with replacing(directory / RECORD) as stream:
        stream.write(json.dumps(record).encode())


def refuse_other_build(directory: Path, made: Json) -> None:
    """Raise `Refused` if a run that has begun was of something else."""
    record = read_record(directory) if has_begun(directory) else None
    if record is not None and (different := differences(record["made"], json.loads(json.dumps(made)))):
        raise Refused(
            f"build now makes something else than it did for {directory}, which differs in {'; '.join(different)}. "
            "Use another output directory, or delete the runs that are out of date."
        )


def _labelled(simulation: Any) -> dict[str, WeightReporter[Any]]:
    """A reporter's label is the stem of its file if there are several reporters, and else its kind."""
    if not isinstance(simulation, app.Simulation):
        raise TypeError(f"build must return a Simulation, not {brief(simulation)}")
    reporters = [reporter for reporter in simulation.reporters if isinstance(reporter, WeightReporter)]
    if not reporters:
        raise ValueError("The Simulation that build returned has no reporter of openmm_mws among its reporters")
    stems = [together.take_over(reporter) for reporter in reporters]
    names = [safe(s) if s and len(stems) > 1 else together.kind_of(r) for s, r in zip(stems, reporters, strict=True)]
    folded = [name.lower() for name in [*names, Path(CHECKPOINT).stem]]
    labels = [f"{name}{i}" if folded.count(name.lower()) > 1 else name for i, name in enumerate(names)]
    if len({label.lower() for label in labels}) < len(labels):
        labels = [f"{name}_{i}" for i, name in enumerate(names)]
    return dict(zip(labels, reporters, strict=True))


@dataclass(frozen=True)
class ScanTask(Task):
    """`point` gives the parameters in another process. `targets` are for this replica alone."""

    directory: Path
    point: Callable[[], Json]
    seed: int
    steps: int
    targets: Mapping[str, float]
    checkpoint_seconds: float

    def is_done(self) -> bool:
        record = read_record(self.directory)
        if record is not None and record["seed"] != self.seed and has_begun(self.directory):
            raise ValueError(f"{self.directory} is from a scan with another seed. Use another output directory.")
        if record is None or not record["step"] or not all(path.exists() for path in self._files(record)):
            return False
        if record["step"] >= self.steps or not self.targets:
            return record["step"] >= self.steps
        return reached(dict(zip(record["labels"], map(load, self._files(record)), strict=True)), self.targets)

    def _files(self, record: Json) -> list[Path]:
        return [self.directory / f"{safe(label)}.npz" for label in record["labels"]]

    def labels(self) -> list[str]:
        return [path.stem for path in self._files(read_record(self.directory) or {"labels": []})]

    def _built(self, build: Any) -> tuple[app.Simulation, dict[str, WeightReporter[Any]], Json]:
        simulation = build(self.seed, **self.point())
        reporters = _labelled(simulation)
        made = together.describe(list(reporters.values()), simulation) | {"labels": list(reporters)}
        refuse_other_build(self.directory, made)
        return simulation, reporters, made

    def verify(self, build: Any) -> None:
        self._built(build)

    def work(self, build: Any) -> None:
        simulation, reporters, made = self._built(build)
        self._check_targets(reporters)
        binding = validity.binding_of(simulation.context)
        if binding.generator.seed == 0:  # OpenMM has picked one at random, and the scan could not be repeated.
            loading.renew_noise(binding, [self.seed])
        record = {"seed": self.seed, "labels": list(reporters), "made": made, "step": 0}
        write_record(self.directory, record)
        _ScanRunner(simulation, reporters, self).run(checkpoint_seconds=self.checkpoint_seconds)
        write_record(self.directory, record | {"step": simulation.currentStep})

    def _check_targets(self, reporters: Mapping[str, WeightReporter[Any]]) -> None:
        """Find a slip of the pen now, and not after the first fifteen lags."""
        known = [
            f"{label}_" * (len(reporters) > 1) + name
            for label, reporter in reporters.items()
            for name in field_names(together.kind_of(reporter))
        ]
        for target in self.targets:
            if not any(f"{target}_".startswith(f"{name}_") for name in known):
                raise Refused(str(unknown("column for targetError", target, known)))


class _ScanRunner(Runner):
    def __init__(
        self, simulation: app.Simulation, reporters: Mapping[str, WeightReporter[Any]], task: ScanTask
    ) -> None:
        self._targets, self._built_at = task.targets, simulation.currentStep
        super().__init__(simulation, reporters, task.directory, task.steps)
        if self.end <= max(self.start, self._built_at):
            raise ValueError(f"steps is {self.end}, and must go beyond step {max(self.start, self._built_at)}")
        lag = max(together.plan_of(reporter).max_lag for reporter in reporters.values())
        self._shortest = (MIN_LAGS_PER_RUN + 1) * lag / step_size(simulation.integrator)

    def look_from(self, step: int) -> int | None:
        if not self._targets:
            return None
        start = max(self.start, self._built_at)
        later = math.log(max((step - start) / self._shortest, 1), _LOOKS_APART)
        looks = start + np.ceil(self._shortest * _LOOKS_APART ** np.maximum(np.arange(-1, 3) + int(later), 0))
        return int(looks[looks >= step][0])

    def good_enough(self, results: Results) -> bool:
        return reached(results, self._targets)
