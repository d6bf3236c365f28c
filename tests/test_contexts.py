"""Results, guards and merge go by what a Context really runs."""

import io
import multiprocessing

import numpy as np
import openmm
import pytest
import support as s
from openmm import app

import openmm_mws as mws


def mobility(**options):
    return mws.MobilityReporter(None, 10, 0.5, **options)


def dimers(k=5.0, constrained=False):
    system, bonds = s.particles(6), openmm.HarmonicBondForce()
    for i in (0, 2, 4):
        bonds.addBond(i, i + 1, 1, k)
    system.addForce(bonds)
    if constrained:
        system.addConstraint(1, 2, 1)
    return system


def start(system, stepper=None, platform="Reference"):
    return s.simulation(
        system, stepper or s.integrator(), platform, np.outer(range(system.getNumParticles()), [1, 0, 0])
    )


def stiffen(system):
    for i in range(3):
        system.getForce(0).setBondParameters(i, 2 * i, 2 * i + 1, 1, 7)


EDITS = {
    "a force's parameter": stiffen,
    "a new force": lambda system: system.addForce(s.external(6, "y^2")),
    "a wall that is not touched": lambda system: system.addForce(s.external(6, "max(0, y - 0.9)^2")),
    "a mass": lambda system: system.setParticleMass(0, 9),
    "a constraint": lambda system: system.addConstraint(1, 2, 1),
}


@pytest.mark.parametrize(
    ("edit", "platform"),
    [*((edit, "Reference") for edit in EDITS), pytest.param("a force's parameter", "OpenCL", marks=s.OPENCL.marks)],
)
def test_a_system_that_is_edited_after_its_context_was_made_changes_no_result(edit, platform):
    system, value = dimers(), s.seed()
    untouched = s.measure(start(dimers(), s.seeded(s.integrator(), value), platform), 200, mobility())
    sim = start(system, s.seeded(s.integrator(), value), platform)
    EDITS[edit](system)
    stale = s.measure(sim, 200, mobility())
    assert np.array_equal(s.curve(stale), s.curve(untouched))
    assert len(mws.merge([stale, s.measure(start(dimers()), 200, mobility())]).provenance) == 2
    with pytest.raises(ValueError, match=r"the System|masses"):
        mws.merge([stale, s.measure(start(system), 200, mobility())])


def test_a_barostat_counts_only_if_the_context_has_it():
    fluid = mws.YukawaFluid(21, seed=1)
    sim = s.simulation(fluid.system, s.integrator(dt=1e-4), positions=fluid.positions)
    fluid.system.addForce(openmm.MonteCarloBarostat(1, 300))
    assert len(s.measure(sim, 50, mws.MobilityReporter(None, 10, 0.002)).time) == 2
    sim.context.reinitialize(preserveState=True)
    with pytest.raises(ValueError, match="barostat"):
        sim.step(1)


def trapped(constrained=False):
    system, trap = dimers(constrained=constrained), s.external(6, "2*(x^2 + y^2 + z^2)")
    trap.setForceGroup(3)
    system.addForce(trap)
    return system


@pytest.mark.parametrize(
    ("inertial", "constrained", "platform"),
    [(False, False, "Reference"), (True, True, "CPU"), pytest.param(False, True, "OpenCL", marks=s.OPENCL.marks)],
)
@pytest.mark.parametrize("before", ["nothing", "an energy", "a step"])
def test_force_groups_are_those_that_act_and_not_those_last_asked_for(before, inertial, constrained, platform):
    sim = start(trapped(constrained), s.integrator(inertial=inertial, temperature=1e-6), platform)
    if before == "an energy":
        sim.context.getState(energy=True)
    if before == "a step":
        sim.step(1)
        with pytest.warns(mws.ReliabilityWarning, match="reinitialize"):
            sim.integrator.setIntegrationForceGroups({0})
    sim.integrator.setIntegrationForceGroups({0})
    result = s.measure(sim, 20, mws.MobilityReporter(None, 2, 0.02)) if before == "nothing" else None
    if result is None:  # The trap pulls far faster than such a cold particle diffuses.
        sim.integrator.setTemperature(s.TEMPERATURE / 100)
        result = s.measure(sim, 20, mws.MobilityReporter(None, 2, 0.02))
    felt = s.positions(sim)[:, 0].mean() < 2.45
    assert felt == (before != "nothing")
    assert result.parameters["omittedForceGroups"] == ([] if felt else [3])


def test_runs_of_other_force_groups_are_not_pooled(tmp_path):
    def run(groups):
        stepper = s.integrator()
        stepper.setIntegrationForceGroups(groups)
        sim, reporter = start(trapped(), stepper), mobility()
        return sim, reporter, s.measure(sim, 100, reporter)

    (sim, reporter, free), (other, _, held) = run({0}), run({0, 3})
    assert len(mws.merge([held, run(-1)[2]]).provenance) == 2
    with pytest.raises(ValueError, match="omittedForceGroups"):
        mws.merge([free, held])
    reporter.saveCheckpoint(sim, tmp_path / "c")
    with pytest.raises(ValueError, match="omittedForceGroups"):
        mobility().loadCheckpoint(other, tmp_path / "c")


def with_bias(platform):
    system, distance = s.wells(4), openmm.CustomBondForce("r")
    distance.addBond(0, 1)
    bias = app.Metadynamics(system, [app.BiasVariable(distance, 0, 8, 0.5, False, gridWidth=800)], 200, 5, 1, 100)
    return start(system, platform=platform), bias


@pytest.mark.parametrize("platform", [*s.TWO_PLATFORMS, "compiled"])
def test_metadynamics_is_caught_at_its_first_hill(platform):
    sim, bias = with_bias(platform)
    sim.reporters.append(mobility())
    with pytest.raises(mws.ConditionsChangedError, match="bias that grows"):
        bias.step(sim, 1000)
    assert sim.currentStep == 100


class Stiffening:
    """Changes a force from inside the Simulation's loop."""

    def describeNextReport(self, sim):
        return {"steps": 333 - sim.currentStep, "periodic": None, "include": []}

    def report(self, sim, state):
        stiffen(sim.system)
        sim.system.getForce(0).updateParametersInContext(sim.context)


@pytest.mark.parametrize("platform", [*s.ALL_PLATFORMS, "compiled"])
def test_a_force_that_another_reporter_changes_is_caught(platform):
    sim = start(dimers(), platform=platform)
    sim.reporters += [mobility(), Stiffening()]
    with pytest.raises(mws.ConditionsChangedError, match="the forces changed"):
        sim.step(2000)
    assert sim.currentStep == 333


@s.needs_python_force
def test_a_force_that_depends_on_time_is_caught():
    system = s.particles(2)
    system.addForce(openmm.PythonForce(lambda state: (0.0, np.full((2, 3), np.sin(state.getTime()._value)))))
    with pytest.raises(mws.ConditionsChangedError, match="forces"):
        s.measure(start(system), 1000, mobility())


@pytest.mark.parametrize("platform", [*s.TWO_PLATFORMS, "compiled"])
@pytest.mark.parametrize("place", [0, 1])
def test_ours_is_measured_inside_a_compound_integrator_at_a_new_step_size(place, platform):
    """The control variate is off, since it would make χ exact whatever was read."""
    members = [openmm.NoseHooverIntegrator(200, 1, 0.01), s.integrator(dt=0.05)]
    stepper = openmm.CompoundIntegrator()
    for member in members[:: 2 * place - 1]:
        stepper.addIntegrator(member)
    stepper.setCurrentIntegrator(1 - place)
    sim = s.simulation(s.particles(600), stepper, platform)
    sim.reporters.append(reporter := mws.MobilityReporter(None, 15, 0.6, startStep=200, controlVariate=False))
    sim.step(150)
    stepper.setCurrentIntegrator(place)
    stepper.setStepSize(0.01)
    sim.step(1800)
    result, t = reporter.result(), np.arange(1, 5) * 0.15
    s.assert_agrees(result.chi, t / s.XI, within=0.03)
    s.assert_agrees(result.msd, 6 * s.KT / s.XI * (t + s.TAU * np.expm1(-t / s.TAU)), within=0.02, bias=0.002)
    stepper.setCurrentIntegrator(1 - place)
    with pytest.raises(mws.ConditionsChangedError, match="switched to another integrator"):
        sim.step(1)
    sim.reporters[:] = [mobility()]
    with pytest.raises(ValueError, match="set to its NoseHooverIntegrator"):
        sim.step(1)


@pytest.mark.parametrize("platform", ["Reference", "CPU"])
def test_a_compound_integrator_resumes_with_ours_current(platform, tmp_path):
    sim, reporter = start(dimers(), s.compound(s.langevin(), s.integrator(), current=1)), mobility()
    s.measure(sim, 105, reporter)
    reporter.saveCheckpoint(sim, tmp_path / "c")
    for stepper in (s.compound(s.langevin(), s.integrator()), s.integrator()):
        resumed, reporter = start(dimers(), stepper, platform), mobility()
        reporter.loadCheckpoint(resumed, tmp_path / "c")
        assert np.array_equal(s.positions(resumed), s.positions(sim))
        assert s.measure(resumed, 95, reporter).provenance[0]["reports"] == 20


@pytest.mark.parametrize("platform", ["Reference", "compiled", s.OPENCL])
@pytest.mark.parametrize("seeded", [True, False])
def test_replicas_from_one_checkpoint_are_not_pooled_and_those_from_one_state_are(seeded, platform):
    def replica(kind, data, settle):
        sim = start(dimers(), s.seeded(s.integrator(), s.seed() * seeded), platform)
        getattr(sim, f"load{kind}")(type(data)(data.getvalue()))
        return s.measure(sim, 100, mobility(), settle=settle)

    origin, state, checkpoint = (
        start(dimers(), s.seeded(s.integrator(), s.seed() * seeded), platform),
        io.StringIO(),
        io.BytesIO(),
    )
    origin.step(10)
    origin.saveState(state)
    origin.saveCheckpoint(checkpoint)
    own = s.measure(origin, 100, mobility(), settle=23)
    first, second = replica("Checkpoint", checkpoint, 3), replica("Checkpoint", checkpoint, 17)
    for pair in ((first, second), (own, first)):
        with pytest.raises(ValueError, match="same random numbers"):
            mws.merge(pair)
    assert len(mws.merge([first, replica("State", state, 3), replica("State", state, 17)]).provenance) == 3


def test_a_seed_that_was_set_too_late_or_overridden_does_not_count():
    def late(first, second, settle):
        sim = start(dimers(), s.seeded(s.integrator(), first))
        sim.integrator.setRandomNumberSeed(second)
        return s.measure(sim, 100, mobility(), settle=settle)

    def overridden(settle):
        sim = start(dimers())
        start(dimers(), s.seeded(openmm.BrownianIntegrator(1, 1, 1), 42))  # Reseeds the whole process.
        return s.measure(sim, 100, mobility(), settle=settle)

    with pytest.raises(ValueError, match=r"same seed \(5\)"):
        mws.merge([late(5, 1, 3), late(5, 2, 17)])
    assert len(mws.merge([late(0, 1, 3), late(0, 1, 17)]).provenance) == 2
    with pytest.raises(ValueError, match="same random numbers"):
        mws.merge([overridden(3), overridden(17)])


def test_contexts_that_take_turns_at_one_generator_are_pooled_and_one_trajectory_is_not():
    sims = [start(dimers(), s.seeded(s.integrator(), 0)) for _ in range(2)]
    for sim in sims:
        sim.reporters += [mobility(), mobility(startStep=50)]
    for sim in sims * 2:
        sim.step(100)
    (a, late), (b, _) = ([reporter.result() for reporter in sim.reporters] for sim in sims)
    assert len(mws.merge([a, b]).provenance) == 2
    with pytest.raises(ValueError, match="same steps of one Context"):
        mws.merge([a, late])


def measure_in_a_fork(sim, settle, path):
    s.measure(sim, 100, mobility(), settle=settle).save(path)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="there is no fork here")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forks_of_one_context_are_not_pooled(tmp_path):
    """With one thread, since a fork has none of the CPU platform's."""
    sim = start(dimers(), s.seeded(s.integrator(), 0))
    s.measure(sim, 20, mobility())
    sim.reporters.clear()
    for settle in (3, 207):
        child = multiprocessing.get_context("fork").Process(
            target=measure_in_a_fork, args=(sim, settle, tmp_path / str(settle))
        )
        child.start()
        child.join()
    with pytest.raises(ValueError, match="same random numbers"):
        mws.merge(map(mws.load, tmp_path.iterdir()))


def test_a_generator_that_is_rewound_from_elsewhere_gives_a_warning():
    sim, other = start(dimers()), start(dimers(), s.langevin())
    s.measure(sim, 50, mobility())
    other.context.loadCheckpoint(other.context.createCheckpoint())
    with s.quiet():
        sim.step(10)
    checkpoint = other.context.createCheckpoint()
    sim.step(10)
    other.context.loadCheckpoint(checkpoint)
    with pytest.warns(mws.ReliabilityWarning, match="replays"):
        sim.step(10)
