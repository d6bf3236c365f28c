"""Local processes that take one job after another.

The standard library's pools lose every job when one process crashes, and cannot ask a job to stop at a checkpoint.
"""

import contextlib
import gc
import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import threading
import types
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import openmm

from .. import compiled
from .._platforms import installed
from .stopping import Stopped, deferred_signals

Job = Callable[[], Any]
#: Each job's key as it ends, with what it returned, or else with text that says why it failed.
Outcomes = Iterator[tuple[str, Any]]

#: Windows waits on at most 63 handles at once.
_MOST_ON_WINDOWS = 60
#: A process is replaced after this many jobs, with whatever they have leaked.
_JOBS_PER_PROCESS = 200

_ONE_AT_A_TIME = threading.Lock()


class Refused(ValueError):
    """A job found a mistake that all jobs share, so none should go on."""


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """One thread a run uses the cores best, and makes the CPU platform reproducible."""
    platforms = [openmm.Platform.getPlatformByName("CPU")] if "CPU" in installed() else []
    before = [platform.getPropertyDefaultValue("Threads") for platform in platforms]
    for platform in platforms:
        platform.setPropertyDefaultValue("Threads", "1")
    try:
        yield
    finally:
        for platform, threads in zip(platforms, before, strict=True):
            platform.setPropertyDefaultValue("Threads", threads)


def attempt(job: Job) -> Any:
    with _ONE_AT_A_TIME, _one_thread(), compiled.one_thread():
        try:
            return job()
        except Refused as refusal:
            return refusal
        except (Exception, SystemExit) as error:
            return f"{type(error).__name__}: {error}"
        finally:
            gc.collect(1)  # A Context in a cycle would keep its GPU.


def passed_on(outcome: Any) -> Any:
    if isinstance(outcome, Refused):
        raise outcome
    return outcome


def _serve(connection: Any, lifeline: Any) -> None:
    """Do jobs, and stop with a checkpoint written once the parent closes `lifeline` or dies.

    The parent cannot just send a signal: on Windows, ``terminate`` kills at once.
    """

    def stop_when_cut() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()
        signal.raise_signal(signal.SIGTERM)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process of a console. The parent passes it on.
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So a job that is not yet stepping can still tidy up.
    threading.Thread(target=stop_when_cut, daemon=True).start()
    with contextlib.suppress(EOFError, OSError, KeyboardInterrupt):
        try:
            while (job := connection.recv()) is not None:
                connection.send(attempt(job))
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextlib.contextmanager
def _without_script() -> Iterator[None]:
    """A new process would import the running script again, and so run all that is not under a ``__main__`` guard."""
    script, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """NumPy's threads would spin on the cores of the other runs. A new process reads their number as it starts."""
    unset = [name for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS") if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))
    try:
        yield
    finally:
        for name in unset:
            os.environ.pop(name, None)


@dataclass(eq=False)
class _Worker:
    process: Any
    connection: Any
    lifeline: Any
    jobs: int = 0

    def end(self, *, idle: bool) -> None:
        """One that is idle leaves in good order, and closes whatever files its jobs left open."""
        if idle:
            with contextlib.suppress(OSError):
                self.connection.send(None)
            self.process.join(10)
        self.lifeline.close()
        self.connection.close()


class Pool:
    def __init__(self, workers: int) -> None:
        self._size = min(workers, _MOST_ON_WINDOWS) if sys.platform == "win32" else workers
        self._idle: list[_Worker] = []
        #: Whether jobs need the names of the running script.
        self.imports_script = False

    def _start(self) -> _Worker:
        context = multiprocessing.get_context("spawn")
        (connection, far_connection), (far_lifeline, lifeline) = context.Pipe(), context.Pipe(duplex=False)
        process = context.Process(target=_serve, args=(far_connection, far_lifeline))
        script = contextlib.nullcontext() if self.imports_script else _without_script()
        with script, _one_blas_thread(), far_connection, far_lifeline:
            process.start()
        return _Worker(process, connection, lifeline)

    def run(self, jobs: Mapping[str, Job]) -> Outcomes:
        waiting = list(jobs)[::-1]
        busy: dict[Any, tuple[str, _Worker]] = {}
        with deferred_signals() as signals:
            try:
                while (waiting or busy) and not signals:
                    while waiting and len(busy) < self._size:
                        key, worker = waiting.pop(), self._idle.pop() if self._idle else self._start()
                        busy[worker.connection] = key, worker
                        with contextlib.suppress(OSError):  # Its death is reported with its answer.
                            worker.connection.send(jobs[key])
                    for ready in multiprocessing.connection.wait(list(busy), timeout=0.2):
                        key, worker = busy.pop(ready)
                        yield key, self._answer(worker)
            finally:
                _end([worker for _, worker in busy.values()], idle=False)
        if signals:
            raise Stopped(signals[0])

    def _answer(self, worker: _Worker) -> Any:
        try:
            outcome = worker.connection.recv()
        except (EOFError, OSError):
            worker.process.join()
            worker.end(idle=False)
            return f"Its process died with exit code {worker.process.exitcode}"
        worker.jobs += 1
        # A failure may have left a GPU in a state from which no Context recovers.
        if not isinstance(outcome, str | Refused) and worker.jobs < _JOBS_PER_PROCESS:
            self._idle.append(worker)
        else:
            _end([worker], idle=True)
        return passed_on(outcome)

    def close(self) -> None:
        idle, self._idle = self._idle, []
        _end(idle, idle=True)


def _end(workers: list[_Worker], *, idle: bool) -> None:
    for worker in workers:
        worker.end(idle=idle)
    for worker in workers:
        worker.process.join()
