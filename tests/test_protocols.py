"""Waiting times with everything else: protocols, files, replicas, scans and bad input."""

import csv
import functools
import math
import pickle

import models
import numpy as np
import openmm
import pytest
import support as s
from hypothesis import given
from hypothesis import strategies as st
from support import KT, XI, K
from test_two_times import follow

import openmm_mws as mws
from openmm_mws.statistics.switching import base_coefficients
from openmm_mws.statistics.waiting import Timetable, lags_in_steps

WHITE, OU = s.BASIC["white"], s.BASIC["ou"]


def well(noise=WHITE, platform="Reference", count=6, seed=None, **options):
    stepper = s.integrator(noise, **options)
    return s.simulation(s.wells(count), s.seeded(stepper, seed) if seed else stepper, platform)


def waiting(file=None, **options):
    return mws.MobilityReporter(file, 5, 0.2, **{"waitingTimes": [0, 0.1]} | options)


def cycle(sim, step):
    sim.context.setParameter("k", K * (1 + 0.5 * math.sin(2 * math.pi * (step // 4 * 4) / 20)))
    sim.integrator.setTemperature(s.TEMPERATURE * (1 + (step % 20 >= 12)))


def run(protocol=cycle, steps=32, reporter=None, **options):
    sim = well(**options)
    sim.reporters.append(reporter or waiting())
    follow(sim, protocol, steps, 4)
    return sim.reporters[0].result()


def same(first, second):
    for (name, a), b in zip(first.table().items(), second.table().values(), strict=True):
        np.testing.assert_array_equal(a, b, name)


@given(
    st.sets(st.integers(0, 30), min_size=1, max_size=4),
    st.integers(1, 4),
    st.integers(1, 70),
    st.none() | st.integers(1, 20),
)
def test_the_timetable_stops_at_every_lag_of_every_origin(waits, interval, reports, more):
    waits, lags = sorted(waits), lags_in_steps((), interval, reports)
    period, switch = more and waits[-1] + more, base_coefficients(0, 0, undrawn=False)
    table, stops = Timetable(np.array(waits), lags, period, switch), [waits[0]]
    while stops[-1] < 400:
        stops.append(table.after(stops[-1]))
    origins = [wait + n * (period or 0) for wait in waits for n in range(400 if period else 1)]
    assert stops[:-1] == sorted({step for o in origins for age in (0, 1, *lags) if (step := o + age) < 400})
    for step in stops[:-1]:
        cycles, which, ages = table.origins(step)
        slots = [(c % table.open_cycles, w) for c, w, age in zip(cycles, which, ages, strict=True) if age >= 0]
        assert len(set(slots)) == len(slots) == sum(0 <= step - o <= lags[-1] for o in set(origins))


@pytest.mark.parametrize("platform", ["Reference", s.slow("compiled"), s.OPENCL])
@pytest.mark.parametrize("noise", [WHITE, mws.OUNoise(persistenceTime=1)], ids=["white", "ou"])
def test_free_particles_have_their_exact_response_through_changes_of_temperature(noise, platform):
    """The control variate then leaves no error, so this holds the free paths' known response to the scheme's."""
    sim = s.simulation(s.particles(6), s.integrator(noise, scheme="euler"), platform)
    sim.reporters.append(
        mws.MobilityReporter(None, 40, 2, minLag=0.03, waitingTimes=[0, 0.13, 1], groups=[[0], [1, 2]])
    )
    follow(sim, lambda sim, step: sim.integrator.setTemperature(s.TEMPERATURE * (1 + step % 3)), 300, 25)
    result = sim.reporters[0].result()
    assert result.chi.value == pytest.approx(np.tile(0.75 * result.time / XI, (3, 1)), rel=1e-5)
    assert result.mobility.value == pytest.approx(0.75 / XI, rel=1e-5)


def test_the_msd_is_that_of_the_positions_and_is_nan_until_it_is_reached(tmp_path):
    sim, reporter = well(), waiting(tmp_path / "two.csv", waitingTimes=[0.5, 0.03, 0.2], atomSubset=[1, 4], startStep=7)
    reporter.attach(sim.context)
    path = [s.positions(sim)]
    for _ in range(39):
        sim.integrator.step(1)
        path.append(s.positions(sim))
    with pytest.warns(mws.ReliabilityWarning) as caught:
        result = reporter.result()
    assert "not reached the waiting times 0.2 ps beyond the lag 0.1 ps, 0.5 ps" in str(caught[0].message)
    assert "One run gives values, but no errors" in str(caught[1].message)
    assert result.waitingTimes == pytest.approx([0.03, 0.2, 0.5])
    expected = np.full((3, 4), np.nan)
    for i, j in np.argwhere([[1, 1, 1, 1], [1, 1, 0, 0]]):
        origin = 7 + (3, 20)[i]
        expected[i, j] = np.square(path[origin + 5 * (j + 1)] - path[origin])[[1, 4]].sum(axis=1).mean()
    np.testing.assert_allclose(result.msd.value, expected)
    assert np.isnan(result.msd.error).all()
    assert np.isnan(result.effectiveTemperature.value).tolist() == [False, True, True]
    one = result.at(0.2 * openmm.unit.picosecond)
    np.testing.assert_array_equal(one.table()["msd"], result.msd.value[1])
    assert "waiting time 0.2 ps" in repr(one)
    assert "effectiveTemperature at t_w = 0.03" in repr(result)
    with pytest.raises(ValueError, match=r"0.3 ps is not one of the waiting times, which are \[0.03, 0.2, 0.5\]"):
        result.at(0.3)
    rows = list(csv.DictReader((tmp_path / "two.csv").read_text().splitlines()))
    assert list(rows[5]) == ["waiting_time", "time", "chi", "chi_error", "msd", "msd_error"]
    assert [float(rows[5][name]) for name in ("waiting_time", "time", "msd")] == pytest.approx(
        [0.2, 0.1, expected[1, 1]]
    )


def test_a_run_that_has_reached_nothing_says_so(tmp_path):
    result = run(reporter=waiting(waitingTimes=[5]))
    result.save(tmp_path / "none.npz")
    assert np.isnan(mws.load(tmp_path / "none.npz").chi.value).all()
    assert not result.checks["reached"].passed


def test_lags_over_four_decades_take_the_memory_of_one_origin():
    sim, reporter = well(count=100), mws.MobilityReporter(None, 2, 400, waitingTimes=[0, 1], memoryLimit=100_000)
    result = s.measure(sim, 4, reporter)
    assert result.time[-1] / result.time[0] == pytest.approx(20_000)
    assert len(result.time) < 200


def test_all_three_kinds_merge_save_and_draw_and_know_the_temperature_in_equilibrium(tmp_path):
    def replica():
        system = s.wells(400)
        system.setDefaultPeriodicBoxVectors(*2 * np.pi * np.eye(3))
        waves = {"wave": mws.WavePerturbation(system, [1, 0, 0])}
        start = np.random.default_rng(s.seed()).normal(0, math.sqrt(KT / K), (400, 3))
        sim, timing = (
            s.simulation(system, s.integrator(WHITE, perturbations=waves), "CPU", start),
            {"waitingTimes": [0, 0.1]},
        )
        return s.measure(
            sim,
            40,
            mws.MobilityReporter(None, 10, 0.3, removeDrift=True, **timing),
            mws.DensityReporter(None, 10, 0.3, "wave", **timing),
            mws.ResponseReporter(None, 10, 0.3, lambda x: x[:, :2] + 50, "x", perParticle=True, **timing),
        )

    moved, wave, response = map(mws.merge, zip(*(replica() for _ in range(12)), strict=True))
    chi = np.tile(-np.expm1(-K / XI * moved.time) / K, (2, 1))
    s.assert_agrees(moved.chi, chi, within=0.02, bias=0.01)
    s.assert_agrees(response.response, chi[..., None] * [1, 0], within=0.045, bias=0.01)
    s.assert_agrees(response.mean, np.full((2, 3, 2), 50), within=0.02, scale=1)
    s.assert_agrees(wave.correlation, np.exp(-KT * chi), within=0.01, bias=0.01)
    for result in (moved, wave):
        s.assert_agrees(result.temperatureBetween(0, 0.3), s.TEMPERATURE._value, within=0.04, bias=0.02)
        assert result.temperatureBetween(0.15, 0.3).value == pytest.approx(result.effectiveTemperature.value)
    with pytest.raises(AttributeError, match="Its measured fields are response, mean, limit, lateMean"):
        _ = response.effectiveTemperature
    for result, lines in ((moved, 3), (wave, 3), (response, 4)):
        result.save(tmp_path / "saved.npz")
        same(mws.load(tmp_path / "saved.npz"), result)
        same(pickle.loads(pickle.dumps(result)), result)
        assert len(result.plot().lines) == lines
        assert isinstance(result, mws.TwoTimeResult)
        assert len(result.at(0.1).plot().lines) == 2
    x, y = moved.plot().lines[-1].get_data()
    assert x[1] / y[1] == pytest.approx(KT)


@pytest.mark.parametrize("integrated", [-1, 1])
def test_the_energy_is_that_of_the_forces_of_the_moment(integrated):
    system = s.wells(6)
    system.addForce(bonds := openmm.HarmonicBondForce())
    bonds.addBond(0, 1, 0, 2)
    bonds.setForceGroup(1)
    (stepper := s.integrator(WHITE)).setIntegrationForceGroups(integrated)
    sim, energies = s.simulation(system, stepper), []
    sim.reporters.append(mws.ResponseReporter(None, 4, 0.16, mws.PotentialEnergy(groups=[0, 1]), waitingTimes=[0]))
    for step in range(4):
        sim.context.setParameter("k", K + (step > 2))
        bonds.setBondParameters(0, 0, 1, 0, 2 + 5 * (step > 1))
        bonds.updateParametersInContext(sim.context)
        sim.step(4)
        energies.append(sim.context.getState(energy=True, groups={0, 1}).getPotentialEnergy()._value)
    assert sim.reporters[0].result().mean.value[0] == pytest.approx(energies)


@pytest.mark.parametrize("platform", ["Reference", s.slow("compiled"), s.OPENCL])
@pytest.mark.parametrize("period", [None, 0.2])
def test_a_resumed_run_is_the_same_at_whatever_step_it_was_saved(period, platform, tmp_path):
    def made():
        sim = well(mws.OUNoise(persistenceTime=1), platform, seed=5)
        sim.reporters.append(waiting(period=period))
        return sim, sim.reporters[0]

    sim, reporter = made()
    for step in range(48):
        reporter.saveCheckpoint(sim, tmp_path / f"{step} before") if step in (0, 1, 12, 13, 20, 33) else None
        cycle(sim, step)
        reporter.saveCheckpoint(sim, tmp_path / f"{step} after") if step in (12, 24) else None
        sim.step(1)
    whole = reporter.result()
    for path in tmp_path.iterdir():
        sim, reporter = made()
        reporter.loadCheckpoint(sim, path)
        for step in range(sim.currentStep, 48):
            cycle(sim, step) if step % 4 == 0 and path.name != f"{step} after" else None
            sim.step(1)
        same(reporter.result(), whole)
        assert reporter.result().provenance[0]["protocol"] == whole.provenance[0]["protocol"]
    with pytest.raises(ValueError, match="waitingTimes, which only the checkpoint has"):
        mws.MobilityReporter(None, 5, 0.2).loadCheckpoint(sim, tmp_path / "13 before")
    with pytest.raises(ValueError, match="differs from this simulation in waitingSteps"):
        waiting(period=period, waitingTimes=[0]).loadCheckpoint(sim, tmp_path / "13 before")


@pytest.mark.parametrize(("when", "saved"), [(7, 14), (5, 14), (5, 5), (2, 3)])
def test_a_run_whose_forces_were_updated_goes_on_once_they_are_updated_again(when, saved, tmp_path):
    def made():
        system = s.wells(2)
        system.addForce(bonds := openmm.HarmonicBondForce())
        bonds.addBond(0, 1, 0, 2)
        sim = s.simulation(system, s.seeded(s.integrator(WHITE), 3))
        sim.reporters.append(waiting(startStep=5))
        return sim, lambda: (bonds.setBondParameters(0, 0, 1, 0, 9), bonds.updateParametersInContext(sim.context))

    sim, update = made()
    sim.step(when)
    update()
    sim.step(saved - when)
    sim.reporters[0].saveCheckpoint(sim, tmp_path / "run")
    sim.step(40)
    whole = sim.reporters[0].result()
    sim, update = made()
    sim.reporters[0].loadCheckpoint(sim, tmp_path / "run")
    sim.reporters[0].saveCheckpoint(sim, tmp_path / "again")
    sim, update = made()
    sim.reporters[0].loadCheckpoint(sim, tmp_path / "again")
    with pytest.raises(mws.ConditionsChangedError, match="Make those updates again"):
        sim.step(1)
    sim.system.getForce(0).updateParametersInContext(sim.context)
    with pytest.raises(mws.ConditionsChangedError, match="HarmonicBondForce that it began with"):
        sim.step(1)
    update()
    sim.step(40)
    same(sim.reporters[0].result(), whole)


def test_another_platform_gets_the_parameters_that_the_protocol_had_reached(tmp_path):
    sim, reporter = well(), waiting()
    sim.reporters.append(reporter)
    follow(sim, cycle, 8, 4)
    reporter.saveCheckpoint(sim, tmp_path / "run")
    other = well(platform="CPU")
    waiting().loadCheckpoint(other, tmp_path / "run")
    assert other.context.getParameter("k") == sim.context.getParameter("k") != K


def test_a_checkpoint_at_start_step_can_be_quenched_to_another_temperature(tmp_path):
    sim, reporter = well(), waiting(startStep=10)
    sim.reporters.append(reporter)
    sim.step(10)
    reporter.saveCheckpoint(sim, tmp_path / "hot")
    cold, reporter = well(temperature=20), waiting(startStep=10)
    with pytest.warns(mws.ReliabilityWarning, match="The integrator keeps its own"):
        reporter.loadCheckpoint(cold, tmp_path / "hot")
    assert s.measure(cold, 30, reporter).parameters["temperature"] == 20


@pytest.mark.parametrize("off", [0, 1e-3])
def test_cycles_of_updates_may_differ_by_rounding_alone(off):
    system = s.wells(2)
    system.addForce(bonds := openmm.HarmonicBondForce())
    bonds.addBond(0, 1, 0, 2)

    def shake(sim, step):
        bonds.setBondParameters(0, 0, 1, math.sin(2 * math.pi * step / 20) + off * (step == 50), 2)
        bonds.updateParametersInContext(sim.context)

    sim = s.simulation(system, s.integrator(WHITE))
    sim.reporters.append(waiting(period=0.2))
    with pytest.raises(mws.ConditionsChangedError, match=r"cycle 3 .* the mean d of the Harm") if off else s.quiet():
        follow(sim, shake, 80, 2)


def test_a_perturbation_is_checked_again_once_a_parameter_is_of_another_size():
    system = s.wells(3)
    system.addForce(s.external(3, "x/L^2", L=100))
    sim = s.simulation(system, s.integrator(WHITE, perturbations={"L": mws.ParameterPerturbation(system, "L")}))
    sim.reporters.append(mws.ResponseReporter(None, 5, 0.2, np.mean, "L", waitingTimes=[0]))
    for value in (10, 9, 0.25):
        sim.step(2)
        sim.context.setParameter("L", value)
    with pytest.raises(ValueError, match="not a good derivative"):
        sim.step(2)


def test_a_parameter_that_an_added_step_ramps_is_refused():
    stepper = s.integrator(WHITE)
    stepper.addComputeGlobal("k", "k + 0.1")
    with pytest.raises(ValueError, match="added to the integrator changes the parameter 'k'"):
        s.measure(s.simulation(s.wells(3), stepper), 5, waiting())


@pytest.mark.parametrize("platform", ["Reference", s.slow("compiled")])
@pytest.mark.parametrize("timing", [{}, {"waitingTimes": [0]}], ids=["steady", "waiting"])
def test_a_context_that_is_made_again_must_keep_its_weights(timing, platform):
    def made_again(**wanted):
        sim = well(platform=platform)
        s.measure(sim, 12, mws.MobilityReporter(None, 5, 0.2, **timing))
        state = sim.context.getState(positions=True, velocities=True, parameters=True, **wanted)
        sim.context.reinitialize()
        sim.context.setState(state)
        sim.step(5)

    made_again(integratorParameters=True)
    with pytest.raises(mws.ConditionsChangedError, match="the weights were reset"):
        made_again()


@pytest.mark.parametrize("platform", ["Reference", s.slow("compiled")])
@pytest.mark.parametrize("place", [0, 1], ids=["first", "last"])
@pytest.mark.parametrize("early", [False, True], ids=["report", "describeNextReport"])
def test_a_protocol_from_a_reporter_is_the_same_as_from_the_script(early, place, platform):
    expected, sim, reporter = run(seed=7, platform=platform), well(seed=7, platform=platform), waiting()
    sim.reporters.append(reporter)
    sim.reporters.insert(place, models.Protocol(cycle, 4, early))
    sim.step(32)
    same(reporter.result(), expected)
    assert reporter.result().provenance[0]["protocol"] == expected.provenance[0]["protocol"]


@pytest.mark.long
def test_an_interrupt_anywhere_loses_nothing():
    def made():
        sim = well(count=2, seed=3)
        sim.reporters.append(waiting(waitingTimes=[0, 0.03], period=0.04))
        sim.step(2)
        sim.integrator.setTemperature(2 * s.TEMPERATURE)
        return sim

    def finished(sim):
        for step, factor in ((4, 1), (6, 2), (8, 1)):
            sim.step(step - sim.currentStep)
            sim.integrator.setTemperature(factor * s.TEMPERATURE)
        return sim.reporters[0].result()

    sim = made()
    lines = s.interrupted(lambda: sim.step(2), 0)
    expected = finished(sim)
    for line in s.each_line(lines):
        if any(part in lines[line - 1][0].co_filename for part in ("reporters", "statistics")):
            sim = made()
            s.interrupted(lambda sim=sim: sim.step(2), line)
            same(finished(sim), expected)


def test_merge_takes_replicas_of_one_protocol_whatever_their_length():
    def late(sim, step):
        cycle(sim, step)
        sim.context.setParameter("k", 9) if step == 16 else None

    def restless(sim, step):
        sim.context.setParameter("k", 99)
        sim.reporters[0].describeNextReport(sim)
        cycle(sim, step)

    whole = run()
    merged = mws.merge([whole, run(late, 16), run(restless)])
    assert np.isnan(merged.chi.error).sum() == 0
    assert np.isnan(mws.merge([whole, run(steps=16)]).chi.error).tolist() == [[0, 0, 0, 1], [0, 1, 1, 1]]
    with pytest.raises(ValueError, match="different protocols: within 20 steps"):
        mws.merge([whole, run(late)])
    with pytest.raises(ValueError, match="same run twice"):
        mws.merge([whole, whole])
    with pytest.raises(ValueError, match="differ in waitingSteps"):
        mws.merge([whole, run(reporter=waiting(waitingTimes=[0]))])


@pytest.mark.parametrize(
    ("protocol", "message"),
    [
        (lambda sim, step: cycle(sim, step) if step != 48 else None, "cycle 3 .* 8 steps into it, the parameter 'k'"),
        (lambda sim, step: cycle(sim, step + 4 * (step >= 20)), "cycle 2 differs from the first: 0 steps"),
        (lambda sim, step: cycle(sim, min(step, 16)), "cycle 2 differs"),
        (lambda sim, step: sim.integrator.setTemperature(100 + (step == 28)), "the temperature was 101 and not 100"),
    ],
)
def test_a_period_refuses_cycles_that_differ(protocol, message):
    with pytest.raises(mws.ConditionsChangedError, match=message):
        run(protocol, 60, waiting(period=0.2))


def test_cycles_give_errors_and_are_tested_for_having_settled():
    def cycles(offset, count):
        sim = well(count=200, platform="CPU", dt=0.05)
        sim.context.setPositions(np.full((200, 3), offset))
        reporter = mws.MobilityReporter(None, 5, 0.5, period=1, startStep=0 if offset else 100)
        sim.reporters.append(reporter)
        follow(sim, cycle, 100 * (not offset) + 20 * count, 4)
        return reporter.result()

    settled, unsettled, short = cycles(0, 20), cycles(3, 20), cycles(0, 3)
    assert all(check.passed for check in settled.checks.values())
    assert (settled.chi.error < 0.05 * settled.chi.value).all()
    assert "have not settled" in unsettled.checks["settled"].message
    assert "too few cycles" in short.checks["settled"].message
    assert np.isnan(short.chi.error).all()


def with_another_force(sim):
    sim.system.addForce(openmm.HarmonicBondForce())
    sim.context.reinitialize(preserveState=True)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({}, lambda sim: sim.integrator.setFriction(3), "the friction changed"),
        ({}, lambda sim: sim.integrator.setFriction(np.arange(1.0, 7)), "the friction"),
        ({}, lambda sim: sim.integrator.setStepSize(0.02), "the step size changed"),
        ({}, lambda sim: sim.context.setPositions(np.ones((6, 3))), "the positions changed"),
        ({}, lambda sim: sim.context.setPeriodicBoxVectors(*3 * np.eye(3)), "the box vectors changed"),
        ({}, with_another_force, "made again with other kinds of forces"),
        ({}, lambda sim: sim.integrator.setTemperature([9, 9, 0, 9, 9, 9]), "left particle 2 with no noise"),
        ({"noise": OU}, lambda sim: sim.integrator.setTemperature(9), "temperature changed within a lag.*euler"),
        (
            {"activity": mws.ActiveNoise(OU, speed=1)},
            lambda sim: sim.integrator.setTemperature(0),
            "the roughest or the fastest noise is another",
        ),
        (
            {"activity": mws.ActiveNoise(OU, speed=1, angularVelocity=1), "temperature": 0, "scheme": "euler"},
            lambda sim: sim.integrator.setActivity(mws.ActiveNoise(OU, speed=1, angularVelocity=2)),
            "angularVelocity",
        ),
    ],
)
def test_a_change_that_the_weights_cannot_follow_is_refused_by_name(options, change, message):
    sim, reporter = well(**options), waiting()
    before = s.measure(sim, 12, reporter)
    change(sim)
    for _ in range(2):
        with pytest.raises(mws.ConditionsChangedError, match=message):
            sim.step(5)
    assert sim.currentStep == 12
    same(reporter.result(), before)


def test_anything_may_change_until_start_step_and_after_the_last_lag():
    sim, reporter = well(OU), waiting(startStep=10)
    sim.reporters.append(reporter)
    sim.step(10)
    sim.integrator.setFriction(2)
    sim.context.setPositions(np.ones((6, 3)))
    sim.step(30)
    before = reporter.result()
    sim.integrator.setFriction(3)
    sim.context.setPositions(np.full((6, 3), 1e4))
    sim.step(30)
    same(reporter.result(), before)
    assert before.parameters["frictionCoeff"] == 2


def test_waiting_times_count_from_where_the_reporter_is_put_in_if_it_has_no_start_step():
    sim = well()
    sim.step(8)
    assert s.measure(sim, 30, waiting()).provenance[0]["startStep"] == 8
    sim.reporters.append(waiting(waitingTimes=[1]))
    with pytest.warns(mws.ReliabilityWarning, match="count from step 38"):
        sim.step(1)
    with pytest.raises(ValueError, match="count from startStep 5, and the run is at step 39 already"):
        s.measure(sim, 1, waiting(startStep=5))


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"waitingTimes": [0, -1]}, "waitingTimes must be zero or positive, not -1"),
        ({}, {"waitingTimes": [1, 0, 1]}, "has 1 ps more than once"),
        ({}, {"waitingTimes": [1, 1.001]}, "repeated: both fall on one step"),
        ({}, {"waitingTimes": []}, "one or more times"),
        ({}, {"waitingTimes": [math.inf]}, "must be finite"),
        ({}, {"waitingTimes": [1e300]}, "The last waiting time has more than"),
        ({}, {"period": 0.1}, "0.1 ps is beyond the period"),
        ({}, {"period": 0.2, "waitingTimes": [0.199]}, "0.199 ps is beyond the period"),
        ({}, {"period": 0.205}, "whole number of steps"),
        ({}, {"period": 0}, "period must be positive"),
        ({}, {"waitingTimes": np.arange(1000), "memoryLimit": 1e5}, "memoryLimit is 0.1 MB. Use fewer waitingTimes"),
        ({}, {"minLag": 0.01}, "minLag must be at least 2 steps"),
        ({"noise": s.BASIC["psd2"]}, {}, r"have only PSD2Noise\(persistenceTime"),
        ({"activity": mws.Probe(0.1, 10)}, {}, "A Probe gives μ only in a steady state"),
    ],
)
def test_bad_waiting_times_are_refused(options, arguments, message):
    with pytest.raises(ValueError, match=message):
        s.measure(well(**options), 5, waiting(**arguments))


def test_swimmers_without_a_weight_have_only_their_msd():
    result = s.measure(well(temperature=0, activity=mws.ActiveBrownian(2, 1)), 30, waiting())
    assert np.isnan(result.chi.value).all()
    assert (result.msd.value > 0).all()
    assert "Probe" not in result.checks["weights"].message
    assert result.plot().get_ylabel() == "MSD (nm²)"


def test_verify_refuses_and_a_steady_reporter_points_here():
    sim, reporter = well(), waiting()
    s.measure(sim, 40, reporter, mws.MobilityReporter(None, 5, 0.1))
    with pytest.raises(ValueError, match="verify cannot test a reporter with waitingTimes"):
        mws.verify(sim, reporter)
    sim.context.setParameter("k", 1)
    with pytest.raises(mws.ConditionsChangedError, match="give the reporter waitingTimes or a period"):
        sim.step(1)


@pytest.mark.slow
def test_a_scan_follows_a_protocol_and_resumes_it(tmp_path):
    def scanned(name, steps, **options):
        grid = {"cooled": [0.5, 0.25]}
        return mws.scan(models.quenched, grid, tmp_path / name, steps=steps, replicas=3, progress=False, **options)

    assert scanned("resumed", 27)[0].flags == ["waiting time not reached"]
    resumed, whole = scanned("resumed", 50), scanned("whole", 50)
    for first, second in zip(resumed, whole, strict=True):
        same(first.result, second.result)
        assert not first.flags
        assert first.estimates["mobility_1"].value == first.result.at(0.1).mobility.value
        assert 0 < first.estimates["mobility_1"].error < np.inf
    with pytest.raises(ValueError, match="verify cannot test"):
        scanned("verified", 50, verify=True)


@pytest.mark.slow
def test_a_scan_resumes_a_quench_of_the_friction_and_warns_if_its_protocol_has_been_edited(tmp_path):
    def scanned(steps, k):
        return mws.scan(
            functools.partial(models.thickened, k=k), [{}], tmp_path, steps=steps, replicas=2, progress=False
        )

    scanned(20, 4)
    (point,) = scanned(40, 4)
    assert not point.flags
    assert point.result.parameters["frictionCoeff"] == 3
    with pytest.warns(mws.ReliabilityWarning, match=r"reporters differ from those.*apply of Protocol"):
        scanned(40, 5)


def test_a_later_cycle_is_resumed_with_the_forces_as_built_if_those_are_due(tmp_path):
    def made():
        system = s.wells(2)
        system.addForce(bonds := openmm.HarmonicBondForce())
        bonds.addBond(0, 1, 0, 2)
        sim = s.simulation(system, s.integrator(WHITE))
        sim.reporters.append(waiting(period=0.2))
        return sim, lambda k: (bonds.setBondParameters(0, 0, 1, 0, k), bonds.updateParametersInContext(sim.context))

    sim, update = made()
    for k, name in ((2, "early"), (9, "end"), (2, "again"), (9, "stroke")):
        update(k)
        sim.step(5 if name == "stroke" else 10)
        sim.reporters[0].saveCheckpoint(sim, tmp_path / name)
    sim, _ = made()
    sim.reporters[0].loadCheckpoint(sim, tmp_path / "end")
    sim.step(10)
    sim, _ = made()
    sim.reporters[0].loadCheckpoint(sim, tmp_path / "stroke")
    with pytest.raises(mws.ConditionsChangedError, match="cycle 2 differs"):
        sim.step(5)


def test_a_temperature_that_flickers_is_refused_under_the_averaged_scheme():
    def flicker(sim, step):
        sim.integrator.setTemperature(s.TEMPERATURE * (1 + step % 2))

    sim = well()
    sim.reporters.append(waiting())
    with pytest.raises(mws.ConditionsChangedError, match="two steps in a row"):
        follow(sim, flicker, 8)


def test_the_msd_about_the_drift_of_one_body_is_the_unbiased_variance_of_its_replicas():
    sims = [well(count=1) for _ in range(3)]
    merged = mws.merge(s.measure(sim, 20, waiting(waitingTimes=[0], removeDrift=True)) for sim in sims)
    assert merged.msd.value[0, -1] == pytest.approx(np.var([s.positions(sim) for sim in sims], axis=0, ddof=1).sum())


def test_particles_that_relax_after_a_deep_quench_have_not_blown_up():
    sim = well(temperature=1e-9)
    sim.context.setPositions(np.random.default_rng(s.seed()).normal(size=(6, 3)))
    assert s.measure(sim, 30, waiting()).msd.value.min() > 0
