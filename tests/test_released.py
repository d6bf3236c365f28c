"""What earlier releases stored opens whole, and goes on. Never write the files in data/ again."""

import functools
import pickle
import shutil
from pathlib import Path

import mdtraj
import numpy as np
import openmm
import pandas
import pytest
import stored
import stored_compiled
import stored_studies
import stored_v2
import support as s
from in_process import here  # noqa: F401

import openmm_mws as mws
from openmm_mws.cli import main
from openmm_mws.dynamics import variables
from openmm_mws.results import archive

DATA = Path(__file__).parent / "data"
EXPECTED = np.load(DATA / "v1_expected.npz")
#: The files are from this version, and OpenMM's checkpoints are promised to open in no other.
same_openmm = pytest.mark.skipif(openmm.__version__ != "8.6.1", reason="the checkpoint is from OpenMM 8.6.1")


def weights(sim):
    return np.array([list(sim.integrator.getWeights(sim.context, name).values()) for name in ("field", "force", "k")])


def assert_goes_on(sim):
    assert weights(sim) == pytest.approx(EXPECTED["weights"], rel=1e-9)
    result = s.measure(sim, 150, stored.reporter())
    assert result.parameters["temperature"] == [100, 200, 300]
    assert np.isfinite(result.response.value).all()


@pytest.mark.parametrize("route", ["pickle", "xml"])
def test_integrators(route):
    data = (DATA / f"v1_integrator.{route}").read_bytes()
    stepper = pickle.loads(data) if route == "pickle" else openmm.XmlSerializer.deserialize(data.decode())
    sim = stored.simulate(stored.make(1)[0], stepper)
    assert type(stepper) is mws.MalliavinIntegrator
    assert stepper.getNoise() == stored.make(1)[1].getNoise()
    assert_goes_on(sim)


def test_a_stored_integrator_cannot_share_its_perturbations_force_group():
    system = stored.make(1)[0]
    system.getForce(0).setForceGroup(31)
    sim = stored.simulate(system, pickle.loads((DATA / "v1_integrator.pickle").read_bytes()))
    with pytest.raises(ValueError, match="Force group 31"):
        s.measure(sim, 10, stored.reporter())


def test_a_state():
    sim = stored.simulate(*stored.make(1))
    with s.quiet():
        sim.loadState(str(DATA / "v1_state.xml"))
    assert np.array_equal(s.positions(sim), EXPECTED["positions"])
    assert_goes_on(sim)


@same_openmm
@pytest.mark.parametrize("new", [True, False])
def test_openmms_own_checkpoint(new):
    system, stepper = stored.make(1)
    sim = stored.simulate(system, stepper if new else pickle.loads((DATA / "v1_integrator.pickle").read_bytes()))
    sim.loadCheckpoint(str(DATA / "v1_openmm.chk"))
    assert weights(sim) == pytest.approx(EXPECTED["weights"], rel=1e-9)
    sim.step(20)
    if not new:  # A new program has one more pass, which on Reference takes random numbers.
        assert s.positions(sim) == pytest.approx(EXPECTED["later_positions"], rel=1e-12)
        assert weights(sim) == pytest.approx(EXPECTED["later_weights"], rel=1e-9)


@pytest.mark.parametrize("platform", ["Reference", "CPU"])
@pytest.mark.parametrize(("name", "split"), [("mixed", "all"), ("roughest", "roughest")])
def test_checkpoints_of_a_mixed_noise_resume_and_merge(name, split, platform):
    sim, reporter = stored.simulate(*stored.make(5), platform), stored.reporter()
    reporter.loadCheckpoint(sim, DATA / f"v1_{name}_checkpoint.npz")
    old = mws.load(DATA / f"v1_{name}_checkpoint.npz")
    assert np.array_equal(s.curve(reporter.result()), s.curve(old))
    resumed = s.measure(sim, 100, reporter)
    assert resumed.duration == pytest.approx(old.duration + 1)
    fresh = s.measure(stored.simulate(*stored.make(8)), 200, stored.reporter())
    assert mws.merge([fresh, old]).parameters["noise"]["split"] == split
    with pytest.raises(ValueError, match="same run twice"):
        mws.merge([resumed, old])


def test_a_pickled_result():
    result = pickle.loads((DATA / "v1_mixed_result.pickle").read_bytes())
    assert mws.merge([result]).response.value == pytest.approx(EXPECTED["response"], rel=1e-9)
    assert "limit" in str(result)


def test_a_checkpoint_from_before_start_step():
    sim, reporter = stored.simulate(*stored.make(7)), stored.reporter()
    reporter.loadCheckpoint(sim, DATA / "v1_waiting_checkpoint.npz")
    assert sim.currentStep == 33
    assert s.measure(sim, 467, reporter).duration == pytest.approx(1)


@pytest.mark.usefixtures("here")
@pytest.mark.parametrize("platform", [pytest.param("compiled", marks=pytest.mark.slow), "CPU"])
def test_a_compiled_sweep_is_kept_extended_and_given_a_replica(platform, tmp_path):
    shutil.copytree(DATA / "v1_sweep", tmp_path, dirs_exist_ok=True)
    mws.sweep(mws.Study(**stored.STUDY, time=0.03, platform=platform), tmp_path)
    new, old = (pandas.read_csv(folder / "summary.csv") for folder in (tmp_path, DATA / "v1_sweep"))
    assert new.pop("teff_ratio_error")[0] == np.inf  # The release gave an error, for a mobility that may be zero.
    assert old["mobility"][0] < 3 * old["mobility_error"][0]
    assert new.equals(old.drop(columns="teff_ratio_error"))
    (point,) = mws.sweep(mws.Study(**stored.STUDY, time=0.03, replicas=2, platform=platform), tmp_path)
    assert (point.failures, len(point.result.provenance)) == ((), 2)
    run = next(tmp_path.glob("runs/*replica0"))
    assert main(["mobility", "--resume", "--time", "0.05", "--platform", platform, "--output", str(run)]) == 0
    assert mws.load(run / "mobility.npz").duration == pytest.approx(0.05)


def test_a_ready_fluids_results_are_not_taken_for_those_of_a_build(tmp_path):
    shutil.copytree(DATA / "v1_sweep", tmp_path, dirs_exist_ok=True)
    (result,) = map(mws.load, tmp_path.glob("results/*"))
    study = mws.Study(**stored.STUDY, time=0.03, stepSize=result.parameters["stepSize"])
    with pytest.raises(ValueError, match="from a sweep of a ready fluid"):
        mws.sweep(study, tmp_path, build=print, workers=1)


def test_format_1_gains_a_drift_velocity_from_the_samples_that_are_added(tmp_path):
    shutil.copytree(next(DATA.glob("v1_sweep/runs/*")), tmp_path, dirs_exist_ok=True)
    old = mws.load(tmp_path / "mobility.npz")
    assert np.isnan(old.driftVelocity.value).all()
    assert set(old.checks) == {"drift", "length", "plateau"}
    before = archive.read(tmp_path / "checkpoint.npz")[1]["positions"]
    assert main(["mobility", "--resume", "--time", "0.06", "--platform", "CPU", "--output", str(tmp_path)]) == 0
    header, arrays = archive.read(tmp_path / "checkpoint.npz")
    new = mws.load(tmp_path / "mobility.npz")
    assert header["version"] == 2
    assert new.driftVelocity.value == pytest.approx((arrays["positions"] - before).mean(axis=0) / (0.06 - old.duration))


def test_a_pickled_study_and_point():
    study, point = pickle.loads((DATA / "v1_study_and_point.pickle").read_bytes())
    assert study == mws.Study(["ou"], [0.1], particles=30)
    assert point.activity == {}
    assert point.result.table()["chi"] == pytest.approx(mws.load(DATA / "v1_mobility_result.npz").chi.value)
    assert "too short" in point.flags


@pytest.mark.usefixtures("here")
def test_an_integrator_with_drives_and_a_scan_in_format_2(tmp_path):
    stepper, forces = pickle.loads((DATA / "v2_integrator.pickle").read_bytes())
    fresh = stored_v2.build(1, 1.5)
    assert stepper.getGlobalVariableName(0) == fresh.integrator.getGlobalVariableName(0)
    assert variables.per_dof_names(stepper) == variables.per_dof_names(fresh.integrator)
    sim = s.simulation(fresh.system, stepper)
    assert sim.integrator.getActiveForces()._value == pytest.approx(np.array(forces))

    shutil.copytree(DATA / "v2_scan", tmp_path, dirs_exist_ok=True)
    scan = functools.partial(mws.scan, stored_v2.build, stored_v2.GRID, tmp_path, workers=1, progress=False)
    table, old = scan(steps=stored_v2.STEPS).toDataFrame(), pandas.read_csv(DATA / "v2_scan" / "summary.csv")
    numbers = table.select_dtypes("number")
    np.testing.assert_allclose(numbers, old[numbers.columns], rtol=1e-9, atol=1e-12)
    (point,) = scan(steps=stored_v2.STEPS + 40)
    assert point.result.duration == pytest.approx(table["run_time"][0] + 0.4)


@pytest.fixture
def studies(tmp_path, monkeypatch):
    shutil.copytree(DATA / "v2_studies", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("here", "studies")
def test_a_scan_is_found_by_its_rounded_floats_and_its_trajectories_go_on():
    old = {path: mdtraj.load(path, top="start.pdb").xyz for path in Path().glob("*.dcd")}
    points = [point | {"mass": round(point["mass"], 1)} for point in stored_studies.POINTS]
    found = mws.scan(stored_studies.build, points, "scan", steps=80, workers=1, progress=False)
    assert [point.parameters for point in found] == stored_studies.POINTS != points
    assert (len(old), len(list(Path().glob("*.dcd"))), len(list(Path().glob("scan/runs/*")))) == (2, 2, 2)
    for path, frames in old.items():
        now = mdtraj.load(path, top="start.pdb").xyz
        assert (len(now), now[:5].tolist()) == (8, frames.tolist())
        assert np.loadtxt(path.with_suffix(".txt")).tolist() == list(range(10, 90, 10))
    pickled, results = pickle.loads(Path("scan.pickle").read_bytes())
    assert pickled.at(mass=0.3).estimates["mobility"].value == results["mobility"].mobility.value
    assert pickled.table()["replicas"] == [1, 1]


@pytest.mark.usefixtures("here", "studies")
def test_a_sweep_of_files_keeps_its_temperature_and_a_run_its_trajectory(capsys):
    Path("study.toml").write_text(stored_studies.STUDY.format(tau=0.3, time=0.3))
    assert main(stored_studies.SWEEP.split()) == 0
    told = capsys.readouterr().err
    assert told.count("keep the 120.272 K") == told.count("every atom for argon") == 1
    (result,) = map(mws.load, Path().glob("sweep/results/*"))
    assert (result.duration, result.parameters["meanTemperature"]) == pytest.approx((0.3, 120.2724))

    old = mdtraj.load("mobility/trajectory.dcd", top="mobility/topology.pdb").xyz
    assert main([*stored_studies.MOBILITY.split(), "--time=0.3"]) == 0
    path = mdtraj.load("mobility/trajectory.dcd", top="mobility/topology.pdb").xyz
    assert (len(path), path[:11].tolist()) == (16, old.tolist())
    msd = np.square(path[1:] - path[:-1]).sum(axis=2).mean()
    assert mws.load("mobility/mobility.npz").msd.value[0] == pytest.approx(msd, rel=1e-4)


COMPILED = DATA / "v2_compiled"


def assert_reaches(sim, name):
    """The pair forces are no longer rounded to 2e-10, so the last digits differ."""
    sim.step(stored_compiled.LATER)
    assert s.positions(sim) == pytest.approx(np.load(COMPILED / "expected.npz")[name], abs=1e-9)


@same_openmm
@pytest.mark.parametrize("edit", [None, "updated", "renamed"])
def test_an_accelerated_run_goes_on_with_the_noise_that_it_would_have_had(edit):
    sim, reporter = stored_compiled.build(stored_compiled.integrator(9), edit), stored_compiled.reporter()
    with s.quiet():
        reporter.loadCheckpoint(sim, COMPILED / f"{edit or 'checkpoint'}.npz")
    sim.reporters.append(reporter)
    assert_reaches(sim, edit or "checkpoint")
    assert reporter.result().provenance[0]["reports"] == 18


@same_openmm
def test_openmms_checkpoints_of_accelerated_runs():
    sim = stored_compiled.build(stored_compiled.integrator(9))
    sim.loadCheckpoint(str(COMPILED / "openmm.chk"))
    assert_reaches(sim, "checkpoint")
    sim = stored_compiled.build(stored_compiled.two_baths(9))
    sim.loadCheckpoint(str(COMPILED / "compound.chk"))
    sim.step(1)
    # Its members had each counted their own 40 and 10 steps. The second must not draw what the first did.
    assert (sim.currentStep, sim.integrator.getIntegrator(1).getGlobalVariableByName("mws_started")) == (51, 41)


def test_a_state_and_pickles_of_an_accelerated_run():
    expected, sim = np.load(COMPILED / "expected.npz"), stored_compiled.build(stored_compiled.integrator(9))
    with s.quiet():
        sim.loadState(str(COMPILED / "state.xml"))
    assert np.array_equal(s.positions(sim), expected["positions"])
    for each in (sim, stored_compiled.build(pickle.loads((COMPILED / "integrator.pickle").read_bytes()))):
        assert each.integrator.getActiveForces()._value == pytest.approx(expected["forces"])
    assert pickle.loads((COMPILED / "fluid.pickle").read_bytes()).system.getNumParticles() == 12
