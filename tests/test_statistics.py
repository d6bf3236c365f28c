"""The sums against brute force, and the errors against known answers."""

import tracemalloc

import numpy as np
import openmm
import pytest
import support as s
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import openmm_mws as mws
from openmm_mws.statistics import checks, writes
from openmm_mws.statistics.blocks import MAX_BLOCKS, Blocks
from openmm_mws.statistics.correlator import Correlator, lags_up_to, levels_up_to
from openmm_mws.statistics.estimate import Average


@given(st.integers(1, 10**6))
def test_lags_end_on_the_longest_and_their_slices_tile_it(longest):
    levels = levels_up_to(longest)
    widths = np.concatenate([np.full(len(level.lags), level.width) for level in levels])
    assert np.array_equal(np.cumsum(widths), lags_up_to(longest))
    assert widths.sum() == longest
    assert len(widths) <= 33 + 16 * np.log2(longest)


@given(st.integers(1, 300), st.integers(2, 700))
def test_correlator_yields_each_pair_once_with_the_right_data(longest, frames):
    correlator, seen = Correlator(longest, (1,), (1,)), []
    for frame in range(frames):
        origin, weight = np.array([frame + 0.5]), np.array([float(frame**2)])
        for pairs in correlator.pairs(frame, weight):
            seen += zip(pairs.rows, pairs.frames, pairs.origin[:, 0], pairs.pulse[:, 0], strict=True)
        writes.apply(2 * correlator.plan(frame, origin, weight))  # Twice, as after an interrupt.
    expected = [
        (level.first_row + i, origin, origin + 0.5, (origin + level.width) ** 2 - origin**2)
        for level in correlator.levels
        for i, lag in enumerate(level.lags)
        for origin in range(0, frames - lag, level.stride)
    ]
    assert sorted(seen) == sorted(expected)


@given(st.integers(1, 1500))
def test_blocks_keep_every_sample_in_order(frames):
    blocks = Blocks(1)
    for frame in range(frames):
        writes.apply(2 * blocks.plan(frame, frame, 0, frame))
    sums, counts = blocks.used(frames)
    assert min(frames, MAX_BLOCKS // 2) <= len(sums) <= MAX_BLOCKS
    assert np.array_equal(sums[:, 0], np.add.reduceat(np.arange(frames), np.arange(0, frames, int(counts[0, 0]))))


def autoregressive(random, memory, shape):
    return signal.lfilter([1], [1, -memory], random.normal(size=(shape[0] + 100, *shape[1:])), axis=0)[100:]


@pytest.mark.parametrize("memory", [-0.2, 0, 0.3, 0.6])
def test_intervals_cover_a_correlated_series(memory):
    """4000 series give the coverage to 0.4%."""
    series = autoregressive(np.random.default_rng(s.seed()), memory, (96, 1, 4000))
    estimate = Average.of(series, np.ones((96, 1))).estimate()
    assert 0.92 < np.mean(np.abs(estimate.value) < 1.96 * estimate.error) < 0.98


def test_a_ratio_keeps_the_correlation_of_its_parts():
    common = 5 + np.random.default_rng(0).normal(size=(100, 1))
    ones = np.ones((100, 1))
    assert (Average.of(3 * common, ones) / Average.of(common, ones)).estimate().error < 1e-8


def test_drift_test_has_few_false_alarms_and_sees_a_shift_at_either_end():
    random, ones = np.random.default_rng(s.seed()), np.ones((96, 2))
    alarms = [not checks.drift([(autoregressive(random, 0.4, (96, 2)), ones)]).passed for _ in range(400)]
    assert np.mean(alarms) < 0.05
    for where in (slice(15), slice(-15, None)):
        series = autoregressive(random, 0.4, (96, 2))
        series[where, 0] += 8
        assert not checks.drift([(series, ones)]).passed


@pytest.mark.parametrize("name", [s.slow("white"), s.slow("psd1"), "psd2"])
def test_reporters_equal_brute_force(name):
    """Keep every step's positions and weights, and apply the formulas pair by pair."""
    dt, interval, longest, count = 0.01, 3, 75, 4
    perturbations = {"field": mws.FieldPerturbation("sin(y)", "x", "1")}
    stepper = s.integrator(s.BASIC[name], dt, scheme="euler", perturbations=perturbations)
    sim = s.simulation(s.wells(count), stepper)
    sim.step(9)
    mobility = mws.MobilityReporter(None, interval, longest * interval * dt, controlVariate=False, startStep=30)
    response = mws.ResponseReporter(None, interval, 0.09, lambda x: np.cos(x).sum(), "field", startStep=30)
    sim.reporters += [mobility, response]
    path, axes, field = {}, {}, {}
    for step in range(10, 700):
        sim.step(1)
        path[step] = s.positions(sim)
        if step % interval == 0:
            axes[step] = [stepper.getWeights(sim.context, axis) for axis in "xyz"]
            field[step] = stepper.getWeights(sim.context, "field")

    def derivative(f, step, k):
        return f(path[step]) if k == 0 else (derivative(f, step, k - 1) - derivative(f, step - 1, k - 1)) / dt

    terms, chi, msd = list(field[30]), [0], []
    for level in levels_up_to(longest):
        for lag in level.lags * interval:
            origins = range(30, 700 - lag, level.stride * interval)
            msd.append(np.mean([np.square(path[o + lag] - path[o]).sum(axis=1) for o in origins]))
            pulses = [
                (derivative(np.copy, o + lag, k) - (k == 0) * path[o])[:, axis]
                * (axes[o + level.width * interval][axis][j, k] - axes[o][axis][j, k])
                for o in origins
                for axis in range(3)
                for j, k in terms
                if j == k
            ]
            chi.append(chi[-1] + np.sum(pulses) / (3 * count * len(origins)))
    assert mobility.result().msd.value == pytest.approx(msd, rel=1e-10)
    assert mobility.result().chi.value == pytest.approx(chi[1:], rel=1e-8)

    def phi(x):
        return np.cos(x).sum()

    for j, k in terms:
        pulses = []
        for lag in (3, 6, 9):
            origins = range(30, 700 - lag, interval)
            values = np.array([derivative(phi, o + lag, k) for o in origins])
            if k == 0:
                then = np.array([phi(path[o]) for o in origins])
                slope = min(np.polyfit(then, values, 1)[0], 1)
                values = values - values.mean() - slope * (then - then.mean())
            pulses.append(np.mean(values * [(field[o + interval][j, k] - field[o][j, k]).sum() for o in origins]))
        binomial = 2 if (j, k) == (2, 1) else 1
        assert response.result().terms[j, k].value == pytest.approx(binomial * np.cumsum(pulses), rel=1e-6)


def test_errors_respect_correlation_between_particles():
    """Twenty particles that are tied together have the MSD error of one, and not that of twenty."""

    def relative_error(count):
        system, bonds = s.particles(count), openmm.HarmonicBondForce()
        for i in range(count):
            for j in range(i):
                bonds.addBond(i, j, 0, 5)
        system.addForce(bonds)
        sim = s.simulation(
            system, s.integrator(s.BASIC["white"], 0.01), positions=np.arange(3.0 * count).reshape(-1, 3)
        )
        msd = s.measure(sim, 40000, mws.MobilityReporter(None, 100, 4), settle=100).msd[-1]
        return msd.error / msd.value

    assert relative_error(20) > 0.45 * relative_error(1)


def test_warns_when_max_lag_misses_the_plateau_and_not_when_it_reaches_it():
    sim = s.simulation(s.particles(300), s.integrator(s.BASIC["ou"], 0.05))
    short, long = mws.MobilityReporter(None, 2, 0.5), mws.MobilityReporter(None, 10, 5)
    sim.reporters += [short, long]
    sim.step(2000)
    with pytest.warns(mws.ReliabilityWarning, match="does not reach the plateau"):
        short.result()
    assert long.result().checks["plateau"].passed
    assert long.result().checks["length"].passed


def test_warns_of_a_short_run_and_of_a_fluid_that_is_still_relaxing():
    fluid = mws.YukawaFluid(150, seed=1, compiled=True)
    # The start is nearly free of overlaps, and an active noise takes several τp to build them up.
    stepper = s.integrator(mws.OUNoise(persistenceTime=1), 5e-4, temperature=1, friction=1)
    sim = s.simulation(fluid.system, stepper, positions=fluid.positions)
    sim.step(200)
    stepper.setTemperature(mws.reducedTemperature(1))
    reporter = mws.MobilityReporter(None, 10, 0.25)
    sim.reporters.append(reporter)
    sim.step(4000)
    with pytest.warns(mws.ReliabilityWarning) as caught:
        result = reporter.result()
    assert not result.checks["drift"].passed
    assert not result.checks["length"].passed
    assert {"drifts", "too short"} <= {
        word for w in caught for word in ("drifts", "too short") if word in str(w.message)
    }


def test_buffers_for_the_papers_fluid_over_four_decades_are_small_and_do_not_grow():
    sim = s.simulation(s.particles(1372), s.integrator(s.BASIC["psd1"], 1e-4))
    sim.reporters.append(mws.MobilityReporter(None, 2, 2, memoryLimit=50e6))
    tracemalloc.start()
    try:
        sim.step(10)
        before = tracemalloc.get_traced_memory()[0]
        sim.step(150)
        after = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert 40e6 < before < 50e6
    assert after < before + 1e6
