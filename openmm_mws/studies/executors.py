"""Run jobs in separate processes, here or on a Dask cluster.

Reference and CPU have one random generator for each process, so two runs must never be threads of one.
"""

import contextlib
import multiprocessing
import multiprocessing.connection
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from .stopping import Stopped, deferred_signals

Job = Callable[[], Any]
#: Each job's key as it ends, with None or with the reason why it failed.
Outcomes = Iterator[tuple[str, str | None]]

#: Windows waits on at most 63 handles at once.
_MOST_ON_WINDOWS = 60
#: How long, in seconds, a cluster may be without workers before the user is told.
PATIENCE = 10.0

_ONE_AT_A_TIME = threading.Lock()


def _attempt(job: Job) -> str | None:
    with _ONE_AT_A_TIME:
        try:
            job()
        except Exception as error:
            return f"{type(error).__name__}: {error}"
    return None


def _serve(job: Job, answer: Any, lifeline: Any) -> None:
    """Do a job, and stop it with its checkpoint written once the parent closes `lifeline` or dies.

    The parent cannot just send a signal: on Windows, ``terminate`` kills at once.
    """

    def stop_when_cut() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()
        signal.raise_signal(signal.SIGTERM)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process of a console. The parent passes it on.
    threading.Thread(target=stop_when_cut, daemon=True).start()
    failure = _attempt(job)
    with contextlib.suppress(OSError):
        answer.send(failure)


class _Child(NamedTuple):
    key: str
    process: Any
    lifeline: Any


def run_locally(jobs: Mapping[str, Job], workers: int) -> Outcomes:
    """Give each job a process of its own. In a pool of reused processes, one that crashed would take all jobs down."""
    context = multiprocessing.get_context("spawn")
    workers = min(workers, _MOST_ON_WINDOWS) if sys.platform == "win32" else workers
    waiting = list(jobs)
    running: dict[Any, _Child] = {}
    with deferred_signals() as signals:
        try:
            while (waiting or running) and not signals:
                while waiting and len(running) < workers:
                    key = waiting.pop(0)
                    (receiver, answer), (far_end, lifeline) = context.Pipe(duplex=False), context.Pipe(duplex=False)
                    process = context.Process(target=_serve, args=(jobs[key], answer, far_end))
                    process.start()
                    answer.close()
                    far_end.close()
                    running[receiver] = _Child(key, process, lifeline)
                for ready in multiprocessing.connection.wait(list(running), timeout=0.2):
                    yield _collect(ready, running.pop(ready))
        finally:
            for child in running.values():
                child.lifeline.close()
            for child in running.values():
                child.process.join()
    if signals:
        raise Stopped(signals[0])


def _collect(receiver: Any, child: _Child) -> tuple[str, str | None]:
    with receiver, child.lifeline:
        try:
            failure = receiver.recv()
        except (EOFError, BrokenPipeError):
            child.process.join()
            failure = f"Its process died with exit code {child.process.exitcode}"
        child.process.join()
    return child.key, failure


def run_on_dask(jobs: Mapping[str, Job], scheduler: Any, progress_of: Callable[[str], object]) -> Outcomes:
    """Submit the jobs to a scheduler, which gives the job of a worker that dies to another.

    Dask gives up on a job that has outlived a few workers, as a long one does under a walltime. It is submitted again
    for as long as `progress_of` its key keeps changing.
    """
    try:
        import distributed
    except ImportError as error:
        raise ImportError(f"A scheduler needs Dask, which the 'dask' extra installs: {error}") from error
    with distributed.Client(scheduler, set_as_default=False) as client:
        pending: dict[Any, tuple[str, object]] = {}

        def submit(key: str) -> None:
            mark = progress_of(key)
            pending[client.submit(_attempt, jobs[key], pure=False)] = key, mark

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
                yield key, failure
            if client.nthreads():
                staffed, told = time.monotonic(), False
            elif pending and not told and time.monotonic() - staffed > PATIENCE:
                told = True
                warnings.warn(
                    f"The cluster has no workers, and {len(pending)} run(s) wait for one. If its jobs have reached "
                    "their walltime, start more, or use cluster.adapt(). Stopping now loses nothing: the same sweep "
                    "goes on from the checkpoints.",
                    RuntimeWarning,
                    stacklevel=2,
                )
            time.sleep(0.1 * bool(pending))
