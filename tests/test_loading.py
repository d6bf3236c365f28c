"""OpenMM's own States and checkpoints, and resuming on another device."""

import io
import os
import subprocess
import sys

import numpy as np
import openmm
import pytest
import support as s

import openmm_mws as mws
from openmm_mws.dynamics.variables import per_dof


def saved(sim, kind):
    stream = io.StringIO() if kind == "State" else io.BytesIO()
    getattr(sim, f"save{kind}")(stream)
    return stream.getvalue()


def load(sim, kind, data):
    getattr(sim, f"load{kind}")(io.StringIO(data) if kind == "State" else io.BytesIO(data))


def plain(stepper):
    return openmm.XmlSerializer.deserialize(openmm.XmlSerializer.serialize(stepper))


WRAPPERS = {"alone": lambda i: i, "from XML": plain, "compound": lambda i: s.compound(s.langevin(), i, current=1)}


@pytest.mark.parametrize("kind", ["State", "Checkpoint"])
@pytest.mark.parametrize(
    ("wrapper", "platform"),
    [*((w, "Reference") for w in WRAPPERS), pytest.param("alone", "OpenCL", marks=s.OPENCL.marks)],
)
def test_the_integrator_keeps_its_settings_and_says_that_the_file_differs(kind, wrapper, platform):
    """With no reporter. 3000 free coordinates give the variance to 2.6%; the file's settings would give a ninth."""
    wrap, noise = WRAPPERS[wrapper], s.BASIC["white"]
    old = s.integrator(noise, 0.02, temperature=s.TEMPERATURE / 3, friction=3 * s.GAMMA, scheme="euler")
    earlier = s.simulation(s.particles(1000), wrap(old), platform)
    earlier.step(5)
    sim = s.simulation(s.particles(1000), wrap(s.integrator(noise, 0.01, scheme="euler")), platform)
    with pytest.warns(mws.ReliabilityWarning, match=r"temperature \(68.15.* 204.46.*friction \(2.25 .* 0.75"):
        load(sim, kind, saved(earlier, kind))
    before = s.positions(sim)
    assert before == pytest.approx(s.positions(earlier))
    sim.step(10)
    s.assert_agrees(s.mean_of((s.positions(sim) - before).ravel() ** 2), 2 * s.KT / s.XI * 0.1, within=0.03)


@pytest.mark.parametrize("kind", ["State", "Checkpoint"])
def test_settings_of_each_particle_are_kept_and_equal_ones_give_no_warning(kind):
    first, second = (s.simulation(s.wells(3), s.integrator(temperature=[100, 200, 300])) for _ in range(2))
    first.step(5)
    with s.quiet():
        load(second, kind, saved(first, kind))
    assert np.array_equal(per_dof(second.integrator, "mws_s0_z0"), per_dof(first.integrator, "mws_s0_z0"))
    second.integrator.setTemperature([100, 250, 300])
    with pytest.warns(mws.ReliabilityWarning, match="temperature"):
        load(second, kind, saved(first, kind))
    assert list(second.integrator.getTemperature()._value) == [100, 250, 300]


def pulled():
    system = s.wells(700)
    return system, s.integrator(perturbations={"pull": mws.ForcePerturbation(system, s.external(1, "x"))})


OTHERS = {
    "Langevin": lambda: (s.wells(700), s.langevin()),
    "Verlet": lambda: (s.wells(700), openmm.VerletIntegrator(0.01)),
    "Nose-Hoover": lambda: (s.wells(700), openmm.NoseHooverIntegrator(300, 1, 0.01)),
    "another noise": lambda: (s.wells(700), s.integrator(s.BASIC["psd1"], temperature=1)),
    "another persistence time": lambda: (s.wells(700), s.integrator(mws.OUNoise(persistenceTime=9))),
    "inertial": lambda: (s.wells(700), s.integrator(inertial=True)),
    "a perturbation": pulled,
    "compound": lambda: (s.wells(700), s.compound(s.langevin(), s.integrator(s.BASIC["psd2"]))),
}


@pytest.mark.parametrize("other", OTHERS)
def test_another_integrators_state_starts_a_run_and_its_checkpoint_is_refused(other):
    earlier = s.simulation(*OTHERS[other](), positions=np.full((700, 3), 1e-3))
    earlier.step(1)
    sim = s.simulation(s.wells(700), s.integrator(dt=1e-3))
    with pytest.raises(ValueError, match=r"another noise.*saveState there, and loadState here"):
        load(sim, "Checkpoint", saved(earlier, "Checkpoint"))
    assert sim.currentStep == 0
    load(sim, "State", saved(earlier, "State"))
    before = s.positions(sim)
    assert np.array_equal(before, s.positions(earlier))
    sim.step(1)
    noise = (s.positions(sim) - before).ravel() * s.XI / 1e-3 + s.K * before.ravel()
    s.assert_agrees(s.mean_of(noise**2), s.XI * s.KT / s.TAU, within=0.04)  # It starts in its steady state.


def test_a_state_passes_the_noise_into_and_out_of_a_compound_integrator():
    inside = s.simulation(s.wells(3), s.compound(s.langevin(), s.integrator(), current=1))
    inside.step(5)
    alone = s.simulation(s.wells(3), s.integrator())
    load(alone, "State", saved(inside, "State"))
    member = inside.integrator.getIntegrator(1)
    assert np.array_equal(per_dof(alone.integrator, "mws_s0_z0"), per_dof(member, "mws_s0_z0"))
    alone.step(5)
    load(inside, "State", saved(alone, "State"))
    assert np.array_equal(per_dof(alone.integrator, "mws_s0_z0"), per_dof(member, "mws_s0_z0"))


def test_a_checkpoint_that_is_cut_short_changes_nothing():
    first, second = (s.simulation(s.wells(3), s.integrator()) for _ in range(2))
    first.step(5)
    with pytest.raises(ValueError, match="cut short"):
        load(second, "Checkpoint", saved(first, "Checkpoint")[:-30])
    assert second.currentStep == 0


def free(platform, value=7):
    return s.simulation(s.particles(300), s.seeded(s.integrator(s.BASIC["white"]), value), platform)


def assert_uncorrelated(moves):
    """Each has 900 independent coordinates. A replay would give 1."""
    correlations = np.corrcoef([move.ravel() for move in moves])[np.triu_indices(len(moves), 1)]
    assert np.abs(correlations).max() < s.SIGMAS / 30


@pytest.mark.parametrize("platform", ["Reference", "compiled", s.QUICK_OPENCL])
def test_jobs_that_restart_from_states_with_one_seed_never_replay_their_noise(platform):
    state, moves = None, []
    for _ in range(3):
        sim = free(platform)
        if state:
            load(sim, "State", state)
        before = s.positions(sim)
        sim.step(40)
        moves.append(s.positions(sim) - before)
        state = saved(sim, "State")
        assert sim.integrator.getRandomNumberSeed() == 7
    assert_uncorrelated(moves)


@pytest.mark.parametrize(
    "platforms",
    [("CPU", "Reference"), ("compiled", "Reference"), pytest.param(("OpenCL", "CPU"), marks=s.OPENCL.marks)],
)
def test_a_run_that_moves_back_and_forth_with_one_seed_never_replays_its_noise(platforms, tmp_path):
    moves = []
    for i, platform in enumerate(2 * platforms):
        sim, reporter = free(platform), mws.MobilityReporter(None, 10, 0.2)
        if i:
            with pytest.warns(mws.ReliabilityWarning, match="generator is not restored"):
                reporter.loadCheckpoint(sim, tmp_path / "c")
        before = s.positions(sim)
        result = s.measure(sim, 40, reporter)
        moves.append(s.positions(sim) - before)
        reporter.saveCheckpoint(sim, tmp_path / "c")
    assert_uncorrelated(moves)
    assert len(set(result.provenance[0]["seeds"])) == 4
    s.assert_agrees(result.diffusion, s.KT / s.XI, within=0.04)


ON_A_DEVICE = """
import sys, warnings, numpy as np, pytest, support as s, openmm_mws as mws
sim = s.simulation(s.particles(300), s.seeded(s.integrator(s.BASIC["white"]), 7), "OpenCL")
reporter = mws.MobilityReporter(None, 10, 0.2)
if sys.argv[1] != "0":
    with pytest.raises(ValueError, match="another model of device"):
        sim.loadCheckpoint("raw")
    assert sim.currentStep == 0
    with pytest.warns(mws.ReliabilityWarning, match="another device"):
        reporter.loadCheckpoint(sim, "ours")
before = s.positions(sim)
s.measure(sim, 40, reporter)
np.save(sys.argv[1], s.positions(sim) - before)
reporter.saveCheckpoint(sim, "ours")
sim.saveCheckpoint("raw")
"""


@pytest.mark.opencl
@pytest.mark.slow
def test_a_checkpoint_moves_between_models_of_device(tmp_path):
    """A GPU's checkpoint has a generator for each compute unit, and PoCL has one of those for each thread."""
    for i, units in enumerate("121"):
        environment = os.environ | {"POCL_MAX_PTHREAD_COUNT": units, "POCL_CPU_MAX_CU_COUNT": units}
        environment["PYTHONPATH"] = os.path.dirname(__file__)
        subprocess.run([sys.executable, "-c", ON_A_DEVICE, str(i)], cwd=tmp_path, env=environment, check=True)
    assert_uncorrelated([np.load(tmp_path / f"{i}.npy") for i in range(3)])
    s.assert_agrees(mws.load(tmp_path / "ours").diffusion, s.KT / s.XI, within=0.05)


@pytest.mark.parametrize("startStep", [0, 10_000])
@pytest.mark.parametrize("harm", ["NaN", "blow-up"])
def test_a_bad_state_never_replaces_a_good_checkpoint(harm, startStep, tmp_path):
    sim, reporter = s.simulation(s.wells(3), s.integrator()), mws.MobilityReporter(None, 50, 1, startStep=startStep)
    sim.reporters.append(reporter)
    sim.step(110)
    reporter.saveCheckpoint(sim, tmp_path / "c")
    good = (tmp_path / "c").read_bytes()
    if harm == "NaN":
        sim.integrator.setPerDofVariableByName("mws_s0_z0", np.full((3, 3), np.nan))
    else:
        sim.context.setPositions(np.full((3, 3), 1e200))
    with pytest.raises((mws.BlowUpError, mws.ConditionsChangedError, ValueError), match=r"finite|blew up|positions"):
        reporter.saveCheckpoint(sim, tmp_path / "c")
    assert (tmp_path / "c").read_bytes() == good


@pytest.mark.parametrize("preserve", [False, True])
def test_reinitialize_keeps_the_settings_and_a_noise_in_its_steady_state(preserve):
    sim = s.simulation(s.particles(1000), s.integrator(dt=1e-3, temperature=1))
    sim.step(2)
    temperatures = s.TEMPERATURE._value * np.tile([0.5, 1.5], 500)
    sim.integrator.setTemperature(temperatures)
    sim.context.reinitialize(preserve)
    sim.context.setPositions(np.zeros((1000, 3)))
    sim.step(1)
    assert sim.integrator.getTemperature()._value == pytest.approx(temperatures)
    s.assert_agrees(s.mean_of((s.positions(sim).ravel() * s.XI / 1e-3) ** 2), s.XI * s.KT / s.TAU, within=0.04)
    sim.system.addParticle(1)
    with pytest.raises(ValueError, match="1001 particles"):
        sim.context.reinitialize()


@pytest.mark.parametrize("platform", ["Reference", s.OPENCL])
def test_an_array_of_the_wrong_length_is_named_and_can_be_put_right(platform):
    sim = s.simulation(s.wells(300), s.integrator(temperature=[100, 200]), platform)
    with pytest.raises(ValueError, match="2 values, but there are 300"):
        sim.step(1)
    sim.integrator.setTemperature(np.linspace(100, 200, 300))
    sim.step(1)
    assert s.positions(sim).all()


def test_compiled_and_uncompiled_runs_of_one_fluid_resume_and_merge(tmp_path):
    def start(compiled, density=0.51):
        fluid = mws.YukawaFluid(30, density, seed=1, compiled=compiled)
        sim = s.simulation(fluid.system, s.integrator(dt=2e-4), "Reference" if compiled else "CPU", fluid.positions)
        return sim, mws.MobilityReporter(None, 10, 0.01)

    for i, compiled in enumerate((True, False, True)):
        sim, reporter = start(compiled)
        if i:
            reporter.loadCheckpoint(sim, tmp_path / "c")
        result = s.measure(sim, 100, reporter)
        reporter.saveCheckpoint(sim, tmp_path / "c")
    sim, reporter = start(False)
    assert mws.merge([result, s.measure(sim, 100, reporter)]).duration == pytest.approx(38 * 2e-3)
    sim, reporter = start(False)
    sim.system.addForce(s.external(30, "5*sin(x)"))
    sim.context.reinitialize(preserveState=True)
    with pytest.raises(ValueError, match="the System"):
        mws.merge([result, s.measure(sim, 100, reporter)])


@pytest.mark.parametrize("platform", ["Reference", "compiled", s.OPENCL])
def test_reinitialize_replays_the_noise_only_if_the_seed_is_given_again(platform):
    sim, moves = free(platform), []
    for again in (False, False, True, False):
        sim.context.setPositions(np.zeros((300, 3)))
        sim.step(10)
        moves.append(s.positions(sim))
        if again:
            sim.integrator.setRandomNumberSeed(7)
        sim.context.reinitialize()
    assert_uncorrelated(moves[:3])
    assert np.array_equal(moves[3], moves[0])
    assert sim.integrator.getRandomNumberSeed() == 7


def test_replicas_that_are_reinitialized_and_then_accelerated_keep_their_own_noise():
    replicas = [free("Reference", value) for value in (11, 22, 33)]
    for sim in replicas:
        sim.context.reinitialize(preserveState=True)
    for sim in replicas:
        mws.accelerate(sim)
        sim.step(10)
    assert_uncorrelated([s.positions(sim) for sim in replicas])


def test_plain_runs_from_two_checkpoints_of_an_accelerated_one_are_independent():
    origin, moves = free("compiled"), []
    for data in [(origin.step(10), origin.context.createCheckpoint())[1] for _ in range(2)]:
        sim = free("CPU")
        sim.context.loadCheckpoint(data)
        before = s.positions(sim)
        sim.step(10)
        moves.append(s.positions(sim) - before)
    assert_uncorrelated(moves)


@pytest.mark.parametrize("options", [{}, {"inertial": True}, {"scheme": "euler"}], ids=str)
def test_a_state_keeps_the_noise_and_the_drives_whatever_the_perturbations(options):
    def make(noise=s.BASIC["ou"], **more):
        drives = [mws.ActiveBrownian(2, 1), mws.ActiveNoise(s.BASIC["psd2"], speed=1)]
        return s.simulation(s.wells(4), s.integrator(noise, activity=drives, **more))

    first = make(perturbations={"a": mws.FieldPerturbation("y", "0", "0")})
    second = make(perturbations={"a": mws.FieldPerturbation("1", "1", "0")}, **options)
    first.step(20)
    with s.quiet():
        load(second, "State", saved(first, "State"))
    assert np.array_equal(second.integrator.getActiveForces()._value, first.integrator.getActiveForces()._value)
    assert np.array_equal(per_dof(second.integrator, "mws_s0_z0"), per_dof(first.integrator, "mws_s0_z0"))
    assert not np.any(list(second.integrator.getWeights(second.context, "a").values()))
    with pytest.warns(mws.ReliabilityWarning, match="noise and the drives.*no integrator here takes"):
        load(make(s.BASIC["white"]), "State", saved(first, "State"))
