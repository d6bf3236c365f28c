"""A grid of runs of a user's own Simulation."""

import contextlib
import json
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from openmm import app, unit

from .._arguments import brief, positive, whole
from .._limits import STEPS
from .._types import Json, PathLike
from . import grid as grids
from . import platforms, values
from .executors import Executor
from .runner import Goal
from .scan_results import Scan
from .task import Task, read_record


def scan(
    build: Callable[..., app.Simulation],
    grid: Any,
    output: PathLike,
    *,
    steps: int,
    replicas: int = 1,
    seed: int = 1,
    targetError: Mapping[str, float] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
    checkpointSeconds: float = 60,
    verify: bool = False,
) -> Scan:
    """Run ``build(seed, **point)`` for every point of a grid, in separate processes, and return a `Scan`.

    Runs that `output` already holds are kept, and unfinished ones go on from their checkpoints. If `build` no longer
    makes what they were of, it raises ``ValueError`` and runs nothing. A run that fails does not stop the others.
    `output` gets ``summary.csv``, merged results in ``results/`` and single runs in ``runs/``.

    Parameters
    ----------
    build
        Returns a Simulation with its positions and one or more of our reporters, whose files are kept with the run. It
        should seed the integrator with its first argument. It may be any function of a script or a notebook. If it has
        a keyword-only parameter ``run`` that is no name of the grid, that gets the run's own ``folder``, and whether
        it is ``resuming``. No file that it opens loses what an earlier call wrote.
    grid
        Maps names to lists, arrays or Series of values, of which every combination is run; or a list of such points.
    steps
        The step at which a run ends, which includes the reporters' `startStep`. With `targetError` it is a limit.
    replicas
        Independent runs of each point, which are merged.
    seed
        Each run's seed is derived from this and from its point, so it survives an extension of the grid.
    targetError
        Maps columns of the summary to the relative errors at which a point may stop, as in ``{"mobility": 0.01}``.
    workers
        The number of local processes; by default one for each core, or one in all on a machine with a GPU.
    scheduler
        The address of a Dask scheduler, a cluster or a Client, to use instead. Its workers must see `output` at the
        same path.
    verify
        Whether to `verify` each reporter at the end of each run, also of those that are done already. The summary then
        has the values at half the step and from a real force, pooled over the replicas, and the verdict as status.
    """
    if not callable(build):
        raise TypeError(f"build must be a function that returns a Simulation, not {brief(build)}")
    steps, replicas, seed = whole(steps, "steps"), whole(replicas, "replicas"), whole(seed, "seed", 0)
    STEPS.check(steps, "A run")
    seconds = positive(checkpointSeconds, unit.second, "checkpointSeconds", or_zero=True)
    targets = {name: error * math.sqrt(replicas) for name, error in _targets(targetError).items()}
    asked, root = values.points_of(grid, replicas), Path(output).resolve()
    executor = Executor(workers, scheduler, platforms.has_gpu, by_name=False)
    points = {values.folder_name(point): point for point in _as_begun(asked, root)}
    offers_run = not any("run" in point for point in asked)
    tasks = {
        name: [
            Task(
                grids.run_directory(root, name, replica),
                executor.send(point),
                grids.seed_of(f"{seed} {values.identity(point)} {replica}"),
                Goal(steps, targets),
                seconds,
                known={"point": values.identity(point)},
                offers_run=offers_run,
                verifies=bool(verify),
            )
            for replica in range(replicas)
        ]
        for name, point in points.items()
    }
    found = grids.complete(points, tasks, root, build, executor, progress=progress)
    found.writeCSV(root / grids.SUMMARY)
    if failed := [point for point in found if point.failures]:
        warnings.warn(
            f"Runs failed at {len(failed)} of {len(found)} points. At {brief(failed[0].parameters)}: "
            f"{failed[0].failures[0]}",
            RuntimeWarning,
            stacklevel=2,
        )
    return found


def _as_begun(points: Sequence[Json], root: Path) -> list[Json]:
    """Give each point the very numbers that it began with, if the summary shows no difference."""
    folders = {
        path.parent.name.rpartition("_replica")[0]: path.parent for path in root.glob(f"{grids.RUNS}/*/run.json")
    }
    names = [values.folder_name(point) for point in points]
    if set(names) <= set(folders):
        return list(points)
    begun, unrecorded = {}, set()
    for name in set(folders) - set(names):
        with contextlib.suppress(ValueError):  # A damaged record stops only a scan that asks for its point.
            if text := read_record(folders[name]).get("point"):
                begun[values.shown(json.loads(text))] = json.loads(text)
            else:
                unrecorded.add(name)
    found = []
    for name, point in zip(names, points, strict=True):
        plain = None if name in folders else begun.pop(values.shown(point), None)
        if plain is None and unrecorded and name not in folders:
            plain = values.behind_folder(point, unrecorded)
        found.append(point if plain is None else values.with_digits(point, plain))
        unrecorded.discard(values.folder_name(found[-1]))
    return found


def _targets(targetError: Any) -> dict[str, float]:
    if targetError is None:
        return {}
    if not isinstance(targetError, Mapping) or not all(isinstance(name, str) for name in targetError):
        raise TypeError(
            f"targetError must map columns to errors, as {{'mobility': 0.02}} does, not {brief(targetError)}"
        )
    targets = {name: positive(error, unit.dimensionless, "targetError") for name, error in targetError.items()}
    for error in (error for error in targets.values() if error >= 1):
        raise ValueError(f"targetError is a fraction, such as 0.02 for 2%, not {error:g}")
    return targets
