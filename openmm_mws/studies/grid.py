"""Do the runs of a grid that are not done yet, and merge the replicas of each point."""

import functools
import hashlib
import warnings
from collections.abc import Callable, Container, Mapping, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .._files import writable
from .._types import Json
from ..errors import ReliabilityWarning
from ..results import Stored, checks_unspoken, load, merge
from . import verifying
from .carrying import Surroundings
from .executors import Executor, Refused
from .runner import CHECKPOINT
from .scan_results import Scan, ScanPoint
from .task import Task

SUMMARY, RUNS, RESULTS = "summary.csv", "runs", "results"
#: The text and the category of a warning.
Remark = tuple[str, type[Warning]]


def seed_of(label: str) -> int:
    return int.from_bytes(hashlib.sha256(label.encode()).digest()[:8]) % (2**31 - 1) + 1


def run_directory(root: Path, point: str, replica: int) -> Path:
    return root / RUNS / f"{point}_replica{replica}"


def _saved_step(directory: Path) -> int:
    path = directory / CHECKPOINT
    place = Stored.read(path).place if path.exists() else None
    return place["step"] if place else 0


def _call(method: Callable[[Any], None], build: Callable[[], Any], surroundings: Surroundings) -> list[Remark]:
    """Do a job in a worker. Return the package's own warnings, so that the user gets each of them once."""
    remarks: dict[Remark, None] = {}
    show = warnings.showwarning

    def collect(message: Any, category: type[Warning], filename: str, *rest: Any) -> None:
        from_here = category is RuntimeWarning and Path(filename).parent == Path(__file__).parent
        if from_here or category is ReliabilityWarning:
            remarks[str(message), category] = None
        else:
            show(message, category, filename, *rest)

    with warnings.catch_warnings(), checks_unspoken():  # The checks are in each point's flags.
        warnings.simplefilter("always", ReliabilityWarning)
        warnings.showwarning = collect  # type: ignore[assignment]
        with surroundings.entered():
            method(surroundings.shared(build()))
    return list(remarks)


def complete(
    points: Mapping[str, Json],
    replicas: Mapping[str, Sequence[Task]],
    root: Path,
    build: Any,
    executor: Executor,
    *,
    progress: bool,
) -> Scan:
    """Run what is left, given each point's parameters and tasks. Nothing runs if a folder is of something else."""
    if (root / SUMMARY).exists() and not (root / RUNS).is_dir():
        raise ValueError(f"{root / SUMMARY} is not from a scan, and would be overwritten. Use another directory.")
    tasks, sent = {task.directory.name: task for each in replicas.values() for task in each}, executor.send(build)
    surroundings = Surroundings(build, points.values(), script=executor.imports_script)
    (root / RESULTS).mkdir(parents=True, exist_ok=True)
    writable(root / SUMMARY, "the summary")

    def run(keys: Sequence[str], method: str, **bar: Any) -> dict[str, Any]:
        jobs = {key: functools.partial(_call, getattr(tasks[key], method), sent, surroundings) for key in keys}
        outcomes = executor.run(jobs, lambda key: _saved_step(tasks[key].directory))
        return dict(tqdm(outcomes, unit="run", disable=not progress, **bar))

    with checks_unspoken():
        pending = sorted((key for key, task in tasks.items() if not task.is_done()), key=lambda key: -tasks[key].cost)
    begun = (next((task for task in each if task.doubted and task.has_begun()), None) for each in replicas.values())
    doubted = [task.directory.name for task in begun if task is not None]
    try:
        outcomes = run(doubted, "compare", total=len(doubted), desc="comparing") if doubted else {}
        outcomes |= run(pending, "work", total=len(tasks), initial=len(tasks) - len(pending))
    except Refused as refusal:
        raise ValueError(str(refusal)) from None
    finally:
        executor.close()
    failures = {key: outcome for key, outcome in outcomes.items() if isinstance(outcome, str)}
    with checks_unspoken():
        unfinished = {key for key in pending if key in failures and not tasks[key].has_reached_goal()}
        found = Scan(
            [_merged(root, name, point, replicas[name], failures, unfinished) for name, point in points.items()]
        )
    for text, category in dict.fromkeys(remark for key in outcomes if key not in failures for remark in outcomes[key]):
        warnings.warn(text, category, stacklevel=3)
    return found


def _merged(
    root: Path,
    name: str,
    point: Json,
    replicas: Sequence[Task],
    failures: Mapping[str, str],
    unfinished: Container[str],
) -> ScanPoint:
    """A run that is not `unfinished` keeps its results, even if it failed as it was compared or verified."""
    reasons = [failures[task.directory.name] for task in replicas if task.directory.name in failures]
    finished = [task for task in replicas if task.directory.name not in unfinished]
    try:
        files = finished[0].files() if finished else []
        results = {path.stem: merge(load(task.directory / path.name) for task in finished) for path in files}
    except (ValueError, OSError) as error:
        results, reasons = {}, [*reasons, str(error)]
    kept = {label: root / RESULTS / (f"{name}.{label}.npz" if len(results) > 1 else f"{name}.npz") for label in results}
    for label, result in results.items():
        result.save(kept[label])
    verified = {
        label: verifying.verdict(result, [task.directory / f"{label}.npz" for task in finished])
        for label, result in results.items()
        if replicas[0].verifies
    }
    return ScanPoint(point, results, tuple(reasons), kept, name, verified)
