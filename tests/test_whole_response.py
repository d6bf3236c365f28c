"""The response by direction and by frequency, of groups, under a drift, and at lags below a report."""

import csv
import sys

import numpy as np
import openmm
import pytest
import support as s
from active import Beads
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import openmm_mws as mws
from openmm_mws.reporters.plan import Plan, Schedule
from openmm_mws.statistics import frequency
from openmm_mws.statistics.correlator import lags_up_to

pytestmark = pytest.mark.filterwarnings("ignore:The system is driven")
WHITE, OU = s.BASIC["white"], s.BASIC["ou"]
STIFFNESS = np.array([[4, 1.8, 0], [1.8, 2.5, -0.9], [0, -0.9, 3]])


def tilted_trap(count):
    system = s.particles(count)
    terms = (f"({STIFFNESS[a, b]})*{'xyz'[a]}*{'xyz'[b]}/2" for a in range(3) for b in range(3))
    system.addForce(s.external(count, " + ".join(terms)))
    return system


@pytest.mark.parametrize(("name", "platform"), [("ou", "compiled"), s.slow("mixed", "OpenCL")])
def test_a_tilted_trap_against_the_matrix_exponential(name, platform):
    sim = s.simulation(tilted_trap(600), s.integrator(s.NOISES[name]), platform)
    reporters = mws.MobilityReporter(None, 10, 2, tensor=True), mws.MobilityReporter(None, 10, 2)
    result, plain = s.measure(sim, 3000, *reporters, settle=600)
    t = result.time
    exact = np.linalg.solve(STIFFNESS, np.eye(3) - linalg.expm(-STIFFNESS / s.XI * t[:, None, None]))
    s.assert_agrees(result.chiTensor, exact, within=0.02, bias=0.005)
    rates, modes = np.linalg.eigh(STIFFNESS)
    wells = [mws.HarmonicWell(s.TEMPERATURE, s.GAMMA, s.NOISES[name], stiffness=k, mass=s.MASS).msd(t) for k in rates]
    s.assert_agrees(result.msdTensor, np.einsum("am,mt,bm->tab", modes, wells, modes), within=0.02, bias=0.01)
    np.testing.assert_allclose(np.trace(result.chiTensor.value, axis1=1, axis2=2) / 3, result.chi.value)
    np.testing.assert_allclose(np.trace(result.mobilityTensor.value) / 3, result.mobility.value)
    np.testing.assert_allclose(np.trace(result.diffusionTensor.value) / 3, result.diffusion.value)
    np.testing.assert_allclose(result.diffusionTensor.value, result.diffusionTensor.value.T)
    assert "tensor=True" in plain.checks["isotropy"].message
    assert "isotropy" not in result.checks
    with pytest.raises(AttributeError, match="tensor=True"):
        _ = plain.mobilityTensor


@pytest.mark.parametrize(
    ("name", "stepper", "options"),
    [
        ("white", {}, {}),
        ("white", {"inertial": True, "dimensions": 2}, {}),
        ("psd2", {}, {"minLag": 0.04}),
        ("white", {"activity": mws.ActiveBrownian(2, 1)}, {"groups": [[0, 1], [2, 3, 4]]}),
        ("ou", {"activity": mws.ActiveNoise(OU, speed=[0, 1, 2, 3, 4]), "dimensions": 2}, {}),
    ],
)
def test_the_trace_of_the_tensor_is_the_plain_estimate(name, stepper, options):
    sim = s.simulation(s.wells(5), s.integrator(s.NOISES[name], **stepper))
    reporters = [mws.MobilityReporter(None, 10, 0.5, tensor=on, controlVariate=False, **options) for on in (1, 0)]
    whole, plain = s.measure(sim, 600, *reporters)
    np.testing.assert_allclose(whole.chiTensor.value.diagonal(axis1=1, axis2=2).mean(axis=1), plain.chi.value)
    np.testing.assert_allclose(np.trace(whole.msdTensor.value, axis1=1, axis2=2), plain.msd.value)


@pytest.mark.slow
def test_entry_a_b_is_the_motion_along_a_for_a_force_along_b():
    """The force (3y, 0, 0) is no gradient, so χ_xy is not χ_yx. The floor hides y from OpenMM's derivative."""
    system = s.wells(1500)
    system.addForce(s.external(1500, "-3*x*floor(y*2^30)/2^30"))
    sim = s.simulation(system, s.integrator(WHITE, dimensions=2), "compiled")
    result = s.measure(sim, 3000, mws.MobilityReporter(None, 10, 3, tensor=True), settle=400)
    matrix = np.array([[s.K, -3], [0, s.K]])
    exact = np.linalg.solve(matrix, np.eye(2) - linalg.expm(-matrix / s.XI * result.time[:, None, None]))
    s.assert_agrees(result.chiTensor, exact, within=0.04, bias=0.005)
    s.assert_agrees(
        result.atFrequency(3).mobilityTensor.real,
        (-3j * np.linalg.inv(matrix - 3j * s.XI * np.eye(2))).real,
        within=0.03,
        bias=0.01,
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ou", s.long("psd1"), "psd2"])
def test_in_a_trap_the_temperature_follows_the_spectrum(name):
    noise, omega = s.BASIC[name], np.geomspace(2 * np.pi / 6, 6.25, 7)
    sim = s.simulation(s.wells(3000), s.integrator(noise, 0.005), "compiled")
    found = s.measure(sim, 12_000, mws.MobilityReporter(None, 16, 6), settle=1000).atFrequency(omega)
    exact = -1j * omega / (s.K - 1j * omega * s.XI)
    s.assert_agrees(found.mobility.real, exact.real, within=0.02, bias=0.01)
    s.assert_agrees(found.mobility.imag, exact.imag, within=0.02, bias=0.01, scale=1 / s.XI)
    s.assert_agrees(
        found.effectiveTemperature / (s.TEMPERATURE._value * noise.spectrum(omega)), np.ones(7), within=0.03, bias=0.01
    )
    spectrum = 2 * s.KT * noise.spectrum(omega) * exact.real
    s.assert_agrees(found.velocitySpectrum / spectrum, np.ones(7), within=0.03, bias=0.015)


@pytest.mark.slow
def test_a_general_response_has_its_susceptibility_and_the_range_is_named(tmp_path):
    sim = s.simulation(s.wells(800), s.integrator(OU), "compiled")
    reporter = mws.ResponseReporter(None, 5, 5.02, lambda x: x[:, :2], "x", perParticle=True)
    result, omega = s.measure(sim, 5000, reporter, settle=400), np.array([2 * np.pi / 5.02, 3, 10])
    found, exact = result.atFrequency(omega), np.outer(1 / (s.K - 1j * omega * s.XI), [1, 0])
    s.assert_agrees(found.susceptibility.real, exact.real, within=0.02, bias=0.01)
    s.assert_agrees(found.susceptibility.imag, exact.imag, within=0.025, bias=0.01)
    assert result.atFrequency(3 / openmm.unit.picosecond).susceptibility.value == pytest.approx(
        found.susceptibility.value[1]
    )
    for outside in (0, -3, 1, 10.1, [3, 11]):
        with pytest.raises(ValueError, match=r"1\.24\d* ≤ omega ≤ 10 /ps"):
            result.atFrequency(outside)
    found.writeCSV(tmp_path / "spectrum.csv")
    with open(tmp_path / "spectrum.csv") as stream:
        assert float(list(csv.DictReader(stream))[1]["susceptibility_imag_0"]) == pytest.approx(
            found.susceptibility.value[1, 0].imag
        )
    assert len(found.plot().lines) == 4
    assert "±" in repr(found)


@given(st.floats(0.3, 30), st.floats(0, 3), st.floats(0, 1), st.sampled_from([None, 0.002]))
def test_the_transform_of_a_known_curve(rate, slope, place, shortest):
    """c = slope t + (1 - exp(-rate t))/rate, on a reporter's own lags."""
    short = Plan.of(20, 40, None, 0, 1, shortest).short_lags(0.0005)
    time = np.concatenate([0.0005 * np.array(short), 0.01 * lags_up_to(4000)])
    low, high = frequency.resolved(time, 0.01)
    omega = np.array([low ** (1 - place) * high**place])
    found = frequency.transform(time, omega) @ (slope * time - np.expm1(-rate * time) / rate)
    assert found == pytest.approx(slope - 1j * omega / (rate - 1j * omega), abs=2e-3)


def dimers(count, masses, pull):
    system, bonds = s.particles(2 * count, np.tile(masses, count)), openmm.HarmonicBondForce()
    for i in range(count):
        bonds.addBond(2 * i, 2 * i + 1, 0, 5)
    system.addForce(bonds)
    system.addForce(s.external(2 * count, f"-{pull}*y"))
    return system, np.random.default_rng(0).normal(0, 0.3, (2 * count, 3))


@pytest.mark.parametrize("platform", ["compiled", s.OPENCL])
def test_free_dimers_under_a_constant_pull(platform):
    system, start = dimers(400, [s.MASS, s.MASS], 3)
    sim = s.simulation(system, s.integrator(OU, 0.02), platform, start)
    reporters = [mws.MobilityReporter(None, 10, 4, groups="molecules", removeDrift=about) for about in (True, False)]
    result, inflated = s.measure(sim, 5000, *reporters, settle=100)
    s.assert_agrees(result.mobility, 1 / (2 * s.XI), within=0.002)
    s.assert_agrees(result.diffusion, s.KT / (2 * s.XI), within=0.02)
    s.assert_agrees(result.driftVelocity, [0, 3 / s.XI, 0], within=0.005)
    assert not {"flow", "isotropy"} & set(result.checks)
    assert inflated.diffusion.value > 3 * result.diffusion.value
    assert "removeDrift=True" in inflated.checks["flow"].message
    assert "isotropy" not in inflated.checks


@pytest.mark.slow
def test_the_drift_that_is_removed_is_constant_so_a_lone_particle_keeps_its_diffusion():
    system = s.particles(1)
    system.addForce(s.external(1, "-9*x"))
    result = s.measure(
        s.simulation(system, s.integrator(WHITE, 0.1)), 8000, mws.MobilityReporter(None, 4, 0.8, removeDrift=True)
    )
    s.assert_agrees(result.diffusion, s.KT / s.XI, within=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("driven", [False, True])
def test_a_group_is_pulled_and_followed_in_proportion_to_friction(driven):
    """Each bead is in a well of its own, where the centre of mass would give another answer."""
    count, gamma, kT = 400, np.array([2.0, 0.3]), np.array([0 if driven else 1.1, 0.6])
    masses, speed = np.array([1.0, 3.0]), 3.0 * driven
    xi, activity = masses * gamma, mws.ActiveNoise(OU, speed=[speed, 0] * count) if driven else None
    temperature = mws.reducedTemperature(np.tile(kT, count))
    stepper = s.integrator(WHITE, 0.005, False, temperature, np.tile(gamma, count), activity=activity)
    sim = s.simulation(s.wells(2 * count, np.tile(masses, count)), stepper, "compiled")
    groups = np.arange(2 * count).reshape(-1, 2)
    result = s.measure(sim, 8000, mws.MobilityReporter(None, 40, 2, groups=groups, tensor=driven), settle=800)
    exact, share = Beads(s.K * np.eye(2), xi, kT, np.array([[xi[0] * speed / np.sqrt(3)], [0]]), s.TAU), xi / xi.sum()
    s.assert_agrees(result.chi, exact.response(result.time) @ share @ share, within=0.015, bias=0.005)
    s.assert_agrees(result.msd, 3 * exact.msd(result.time) @ share**2, within=0.015, bias=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "molecule"}, "nearest is 'molecules'"),
        ({"groups": [[0, 0]]}, "none twice"),
        ({"groups": [[0, 9]]}, "index 9, but there are 4"),
        ({"groups": [0, 1]}, "must be a list of indices"),
        ({"groups": "molecules", "atomSubset": [0, 1, 2]}, "cuts through"),
        ({"minLag": 0.001}, r"between one step \(0.01 ps\)"),
        ({"minLag": 0.2}, "and one reportInterval"),
        ({"minLag": 0.01}, "at least 2 steps"),
    ],
)
def test_bad_options_are_named(options, message):
    sim = s.simulation(*dimers(2, [1, 1], 0)[:1], s.integrator(WHITE))
    with pytest.raises((ValueError, TypeError), match=message):
        s.measure(sim, 30, mws.MobilityReporter(None, 10, 1, **options))


@pytest.mark.parametrize(("name", "platform"), [("psd2", "compiled"), s.slow("white", "OpenCL")])
def test_lags_below_a_report(name, platform):
    noise, dt, k = s.basic_noises(0.05)[name], 0.002, 15
    sim = s.simulation(s.wells(1000, k=k), s.integrator(noise, dt, scheme="euler"), platform)
    result = s.measure(sim, 12_000, mws.MobilityReporter(None, 25, 0.5, minLag=3.7 * dt), settle=500)
    well = mws.HarmonicWell(s.TEMPERATURE, s.GAMMA, noise, stiffness=k, mass=s.MASS)
    assert result.time[:7] == pytest.approx(dt * np.array([3, 5, 7, 11, 16, 25, 50]))
    ones = np.ones(len(result.time))
    s.assert_agrees(result.msd / (3 * well.msd(result.time)), ones, within=0.02, bias=0.015)
    s.assert_agrees(result.chi / well.forceResponse(result.time).response, ones, within=0.04, bias=0.012)
    assert np.isfinite(result.atFrequency(0.5 / (3 * dt)).effectiveTemperature.error)


def test_a_shortest_lag_that_the_averaged_scheme_smooths_is_warned_of():
    sim = s.simulation(s.particles(3000), s.integrator(WHITE))
    with pytest.warns(mws.ReliabilityWarning, match="the MSD at minLag is up to 25% low"):
        result = s.measure(sim, 20, mws.MobilityReporter(None, 6, 0.06, minLag=0.02))
    assert result.msd.value[0] / (6 * s.KT / s.XI * 0.02) == pytest.approx(0.7525, rel=s.SIGMAS * np.sqrt(2 / 9000))


@given(st.integers(3, 400), st.integers(0, 900), st.integers(1, 4), st.floats(0, 1))
def test_every_sample_has_the_steps_before_it_and_bursts_stay_rare(interval, first, history, place):
    short = Plan.of(interval, 1e9, None, 0, 1, 1 + place * (interval - 1)).short_lags(1)
    schedule, seen = Schedule(interval, first + history, history, short), [0]
    while seen[-1] < first + 600 * interval:
        seen.append(schedule.after(seen[-1]))
    samples = [step for step in seen if schedule.is_sample(step) or schedule.short_row(step) is not None]
    assert set(seen) >= {step - earlier for step in samples for earlier in range(history)}
    origin = samples[0]
    assert samples[: len(short) + 2] == [origin + lag for lag in (0, *short, interval)]
    assert len(samples) - 600 <= 600 * 0.03 * (history + 3 + interval / 25) + len(short) + 2


EVERYTHING = {"tensor": True, "minLag": 0.02, "groups": "molecules", "removeDrift": True}


def test_all_options_together_resume_merge_and_reach_the_table(tmp_path):
    def start(seed, name):
        system, positions = dimers(6, [1, 2], 1)
        sim = s.simulation(system, s.seeded(s.integrator(s.GENERAL["mixed"]), seed), positions=positions)
        sim.reporters.append(mws.MobilityReporter(tmp_path / f"{name}.csv", 10, 1.5, **EVERYTHING))
        return sim, sim.reporters[0]

    sim, whole = start(1, "whole")
    sim.step(14)  # In the middle of the first burst.
    whole.saveCheckpoint(sim, tmp_path / "checkpoint.npz")
    sim.step(1500)
    sim, resumed = start(1, "resumed")
    resumed.loadCheckpoint(sim, tmp_path / "checkpoint.npz")
    sim.step(1500)
    assert (tmp_path / "whole.csv").read_text() == (tmp_path / "resumed.csv").read_text()
    sim, other = start(2, "other")
    sim.step(1514)
    mws.merge([whole.result(), other.result()]).save(tmp_path / "merged.npz")
    merged = mws.load(tmp_path / "merged.npz")
    mean = (whole.result().driftVelocity.value + other.result().driftVelocity.value) / 2
    assert merged.driftVelocity.value == pytest.approx(mean)
    frame = merged.toDataFrame()
    assert list(frame) == (tmp_path / "whole.csv").read_text().splitlines()[0].split(",")
    assert list(frame["chi_xy_error"]) == list(merged.chiTensor.error[:, 0, 1])
    assert len(merged.plot().lines) == 10
    assert "mobilityTensor[2, 2]" in repr(merged)
    sim, _ = start(3, "plain")
    sim.reporters.clear()
    with pytest.raises(ValueError, match="tensor"):
        mws.merge([merged, s.measure(sim, 30, mws.MobilityReporter(None, 10, 1.5))])


def test_only_the_data_frame_needs_pandas(monkeypatch):
    result = s.measure(s.simulation(s.wells(2), s.integrator()), 30, mws.MobilityReporter(None, 10, 0.2))
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert list(result.table()) == ["time", "chi", "chi_error", "msd", "msd_error"]
    with pytest.raises(ImportError, match="needs pandas"):
        result.toDataFrame()
