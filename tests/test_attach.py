"""Measuring without a Simulation, and what is up to date when a script gets control back."""

import copy
import gc
import weakref

import numpy as np
import openmm
import pytest
import support as s
from openmm import app, unit

import openmm_mws as mws


def soft_fluid(platform, value, stepper=None):
    fluid = mws.YukawaFluid(40, seed=1)
    stepper = stepper or s.integrator(s.BASIC["psd2"], 2e-4, friction=1, perturbations={"wave": WAVE})
    return s.simulation(fluid.system, s.seeded(stepper, value), platform, fluid.positions)


WAVENUMBER = 2 * np.pi / (40 / 0.51) ** (1 / 3)
WAVE = mws.FieldPerturbation(f"cos({WAVENUMBER}*x)", "0", "0")


def both():
    return [
        mws.MobilityReporter(None, 20, 0.02, atomSubset="index < 30", startStep=150),
        mws.ResponseReporter(None, 7, 0.01, lambda x: np.sin(WAVENUMBER * x[:, 0]).mean(), "wave"),
    ]


@pytest.mark.parametrize("platform", ["Reference", "compiled", s.OPENCL])
def test_attach_and_a_simulation_give_equal_sums_with_uneven_blocks(platform, tmp_path):
    value = s.seed()
    expected = s.measure(soft_fluid(platform, value), 700, *both())
    sim, reporters = soft_fluid(platform, value), both()
    for reporter in reporters:
        reporter.attach(sim.context, sim.topology)
    for steps in (1, 0, 18, 1, 3, 226, 1, 331, 119):
        sim.integrator.step(steps)
    for reporter, twin in zip(reporters, expected, strict=True):
        reporter.result().save(tmp_path / "attached")
        twin.save(tmp_path / "appended")
        attached, appended = np.load(tmp_path / "attached"), np.load(tmp_path / "appended")
        assert attached["run0_counts"].sum() > 100
        for name in ("run0_sums", "run0_counts"):
            assert np.array_equal(attached[name], appended[name])


def bare_context(stepper=None, count=3):
    stepper = stepper or s.integrator()
    context = openmm.Context(s.wells(count), stepper, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(np.zeros((count, 3)))
    return context, stepper


def test_measuring_leaves_the_trajectory_as_it_was():
    value, ends = s.seed(), []
    for reporters in ([], both()):
        sim = soft_fluid("Reference", value)
        sim.reporters += reporters
        for steps in (3, 400):
            sim.step(steps)
        ends.append(s.positions(sim))
    assert np.array_equal(*ends)


def test_detach_keeps_the_samples_and_a_gap_is_refused():
    (context, stepper), reporter = bare_context(), mws.MobilityReporter(None, 10, 0.2)
    reporter.detach()
    for _ in range(2):
        reporter.attach(context)
        reporter.attach(context)
        stepper.step(100)
        reporter.detach()
    stepper.step(50)
    assert reporter.result().provenance[0]["reports"] == 20
    with pytest.raises(mws.ConditionsChangedError, match="another Simulation or Context"):
        reporter.attach(bare_context()[0])
    reporter.attach(context)
    with pytest.raises(mws.ConditionsChangedError, match="without this reporter"):
        stepper.step(1)


def test_a_reporter_that_is_both_attached_and_appended_counts_once():
    sim, reporter = s.simulation(s.wells(3), s.integrator()), mws.MobilityReporter(None, 10, 0.2)
    reporter.attach(sim.context)
    s.measure(sim, 95, reporter)
    sim.integrator.step(105)
    assert reporter.result().provenance[0]["reports"] == 20


def test_an_attached_reporter_saves_and_resumes_with_a_context(tmp_path):
    def run(steps, resume=False):
        context, stepper = bare_context(s.seeded(s.integrator(), 7))
        reporter = mws.MobilityReporter(None, 10, 0.2, checkpointFile=tmp_path / "c", checkpointInterval=100)
        reporter.attach(context)
        if resume:
            reporter.loadCheckpoint(context, tmp_path / "c")
        stepper.step(steps - context.getStepCount())
        return s.curve(reporter.result())

    whole = run(500)
    run(250)
    assert np.array_equal(run(500, resume=True), whole)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (lambda: bare_context(s.langevin())[0], {}, "LangevinMiddleIntegrator, which carries no weights"),
        (lambda: bare_context()[0], {"atomSubset": "name O"}, "needs a topology"),
        (s.integrator, {}, "a Simulation or a Context"),
    ],
)
def test_attach_refuses_at_once(source, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mws.MobilityReporter(None, 10, 1, **options).attach(source())


class Failing:
    """A reporter of the script's own."""

    def describeNextReport(self, sim):
        return {"steps": 203 - sim.currentStep, "periodic": None, "include": []}

    def report(self, sim, state):
        raise ZeroDivisionError


def by_another_reporter(sim, reporter):
    sim.reporters += [reporter, Failing()]
    with pytest.raises(ZeroDivisionError):
        sim.step(1000)
    sim.reporters.pop()


def by_ctrl_c(sim, reporter):
    sim.reporters.append(reporter)
    s.interrupted(lambda: sim.step(1000), 1, when=lambda: sim.currentStep > 203)


def by_the_clock(sim, reporter):
    sim.reporters.append(reporter)
    while sim.currentStep < 200:
        sim.runForClockTime(0.02 * unit.second)


ROUTES = {
    "step": lambda sim, reporter: (sim.reporters.append(reporter), sim.step(203)),
    "attached": lambda sim, reporter: (reporter.attach(sim.context), sim.integrator.step(203)),
    "clock": by_the_clock,
    "exception": by_another_reporter,
    "Ctrl-C": by_ctrl_c,
}


@pytest.mark.parametrize("compound", [False, True])
@pytest.mark.parametrize("route", ROUTES)
def test_files_and_guards_are_current_however_control_returns(route, compound, tmp_path):
    stepper = s.compound(s.langevin(), s.integrator(), current=1) if compound else s.integrator()
    sim, reporter = s.simulation(s.wells(3), stepper), mws.MobilityReporter(tmp_path / "m.csv", 25, 0.5)
    ROUTES[route](sim, reporter)
    table = np.genfromtxt(tmp_path / "m.csv", delimiter=",", names=True)
    assert reporter.result().provenance[0]["reports"] == sim.currentStep // 25
    assert table["chi"] == pytest.approx(reporter.result().chi.value, rel=1e-10)
    sim.context.setPositions(s.positions(sim) + 1e-6)
    with pytest.raises(mws.ConditionsChangedError, match="positions"):
        sim.step(1)


def test_a_context_is_freed_as_soon_as_it_is_dropped():
    """A GPU's memory must not wait for the garbage collector."""
    gc.disable()
    try:
        sim = s.simulation(s.wells(3), s.integrator())
        s.measure(sim, 50, mws.MobilityReporter(None, 10, 0.2))
        context, copied = weakref.ref(sim.context), copy.deepcopy(sim.integrator)
        del sim
        assert context() is None
    finally:
        gc.enable()
    s.simulation(s.wells(3), copied).step(1)


def test_simulations_without_our_integrator_run_as_openmm_has_them():
    def run(unwrap):
        stepper = s.seeded(s.langevin(), 5)
        sim = s.simulation(s.wells(3), stepper)
        unwrap(app.Simulation._simulate)(sim, endStep=25)
        unwrap(openmm.Context.loadCheckpoint)(sim.context, sim.context.createCheckpoint())
        unwrap(openmm.Context.reinitialize)(sim.context, preserveState=True)
        unwrap(openmm.Context.setState)(sim.context, sim.context.getState(positions=True, integratorParameters=True))
        stepper.step(5)
        assert "mws_binding" not in vars(sim.context)
        return s.positions(sim)

    assert np.array_equal(run(lambda method: method), run(lambda method: method.__wrapped__))
