"""Run jobs in separate processes, here or on a Dask cluster.

Reference and CPU have one random generator for each process, so two runs must never be threads of one.
"""

import contextlib
import functools
import os
import pickle
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from .._arguments import whole
from .._limits import WORKERS
from .pickling import Pickler
from .pool import Job, Outcomes, Pool, Refused, attempt, passed_on

__all__ = ["Executor", "Refused", "run_on_dask"]

#: How long, in seconds, a cluster may be without workers before the user is told.
PATIENCE = 10.0


class Executor:
    """So many local `workers`, by default one on a GPU and else one a core, or a Dask `scheduler`.

    With `by_name`, a function of the running script is found by importing that script again where possible.
    """

    def __init__(self, workers: int | None, scheduler: Any, on_gpu: Callable[[], bool], *, by_name: bool) -> None:
        self._scheduler, self._by_name, self._pool = scheduler, by_name, None
        if scheduler is not None and workers is not None:
            raise ValueError("workers is for local processes; with a scheduler, the cluster decides")
        if scheduler is None:
            workers = (1 if on_gpu() else _cores()) if workers is None else whole(workers, "workers")
            WORKERS.check(workers, "workers")
            self._pool = Pool(workers)

    @property
    def imports_script(self) -> bool:
        return self._pool is not None and self._pool.imports_script

    def send(self, function: Any) -> Callable[[], Any]:
        """Return what gives `function` in another process."""
        script = getattr(sys.modules["__main__"], "__file__", "")
        named = self._pool is not None and os.path.isfile(script)
        by_value = Pickler().dumps
        ways: list[Callable[[Any], bytes]] = [by_value, *[pickle.dumps] * named]
        errors = {}
        for dumps in ways[:: -1 if self._by_name else 1]:
            try:
                data = dumps(function)
            except Exception as error:
                errors[dumps is by_value] = error
                continue
            if self._pool is not None:
                self._pool.imports_script |= dumps is pickle.dumps
            return functools.partial(pickle.loads, data)
        raise TypeError(
            "build, or a value of the grid, cannot be sent to other processes: "
            f"{errors[True]}. Make such things as Contexts and open files inside build."
        )

    def run(self, jobs: Mapping[str, Job], progress_of: Callable[[str], object]) -> Outcomes:
        return run_on_dask(jobs, self._scheduler, progress_of) if self._pool is None else self._pool.run(jobs)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.close()


def _cores() -> int:
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, WORKERS.most)


def run_on_dask(jobs: Mapping[str, Job], scheduler: Any, progress_of: Callable[[str], object]) -> Outcomes:
    """Submit the jobs to a scheduler, which gives the job of a worker that dies to another.

    Dask gives up on a job that has outlived a few workers, as a long one does under a walltime. It is submitted again
    for as long as `progress_of` its key keeps changing.
    """
    try:
        import distributed
    except ImportError as error:
        raise ImportError(f"A scheduler needs Dask, which the 'dask' extra installs: {error}") from error
    given = isinstance(scheduler, distributed.Client)  # The user's own stays open.
    with contextlib.nullcontext(scheduler) if given else distributed.Client(scheduler, set_as_default=False) as client:
        pending: dict[Any, tuple[str, object]] = {}

        def submit(key: str) -> None:
            mark = progress_of(key)
            pending[client.submit(attempt, jobs[key], pure=False)] = key, mark

        for key in jobs:
            submit(key)
        staffed, told = time.monotonic(), False
        while pending:
            for future in [future for future in pending if future.done()]:
                key, mark = pending.pop(future)
                try:
                    failure = future.result()
                except Exception as error:
                    failure = f"{type(error).__name__}: {error}"
                    if isinstance(error, distributed.KilledWorker) and progress_of(key) != mark:
                        submit(key)
                        continue
                finally:
                    future.release()  # Or it would be run again when the worker that holds its result leaves.
                yield key, passed_on(failure)
            if client.nthreads():
                staffed, told = time.monotonic(), False
            elif pending and not told and time.monotonic() - staffed > PATIENCE:
                told = True
                warnings.warn(
                    f"The cluster has no workers, and {len(pending)} run(s) wait for one. If its jobs have reached "
                    "their walltime, start more, or use cluster.adapt(). Stopping now loses nothing: the same call "
                    "goes on from the checkpoints.",
                    RuntimeWarning,
                    stacklevel=2,
                )
            time.sleep(0.1 * bool(pending))
