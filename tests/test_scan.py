"""Scans of users' own Simulations."""

import csv
import functools
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import models
import numpy as np
import pandas
import pytest
import support as s
from hypothesis import given
from hypothesis import strategies as st
from in_process import here  # noqa: F401
from openmm import unit

import openmm_mws as mws
from openmm_mws.studies import values

GRID, OPTIONS = {"k": [4, 7], "tau": [0.1, 0.3]}, {"steps": 3000, "replicas": 2, "progress": False}
TINY = functools.partial(models.well, count=3)


def summary(directory):
    with open(directory / "summary.csv", newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def stamps(directory):
    return {path: path.stat().st_mtime_ns for path in directory.glob("runs/*/*")}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    directory = tmp_path_factory.mktemp("scan")
    return directory, mws.scan(models.well, GRID, directory, workers=2, **OPTIONS)


@pytest.mark.slow
def test_a_scan_gives_the_exact_response_and_the_same_on_dask_with_a_worker_killed_and_after_a_kill(unbroken, tmp_path):
    directory, found = unbroken
    for point, row in zip(found, summary(directory), strict=True):
        k, tau = point.parameters["k"], point.parameters["tau"]
        exact = -s.KT * (1 + 2 * k * tau / s.XI) / (k * (1 + k * tau / s.XI)) ** 2  # d/dk of kT/k(1 + kτ/ξ)
        s.assert_agrees(point.result.limit, exact, within=0.05, bias=0.02)
        assert (row["k"], row["tau"], row["replicas"]) == (str(k), str(tau), "2")
        assert float(row["limit_error"]) == pytest.approx(point.result.limit.error)

    with s.cluster_and_victim() as (cluster, victim, background):
        client = pytest.importorskip("distributed").default_client()
        assert client.cluster is cluster
        running = background.submit(
            mws.scan, models.well, GRID, tmp_path / "dask", scheduler=client, checkpointSeconds=0, **OPTIONS
        )
        while len(list(tmp_path.glob("dask/runs/*/checkpoint.npz"))) < 2 and not running.done():
            time.sleep(0.01)
        os.kill(victim, signal.SIGKILL)
        running.result(timeout=300)
        assert client.status == "running"
    assert summary(tmp_path / "dask") == summary(directory)

    # A script without a __main__ guard, whose whole process group is killed.
    (tmp_path / "script.py").write_text(
        "import models, openmm_mws as mws\ndef build(seed, **point): return models.well(seed, **point)\n"
        f"mws.scan(build, {GRID}, 'killed', workers=2, checkpointSeconds=0, **{OPTIONS})"
    )
    paths = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    launch = functools.partial(
        subprocess.Popen, [sys.executable, "script.py"], cwd=tmp_path, env=os.environ | {"PYTHONPATH": paths}
    )
    process = launch(start_new_session=True)
    while len(list(tmp_path.glob("killed/runs/*/checkpoint.npz"))) < 5 and process.poll() is None:
        time.sleep(0.01)
    os.killpg(process.pid, signal.SIGKILL)
    assert process.wait() == -signal.SIGKILL
    assert 0 < len(list(tmp_path.glob("killed/runs/*/response.npz"))) < 8
    assert launch().wait() == 0
    assert summary(tmp_path / "killed") == summary(directory)


@pytest.mark.usefixtures("here")
def test_a_rerun_repeats_no_work_extends_what_is_asked_and_notices_another_build(tmp_path):
    scan = functools.partial(mws.scan, output=tmp_path, steps=600, workers=1, progress=False)
    first = scan(TINY, {"k": [4], "tau": 0.1})
    before = stamps(tmp_path)
    larger = scan(TINY, {"tau": np.array([0.1]), "k": [4.0, 5]})
    assert stamps(tmp_path).items() > before.items()
    assert larger.at(k=4).result.limit.value == first[0].result.limit.value
    before, table = stamps(tmp_path), summary(tmp_path)

    def other_observable(seed, **point):
        sim = TINY(seed, **point)
        sim.reporters[0] = mws.ResponseReporter(
            None, 20, 3, lambda x: 2 * models.square(x), "stiffer", perParticle=True, startStep=200
        )
        return sim

    for build, named in (
        (other_observable, "observable"),
        (lambda seed, k, tau: TINY(seed, 2 * k, tau), "contextParameters"),
    ):
        with pytest.raises(ValueError, match=f"build now makes something else .* {named}"):
            scan(build, {"k": [4, 5, 6], "tau": [0.1]})
    with pytest.raises(ValueError, match="another seed"):
        scan(TINY, {"k": [4], "tau": [0.1]}, seed=2)
    assert (stamps(tmp_path), summary(tmp_path)) == (before, table)
    assert scan(TINY, {"k": [4], "tau": [0.1]}, steps=800)[0].result.duration == pytest.approx(6)


@pytest.mark.usefixtures("here")
@pytest.mark.parametrize(("first", "then"), [(0.1 + 0.2, 0.3), (0.3, 0.1 + 0.2), (0.1 + 0.2, 300 * unit.femtosecond)])
def test_a_float_is_found_and_rerun_by_what_the_summary_shows(first, then, tmp_path):
    scan = functools.partial(mws.scan, TINY, output=tmp_path, workers=1, progress=False)
    found = scan({"k": pandas.Series([4.000000000000001], index=["a"]), "tau": first}, steps=300)
    assert found.at(k=4, tau=then) is found[0]
    assert [(row["k"], row["tau"]) for row in summary(tmp_path)] == [("4", "0.3")]
    (point,) = scan({"k": pandas.Index([4]), "tau": then}, steps=340)
    assert (len(list(tmp_path.glob("runs/*"))), point.failures) == (1, ())
    assert point.result.duration == pytest.approx(1.4)


@pytest.mark.usefixtures("here")
def test_points_that_differ_only_in_their_last_digits_stay_apart(tmp_path):
    with pytest.warns(RuntimeWarning, match="agree to the 12 digits"):
        found = mws.scan(TINY, {"k": 4, "tau": [0.3, 0.1 + 0.2]}, tmp_path, steps=260, workers=1, progress=False)
    assert [found.at(tau=0.3), found.at(tau=0.1 + 0.2)] == list(found)


def several(seed, kind, label):
    """It forgets the seed, and its reporters name files that all runs would share."""
    system = s.particles(30)
    wave = {"wave": mws.WavePerturbation(system, [np.pi, 0, 0])}
    sim = s.simulation(system, mws.MalliavinIntegrator(s.TEMPERATURE, s.GAMMA, 0.02, kind, perturbations=wave))
    sim.reporters += [
        mws.MobilityReporter("odd.csv", 5, 1, atomSubset=range(1, 30, 2), tensor=True),
        mws.MobilityReporter(None, 10, 1),
        mws.DensityReporter(None, 5, 0.5, "wave"),
    ]
    return sim


@pytest.mark.slow
def test_several_reporters_a_target_error_and_text_that_stays_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = {"kind": [mws.WhiteNoise()], "label": ["=1+1", "../../up $x_$ é"]}
    options = {"steps": 10**6, "workers": 2, "progress": False}
    found = mws.scan(several, grid, "out", targetError={"mobility_diffusion": 0.05}, **options)
    rows = summary(tmp_path / "out")
    assert [row["label"] for row in rows] == ["'=1+1", "../../up $x_$ é"]
    assert {"odd_mobilityTensor_xy_error", "mobility_diffusion", "density_limit"} <= set(rows[0])
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert len(list(tmp_path.glob("out/runs/*/odd.csv"))) == 2
    for point in found:
        s.assert_agrees(point.results["mobility"].diffusion, s.KT / s.XI, within=0.055)
        assert point.result.duration < 100
    ax = found.plot("label", "odd_diffusion")
    ax.figure.savefig(tmp_path / "out" / "figure.png")  # Read as math, a label would fail here.
    assert ax.set_ylabel("$D$").get_parse_math()
    assert found.toDataFrame()["label"][0] == "=1+1"

    # All three go on from one checkpoint, to what a single run gives.
    finer = {"targetError": {"mobility_diffusion": 0.03}, **options}
    mws.scan(several, grid, "out", **finer)
    mws.scan(several, grid, "whole", **finer)
    assert summary(tmp_path / "out") == summary(tmp_path / "whole") != rows
    with pytest.raises(ValueError, match="nearest is 'mobility_diffusion'"):
        mws.scan(several, grid, "typo", targetError={"mobility_difusion": 0.1}, **options)


@pytest.mark.slow
def test_failures_are_kept_apart_and_marked(tmp_path):
    with pytest.warns(RuntimeWarning, match="failed at 2 of 4 points"):
        found = mws.scan(TINY, {"k": [4, -1, 0, 5], "tau": [0.1]}, tmp_path, steps=600, workers=1, progress=False)
    assert [point.failures for point in found] == [
        (),
        ("RuntimeError: =no such well",),
        ("Its process died with exit code 9",),
        (),
    ]
    assert [row["status"] == "failed" for row in summary(tmp_path)] == [False, True, True, False]
    assert found[1].result is None
    ax = found.plot("k", "limit")
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == ["failed a check"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"build": 3}, "must be a function"),
        ({"grid": {"k": []}}, "at least one value"),
        ({"grid": {"k": [1, 1.0]}}, "twice"),
        ({"grid": {"seed": [1]}}, "other than 'seed'"),
        ({"grid": {"k": [object()]}}, "no lasting name"),
        ({"grid": {"a": range(200), "b": range(200)}}, "40,000 runs"),
        ({"grid": "k"}, "grid must map"),
        ({"targetError": 0.02}, "must map columns"),
        ({"targetError": {"limit": 2}}, "fraction"),
        ({"steps": 0.5}, "steps must be a whole number"),
    ],
)
def test_bad_arguments_are_named_before_anything_is_written(arguments, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        mws.scan(**({"build": TINY, "grid": {"k": [1]}, "output": tmp_path / "out", "steps": 10} | arguments))
    assert not (tmp_path / "out").exists()


@given(
    st.lists(st.text() | st.floats() | st.booleans() | st.none() | st.lists(st.integers()), min_size=2, max_size=2),
    st.text(),
)
def test_any_point_has_a_folder_of_its_own_that_any_file_system_takes(pair, name):
    first, second = (values.folder_name({name: value}) for value in pair)
    assert (first.lower() == second.lower()) == (values.identity({"": pair[0]}) == values.identity({"": pair[1]}))
    assert first.isascii()
    assert len(first) < 80
    assert not set(first) & set('/\\:*?"<>| \n\0')
    assert first[0] not in ".-"


def test_a_value_is_the_same_however_it_is_typed():
    assert len({values.identity({"t": t}) for t in (2, 2.0, np.float32(2), 2000 * unit.femtosecond)}) == 1
    slow, fast = (mws.ActiveBrownian([0] * 50 + [speed], 1) for speed in (1, 2))
    assert values.identity({"d": slow}) != values.identity({"d": fast})


def test_a_runs_warnings_reach_the_user_once_and_its_checks_are_flags(tmp_path, here):  # noqa: F811
    with pytest.warns(mws.ReliabilityWarning) as heard:
        found = mws.scan(models.rigid_pair, {"friction": [30]}, steps=50, replicas=2, output=tmp_path, progress=False)
    assert [str(each.message)[:30] for each in heard] == ["Constrained particles have dif"]
    assert "too short" in found[0].flags
