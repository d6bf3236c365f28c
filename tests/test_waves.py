"""χ(q, t) and F(q, t)."""

import itertools

import numpy as np
import pytest
import support as s
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import openmm_mws as mws

WHITE, OU = s.BASIC["white"], s.BASIC["ou"]


def boxed(count, box):
    system = s.particles(count)
    system.setDefaultPeriodicBoxVectors(*box)
    return system


@given(st.floats(2, 6), st.floats(2, 6), st.floats(-0.4, 0.4), st.floats(1, 4), st.sampled_from([2, 3]), st.booleans())
def test_a_wavenumber_takes_the_nearest_vectors_of_the_box(a, b, tilt, multiple, d, cubic):
    box = a * np.eye(3) if cubic else np.array([[a, 0, 0], [tilt * a, b, 0], [0, 0, 3]])
    basis = 2 * np.pi * np.linalg.inv(box).T[:d]
    every = np.array([n for n in itertools.product(range(-16, 17), repeat=d) if any(n)]) @ basis
    lengths = np.linalg.norm(every, axis=1)
    q = multiple * np.linalg.norm(basis, axis=1).min()
    found = mws.WavePerturbation(boxed(1, box), q).getWaveVectors(d)
    length = np.linalg.norm(found[0])
    assert abs(length - q) == pytest.approx(np.abs(lengths - q).min(), abs=1e-9)
    assert np.linalg.norm(found, axis=1) == pytest.approx(length)
    assert len(found) == min(3, np.sum(np.abs(lengths / length - 1) < 1e-9) // 2)
    assert all(np.abs(every - vector).sum(axis=1).min() < 1e-9 for vector in found)
    assert all(np.abs(np.cross(*pair)).max() > 1e-6 for pair in itertools.combinations(found, 2))


@pytest.mark.parametrize(
    ("q", "d", "message"),
    [
        (0.5, 3, "its longest has q = 1.25664"),
        (0, 3, "cannot hold"),
        ([1, 0, 0], 3, "cannot hold the wave vector"),
        ([0, 0, 0], 3, "other than zero"),
        ([0, 0, 0.4 * np.pi], 2, "in 2 dimensions"),
        (1e5, 3, "the limit is 400"),
        ([[1, 0, 0]], 3, "shape"),
    ],
)
def test_a_wave_that_the_box_cannot_hold_is_refused(q, d, message):
    with pytest.raises(ValueError, match=message):
        s.integrator(dimensions=d, perturbations={"q": mws.WavePerturbation(boxed(1, 5 * np.eye(3)), q)})


def test_a_wave_says_which_vectors_it_took_and_needs_its_own_box():
    fluid = mws.YukawaFluid(32, 0.256, seed=1)
    with pytest.warns(UserWarning, match=r"nearest is taken.*1\.25664"):
        stepper = s.integrator(dt=1e-5, perturbations={"q": mws.WavePerturbation(fluid.system, 1.4)})
    assert stepper.getPerturbationNames() == ["q"]
    sim = s.simulation(fluid.system, stepper, positions=fluid.positions)
    with pytest.raises(ValueError, match="Unknown WavePerturbation 'x'"):
        s.measure(sim, 10, mws.DensityReporter(None, 5, 1e-4, "x"))
    sim.reporters.clear()
    sim.context.setPeriodicBoxVectors(*(5.2 * np.eye(3)))
    with pytest.raises(ValueError, match="not the one that the WavePerturbation was made for"):
        s.measure(sim, 10, mws.DensityReporter(None, 5, 1e-4, "q"))


@pytest.mark.parametrize(
    ("d", "collective", "platform"),
    [s.slow(2, False, "compiled"), s.slow(2, True, "compiled"), s.slow(3, False, "OpenCL")],
)
def test_an_ideal_gas(d, collective, platform):
    """F = exp(-q² MSD/2) along an axis, and χ = (q²/ξ) ∫F."""
    length = 4.0
    # More particles do not make the collective part less noisy. That takes a longer run.
    count, steps, interval, lag, within = (20, 200_000, 50, 1, 0.035) if collective else (300, 10_000, 10, 2, 0.012)
    system, q = boxed(count, length * np.eye(3)), 2 * np.pi / length
    wave = mws.WavePerturbation(system, q)
    stepper = s.integrator(s.BASIC["ou"], 0.01, dimensions=d, perturbations={"wave": wave})
    sim = s.simulation(system, stepper, platform, np.random.default_rng(0).uniform(0, length, (count, 3)))
    reporter = mws.DensityReporter(None, interval, lag, "wave" if collective else wave, collective=collective)
    result = s.measure(sim, steps, reporter)
    fine = np.linspace(0, 2, 2001)
    decay = np.exp(-(q**2) * s.KT / s.XI * (fine + s.TAU * np.expm1(-fine / s.TAU)))
    chi = q**2 / s.XI * integrate.cumulative_trapezoid(decay, fine, initial=0)
    assert result.waveVectors == pytest.approx(q * np.eye(3)[:d])
    s.assert_agrees(result.correlation, np.interp(result.time, fine, decay), within=within)
    s.assert_agrees(result.chi, np.interp(result.time, fine, chi), within=within, bias=0.01)
    s.assert_agrees(result.structureFactor, 1, within=within)


def in_the_fluid(count, steps, interval, lag, **options):
    fluid = mws.YukawaFluid(count, 0.4, seed=s.seed())
    wave = mws.WavePerturbation(fluid.system, 2 * np.pi * 20**0.5 * (0.4 / count) ** (1 / 3))
    stepper = s.integrator(WHITE, 8e-5, perturbations={"wave": wave})
    sim = s.simulation(fluid.system, stepper, "compiled", fluid.positions)
    reporters = [mws.DensityReporter(None, interval, lag, "wave", collective=each, **options) for each in (False, True)]
    return sim, reporters, s.measure(sim, steps, *reporters, settle=5000)


@pytest.mark.slow
def test_fluctuation_and_response_agree_in_the_fluid_under_white_noise():
    _, _, results = in_the_fluid(64, 600_000, 200, 0.32, minLag=0.002)
    for result, within in zip(results, (0.011, 0.054), strict=True):
        decay = mws.Estimate(result.structureFactor.value - result.correlation.value, result.correlation.error)
        s.assert_agrees(s.KT * result.chi, decay, within=within, bias=0.005)
    s.assert_agrees(results[0].atFrequency(22).effectiveTemperature, s.TEMPERATURE._value, within=0.03, bias=0.01)
    assert results[1].structureFactor.value > 1.3


def test_the_correlation_is_the_brute_force_sum_and_survives_files(tmp_path):
    def start(seed):
        system = boxed(7, np.array([[3, 0, 0], [1, 4, 0], [0, 0, 5]]))
        waves = {"a": mws.WavePerturbation(system, 2 * np.pi * np.array([1 / 3, -1 / 12, 1 / 5]))}
        sim = s.simulation(system, s.seeded(s.integrator(s.GENERAL["mixed"], 0.05, perturbations=waves), seed))
        options = {"atomSubset": [0, 2, 3, 6], "startStep": 110}
        sim.reporters += [
            mws.DensityReporter(tmp_path / f"{c}.csv", 5, 1, "a", collective=c, **options) for c in (0, 1)
        ]
        return sim

    sim, frames = start(1), []
    sim.step(105)
    for _ in range(60):
        sim.step(5)
        frames.append(s.positions(sim)[[0, 2, 3, 6]])
    results = [reporter.result() for reporter in sim.reporters]
    waves = np.exp(1j * np.array(frames) @ results[0].waveVectors[0])
    for result, values in zip(results, (waves, waves.sum(axis=1) / 2), strict=True):
        static = np.mean(np.abs(values[:-1]) ** 2)
        assert result.structureFactor.value == pytest.approx(static)
        decay = [np.mean(np.abs(values[lag:] - values[:-lag]) ** 2) / 2 for lag in range(1, 5)]
        assert result.correlation.value == pytest.approx(static - np.array(decay))
    assert (tmp_path / "1.csv").read_text().startswith("time,chi,chi_error,correlation,correlation_error\n")

    sim.reporters[1].saveCheckpoint(sim, tmp_path / "checkpoint.npz")
    sim.step(100)
    whole, resumed = sim.reporters[1].result(), start(1)
    del resumed.reporters[0]
    resumed.reporters[0].loadCheckpoint(resumed, tmp_path / "checkpoint.npz")
    resumed.step(100)
    assert np.array_equal(resumed.reporters[0].result().chi.value, whole.chi.value)
    other = start(2)
    other.step(300)
    merged = mws.merge([whole, other.reporters[1].result()])
    assert merged.duration == pytest.approx(whole.duration + 9.5)
    assert "(2.094, -0.5236, 1.257)" in repr(merged)
    assert merged.plot().get_xlabel() == "F(q, t)"
    with pytest.raises(ValueError, match="collective"):
        mws.merge([whole, other.reporters[0].result()])
