"""Run jobs in separate processes, here or on a Dask cluster.

Reference and CPU have one random generator for each process, so two runs must never be threads of one.
"""

import multiprocessing
import multiprocessing.connection
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from .stopping import Stopped, deferred_signals

Job = Callable[[], Any]
#: Each job's key as it ends, with None or with the reason why it failed.
Outcomes = Iterator[tuple[str, str | None]]

_ONE_AT_A_TIME = threading.Lock()


def _attempt(job: Job) -> str | None:
    with _ONE_AT_A_TIME:
        try:
            job()
        except Exception as error:
            return f"{type(error).__name__}: {error}"
    return None


def _attempt_and_send(job: Job, pipe: multiprocessing.connection.Connection) -> None:
    pipe.send(_attempt(job))


def run_locally(jobs: Mapping[str, Job], workers: int) -> Outcomes:
    """Give each job a process of its own. In a pool of reused processes, one that crashed would take all jobs down."""
    context = multiprocessing.get_context("spawn")
    waiting = list(jobs)
    running: dict[Any, tuple[str, Any]] = {}
    with deferred_signals() as signals:
        try:
            while (waiting or running) and not signals:
                while waiting and len(running) < workers:
                    key = waiting.pop(0)
                    receiver, sender = context.Pipe(duplex=False)
                    process = context.Process(target=_attempt_and_send, args=(jobs[key], sender))
                    process.start()
                    sender.close()
                    running[receiver] = key, process
                for ready in multiprocessing.connection.wait(list(running), timeout=0.2):
                    yield _collect(ready, *running.pop(ready))
        finally:
            for _, process in running.values():
                process.terminate()  # SIGTERM, on which a run writes its checkpoint.
            for _, process in running.values():
                process.join()
    if signals:
        raise Stopped(signals[0])


def _collect(receiver: Any, key: str, process: Any) -> tuple[str, str | None]:
    with receiver:
        try:
            failure = receiver.recv()
        except EOFError:
            process.join()
            failure = f"Its process died with exit code {process.exitcode}"
    process.join()
    return key, failure


def run_on_dask(jobs: Mapping[str, Job], scheduler: Any) -> Outcomes:
    """Submit the jobs to a scheduler, which gives the job of a worker that dies to another."""
    try:
        import distributed
    except ImportError as error:
        raise ImportError(f"A scheduler needs Dask, which the 'dask' extra installs: {error}") from error
    with distributed.Client(scheduler, set_as_default=False) as client:
        keys = {client.submit(_attempt, job, pure=False): key for key, job in jobs.items()}
        for future in distributed.as_completed(keys, loop=client.loop):
            try:
                yield keys[future], future.result()
            except Exception as error:  # Such as KilledWorker, after a job has taken down several.
                yield keys[future], f"{type(error).__name__}: {error}"
