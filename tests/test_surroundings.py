"""Missing libraries, clusters that lose their workers, and Windows' rules."""

import concurrent.futures
import contextlib
import functools
import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import models
import numpy as np
import pytest
import support as s

import openmm_mws as mws
from openmm_mws import _files
from openmm_mws.studies import executors, platforms


def test_a_processors_opencl_is_not_taken_for_a_gpu(monkeypatch):
    monkeypatch.setattr(platforms, "installed", lambda: ["Reference", "CPU", "OpenCL"])
    monkeypatch.setattr(platforms, "_only_emulated", lambda _: False)
    for device, chosen in (
        ("AMD Radeon", ("OpenCL", {"Precision": "mixed"})),
        ("pthread-skylake", ("compiled", {"Threads": "1"})),
    ):
        monkeypatch.setattr(platforms, "_device", lambda _, device=device: device)
        assert platforms.choose("auto") == chosen


def test_a_numba_that_does_not_import_gives_a_warning_and_a_run(tmp_path):
    (tmp_path / "numba.py").write_text("raise OSError('no LLVM')")
    options = "mobility --noise white --particles 21 --time 0.02 --equilibration 0 --platform compiled --output out"
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-m", "openmm_mws", *options.split()],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0
    assert "no LLVM" in run.stderr
    assert "platform CPU" in run.stdout


@contextlib.contextmanager
def cluster_of(workers):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    options = {"dashboard_address": "127.0.0.1:0", "allowed_failures": 0}
    with distributed.LocalCluster(
        n_workers=workers, threads_per_worker=1, scheduler_kwargs=options, **loopback
    ) as cluster:
        yield cluster


@pytest.mark.slow
def test_a_cluster_without_workers_is_reported_and_jobs_outlive_many_workers(tmp_path, monkeypatch):
    """Dask gives up on a job at the first death here. It is tried again while it gets somewhere, and no longer."""
    monkeypatch.setattr(executors, "PATIENCE", 0.5)
    jobs = {
        "quick": functools.partial(models.work_in_shifts, tmp_path / "quick", 1),
        "long": functools.partial(models.work_in_shifts, tmp_path / "long", 3),
        "hopeless": functools.partial(os._exit, 9),
    }

    def shifts(key):
        return (tmp_path / key).read_text() if (tmp_path / key).exists() else ""

    with cluster_of(0) as cluster, concurrent.futures.ThreadPoolExecutor() as background:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            waiting = background.submit(list, executors.run_on_dask({"quick": jobs.pop("quick")}, cluster, shifts))
            while not any("no workers, and 1 run" in str(warning.message) for warning in caught) and not waiting.done():
                time.sleep(0.05)
        cluster.scale(1)
        assert waiting.result(timeout=120) == [("quick", None)]
        ((_, failure),) = executors.run_on_dask({"hopeless": jobs.pop("hopeless")}, cluster, shifts)
        assert "KilledWorker" in failure
        for outcome in executors.run_on_dask(jobs, cluster, shifts):
            assert outcome == ("long", None)
            deadline = time.monotonic() + 30
            while cluster.scheduler.tasks and time.monotonic() < deadline:
                time.sleep(0.05)
            assert not cluster.scheduler.tasks  # Released, although the client is still there.
    assert (shifts("quick"), shifts("long")) == ("x", "xxx")


SWEEP = """
import multiprocessing, openmm_mws as mws
multiprocessing.Process.terminate = multiprocessing.get_context("spawn").Process.terminate = None  # On Windows, a kill.
if __name__ == "__main__":
    study = mws.Study(["white"], particles=21, time=1e4, equilibration=0, platform="Reference")
    mws.sweep(study, "out", checkpointSeconds=1e6)
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, pytest.param(signal.SIGKILL, marks=pytest.mark.slow)])
def test_a_worker_saves_and_ends_when_its_sweep_does_without_being_signalled(number, tmp_path):
    def wait_for(pattern):
        deadline = time.monotonic() + 60
        while not list(tmp_path.glob(pattern)) and time.monotonic() < deadline:
            time.sleep(0.05)
        return next(tmp_path.glob(pattern))

    (tmp_path / "sweep.py").write_text(SWEEP)
    with subprocess.Popen([sys.executable, "sweep.py"], cwd=tmp_path, stderr=subprocess.PIPE) as parent:
        wait_for("out/runs/*/mobility.csv")
        parent.send_signal(number)
        parent.communicate(timeout=60)  # The worker holds the same pipe, so this waits for it too.
    assert mws.load(wait_for("out/runs/*/mobility.npz")).duration > 0


def test_a_file_that_another_program_holds_open_does_not_stop_a_run(tmp_path, monkeypatch):
    """On Windows such a file cannot be replaced."""
    replace, refusals = os.replace, [2]

    def locked(draft, target):
        refusals[0] -= 1
        if refusals[0] >= 0:
            raise PermissionError(13, "Access is denied")
        replace(draft, target)

    monkeypatch.setattr(_files.os, "replace", locked)
    sim, reporter = s.simulation(s.wells(3), s.integrator()), mws.MobilityReporter(tmp_path / "m.csv", 10, 0.2)
    sim.reporters.append(reporter)
    with s.quiet():
        sim.step(50)
    refusals[0] = 1000
    with pytest.warns(RuntimeWarning, match="out of date"):
        sim.step(10)
    refusals[0] = 0
    assert reporter.result().chi.value == pytest.approx(np.loadtxt(tmp_path / "m.csv", delimiter=",", skiprows=1)[:, 1])
    assert list(Path(tmp_path).iterdir()) == [tmp_path / "m.csv"]
