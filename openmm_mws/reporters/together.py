"""What other parts need of reporters that a script has made: one checkpoint for all, and what they measure."""

import io
import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from openmm import app

from .._types import Json
from ..contexts import identity, validity
from ..contexts.weights import WeightReader
from ..dynamics import variables
from ..results import Stored
from . import checkpoint, conditions
from .base import WeightReporter
from .outputs import Outputs
from .plan import Plan, Subset
from .recorder import Recorder

Reporters = Sequence[WeightReporter[Any]]


def save_together(reporters: Reporters, simulation: app.Simulation, path: Path, marks: Json) -> None:
    """Write the first reporter's checkpoint with the others' inside it, so that no kill can leave them out of step.

    So are the `marks`, which say where the files of OpenMM's reporters end.
    """
    first, *others = (checkpoint.snapshot(each._follow(simulation).recorder, each.notes, path) for each in reporters)
    inside = {f"reporter{i}": np.frombuffer(stored.to_bytes(), np.uint8) for i, stored in enumerate(others, 1)}
    inside["marks"] = np.frombuffer(json.dumps(marks).encode(), np.uint8)
    replace(first, arrays={**first.arrays, **inside}).write(path)


def load_together(
    reporters: Reporters, simulation: app.Simulation, path: Path, before: Callable[[int, float], None]
) -> Json | None:
    """Return the marks, if the checkpoint has any. `before` is called first, with the checkpoint's step and time."""
    first = Stored.read(path)
    count = 1 + sum(name.startswith("reporter") for name in first.arrays)
    if count != len(reporters):
        raise ValueError(f"The checkpoint {path} is of {count} reporter(s), and this simulation has {len(reporters)}")
    if first.place is not None and {"step", "time"} <= first.place.keys():
        before(first.place["step"], first.place["time"])
    for i, reporter in enumerate(reporters):
        saved = Stored.read(path, io.BytesIO(first.arrays[f"reporter{i}"].tobytes())) if i else first
        reporter._resume(simulation, saved, path)
    return json.loads(first.arrays["marks"].tobytes()) if "marks" in first.arrays else None


def take_over(reporter: WeightReporter[Any], folder: Path) -> str | None:
    """Let a reporter write only in its run's `folder`, since runs would share other files. Return its CSV's stem."""
    outputs, file = reporter._outputs, file_of(reporter)
    outputs.file, outputs.checkpoint = file if file and file.is_relative_to(folder) else None, None
    return file.stem if file else None


def file_of(reporter: WeightReporter[Any]) -> Path | None:
    return reporter._outputs.file


def plan_of(reporter: WeightReporter[Any]) -> Plan:
    return reporter._plan


def kind_of(reporter: WeightReporter[Any]) -> str:
    return reporter._request.kind


def recorder_of(reporter: WeightReporter[Any]) -> Recorder | None:
    return None if reporter._writer is None else reporter._writer.recorder


def refuse_to_verify(reporter: WeightReporter[Any]) -> None:
    if reporter._plan.waits:
        raise ValueError(
            "verify cannot test a reporter with waitingTimes or a period. It measures again from the present state, "
            "which must be steady. Run replicas at half the step, or with a real force from one waiting time on."
        )


def twin_of(recorder: Recorder, refinement: int) -> WeightReporter[Any]:
    """Return a reporter that writes nothing, for the same long-time values at a step that is so many times shorter."""
    plan, subset = recorder.plan, None if recorder.indices is None else Subset(tuple(recorder.indices))
    plan = replace(plan, interval=refinement * plan.interval, subset=subset, start=0, min_lag=None)
    return WeightReporter(recorder.request, plan, Outputs(None, None, 0))


def describe(reporters: Reporters, simulation: app.Simulation) -> Json:
    """Return what tells this simulation and its reporters from others, before any step. The positions do not count."""
    binding = validity.binding_of(simulation.context)
    integrator = binding.active() or binding.members[0]
    recipe = variables.recipe_of(integrator)
    found = conditions.describe(binding, integrator, recipe, WeightReader(integrator, binding.record, recipe))
    for i, reporter in enumerate(reporters):
        plan, indices = reporter._plan, reporter._follow(simulation).recorder.indices
        own = {"kind": kind_of(reporter), "reportInterval": plan.interval, "maxLag": plan.max_lag}
        own |= {
            "minLag": plan.min_lag,
            "startStep": plan.start,
            "atomSubset": indices,
            **({"waitingTimes": list(plan.waits), "period": plan.period} if plan.waits else {}),
            **reporter._request.describe(binding, indices),
        }
        found |= {f"reporter {i}'s {name}": value for name, value in own.items()}
    return found | identity.as_edited(binding) | {"reporters": len(reporters)}
