"""Whatever a script does, an accelerated Context is the same Context. Hypothesis writes the scripts."""

import contextlib
import copy
import pickle
import warnings

import coarse
import numpy as np
import openmm
import pytest
import support as s
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule
from openmm import app

import openmm_mws as mws
from openmm_mws.dynamics import variables

COUNT = 7
START = np.random.default_rng(0).normal(0, 0.3, (COUNT, 3)) + np.outer(range(COUNT), [0.7, 0.1, 0])
TRAP, BONDS, PAIRS, CHASE, MOTORS, TORSION, CENTRES = range(7)


def make_system(whole):
    """Unless it is to be compiled `whole`, two of its forces are left to OpenMM."""
    system, bonds = s.wells(COUNT, np.linspace(1, 3, COUNT), k=0.5), openmm.HarmonicBondForce()
    pairs = openmm.CustomNonbondedForce("q1*q2*height*(1.5 - r)^3")
    pairs.addGlobalParameter("height", 2)
    pairs.addPerParticleParameter("q")
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(1.5)
    for i in range(COUNT):
        pairs.addParticle([1 + i / 10])
        bonds.addBond(i, (i + 1) % COUNT, 0.8, 2)
    bonds.setForceGroup(1)
    torsion = coarse.uncompiled_torsion(range(4), 1, 0, 0.001)
    centres = openmm.CustomCentroidBondForce(2, "c*distance(g1, g2)^2")
    centres.addPerBondParameter("c")
    centres.addBond([centres.addGroup([0, 6]), centres.addGroup([3])], [0.5])
    chase, motors = mws.ActivePairForce("-a1*height*(1.5 - r)^2/4", "a2*(1.5 - r)^2"), mws.ActiveBondForce("f*r", "f*r")
    chase.addGlobalParameter("height", 2)
    chase.addPerParticleParameter("a")
    chase.setNonbondedMethod(chase.CutoffPeriodic)
    chase.setCutoffDistance(1.5)
    motors.addPerBondParameter("f")
    for i in range(COUNT):
        chase.addParticle([i / 5])
        motors.addBond(i, (i + 1) % COUNT, [0.3])
    for force in (bonds, pairs, chase, motors, *[torsion, centres] * (not whole)):
        system.addForce(force)
    system.setDefaultPeriodicBoxVectors(*(5 * np.eye(3)))
    return system


def swimmers(steering):
    """With no rotational noise and given directions, they draw nothing that counts."""
    sensing = mws.LocalDensity(0.9, "(0.9 - r)^2")
    return mws.ActiveBrownian(
        1, 0, speedFactor="1/(1 + density)", sensing=sensing, steering=[steering, mws.SelfAlignment(1)]
    )


class Side:
    """One of the twins. Its `members` are the objects that the script made."""

    def __init__(self, fast, whole, compound, kT, seed):
        self.fast, self.recipe, self.kT = fast, (whole, compound), kT
        self.system = make_system(whole)
        push = {"push": mws.ForcePerturbation(self.system, s.external(COUNT, "sin(x)"))}
        kinds = [
            {"perturbations": push, "activity": swimmers(mws.SteeringField("sin(y)", "0", "1"))},
            {"perturbations": push, "activity": swimmers(mws.NeighborAlignment(2, 0.9)), "dimensions": 2},
            {"inertial": True},
        ]
        self.members = [
            s.integrator(s.BASIC["white"], 0.01, temperature=mws.reducedTemperature(kT), **options)
            for options in kinds[: 3 if compound else 1]
        ]
        for member in self.members[:2]:
            member.setOrientations(START[::-1] * [1, 1, 0])
        self.integrator = self.members[0]
        for member in self.members:
            member.setRandomNumberSeed(seed)
        if compound:
            self.integrator, self.verlet = openmm.CompoundIntegrator(), openmm.VerletIntegrator(0.01)
            for member in (*self.members, self.verlet):
                self.integrator.addIntegrator(member)
        platform = openmm.Platform.getPlatformByName("Reference")
        self.sim = app.Simulation(app.Topology(), self.system, self.integrator, platform)
        self.context, self.files = self.sim.context, {}
        if fast:
            mws.accelerate(self.sim)

    @property
    def current(self):
        index = self.integrator.getCurrentIntegrator() if self.recipe[1] else 0
        return self.members[index] if index < len(self.members) else self.verlet

    def force(self, index):
        return self.system.getForce(index if not self.recipe[0] or index <= MOTORS else BONDS)

    def everything(self):
        state = self.context.getState(positions=True, velocities=True, parameters=True)
        found = {"x": state.getPositions(True)._value, "v": state.getVelocities(True)._value}
        found |= {"step": state.getStepCount(), "k": self.context.getParameter("k")}
        found |= {f"n{i}": member.getOrientations() for i, member in enumerate(self.members[:2])}
        return found | {i: variables.per_dof(member, "mws_p0_force") for i, member in enumerate(self.members[:2])}


def edit(side, index, value):
    """Change what updateParametersInContext takes."""
    force = side.force(index)
    if isinstance(force, openmm.HarmonicBondForce):
        force.setBondParameters(1, 1, 2, 0.8, 3 * value)
    elif index == PAIRS:
        force.setParticleParameters(2, [value])
    elif index == CHASE:
        force.setParticleParameters(3, [value], 0)
    elif index == MOTORS:
        force.setBondParameters(0, [0, 1], [value])
    elif index == TORSION:
        force.setBondParameters(0, [0, 1, 2, 3], [2, 0, 0.001 * value])
    elif index == CENTRES:
        force.setBondParameters(0, [0, 1], [value])


def update(side, index, value):
    edit(side, index, value)
    side.force(index).updateParametersInContext(side.context)


#: Each is called with a twin, one of the indices of the forces, and a number from 0.5 to 2.
ACTIONS = {
    "positions": lambda t, _, value: t.context.setPositions(START * value),
    "move": lambda t, i, value: t.context.setPositions(s.positions(t.sim) + 0.2 * value * np.roll(START, i, 0)),
    "velocities": lambda t, _, value: t.context.setVelocities(START[::-1] * value),
    "parameter": lambda t, i, value: t.context.setParameter(["k", "height"][i % 2], value),
    "box": lambda t, _, value: t.context.setPeriodicBoxVectors(*(4 * value * np.eye(3))),
    "step count": lambda t, i, _: t.context.setStepCount(i),
    "step size": lambda t, _, value: t.integrator.setStepSize(0.005 * value),
    "friction": lambda t, i, value: t.members[i % len(t.members)].setFriction(value),
    "friction by name": lambda t, _, value: t.members[0].setGlobalVariableByName("mws_friction", value),
    "integrated groups": lambda t, i, _: t.integrator.setIntegrationForceGroups([1, 3, -1][i % 3]),
    "orientations": lambda t, i, _: t.members[i % len(t.members[:2])].setOrientations(np.roll(START, i, 0) * [1, 1, 0]),
    "active forces": lambda t, *_: t.members[0].getActiveForces() if s.positions(t.sim).any() else None,
    "member": lambda t, i, _: t.integrator.setCurrentIntegrator(i % 4) if t.recipe[1] else None,
    "energy": lambda t, *_: t.context.getState(energy=True),
    "copy": lambda t, i, _: (copy.deepcopy, pickle.dumps)[i % 2](t.integrator),
    "update": update,
    "update only": lambda t, i, _: t.force(i).updateParametersInContext(t.context),
    "edit": edit,
    "edit expression": lambda t, *_: t.force(TRAP).setEnergyFunction("k*(x^2 + 2*y^2 + z^2)"),
    "edit cutoff": lambda t, _, value: t.force(PAIRS).setCutoffDistance(1 + value / 4),
    "edit exclusions": lambda t, *_: t.force(PAIRS).getNumExclusions() or t.force(PAIRS).addExclusion(0, 1),
    "edit particles": lambda t, i, _: t.force(BONDS).setBondParameters(3, 3, 4 + i % 2, 0.8, 2),
    "edit group": lambda t, i, value: t.force(i).setForceGroup(int(value)),
    "edit mass": lambda t, i, value: t.system.setParticleMass(i, value),
    "add a force": lambda t, *_: t.system.addForce(s.external(COUNT, "0.3*z")),
    "reinitialize": lambda t, *_: t.context.reinitialize(preserveState=True),
    "reinitialize all": lambda t, *_: t.context.reinitialize(),
    "reinitialize and place": lambda t, *_: (t.context.reinitialize(), t.context.setPositions(START)),
}
actions = st.tuples(st.sampled_from(list(ACTIONS)), st.integers(0, 6), st.floats(0.5, 2))
#: A reporter that rewinds the step count would keep a Simulation running for ever.
meddlings = actions.filter(lambda a: a[0] not in ("step count", "reinitialize all", "reinitialize and place"))


class Meddler:
    """A reporter that acts on its Simulation, when it reports or already when it is asked."""

    def __init__(self, side, interval, action, early):
        self.side, self.interval, self.action, self.early = side, interval, action, early

    def act(self):
        ACTIONS[self.action[0]](self.side, *self.action[1:])

    def describeNextReport(self, sim):
        if self.early:
            self.act()
        return {"steps": self.interval - sim.currentStep % self.interval, "periodic": False, "include": []}

    def report(self, sim, state):
        self.act()


class Twins(RuleBasedStateMachine):
    """At 0 K both twins must end alike, and refuse alike."""

    kT = 0
    #: OpenMM refuses a step half way, when it has already evaluated the perturbation. Compiled steps do not begin it.
    refused = False

    @initialize(whole=st.booleans(), compound=st.booleans(), placed=st.integers(0, 9))
    def make(self, whole, compound, placed):
        self.seeds = iter(range(1, 10**6))
        self.sides = [Side(fast, whole, compound, self.kT, next(self.seeds)) for fast in (False, True)]
        if placed:
            self.act(("positions", 0, 1))

    def both(self, work):
        refusals = []
        for side in self.sides:
            try:
                work(side)
                refusals.append(None)
            except (openmm.OpenMMException, ValueError) as error:
                refusals.append(str(error))
        assert refusals[0] == refusals[1]
        self.refused |= refusals[0] is not None

    def take_steps(self, side, step, count):
        step(count)

    @rule(action=actions)
    def act(self, action):
        self.both(lambda side: ACTIONS[action[0]](side, *action[1:]))

    @rule(action=actions, count=st.integers(1, 25))
    def act_and_step(self, action, count):
        self.act(action)
        self.step(count, "Simulation")

    @rule(count=st.integers(0, 45), through=st.sampled_from(["Simulation", "integrator", "member", "handed out"]))
    def step(self, count, through):
        def work(side):
            stepper = {"Simulation": side.sim, "member": side.current}.get(through, side.integrator)
            if through == "handed out" and side.recipe[1]:
                stepper = side.integrator.getIntegrator(side.integrator.getCurrentIntegrator())
            self.take_steps(side, stepper.step, count)

        self.both(work)

    @rule(interval=st.integers(1, 30), action=meddlings, early=st.booleans())
    def meddle(self, interval, action, early):
        for side in self.sides:
            side.sim.reporters[:] = [*side.sim.reporters[-1:], Meddler(side, interval, action, early)]

    @rule(count=st.integers(1, 25), line=st.integers(1, 700), patient=st.booleans())
    def interrupt(self, count, line, patient):
        def work(side):
            stepper, end = side.sim if patient else side.integrator, side.sim.currentStep + count
            reporters, side.sim.reporters = side.sim.reporters, []
            try:
                s.interrupted(lambda: stepper.step(count), line * side.fast)
                stepper.step(end - side.sim.currentStep)
            finally:
                side.sim.reporters = reporters

        self.both(work)

    def is_placed(self):
        """A file from before setPositions would put all particles at one point, where the forces are NaN."""
        return s.positions(self.sides[0].sim).any()

    @precondition(is_placed)
    @rule(kind=st.sampled_from(["State", "bare State", "checkpoint"]), name=st.integers(0, 1))
    def save(self, kind, name):
        def work(side):
            context, whole = side.context, kind == "State"
            data = context.createCheckpoint()
            if kind != "checkpoint":
                data = context.getState(positions=True, velocities=whole, parameters=whole, integratorParameters=whole)
            side.files[name] = data

        self.both(work)

    @precondition(lambda self: self.sides[0].files)
    @rule(name=st.integers(0, 1))
    def load(self, name):
        def work(side):
            data = side.files.get(name) or side.files[1 - name]
            side.context.loadCheckpoint(data) if isinstance(data, bytes) else side.context.setState(data)

        self.both(work)

    @precondition(is_placed)
    @rule(same_seed=st.booleans())
    def restart(self, same_seed):
        """Go on in a new Simulation, as the next job of a queue would."""
        for i, old in enumerate(self.sides):
            state = old.context.getState(positions=True, velocities=True, parameters=True, integratorParameters=True)
            kept = same_seed and self.may_keep_seed(old, state)
            new = Side(
                old.fast, *old.recipe, self.kT, old.members[0].getRandomNumberSeed() if kept else next(self.seeds)
            )
            new.context.setState(state)
            self.sides[i] = new

    def may_keep_seed(self, side, state):
        return True

    @rule()
    def look(self):
        plain, fast = (side.everything() for side in self.sides)
        for name, expected in plain.items():
            if isinstance(name, str) or not self.refused:
                np.testing.assert_allclose(fast[name], expected, rtol=1e-7, atol=1e-7, err_msg=str(name))

    def teardown(self):
        if hasattr(self, "sides"):
            self.look()


class NoisyTwins(Twins):
    """With noise, no step of either twin may draw what any other step has drawn, short of loading a checkpoint."""

    kT = s.KT

    def __init__(self):
        super().__init__()
        self.drawn, self.restarts, self.drawn_by_then = set(), set(), {}

    def take_steps(self, side, step, count):
        """Short stretches go step by step, so that every draw is seen. Of longer ones, the last is."""
        for stretch in [1] * count if count < 20 else [count]:
            member, switched = side.current, any(r.action[0] == "member" for r in side.sim.reporters)
            step(stretch)
            if member in side.members and not switched:
                noise = variables.per_dof(member, "mws_s0_z0").ravel()
                draw = tuple(np.round(noise[1:6] / noise[0], 6))
                assert draw not in self.drawn
                self.drawn.add(draw)

    def both(self, work):
        before = [dict(side.files) for side in self.sides]
        super().both(work)
        for name, data in self.sides[0].files.items():
            if data is not before[0].get(name):
                self.drawn_by_then[name] = set(self.drawn)

    @precondition(lambda self: self.sides[0].files)
    @rule(name=st.integers(0, 1))
    def load(self, name):
        name = name if name in self.sides[0].files else 1 - name
        Twins.load(self, name)
        if isinstance(self.sides[0].files[name], bytes):
            self.drawn = set(self.drawn_by_then[name])

    def may_keep_seed(self, side, state):
        """One seed and one State are the same job, and a State from before any step is no restart."""
        place = side.fast, state.getStepCount(), state.getPositions(True)._value.astype(np.float32).tobytes()
        new = place not in self.restarts and state.getStepCount() > 0
        self.restarts.add(place)
        return new

    @rule()
    def look(self):
        plain, fast = (side.everything() for side in self.sides)
        assert fast["step"] == plain["step"]


def test_a_step_that_is_refused_fixes_the_force_groups():
    twins = Twins()
    twins.make(whole=True, compound=False, placed=0)
    twins.step(1, "Simulation")
    twins.act(("integrated groups", 0, 1))
    twins.act_and_step(("positions", 0, 1), 5)
    twins.look()


@pytest.mark.parametrize("platform", [*s.ALL_PLATFORMS, "compiled"])
@pytest.mark.parametrize("kind", ["force", "parameter"])
def test_a_step_that_is_refused_leaves_no_perturbation_switched_on(kind, platform, monkeypatch):
    monkeypatch.setattr(mws.contexts.periodicity, "refuse_long_cutoffs", lambda _: None)  # OpenMM must refuse it.
    system = make_system(whole=True)
    if kind == "force":
        perturbation = mws.ForcePerturbation(system, s.external(COUNT, "sin(x)"))
    else:
        perturbation = mws.ParameterPerturbation(system, "height", delta=0.5)
    sim = s.simulation(system, s.integrator(perturbations={"p": perturbation}), platform, START)
    sim.step(2)
    before = dict(sim.context.getParameters())
    sim.context.setPeriodicBoxVectors(*(2 * np.eye(3)))
    with pytest.raises(openmm.OpenMMException, match="cutoff"):
        sim.step(2)
    assert dict(sim.context.getParameters()) == before


@pytest.mark.parametrize("member", [0, 3], ids=["compiled", "Verlet"])
def test_an_interrupt_does_not_outlive_a_call_that_is_refused(member):
    side = Side(fast=True, whole=True, compound=True, kT=0, seed=1)
    side.context.setPositions(START)

    def refused(line):
        for box, current in ((5, 0), (2, member)):
            side.context.setPeriodicBoxVectors(*(box * np.eye(3)))
            side.integrator.setCurrentIntegrator(current)
            with contextlib.suppress(openmm.OpenMMException):
                s.interrupted(lambda: side.sim.step(1), line * (box == 2))

    for line in range(1, 400):
        refused(line)
        try:
            side.context.getState(), side.verlet.getStepSize(), openmm.VerletIntegrator(1).getStepSize()
        except KeyboardInterrupt:
            pytest.fail(f"The interrupt at line {line} came out of a later call")


@pytest.mark.slow
@pytest.mark.search
@pytest.mark.parametrize("machine", [Twins, NoisyTwins])
def test_any_script(machine):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        s.search_machine(machine, examples=20, steps=30)
