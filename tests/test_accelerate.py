"""Under `accelerate`, everything else works as without it."""

import io
import sys

import coarse
import mdtraj
import numpy as np
import openmm
import pytest
import support as s
from openmm import app

import openmm_mws as mws
from openmm_mws.compiled import run


def fluid(value=5, platform="compiled", count=60, **options):
    model = mws.YukawaFluid(count, seed=1)
    stepper = s.seeded(s.integrator(dt=3e-4, friction=1, **options), value)
    return s.simulation(model.system, stepper, platform, model.positions, model.topology)


def mobility(**options):
    return mws.MobilityReporter(None, 20, 0.06, **options)


@pytest.mark.parametrize("splits", [[1], [437, 438, 1000]], ids=str)
def test_a_split_run_equals_an_unbroken_one_bit_for_bit(splits, tmp_path, monkeypatch):
    """The fluid is chaotic, and the pieces sort their particles and list their pairs at other times."""
    monkeypatch.setattr(run, "STEPS_PER_SORT", 300)
    whole = fluid()
    expected = s.measure(whole, 1500, mobility())
    for i, end in enumerate([*splits, 1500]):
        sim, reporter = fluid(5 + i), mobility()
        if i:
            reporter.loadCheckpoint(sim, tmp_path / "c")
        sim.reporters.append(reporter)
        sim.step(end - sim.currentStep)
        reporter.saveCheckpoint(sim, tmp_path / "c")
    assert np.array_equal(s.positions(sim), s.positions(whole))
    assert np.array_equal(s.curve(reporter.result()), s.curve(expected))
    assert reporter.result().checks == expected.checks
    assert sim.context.getTime() == whole.context.getTime()


def test_two_simulations_in_a_process_do_not_disturb_each_other():
    alone = fluid()
    alone.step(300)
    first, second = fluid(), fluid(6)
    for _ in range(3):
        second.step(7)
        first.step(100)
        first.context.getState(energy=True)
    assert np.array_equal(s.positions(first), s.positions(alone))


@pytest.mark.parametrize("rewind", ["step count", "State"])
def test_going_back_does_not_replay_the_noise(rewind):
    sim = s.simulation(s.particles(300), s.integrator(s.BASIC["white"]), "compiled")
    state, moves = sim.context.getState(positions=True, integratorParameters=True), []
    for _ in range(3):
        before = s.positions(sim)
        sim.step(30)
        moves.append((s.positions(sim) - before).ravel())
        sim.context.setState(state) if rewind == "State" else sim.context.setStepCount(0)
    assert np.abs(np.corrcoef(moves) - np.eye(3)).max() < s.SIGMAS / 30


class Looking:
    def __init__(self):
        self.seen = {}

    def describeNextReport(self, sim):
        return {"steps": 33 - sim.currentStep % 33, "periodic": False, "include": ["positions"]}

    def report(self, sim, state):
        self.seen[sim.currentStep] = (
            state.getPositions(asNumpy=True)._value,
            sim.integrator.getWeights(sim.context, "x")[1, 1],
        )


def test_other_reporters_see_a_current_context(tmp_path):
    sim, twin, looking, log = fluid(), fluid(), Looking(), io.StringIO()
    sim.reporters += [
        looking,
        app.StateDataReporter(log, 33, potentialEnergy=True),
        app.DCDReporter(str(tmp_path / "t.dcd"), 33, enforcePeriodicBox=False),
    ]
    sim.step(100)
    path = mdtraj.load(tmp_path / "t.dcd", top=mdtraj.Topology.from_openmm(sim.topology)).xyz
    for frame, energy in zip(path, np.loadtxt(io.StringIO(log.getvalue())), strict=True):
        twin.integrator.step(33)
        x, weight = looking.seen[twin.currentStep]
        assert np.array_equal(x, s.positions(twin))
        assert np.array_equal(weight, twin.integrator.getWeights(twin.context, "x")[1, 1])
        assert frame == pytest.approx(x, abs=1e-5)
        assert energy == pytest.approx(twin.context.getState(energy=True).getPotentialEnergy()._value)


def test_a_subclass_that_looks_between_chunks_sees_a_current_context():
    class Watching(mws.MalliavinIntegrator):
        def step(self, steps):
            super().step(steps)
            seen.append(s.positions(sim))

    seen, sim = [], s.simulation(s.wells(3), Watching(s.TEMPERATURE, s.GAMMA, 0.01, s.BASIC["ou"]), "compiled")
    sim.step(30)
    assert len({x.tobytes() for x in seen}) == 3


def tethers():
    system, bonds, torsions = s.wells(4), openmm.HarmonicBondForce(), coarse.uncompiled_torsion(range(4), 1, 0, 0.1)
    wall = openmm.CustomExternalForce("height*max(0, 0.6 - periodicdistance(x, y, z, 0, 0, 0))^2")
    wall.addPerParticleParameter("height")
    wall.addParticle(2, [0])
    bonds.addBond(0, 1, 1, 2)
    for force in (bonds, torsions, wall):
        system.addForce(force)
    system.setDefaultPeriodicBoxVectors(*(9 * np.eye(3)))
    return system


def update(index, setter, *arguments, apply=True):
    def change(sim):
        getattr(sim.system.getForce(index), setter)(*arguments)
        if apply:
            sim.system.getForce(index).updateParametersInContext(sim.context)

    return change


def apply_and_revert(sim):
    update(1, "setBondParameters", 0, 0, 1, 1, 9)(sim)
    update(1, "setBondParameters", 0, 0, 1, 1, 2, apply=False)(sim)


CHANGES = {
    "positions": lambda sim: sim.context.setPositions(2 * s.positions(sim)),
    "parameter": lambda sim: sim.context.setParameter("k", 1),
    "friction": lambda sim: sim.integrator.setFriction([1, 2, 3, 4]),
    "step size": lambda sim: sim.integrator.setStepSize(0.004),
    "box": lambda sim: sim.context.setPeriodicBoxVectors(*(1.5 * np.eye(3))),
    "compiled force": update(1, "setBondParameters", 0, 0, 1, 1, 9),
    "asked force": update(2, "setBondParameters", 0, [0, 1, 2, 3], [1, 0, 2]),
    "a wall that is met later": update(3, "setParticleParameters", 0, 2, [5]),
    "an edit that is not applied": update(1, "setBondParameters", 0, 0, 1, 1, 9, apply=False),
    "an edit that is applied and taken back": apply_and_revert,
    "a new force": lambda sim: (sim.system.addForce(s.external(4, "x")), sim.context.reinitialize(preserveState=True)),
    "a new force that is not applied": lambda sim: sim.system.addForce(s.external(4, "x")),
}


@pytest.mark.parametrize("change", CHANGES)
def test_whatever_a_script_changes_acts_as_it_does_on_reference(change):
    """Without noise, the two can be compared exactly."""
    ends = []
    for compiled in (False, True):
        sim = s.simulation(
            tethers(), s.integrator(temperature=0), positions=np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 2]])
        )
        if compiled:
            mws.accelerate(sim.context)
        sim.step(5)
        CHANGES[change](sim)
        sim.step(60)
        ends.append(s.positions(sim))
    assert ends[1] == pytest.approx(ends[0], abs=1e-8)


def test_it_returns_what_is_compiled_now_and_why_the_rest_is_not():
    system = tethers()
    system.getForce(3).setName("Wall")
    sim = s.simulation(system, s.integrator(), positions=np.eye(4, 3))
    with pytest.warns(RuntimeWarning, match="left to OpenMM"):
        done = mws.accelerate(sim)
    assert str(done).splitlines() == [
        "Compiled, for 1 thread:",
        "  the integrator",
        "  CustomExternalForce (force 0 of the System)",
        "  HarmonicBondForce (force 1 of the System)",
        "  CustomExternalForce 'Wall' (force 3 of the System)",
        "Left to OpenMM, which is slower:",
        "  CustomCentroidBondForce (force 2 of the System): a CustomCentroidBondForce has no compiled form",
    ]
    sim.step(3)
    assert mws.accelerate(sim) == done
    system.removeForce(2)
    sim.context.reinitialize(preserveState=True)
    assert str(mws.accelerate(sim)).endswith("'Wall' (force 2 of the System)\nNo force is left to OpenMM.")


@s.needs_python_force
def test_a_force_that_cannot_be_copied_is_asked_of_the_context_and_its_error_is_passed_on():
    def pull(state):
        if state.getStepCount() == 25:
            raise ZeroDivisionError("at 25")
        return 0.0, np.full((2, 3), state.getTime()._value)

    system = s.particles(2)
    system.addForce(openmm.PythonForce(pull))
    with pytest.warns(RuntimeWarning, match="PythonForce.*cannot be copied"):
        sim = s.simulation(system, s.integrator(temperature=0), "compiled")
    with pytest.raises(openmm.OpenMMException, match="at 25"):
        sim.step(40)
    assert sim.currentStep == 25
    assert s.positions(sim) == pytest.approx(0.01**2 * sum(range(25)) / s.XI)


class Unusual(mws.Perturbation):
    def addComputation(self, integrator, target):
        integrator.addComputePerDof(target, "energy")

    def describe(self):
        return {}


def with_site(system):
    system.setParticleMass(2, 0)
    system.setVirtualSite(2, openmm.TwoParticleAverageSite(0, 1, 0.5, 0.5))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda system: system.addConstraint(0, 1, 1.3), "constraints"),
        (with_site, "virtual sites"),
        (lambda system: system.addForce(openmm.AndersenThermostat(300, 1)), "AndersenThermostat"),
        (lambda system: system.addForce(openmm.MonteCarloBarostat(1, 300, 1000)), "MonteCarloBarostat"),
        (None, "'energy'"),
    ],
)
def test_what_cannot_be_compiled_is_refused_by_name_and_left_as_it_was(spoil, message):
    model = mws.YukawaFluid(21, seed=1)
    options = {"perturbations": {"p": Unusual()}} if spoil is None else (spoil(model.system) and {}) or {}
    sim = s.simulation(model.system, s.integrator(dt=1e-9, **options), positions=model.positions)
    before = sim.context.createCheckpoint()
    with pytest.raises(ValueError, match=message):
        mws.accelerate(sim)
    assert sim.context.createCheckpoint() == before
    sim.step(1)
    assert sim.integrator.getGlobalVariableByName("mws_started") == 1


def test_a_run_goes_on_with_or_without_it_and_gives_the_free_particles_diffusion(tmp_path):
    moves = []
    for i, platform in enumerate(("compiled", "CPU", "compiled", "CPU")):
        sim = s.simulation(s.particles(300), s.seeded(s.integrator(s.BASIC["white"]), 7), platform)
        reporter = mws.MobilityReporter(None, 10, 0.2, controlVariate=False)
        with s.quiet():
            if i:
                reporter.loadCheckpoint(sim, tmp_path / "c")
            sim.reporters.append(reporter)
            before = s.positions(sim)
            sim.step(200)
        moves.append((s.positions(sim) - before).ravel())
        reporter.saveCheckpoint(sim, tmp_path / "c")
    assert np.abs(np.corrcoef(moves) - np.eye(4)).max() < s.SIGMAS / 30
    s.assert_agrees(reporter.result().diffusion, s.KT / s.XI, within=0.015)
    s.assert_agrees(reporter.result().mobility, 1 / s.XI, within=0.015)


@pytest.mark.slow
@pytest.mark.opencl
def test_a_context_on_a_gpu_platform_can_be_accelerated():
    on_device, plain = fluid(platform="OpenCL", count=40), fluid(count=40)
    mws.accelerate(on_device)
    results = [s.measure(sim, 300, mobility()) for sim in (on_device, plain)]
    assert results[0].chi.value == pytest.approx(results[1].chi.value, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("every", [5, pytest.param(1, marks=pytest.mark.long)])
def test_an_interrupt_at_any_line_leaves_a_whole_step(every, tmp_path):
    def start():
        sim = s.simulation(tethers(), s.seeded(s.integrator(stages=2), 3), "compiled", np.eye(4, 3))
        sim.reporters.append(mws.MobilityReporter(None, 4, 0.2))
        sim.step(10)
        return sim

    def outcome(line):
        sim = start()
        lines = s.interrupted(lambda: sim.step(3), line, when=lambda: sys._getframe(2).f_code.co_name in watched)
        sim.step(30 - sim.currentStep)
        return lines, s.positions(sim).tobytes(), s.curve(sim.reporters[0].result()).tobytes()

    watched = {"advance", "_work", "compute", "add", "ask", "give", "stop", "admit", "_alone", "_members", "_read"}
    watched |= {"store_motion", "store_variables", "_step_and_visit", "_enter", "_admitted", "_look"}
    lines, *expected = outcome(0)
    assert len(lines) > 200
    for line in s.each_line(lines)[::every]:
        assert list(outcome(line)[1:]) == expected


@pytest.mark.slow
def test_responses_agree_with_the_exact_ones():
    noise, system = s.BASIC["ou"], s.wells(400)
    sim = s.simulation(
        system, s.integrator(noise, 0.005, perturbations={"k": mws.ParameterPerturbation(system, "k")}), "compiled"
    )
    reporters = (
        mws.MobilityReporter(None, 40, 1),
        mws.ResponseReporter(None, 40, 1, lambda x: np.mean(x * x, axis=1), "k", perParticle=True),
    )
    mobile, response = s.measure(sim, 30_000, *reporters, settle=1000)
    well = mws.HarmonicWell(s.TEMPERATURE, s.GAMMA, noise, stiffness=s.K, mass=s.MASS)
    s.assert_agrees(mobile.chi, well.forceResponse(mobile.time).response, within=0.005, bias=0.003)
    s.assert_agrees(response.response, -well.stiffnessResponse(response.time).response, within=0.015, bias=0.005)


def test_simulated_tempering_sets_the_temperature_of_compiled_steps():
    """These weights send it from 100 K to 1000 K at the first attempt, after 25 steps, and keep it there."""
    sim = s.simulation(s.particles(500), s.integrator(s.BASIC["white"], temperature=100), "compiled")
    tempering = app.SimulatedTempering(sim, [100, 1000], weights=[0, 50], reportFile=io.StringIO())
    tempering.step(25)
    before = s.positions(sim)
    tempering.step(200)
    kT = 1000 / mws.reducedTemperature(1)._value
    s.assert_agrees(s.mean_of((s.positions(sim) - before).ravel() ** 2), 2 * kT / s.XI * 2, within=0.04)


def test_a_barostat_that_is_switched_on_later_hands_the_steps_to_openmm():
    model, barostat = mws.YukawaFluid(60, 0.3, seed=1), openmm.MonteCarloBarostat(1, s.TEMPERATURE, 0)
    model.system.addForce(barostat)
    sim = s.simulation(model.system, s.integrator(dt=1e-4), "compiled", model.positions)
    sim.step(10)
    volume = sim.context.getState().getPeriodicBoxVolume()
    barostat.setFrequency(1)
    with pytest.warns(RuntimeWarning, match="OpenMM takes the steps.*MonteCarloBarostat"):
        sim.step(30)
    assert (sim.currentStep, sim.context.getState().getPeriodicBoxVolume() != volume) == (40, True)


@pytest.mark.parametrize("measured", [False, True])
def test_steps_without_positions_are_refused_each_time(measured):
    model = mws.YukawaFluid(24, compiled=True)
    sim = app.Simulation(model.topology, model.system, s.integrator(), openmm.Platform.getPlatformByName("Reference"))
    sim.reporters += [mws.MobilityReporter(None, 10, 0.2)] * measured
    for _ in range(2):
        with pytest.raises(openmm.OpenMMException, match="positions have not been set"):
            sim.step(5)


@pytest.mark.slow
def test_a_thousand_forces_share_one_loop_and_a_later_constraint_is_refused():
    system = s.particles(2)
    for i in range(1001):
        system.addForce(s.external(2, f"{2 + i / 8}*x"))
    sim = s.simulation(system, s.integrator(s.BASIC["white"], temperature=0), "compiled")
    sim.step(2)
    assert s.positions(sim)[0, 0] == pytest.approx(-0.02 * 1001 * (2 + 500 / 8) / s.XI)
    system.addConstraint(0, 1, 1)
    sim.context.reinitialize()
    with pytest.raises(ValueError, match="cannot be compiled for a System with constraints"):
        mws.accelerate(sim)
