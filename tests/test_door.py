"""Callers that come at odd moments or by odd ways find an accelerated Context as they would find a plain one."""

import signal

import numpy as np
import openmm
import pytest
import support as s

import openmm_mws as mws
from openmm_mws.contexts import internals
from openmm_mws.contexts.binding import Binding

BOTH = ["Reference", "compiled"]
DT = 1e-3


def cold(*forces, platform="compiled", stepper=None, count=2):
    system = s.particles(count)
    for force in forces:
        system.addForce(force)
    return s.simulation(system, stepper or s.integrator(s.BASIC["white"], DT, temperature=0), platform)


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="Windows has no such signal")
@pytest.mark.parametrize("every", s.mostly_slow([1, 7], 7))
def test_a_signal_handler_finds_a_whole_step_and_its_setting_takes_effect_at_any_line(every):
    sim, seen = cold(s.external(2, "-pull*x", pull=s.XI)), []

    def handler(*_):
        state = sim.context.getState(positions=True)
        seen.append((state.getStepCount(), state.getTime()._value, state.getPositions()[0].x))
        sim.context.setParameter("pull", 0)
        signal.signal(signal.SIGUSR1, handler)

    def run(line):
        sim.context.setParameter("pull", s.XI)
        sim.context.setPositions(np.zeros((2, 3)))
        sim.context.setStepCount(0), sim.context.setTime(0)
        count = iter(range(1, 10**9))

        def send():
            return signal.raise_signal(signal.SIGUSR1) if next(count) == line else None

        lines = s.interrupted(lambda: (sim.step(25), s.positions(sim)), 0, when=lambda: send() or True)
        sim.step(10)
        return lines

    before = signal.signal(signal.SIGUSR1, handler)
    try:
        run(0)
        for line in s.each_line(run(0))[::every]:
            run(line)
            step, time, x = seen.pop()
            assert (time, x, s.positions(sim)[0, 0], sim.currentStep) == pytest.approx((*[step * DT] * 3, 35)), line
        assert signal.getsignal(signal.SIGUSR1) is handler
    finally:
        signal.signal(signal.SIGUSR1, before)


def test_ctrl_c_that_lands_on_the_threshold_of_the_door_stays_ctrl_c(monkeypatch):
    def interrupt(item):
        raise KeyboardInterrupt

    context = cold().context
    monkeypatch.setattr(openmm.Context, "this", property(interrupt))
    with pytest.raises(KeyboardInterrupt):
        internals.through_door(context.setTime, 1)
    monkeypatch.undo()
    with pytest.raises(TypeError):
        internals.through_door(context.setStepCount, "one")


@pytest.mark.parametrize("variable", ["k", "mws_temperature"])
def test_a_change_by_the_integrators_own_steps_ends_a_measurement(variable):
    stepper = s.integrator(s.BASIC["white"])
    stepper.addGlobalVariable("n", 0)
    stepper.addComputeGlobal("n", "n + 1")
    stepper.addComputeGlobal(variable, f"{variable}*(1 + 0.001*step(n - 50))")
    sim = s.simulation(s.wells(2), stepper, "compiled")
    with pytest.raises(mws.ConditionsChangedError):
        s.measure(sim, 200, mws.MobilityReporter(None, 10, 0.2))
    assert sim.currentStep == 50


@pytest.mark.parametrize("name", s.mostly_slow(["f", "f0", "m", "gaussian"], "f"))
def test_a_parameter_does_not_hide_the_integrators_own_names(name):
    sims = [cold(s.external(2, f"50*(x - 1)^2 - {name}*x", **{name: 2}), platform=each) for each in BOTH]
    for sim in sims:
        sim.step(20)
    assert s.positions(sims[1]) == pytest.approx(s.positions(sims[0]), rel=1e-12)


def test_a_step_that_openmm_refuses_is_refused_and_whole_floats_are_steps():
    stepper = s.integrator()
    stepper.addComputePerDof("m", "2*m")
    with pytest.raises(ValueError, match="no per-DOF variable"):
        cold(stepper=stepper)
    (sim := cold()).step(15.0)
    assert sim.currentStep == 15


@pytest.mark.parametrize("platform", BOTH)
def test_the_force_groups_in_effect_are_found_although_one_exerts_no_force_yet(platform):
    wall = s.external(2, "500*max(x - 1, 0)^2")
    wall.setForceGroup(1)
    sim = cold(s.external(2, "-10*x"), wall, platform=platform, stepper=s.integrator(dt=DT, temperature=0.1))
    sim.context.getState(energy=True)
    sim.integrator.setIntegrationForceGroups({0})
    result = s.measure(sim, 400, mws.MobilityReporter(None, 2, 0.01))
    assert (s.positions(sim)[0, 0], result.parameters["omittedForceGroups"]) == (pytest.approx(1.01, abs=0.01), [])


def moves(sim):
    before = s.positions(sim)
    sim.step(3)
    return (s.positions(sim) - before)[0, 0].round(9)


@pytest.mark.parametrize("writer", BOTH)
@pytest.mark.parametrize("reader", BOTH)
def test_different_checkpoints_go_on_with_different_noise(writer, reader):
    def new(platform):
        sim = cold(platform="Reference", stepper=s.integrator(s.BASIC["white"], scheme="euler"))
        if platform == "compiled":
            mws.accelerate(sim)
        return sim

    sim, saved, found = new(writer), [], []
    for steps in (1, 1, 20):
        sim.step(steps)
        sim.context.setStepCount(0)
        saved.append(sim.context.createCheckpoint())
    for data in (*saved, saved[0]):
        (sim := new(reader)).context.loadCheckpoint(data)
        found.append(moves(sim))
    assert (len(set(found)), found[0]) == (3, found[3])


def with_langevin(platform, ours=5):
    both = openmm.CompoundIntegrator()
    both.addIntegrator(s.seeded(s.langevin(), 5))
    both.addIntegrator(s.seeded(s.integrator(s.BASIC["white"], scheme="euler"), ours))
    return cold(platform=platform, stepper=both)


@pytest.mark.parametrize("ours_has_stepped", [False, True])
def test_checkpoints_from_another_members_steps_go_on_with_different_compiled_noise(ours_has_stepped):
    sim, saved, found = with_langevin("compiled"), [], set()
    for member, steps in ((1, 4 * ours_has_stepped), (0, 5), (0, 5)):
        sim.integrator.setCurrentIntegrator(member)
        sim.step(steps)
        saved.append(sim.context.createCheckpoint())
    for data in saved[1:]:
        sim.context.loadCheckpoint(data)
        sim.integrator.setCurrentIntegrator(1)
        found.add(moves(sim))
    assert len(found) == 2


@pytest.mark.parametrize(("member", "reseed"), [(0, False), (1, True)])
def test_no_member_replays_its_noise_after_reinitialize(member, reseed):
    sim, found = with_langevin("compiled"), set()
    for value in (6, 7, 8):
        if reseed:
            sim.integrator.getIntegrator(0).setRandomNumberSeed(value)
        sim.context.reinitialize()
        sim.context.setPositions(np.zeros((2, 3)))
        sim.integrator.setCurrentIntegrator(member)
        found.add(moves(sim))
    assert len(found) == 3


def test_runs_of_one_context_merge_if_it_was_rewound_between_them_but_not_if_it_was_forked():
    sim, results = cold(stepper=s.seeded(s.integrator(), 0)), []
    state = sim.context.getState(positions=True)
    for fork in (False, False, False, True):
        sim.reporters.clear()
        Binding.after_fork() if fork else sim.context.setState(state)
        results.append(s.measure(sim, 40, mws.MobilityReporter(None, 10, 0.2)))
    assert len(mws.merge(results[:3]).provenance) == 3
    with pytest.raises(ValueError, match="same random numbers"):
        mws.merge(results[2:])


@pytest.mark.parametrize("platform", BOTH)
def test_replicas_with_the_seed_0_differ_after_a_state_whatever_the_seeds_of_other_members(platform):
    def new():
        sim = with_langevin(platform, ours=0)
        sim.integrator.setCurrentIntegrator(1)
        return sim

    (sim := new()).step(5)
    state, found = sim.context.getState(positions=True), set()
    for _ in range(3):
        (sim := new()).context.setState(state)
        found.add(moves(sim))
    assert len(found) == 3


def test_a_state_keeps_its_noise_although_its_perturbation_had_a_parameter():
    system = s.particles(2)
    trap = {"trap": mws.ForcePerturbation(system, s.external(2, "k*x^2", k=2))}
    first, second = s.simulation(system, s.integrator(perturbations=trap)), cold(stepper=s.integrator())
    first.step(5)
    with pytest.warns(mws.ReliabilityWarning, match=r"\['k'\] are not loaded"):
        second.context.setState(first.context.getState(positions=True, parameters=True, integratorParameters=True))
    for name in map(second.integrator.getPerDofVariableName, range(second.integrator.getNumPerDofVariables())):
        assert second.integrator.getPerDofVariableByName(name) == first.integrator.getPerDofVariableByName(name)


def test_a_state_from_other_perturbations_keeps_the_current_member_and_a_scripts_own_variables():
    def new(perturbed):
        system = s.particles(2)
        stepper = s.integrator(
            perturbations={"p": mws.ForcePerturbation(system, s.external(2, "x"))} if perturbed else {}
        )
        if not perturbed:
            stepper.addPerDofVariable("own", 5)
        return s.simulation(system, s.compound(s.langevin(), stepper, current=int(perturbed)))

    first, second = new(True), new(False)
    first.step(5)
    second.context.setState(first.context.getState(positions=True, parameters=True, integratorParameters=True))
    assert second.integrator.getCurrentIntegrator() == 1
    assert second.integrator.getIntegrator(1).getPerDofVariableByName("own")[0].x == 5


def test_a_wrapper_that_adds_a_header_to_checkpoints_changes_nothing(monkeypatch):
    save, load = openmm.Context.createCheckpoint, openmm.Context.loadCheckpoint
    monkeypatch.setattr(openmm.Context, "createCheckpoint", lambda context: b"header" + save(context))
    monkeypatch.setattr(openmm.Context, "loadCheckpoint", lambda context, data: load(context, data[6:]))
    first, second = (cold(stepper=s.integrator()) for _ in range(2))
    first.step(5)
    second.context.loadCheckpoint(first.context.createCheckpoint())
    assert moves(first) == moves(second)


@pytest.mark.parametrize("platform", [*BOTH, "CPU", s.OPENCL])
@pytest.mark.parametrize("member", [0, 1])
@pytest.mark.parametrize("preamble", ["none", "steps", "state"])
def test_a_job_that_restarts_from_its_last_state_never_replays_its_noise(platform, member, preamble):
    def job(state):
        sim = with_langevin(platform)
        sim.integrator.setCurrentIntegrator(member)
        if preamble == "steps":
            sim.step(2)
        if preamble == "state":
            sim.context.setState(first)
        sim.context.setState(state)
        sim.context.setVelocities(np.zeros((2, 3)))
        return round(moves(sim), 5), sim.context.getState(positions=True)

    (sim := with_langevin(platform)).step(1)
    first = sim.context.getState(positions=True)
    sim.step(3)
    states, found = [sim.context.getState(positions=True)], []
    for _ in range(3):
        moved, state = job(states[-1])
        states.append(state), found.append(moved)
    assert len(set(found)) == 3
    assert job(states[0])[0] == found[0]


def test_runs_of_one_context_merge_after_its_count_was_set_back():
    sim, results = cold(stepper=s.seeded(s.integrator(), 0)), []
    for _ in range(2):
        sim.reporters.clear()
        sim.context.setStepCount(0)
        results.append(s.measure(sim, 40, mws.MobilityReporter(None, 10, 0.2)))
    assert len(mws.merge(results).provenance) == 2


def test_testing_the_door_leaves_the_noise_of_other_contexts_alone():
    def run(meanwhile):
        sim = cold(platform="Reference", stepper=s.seeded(s.integrator(), 5))
        meanwhile()
        return moves(sim)

    assert run(internals._door_works.__wrapped__) == run(lambda: None)


def test_ctrl_c_at_the_door_of_a_plain_context_is_not_lost():
    cold()
    sim, seen = cold(platform="Reference"), []
    for line in (2, 3):
        s.interrupted(lambda: sim.context.setTime(1), line)
        with pytest.raises(KeyboardInterrupt):
            seen.append(sim.context.getTime())
    assert (seen, sim.context.getTime()._value) == ([], 1)


def test_jobs_that_set_their_count_back_before_they_save_a_state_draw_new_noise():
    state, found = None, set()
    for _ in range(3):
        sim = cold(platform="Reference", stepper=s.seeded(s.integrator(s.BASIC["white"], scheme="euler"), 5))
        if state:
            sim.context.setState(state)
        found.add(moves(sim))
        sim.context.setStepCount(0)
        state = sim.context.getState(positions=True, integratorParameters=True)
    assert len(found) == 3
