"""Ctrl-C, exceptions and changes, at any moment."""

import functools
import tempfile
from pathlib import Path

import numpy as np
import openmm
import pytest
import support as s
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import openmm_mws as mws
from openmm_mws.statistics.correlator import levels_up_to

DT, INTERVAL, LONGEST, START, END = 0.01, 3, 36, 21, 1200


def make(value=3):
    system, bond = s.wells(2), openmm.HarmonicBondForce()
    bond.addBond(0, 1, 1, 2)
    system.addForce(bond)
    return s.simulation(system, s.seeded(s.integrator(dt=DT, scheme="euler"), value), positions=np.eye(2, 3))


def make_reporter(file=None, **options):
    lag = LONGEST * INTERVAL * DT
    return mws.MobilityReporter(file, INTERVAL, lag, controlVariate=False, startStep=START, **options)


@functools.cache
def twin():
    """Every step's positions, and the weights p00 and p11, of a run that no reporter touches."""
    sim = make()
    path, weights = [s.positions(sim)], [np.zeros((2, 2, 3))]
    for _ in range(END):
        sim.step(1)
        axes = [sim.integrator.getWeights(sim.context, axis) for axis in "xyz"]
        path.append(s.positions(sim))
        weights.append(np.array([np.transpose([axis[k, k] for axis in axes]) for k in (0, 1)]))
    return np.array(path), np.array(weights)


@functools.cache
def brute_force(end):
    (x, p), chi, msd = twin(), [0], []
    for level in levels_up_to(LONGEST):
        for lag in level.lags * INTERVAL:
            origins = np.arange(START, end - lag + 1, level.stride * INTERVAL)
            if origins.size:
                moved, speed = x[origins + lag] - x[origins], (x[origins + lag] - x[origins + lag - 1]) / DT
                pulse = p[origins + level.width * INTERVAL] - p[origins]
                chi.append(chi[-1] + np.mean(moved * pulse[:, 0] + speed * pulse[:, 1]))
                msd.append(3 * np.mean(moved**2))
    return chi[1:], msd


def assert_equals_brute_force(reporter, end):
    result, (chi, msd) = reporter.result(), brute_force(end)
    assert result.provenance[0]["reports"] == (end - START) // INTERVAL + 1
    assert result.chi.value == pytest.approx(chi, rel=1e-8, abs=1e-12)
    assert result.msd.value == pytest.approx(msd, rel=1e-10)


@pytest.mark.parametrize("every", [47, pytest.param(2, marks=pytest.mark.long)])
@pytest.mark.parametrize(("attached", "error"), [(False, KeyboardInterrupt), s.long(True, MemoryError)])
def test_an_interrupt_at_any_line_of_a_report_loses_nothing(attached, error, every, tmp_path):
    """The report at step 405 is the one that joins the blocks in pairs. It also writes both files.

    The two drivers take alternate lines. Once any Context has been accelerated, all calls pass through the door.
    """
    assert mws.contexts.internals._door_works()
    twin()
    sim, reporter = make(), make_reporter()
    s.measure(sim, 402, reporter)
    reporter.saveCheckpoint(sim, tmp_path / "start")

    def run(line):
        sim, reporter = make(), make_reporter(tmp_path / "csv", checkpointFile=tmp_path / "c", checkpointInterval=405)
        reporter.loadCheckpoint(sim, tmp_path / "start")
        reporter.attach(sim.context) if attached else sim.reporters.append(reporter)
        step = sim.integrator.step if attached else sim.step
        lines = s.interrupted(lambda: step(4), line, error)
        step(410 - sim.currentStep)
        assert_equals_brute_force(reporter, 410)
        return lines

    lines = s.each_line(seen := run(0))
    assert len(lines) > 500
    for line in [*lines[attached::every], *(line for line in lines if seen[line - 1][0].co_name == "_admitted")]:
        run(line)


def set_bond(sim, k):
    sim.system.getForce(1).setBondParameters(0, 0, 1, 1, k)
    sim.system.getForce(1).updateParametersInContext(sim.context)


#: What the error must name, and a change with its undoing.
CHANGES = {
    "temperature": lambda sim, on: sim.integrator.setTemperature(s.TEMPERATURE * (1 + on)),
    "friction": lambda sim, on: sim.integrator.setFriction(s.GAMMA * (1 + on)),
    "step size": lambda sim, on: sim.integrator.setStepSize(DT * (1 + on)),
    "parameter 'k'": lambda sim, on: sim.context.setParameter("k", s.K + on),
    "forces": lambda sim, on: set_bond(sim, 2 + on),
    "positions": lambda sim, on: sim.context.setPositions(twin()[0][sim.currentStep] + 1e-9 * on),
    "step count": lambda sim, on: sim.context.setStepCount(sim.currentStep + (1 if on else -1)),
}


class Script(RuleBasedStateMachine):
    """A script that does anything, in any order. Its reporter always equals brute force, or names what was changed."""

    @initialize(attached=st.booleans())
    def begin(self, attached):
        twin()
        self.scratch = tempfile.TemporaryDirectory()
        self.folder, self.saved = Path(self.scratch.name), None
        self.start(make(), attached)

    def start(self, sim, attached):
        self.sim, self.reporter = sim, make_reporter(self.folder / "table.csv")
        (self.folder / "table.csv").unlink(missing_ok=True)
        self.reporter.attach(sim.context) if attached else sim.reporters.append(self.reporter)
        self.step = sim.integrator.step if attached else sim.step

    @rule(steps=st.integers(0, 70))
    def take_steps(self, steps):
        self.step(min(steps, END - self.sim.currentStep))

    @rule(line=st.integers(1, 4000), error=st.sampled_from([KeyboardInterrupt, ZeroDivisionError]))
    def interrupt(self, line, error):
        s.interrupted(lambda: self.take_steps(20), line, error)

    @rule(line=st.just(0) | st.integers(1, 400))
    def save(self, line):
        s.interrupted(lambda: self.reporter.saveCheckpoint(self.sim, self.folder / "checkpoint"), line)

    @precondition(lambda self: (self.folder / "checkpoint").exists())
    @rule(attached=st.booleans(), value=st.sampled_from([0, 3, 4]))
    def resume(self, attached, value):
        self.start(make(value), attached)
        self.reporter.loadCheckpoint(self.sim, self.folder / "checkpoint")
        if self.sim.currentStep >= START + INTERVAL:
            self.reporter.result()

    @rule(preserved=st.sampled_from(["reinitialize", "State", "checkpoint"]))
    def do_something_harmless(self, preserved):
        context = self.sim.context
        if preserved == "reinitialize":
            context.reinitialize(preserveState=True)
        elif preserved == "checkpoint":
            context.loadCheckpoint(context.createCheckpoint())
        else:
            context.setState(context.getState(positions=True, parameters=True, integratorParameters=True))

    @rule(cause=st.sampled_from(list(CHANGES)), try_to=st.sampled_from(["nothing", "step", "save"]))
    def change_and_undo(self, cause, try_to):
        step = self.sim.currentStep
        CHANGES[cause](self.sim, 1)
        if try_to != "nothing" and step > START:
            with pytest.raises(mws.ConditionsChangedError, match=cause):
                self.step(5) if try_to == "step" else self.reporter.saveCheckpoint(self.sim, self.folder / "checkpoint")
        CHANGES[cause](self.sim, 0)

    @invariant()
    def equals_brute_force(self):
        step = self.sim.currentStep
        assert np.array_equal(s.positions(self.sim), twin()[0][step])
        if step >= START + INTERVAL:
            table = np.loadtxt(self.folder / "table.csv", delimiter=",", skiprows=1, ndmin=2)
            assert table[:, 3] == pytest.approx(brute_force(step)[1], rel=1e-9)
            assert_equals_brute_force(self.reporter, step)

    def teardown(self):
        if hasattr(self, "scratch"):
            self.scratch.cleanup()


class TestScript(Script.TestCase):
    settings = settings(max_examples=15, stateful_step_count=30)


@pytest.mark.long
class TestScriptAtLength(Script.TestCase):
    settings = settings(max_examples=60, stateful_step_count=50)


def warm_up():
    fluid = mws.YukawaFluid(21, 0.01, seed=1)
    fluid.system.addForce(barostat := openmm.MonteCarloBarostat(0.3, s.TEMPERATURE, 25))
    fluid.system.addForce(s.external(21, "k*cos(x)", k=1))
    barostat.setRandomNumberSeed(s.seed())
    stepper = s.integrator(dt=1e-4, temperature=1, perturbations={"k": mws.FieldPerturbation("1", "0", "0")})
    return s.simulation(fluid.system, stepper, positions=fluid.positions), barostat


@pytest.mark.parametrize("moment", [100, 880, 999, 1000])
def test_before_start_step_any_change_is_allowed(moment, tmp_path):
    def reporters():
        options = {"startStep": 1000}
        return [
            mws.MobilityReporter(None, 10, 0.1, **options),
            mws.ResponseReporter(None, 10, 0.1, np.mean, "k", **options),
        ]

    def release(sim, barostat):
        barostat.setFrequency(0)
        sim.integrator.setTemperature(s.TEMPERATURE)
        sim.integrator.setStepSize(1e-3)
        sim.context.setParameter("k", 0)
        sim.context.setPositions(s.positions(sim) + 100)

    sim, barostat = warm_up()
    sim.reporters += reporters()
    sim.step(moment)
    sim.reporters[0].saveCheckpoint(sim, tmp_path / "c")
    release(sim, barostat)
    sim.step(1400 - moment)
    for result in (reporter.result() for reporter in sim.reporters):
        assert (result.parameters["temperature"], result.time[0]) == (s.TEMPERATURE._value, 0.01)
        assert result.parameters["contextParameters"]["k"] == 0

    (resumed, barostat), reporter = warm_up(), reporters()[0]
    resumed.integrator.setTemperature(2)
    with pytest.warns(mws.ReliabilityWarning, match=r"temperature \(1.0 against 2.0\)"):
        reporter.loadCheckpoint(resumed, tmp_path / "c")
    release(resumed, barostat)
    assert s.measure(resumed, 1400 - moment, reporter).duration == sim.reporters[0].result().duration


@pytest.mark.parametrize("moment", [195, 200])
def test_a_change_just_before_start_step_leaves_no_trace_in_the_sums(moment):
    results = []
    for early in (True, False):
        sim, reporter = make(), mws.MobilityReporter(None, 10, 0.5, startStep=200)
        sim.reporters += [reporter] * early
        sim.step(moment)
        sim.integrator.setTemperature(900)
        sim.context.setPositions(s.positions(sim) + 1)
        sim.reporters[:] = [reporter]
        sim.step(200)
        results.append(s.curve(reporter.result()))
    assert np.array_equal(*results)
    sim.integrator.setTemperature(800)
    with pytest.raises(mws.ConditionsChangedError, match="temperature"):
        sim.step(1)
