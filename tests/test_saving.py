"""Serialization, checkpoints, result files and merging."""

import copy
import errno
import io
import json
import os
import pickle
from pathlib import Path

import numpy as np
import openmm
import pytest
import support as s
from hypothesis import given, settings
from hypothesis import strategies as st
from support import curve

import openmm_mws as mws

DATA = Path(__file__).parent / "data"
ROUTES = {
    "xml": lambda item: mws.restore(openmm.XmlSerializer.deserialize(openmm.XmlSerializer.serialize(item))),
    "pickle": lambda item: pickle.loads(pickle.dumps(item)),
    "deepcopy": copy.deepcopy,
}


def square(x):
    return np.mean(x * x)


def make(platform="Reference", noise=s.BASIC["psd2"], count=4, dt=0.01, k=s.K, name="k", seed=11, **options):
    system = s.wells(count)
    system.addForce(s.external(count, f"{k}*x^4/100"))
    stepper = s.integrator(noise, dt, perturbations={name: mws.ParameterPerturbation(system, "k")}, **options)
    stepper.setRandomNumberSeed(seed)
    return s.simulation(system, stepper, platform)


REPORTERS = {
    "mobility": lambda maxLag=1.75, **options: mws.MobilityReporter(None, 5, maxLag, **options),
    "response": lambda maxLag=1.75, **options: mws.ResponseReporter(None, 5, maxLag, square, "k", **options),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("inertial", [False, True])
@pytest.mark.parametrize("name", s.NOISES)
def test_integrators_survive_with_working_getters(name, inertial, route):
    perturbations = {"shear": mws.FieldPerturbation("y", "0", "0")}
    original = s.integrator(s.NOISES[name], 0.02, inertial, [100, 200], dimensions=2, perturbations=perturbations)
    copied = ROUTES[route](original)
    assert type(copied) is type(original)
    for getter in ("Noise", "Friction", "StepSize", "Dimensions", "Scheme", "PerturbationNames", "RandomNumberSeed"):
        assert getattr(copied, f"get{getter}")() == getattr(original, f"get{getter}")()
    assert copied.getNoise() == s.NOISES[name]
    assert list(copied.getTemperature()._value) == [100, 200]
    ends = []
    for stepper in (original, copied):
        stepper.setStepSize(0.03)
        sim = s.simulation(s.wells(2), stepper)
        sim.step(10)
        ends.append(s.positions(sim))
    assert np.array_equal(*ends)


@pytest.mark.parametrize("route", ROUTES)
def test_yukawa_force_survives(route):
    copied = ROUTES[route](mws.YukawaForce(3, 2, 1.5, 4, prefix="a_"))
    getters = (copied.getAmplitude, copied.getKappa, copied.getSigma, copied.getCutoffDistance)
    assert [getter()._value for getter in getters] == [3, 2, 1.5, 4]


@pytest.mark.parametrize("platform", s.TWO_PLATFORMS)
def test_a_reporter_works_with_a_plain_deserialized_system_and_integrator(platform):
    system = s.wells(4)
    stepper = s.integrator(perturbations={"k": mws.ForcePerturbation(system, s.external(4, "x^2"))})
    copies = [openmm.XmlSerializer.deserialize(openmm.XmlSerializer.serialize(item)) for item in (system, stepper)]
    assert type(copies[1]) is openmm.CustomIntegrator
    first, second = (
        s.measure(s.simulation(*pair, platform), 400, REPORTERS["response"]()) for pair in ((system, stepper), copies)
    )
    assert first.response.value == pytest.approx(second.response.value, rel=1e-6)


@pytest.mark.parametrize("platform", ["CPU", s.QUICK_OPENCL])
def test_carrying_on_from_a_state_keeps_the_noise(platform):
    def last_move(sim):
        before = s.positions(sim)
        sim.step(1)
        return (s.positions(sim) - before).ravel()

    first = s.simulation(s.particles(100), s.integrator(dt=1e-4), platform)
    move, state = last_move(first), io.StringIO()
    first.saveState(state)
    second = s.simulation(s.particles(100), s.integrator(dt=2e-4), platform)
    second.loadState(io.StringIO(state.getvalue()))
    assert np.polyfit(move, last_move(second), 1)[0] == pytest.approx(2, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", REPORTERS)
@settings(max_examples=10)
@given(split=st.integers(0, 399), inertial=st.booleans())
def test_a_split_run_equals_an_unbroken_one_bit_for_bit(kind, split, inertial, tmp_path_factory):
    path = tmp_path_factory.mktemp("split") / "checkpoint"
    whole = make(inertial=inertial)
    expected = s.measure(whole, 400, REPORTERS[kind]())
    first = make(inertial=inertial)
    first.reporters.append(REPORTERS[kind]())
    first.step(split)
    first.reporters[0].saveCheckpoint(first, path)
    second, reporter = make(inertial=inertial, seed=99), REPORTERS[kind]()
    reporter.loadCheckpoint(second, path)
    assert np.array_equal(curve(s.measure(second, 400 - split, reporter)), curve(expected), equal_nan=True)
    assert np.array_equal(s.positions(second), s.positions(whole))


@pytest.mark.opencl
def test_a_checkpoint_on_opencl_goes_through_atom_reordering(tmp_path):
    def start():
        fluid = mws.YukawaFluid(70, seed=1)
        stepper = s.integrator(s.BASIC["ou"], 2e-4, temperature=np.linspace(100, 150, 70), friction=1)
        stepper.setRandomNumberSeed(5)
        return s.simulation(fluid.system, stepper, "OpenCL", fluid.positions)

    reporter = mws.MobilityReporter(None, 20, 0.02, checkpointFile=tmp_path / "c", checkpointInterval=600)
    expected = s.measure(start(), 900, reporter)
    sim, reporter = start(), mws.MobilityReporter(None, 20, 0.02)
    reporter.loadCheckpoint(sim, tmp_path / "c")
    assert sim.currentStep == 600
    assert curve(s.measure(sim, 300, reporter)) == pytest.approx(curve(expected), rel=1e-4)


@pytest.fixture
def checkpoint(tmp_path):
    path = tmp_path / "checkpoint"
    s.measure(make(), 330, REPORTERS["mobility"](checkpointFile=path, checkpointInterval=100))
    return path


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise": s.BASIC["ou"]}, "noise"),
        ({"count": 5}, "numParticles"),
        ({"dt": 0.005}, "stepSize"),
        ({"name": "other"}, "perturbations"),
        ({"temperature": 10}, "temperature"),
        ({"inertial": True}, "inertial"),
        ({"k": 1}, "the System"),
    ],
)
def test_a_checkpoint_from_other_settings_is_refused_by_name(checkpoint, change, message):
    sim = make(**change)
    with pytest.raises(ValueError, match=f"differs from this simulation in.* {message}"):
        REPORTERS["mobility"]().loadCheckpoint(sim, checkpoint)
    assert sim.currentStep == 0


def test_a_checkpoint_moves_to_another_platform_with_a_warning(checkpoint):
    sim, reporter = make("CPU", seed=12), REPORTERS["mobility"]()
    with pytest.warns(mws.ReliabilityWarning, match="platform Reference"):
        reporter.loadCheckpoint(sim, checkpoint)
    assert np.array_equal(curve(reporter.result()), curve(mws.load(checkpoint)), equal_nan=True)
    assert s.measure(sim, 100, reporter).provenance[0]["seeds"] == [11, 12]


def test_damaged_files_give_a_clear_error(checkpoint):
    data = checkpoint.read_bytes()
    flipped = (
        data[: len(data) // 4] + bytes(b ^ 255 for b in data[len(data) // 4 :][:400]) + data[len(data) // 4 + 400 :]
    )
    for damaged in (b"", b"time,chi\n", data[: len(data) // 2], data[:-1], flipped):
        checkpoint.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, damaged"):
            REPORTERS["mobility"]().loadCheckpoint(make(), checkpoint)


def test_a_full_disk_leaves_the_last_good_file(checkpoint, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    good, sim = checkpoint.read_bytes(), make()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*earlier version is intact"):
        REPORTERS["mobility"]().saveCheckpoint(sim, checkpoint)
    assert checkpoint.read_bytes() == good
    assert list(checkpoint.parent.iterdir()) == [checkpoint]


@pytest.mark.parametrize("kind", REPORTERS)
def test_results_round_trip_without_pickle_and_draw(kind, tmp_path):
    result = s.measure(make(), 900, REPORTERS[kind]())
    result.save(tmp_path / "result")
    loaded = mws.load(tmp_path / "result")
    assert np.array_equal(curve(loaded), curve(result))
    assert loaded.parameters == result.parameters
    header = json.loads(np.load(tmp_path / "result", allow_pickle=False)["header"].tobytes())
    assert header["version"] == 2
    assert {"seeds": [11], "platform": "Reference", "openmm": openmm.__version__}.items() <= header["runs"][0].items()
    assert np.array_equal(loaded.plot().lines[0].get_xdata(), result.time)


def test_the_csv_is_current_whenever_step_returns(tmp_path):
    sim, reporter = make(), mws.MobilityReporter(tmp_path / "m.csv", 5, 0.2)
    sim.reporters.append(reporter)
    for steps in (103, 57):
        sim.step(steps)
        table = np.genfromtxt(tmp_path / "m.csv", delimiter=",", names=True)
        assert table.dtype.names == ("time", "chi", "chi_error", "msd", "msd_error")
        assert table["chi"] == pytest.approx(reporter.result().chi.value, rel=1e-10)


@pytest.mark.slow
def test_merge_pools_exactly_in_any_order():
    parts = [s.measure(make(seed=seed), 1500 * seed, REPORTERS["mobility"](controlVariate=False)) for seed in (1, 2, 3)]
    merged = mws.merge(parts)
    origins = np.array([part.provenance[0]["reports"] for part in parts])[:, None] - np.arange(1, 33)
    pooled = np.average([part.msd.value[:32] for part in parts], weights=origins, axis=0)
    assert merged.msd.value[:32] == pytest.approx(pooled, rel=1e-12)
    assert merged.duration == pytest.approx(sum(part.duration for part in parts))
    assert np.array_equal(curve(merged), curve(mws.merge([parts[2], mws.merge(parts[1::-1])])))
    assert merged.msd.error[0] < parts[0].msd.error[0]


def test_merged_responses_do_not_depend_on_each_runs_offset():
    """The offset is Φ as the measurement is made, so a Φ that is zero just then has none."""
    pairs = []
    for seed in (1, 2):
        sim = make(seed=seed)
        sim.step(50)
        common = mws.ResponseReporter(None, 5, 1.75, lambda x, sim=sim: square(x) * (sim.currentStep > 50), "k")
        pairs.append(s.measure(sim, 900, REPORTERS["response"](), common))
    own, common = (mws.merge(results) for results in zip(*pairs, strict=True))
    assert len({run["offset"][0] for run in own.provenance + common.provenance}) == 3
    assert own.response.value == pytest.approx(common.response.value, rel=1e-9)
    assert own.mean.value == pytest.approx(common.mean.value, rel=1e-12)


def test_merge_refuses_what_is_not_an_independent_replica(checkpoint):
    def run(steps=300, kind="mobility", **change):
        return s.measure(make(**change), steps, REPORTERS[kind]())

    first = run()
    for other, message in (
        (first, "same run twice"),
        (run(400), "same run twice"),
        (mws.load(checkpoint), "same run twice"),
        (s.measure(make(), 300, REPORTERS["mobility"](), settle=50), "same seed"),
        (run(seed=2, noise=s.BASIC["ou"]), "noise"),
        (run(seed=2, k=1), "the System"),
        (run(seed=2, kind="response"), "a mobility result with a response"),
    ):
        with pytest.raises(ValueError, match=message):
            mws.merge([first, other])


@pytest.mark.parametrize("kind", REPORTERS)
def test_version_1_files_open_whole(kind):
    """These files stand for what users have stored. Never write them again."""
    expected = np.loadtxt(DATA / f"v1_{kind}.csv", delimiter=",", skiprows=1, usecols=(0, 1, 2)).T
    result = mws.load(DATA / f"v1_{kind}_result.npz")
    assert result.time == pytest.approx(expected[0])
    assert curve(result) == pytest.approx(expected[1:], rel=1e-8)
    sim, reporter = make(seed=12), REPORTERS[kind](maxLag=0.15)
    reporter.loadCheckpoint(sim, DATA / f"v1_{kind}_checkpoint.npz")
    assert curve(reporter.result()) == pytest.approx(expected[1:], rel=1e-8)
    assert s.measure(sim, 100, reporter).duration == pytest.approx(result.duration + 1)


def test_a_file_from_a_later_format_is_refused(tmp_path):
    header = json.dumps({"format": "openmm_mws", "version": 99}).encode()
    np.savez(tmp_path / "new.npz", header=np.frombuffer(header, dtype=np.uint8))
    with pytest.raises(ValueError, match="format version 99"):
        mws.load(tmp_path / "new.npz")
