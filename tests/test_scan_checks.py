"""What a scan and the command add to their runs: derivatives along an axis, and `verify`."""

import csv
import json
import shutil

import numpy as np
import pytest
import support as s
from hypothesis import given
from hypothesis import strategies as st
from in_process import here  # noqa: F401
from openmm import unit

import openmm_mws as mws
from openmm_mws.cli import main
from openmm_mws.studies import derivatives

pytestmark = pytest.mark.usefixtures("here")


def trap(seed, tau=s.TAU, temperature=s.TEMPERATURE, count=4000, label=None):
    stepper = s.seeded(s.integrator(mws.OUNoise(persistenceTime=tau), 0.02, temperature=temperature), seed)
    sim = s.simulation(s.wells(count), stepper, "compiled")
    sim.reporters.append(mws.ResponseReporter(None, 20, 2, lambda x: np.mean(x**2), startStep=400))
    return sim


@pytest.mark.slow
def test_a_scan_gives_the_derivatives_by_the_persistence_time_and_the_temperature(tmp_path):
    taus, temperatures = np.array([0.26, 0.3, 0.35]), [180, 220] * unit.kelvin
    grid = {"tau": [taus[i] for i in (1, 2, 0)], "temperature": temperatures}
    found = mws.scan(trap, grid, tmp_path, steps=16_000, seed=s.seed(), progress=False)
    tau, kelvin = (np.array(found.table()[name], float) for name in grid)
    exact = kelvin / mws.reducedTemperature(1)._value / (s.K * (1 + s.K * tau / s.XI))
    with s.quiet():
        s.assert_agrees(found.derivative("tau", "mean"), -exact / (s.XI / s.K + tau), within=0.04, bias=0.01)
        s.assert_agrees(found.derivative("temperature", "mean"), exact / kelvin, within=0.01, bias=0.005)
    assert list(found[0].estimates) == ["mean"]
    assert list(found[0].result.table()) == ["mean", "mean_error"]
    assert found[0].result.plot().get_ylabel() == "⟨Φ⟩"
    with pytest.raises(AttributeError, match="give the ResponseReporter a perturbation"):
        _ = found[0].result.limit


@pytest.mark.slow
def test_a_mean_needs_no_weight_and_survives_a_checkpoint(tmp_path):
    means = []
    for resumed in (False, True):
        stepper = s.integrator(s.GENERAL["mixed"], temperature=0, activity=mws.RunAndTumble(3, 2))
        sim, reporter = s.simulation(s.wells(300), stepper, "compiled"), mws.ResponseReporter(None, 20, 2, np.square)
        if resumed:
            reporter.loadCheckpoint(sim, tmp_path / "run.npz")
        else:
            s.measure(sim, 2000, reporter, settle=400)
            reporter.saveCheckpoint(sim, tmp_path / "run.npz")
            sim.reporters.clear()
        means.append(s.measure(sim, 2000, reporter).mean.value)
    np.testing.assert_array_equal(*means)
    s.assert_agrees(s.mean_of(means[0].ravel()), 3 / (2 * (2 + 2)), within=0.01, bias=0.01)


@given(st.lists(st.integers(-40, 40), min_size=3, max_size=7, unique=True), st.floats(-2, 2), st.floats(-2, 2))
def test_a_parabola_is_differentiated_exactly_on_any_grid(places, a, b):
    x = np.array(places) / 4
    points = [({"x": each, "other": k}, mws.Estimate(k + a * each + b * each**2, 1e3)) for k in (0, 1) for each in x]
    found = derivatives.along("x", "y", [*points, ({"x": 99, "other": 0}, None), ({"other": 2}, points[0][1])])
    assert found.value[:-2] == pytest.approx(np.tile(a + 2 * b * x, 2), abs=1e-8)
    assert np.isnan(found.value[-2:]).all()


def test_the_errors_are_those_of_the_differences_and_curvature_is_warned_of_if_it_is_clear():
    def cubic(error):
        return derivatives.along("x", "y", [({"x": x}, mws.Estimate(x**3, error)) for x in (1, 2, 3)])

    with s.quiet():
        assert cubic(3).error == pytest.approx(3 * np.sqrt([6.5, 0.5, 6.5]))
    with pytest.warns(mws.ReliabilityWarning, match="curves in 'x'.*63%"):
        cubic(0.1)


def test_a_failed_run_that_leaves_two_values_is_warned_of():
    with pytest.warns(mws.ReliabilityWarning, match="Only two values"):
        derivatives.along("x", "y", [({"x": 1}, mws.Estimate(1, 1)), ({"x": 2}, mws.Estimate(2, 1)), ({"x": 3}, None)])


def test_an_axis_that_has_no_derivative_is_named(tmp_path):
    found = mws.scan(trap, {"label": ["a", "b"], "count": 3}, tmp_path, steps=600, progress=False)
    for parameter, column, message in (
        ("label", "mean", "finite numbers.*Put the number itself in the grid"),
        ("count", "mean", "at least two values.*Add values"),
        ("cont", "mean", "nearest is 'count'"),
        ("count", "limit", "Unknown column"),
    ):
        with pytest.raises(ValueError, match=message):
            found.derivative(parameter, column)


def corrugated(seed, dt):
    system = s.particles(250)
    system.addForce(s.external(250, "depth*(cos(3*x) + cos(3*y))", depth=0.8 * s.KT))
    sim = s.simulation(system, s.seeded(s.integrator(s.BASIC["white"], dt, dimensions=2), seed), "compiled")
    sim.reporters.append(mws.MobilityReporter(None, round(0.16 / dt), 1.6, startStep=300))
    return sim


@pytest.mark.slow
def test_a_scan_verifies_runs_that_are_done_pools_replicas_and_repeats_nothing(tmp_path):
    def scanned(steps=3000, **options):
        grid = {"dt": [0.008, 0.08]}
        return mws.scan(corrugated, grid, tmp_path, steps=steps, replicas=2, seed=seed, progress=False, **options)

    def stamps():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("runs/*/*.verified")}

    seed = s.seed()
    plain, (sound, coarse) = scanned(), scanned(verify=True)
    assert sound.result.mobility.value == plain[0].result.mobility.value
    assert sound.verifications["mobility"].passed
    assert "step too long" in coarse.flags
    for name in ("mobility_halfStep", "mobility_realForce"):
        s.assert_agrees(sound.estimates[name], np.i0(0.8) ** -2 / s.XI, within=0.04, bias=0.005)
    with open(tmp_path / "summary.csv") as file:
        rows = list(csv.DictReader(file))
    assert float(rows[0]["mobility_realForce_error"]) == pytest.approx(sound.estimates["mobility_realForce"].error)
    assert "step too long" in rows[1]["status"]

    before = stamps()
    damaged = min(before)
    damaged.write_text(damaged.read_text()[:-30])
    assert str(scanned(verify=True)[0].verifications) == str(sound.verifications)
    assert [path for path, stamp in stamps().items() if stamp != before[path]] == [damaged]
    assert "mobility_halfStep" not in scanned(3200)[0].estimates
    assert (
        scanned(3200, verify=True)[0].estimates["mobility_halfStep"].value != sound.estimates["mobility_halfStep"].value
    )


def test_a_run_that_cannot_be_verified_keeps_its_result(tmp_path):
    with pytest.warns(mws.ReliabilityWarning, match="could not be verified. The run is too short"):
        (point,) = mws.scan(corrugated, {"dt": 0.008}, tmp_path, steps=700, progress=False, verify=True)
    assert "not verified" in point.flags
    assert point.result is not None


def test_a_finished_run_keeps_its_result_without_its_checkpoint_or_its_build(tmp_path):
    def broken(seed, count):
        raise FileNotFoundError("forces.xml")

    (before,) = mws.scan(trap, {"count": 3}, tmp_path, steps=1200, progress=False)
    with pytest.warns(RuntimeWarning, match="forces.xml"):
        (unbuilt,) = mws.scan(broken, {"count": 3}, tmp_path, steps=1200, progress=False, verify=True)
    next(tmp_path.glob("runs/*/checkpoint.npz")).unlink()
    (lost,) = mws.scan(trap, {"count": 3}, tmp_path, steps=900, progress=False, verify=True)
    for point in (unbuilt, lost):
        assert point.estimates["mean"].value == before.estimates["mean"].value
        assert "not verified" in point.flags


@pytest.mark.slow
def test_the_fluids_calibrated_step_is_not_held_to_a_trial(tmp_path, capsys):
    line = "mobility --noise=white --particles=200 --max-lag=0.05 --time=1 --equilibration=0.2 --seed=1 --verify"
    assert main([*line.split(), "--output", str(tmp_path)]) == 0
    assert "recommendStep" not in capsys.readouterr().out
    assert json.loads((tmp_path / "mobility.verified").read_text().splitlines()[1])["longest"] < 2e-4 / 1.3


@pytest.mark.slow
def test_the_command_probes_and_verifies(tmp_path, capsys):
    swimmers = "--model=discs --drive=brownian --speed=12 --rotational-diffusion=30 --particles=30 --max-lag=0.1"
    line = ["mobility", *swimmers.split(), "--equilibration=0.1", "--time=1", "--output", str(tmp_path / "run")]
    assert main([*line, "--probe=0"]) == 2
    assert "force of zero" in capsys.readouterr().err
    assert main([*line, "--probe=2", "--temperature=0", "--verify"]) == 0
    printed = capsys.readouterr().out
    assert "Probe(force=2.0, holdTime=0.2)" in printed
    assert "from the probe's real force" in printed
    assert "force check" in printed
    assert main(["mobility", "--resume", "--verify", "--output", str(tmp_path / "run")]) == 0
    assert capsys.readouterr().out == printed
    shutil.rmtree(tmp_path / "run")

    study = 'model="discs"\nnoises=["white"]\nparticles=30\nmaxLag=0.05\ntime=0.5\nequilibration=0.05\nprobe=2\n'
    (tmp_path / "study.toml").write_text(study)
    assert main(["sweep", str(tmp_path / "study.toml"), "--verify", "--output", str(tmp_path / "sweep")]) == 0
    assert "real force" in capsys.readouterr().out
    with open(tmp_path / "sweep" / "summary.csv") as file:
        (row,) = csv.DictReader(file)
    assert all(float(row[f"{name}_error"]) > 0 for name in ("probeMobility", "mobility_halfStep", "mobility_realForce"))
    assert row["status"].startswith("too short")
    assert "not verified" not in row["status"]
