"""Interacting particles, against twins that are really perturbed."""

import copy
import io

import mdtraj
import numpy as np
import openmm
import pytest
import support as s
from hypothesis import given
from hypothesis import strategies as st
from openmm import app
from scipy import spatial
from support import KT, XI

import openmm_mws as mws
from openmm_mws.systems.fluid import bond_order

COUNT, LENGTH, KAPPA, CUTOFF = 48, 4.6, 3.0, 2.2


def soft_fluid(box=None, kappa=KAPPA):
    """A Yukawa fluid that is soft enough for long steps, and in which collisions still cut the mobility."""
    system, force = s.particles(COUNT), mws.YukawaForce(6, kappa, 1, CUTOFF)
    for _ in range(COUNT):
        force.addParticle()
    force.setUseSwitchingFunction(True)
    force.setSwitchingDistance(1.6)
    system.addForce(force)
    system.setDefaultPeriodicBoxVectors(*(LENGTH * np.eye(3) if box is None else box))
    return system, mws.YukawaFluid(COUNT, COUNT / LENGTH**3, seed=1).positions


def pushed_mobility(noise, dt, lag, repeats, strength=0.6):
    """Return χ(lag) from real forces, of a random sign on each coordinate so that cross responses cancel."""
    system, start = soft_fluid()
    push = openmm.CustomExternalForce("-(px*x + py*y + pz*z)")
    for name in ("px", "py", "pz"):
        push.addPerParticleParameter(name)
    for i in range(COUNT):
        push.addParticle(i, [0, 0, 0])
    system.addForce(push)
    sim = s.simulation(system, s.integrator(noise, dt), "CPU", start)
    random, samples = np.random.default_rng(s.seed()), []
    sim.step(500)
    for _ in range(repeats):
        signs, ends, origin = random.choice([-1.0, 1.0], (COUNT, 3)), [], sim.context.createCheckpoint()
        for sign in (1, -1, 0):  # The same noise each time. The unperturbed leg is the one that goes on.
            sim.context.loadCheckpoint(origin)
            for i in range(COUNT):
                push.setParticleParameters(i, i, sign * strength * signs[i])
            push.updateParametersInContext(sim.context)
            sim.step(round(lag / dt))
            ends.append(s.positions(sim))
        samples.append(np.mean((ends[0] - ends[1]) * signs) / (2 * strength))
    return s.mean_of(samples)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["white", "ou", s.long("psd1"), "psd2"])
def test_mobility_against_real_forces(name):
    noise, (system, start) = s.basic_noises(0.1)[name], soft_fluid()
    sim = s.simulation(system, s.integrator(noise, 0.004), "CPU", start)
    result = s.measure(sim, 12000, mws.MobilityReporter(None, 25, 0.2), settle=500)
    assert result.chi.value[-1] < 0.75 * 0.2 / XI
    s.assert_agrees(result.chi[-1], pushed_mobility(noise, 0.004, 0.2, 80), within=0.025)


@pytest.mark.parametrize("platform", s.TWO_PLATFORMS)
@pytest.mark.parametrize("triclinic", s.mostly_slow([False, True], True))
def test_box_crossings_and_other_reporters_leave_the_results_right(platform, triclinic, tmp_path):
    """Under white noise MSD = 6kTχ. OpenCL wraps and reorders the atoms every 250 steps."""
    box = LENGTH * np.array([[1, 0, 0], [0.3, 1, 0], [-0.2, 0.4, 1]]) if triclinic else None
    system, start = soft_fluid(box)
    topology = mws.YukawaFluid(COUNT, seed=1).topology
    sim = s.simulation(system, s.integrator(s.BASIC["white"], 0.004), platform, start, topology)

    sim.step(500)
    log = io.StringIO()
    sim.reporters += [
        app.DCDReporter(str(tmp_path / "wrapped.dcd"), 50, enforcePeriodicBox=True),
        mdtraj.reporters.DCDReporter(str(tmp_path / "mdtraj.dcd"), 50),
        app.DCDReporter(str(tmp_path / "unwrapped.dcd"), 50, enforcePeriodicBox=False),
        app.StateDataReporter(log, 70, temperature=True),
        app.CheckpointReporter(str(tmp_path / "state.chk"), 1000),
    ]
    result = s.measure(sim, 8000, mws.MobilityReporter(None, 50, 0.4))
    sim.reporters[1].close()
    s.assert_agrees(result.effectiveTemperature, s.TEMPERATURE._value, within=0.035)
    s.assert_agrees(result.chi, result.msd.value / (6 * KT), within=0.03, bias=0.005)

    top = mdtraj.Topology.from_openmm(topology)
    path = mdtraj.load(tmp_path / "unwrapped.dcd", top=top).xyz.astype(float)
    assert np.abs(path - mdtraj.load(tmp_path / "wrapped.dcd", top=top).xyz).max() > LENGTH
    msd = [np.square(path[lag:] - path[:-lag]).sum(axis=2).mean() for lag in (1, 2)]
    assert result.msd.value == pytest.approx(msd, rel=1e-5)
    s.assert_agrees(s.mean_of(np.loadtxt(io.StringIO(log.getvalue()))), s.TEMPERATURE._value, within=0.02)


def neighbours(x):
    """Smooth counts of pairs near two distances: g(r), up to its normalisation."""
    apart = x[:, None] - x
    apart -= LENGTH * np.rint(apart / LENGTH)
    r = np.sqrt(np.einsum("ijk,ijk->ij", apart, apart))[np.triu_indices(COUNT, 1)]
    return np.exp(-(((r[:, None] - [0.9, 1.35]) / 0.25) ** 2)).sum(axis=0)


@pytest.mark.slow
def test_pair_distribution_responds_to_kappa_as_in_a_twin():
    noise, dt, steps, lag, shift = s.basic_noises(0.05)["psd1"], 0.004, 400_000, 25, 0.15
    system, start = soft_fluid()
    stepper = s.integrator(noise, dt, perturbations={"kappa": mws.ParameterPerturbation(system, "kappa")})
    sim = s.simulation(system, stepper, "compiled", start)
    result = s.measure(sim, steps, mws.ResponseReporter(None, lag, lag * dt, neighbours, "kappa"), settle=500)

    twin = s.simulation(soft_fluid()[0], s.integrator(noise, dt), "CPU", s.positions(sim))
    samples = []
    for _ in range(200):
        twin.step(50)
        origin, ends = twin.context.createCheckpoint(), []
        for sign in (1, -1):
            twin.context.setParameter("kappa", KAPPA + sign * shift)
            twin.step(lag)
            ends.append(neighbours(s.positions(twin)))
            twin.context.loadCheckpoint(origin)
        samples.append((ends[0] - ends[1]) / (2 * shift))
    s.assert_agrees(result.response[-1], s.mean_of(samples), within=0.05, bias=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("platform", s.TWO_PLATFORMS)
def test_weights_follow_their_particles_through_reordering(platform):
    """Each pair is one F̂ by two routes, of which OpenMM must keep both straight as it wraps and reorders atoms."""
    (system, start), wave = soft_fluid(), 2 * np.pi / LENGTH
    perturbations = {
        "pairs": mws.ForcePerturbation(system, copy.deepcopy(system.getForce(0))),
        "amplitude": mws.ParameterPerturbation(system, "amplitude", delta=1),
        "lattice": mws.ForcePerturbation(system, s.external(5, f"cos({wave}*y)/{wave}")),
        "field": mws.FieldPerturbation("0", f"sin({wave}*y)", "0", particles=range(5)),
    }
    stepper = s.integrator(s.basic_noises(0.05)["ou"], 0.004, perturbations=perturbations)
    sim = s.simulation(system, stepper, platform, start)
    sim.step(800)
    weights = {name: np.array(list(stepper.getWeights(sim.context, name).values())) for name in perturbations}
    for ours, twin in ((weights["pairs"], 6 * weights["amplitude"]), (weights["lattice"], weights["field"])):
        assert np.abs(ours - twin).max() < 2e-3 * np.abs(twin).max()


@pytest.mark.slow
@s.needs_python_force
def test_sheared_cluster_against_a_sheared_twin():
    count, noise, dt, rate = 5, s.BASIC["ou"], 0.01, 0.3

    def cluster():
        system, force = s.wells(count), mws.YukawaForce(4, 1.5, 1, 10)
        force.setNonbondedMethod(force.NoCutoff)
        for _ in range(count):
            force.addParticle()
        system.addForce(force)
        return system

    def xy(x):
        return np.mean(x[:, 0] * x[:, 1])

    start = np.random.default_rng(0).normal(size=(count, 3))
    stepper = s.integrator(noise, dt, perturbations={"shear": mws.FieldPerturbation("y", "0", "0")})
    sim = s.simulation(cluster(), stepper, "compiled", start)
    result = s.measure(sim, 400_000, mws.ResponseReporter(None, 80, 0.8, xy, "shear"), settle=500)

    def shear(state):
        y = state.getPositions(asNumpy=True)._value[:, 1]
        return 0.0, np.outer(state.getParameters()["rate"] * y, [1, 0, 0])

    system = cluster()
    system.addForce(openmm.PythonForce(shear, {"rate": 0}))
    twin, samples = s.simulation(system, s.integrator(noise, dt), positions=s.positions(sim)), []
    for _ in range(450):
        twin.step(80)
        origin, ends = twin.context.createCheckpoint(), []
        for sign in (1, -1):
            twin.context.setParameter("rate", sign * rate)
            twin.step(80)
            ends.append(xy(s.positions(twin)))
            twin.context.loadCheckpoint(origin)
        samples.append((ends[0] - ends[1]) / (2 * rate))
    s.assert_agrees(result.response[-1], s.mean_of(samples), within=0.05, bias=0.01)
    alone = (
        mws.HarmonicWell(s.TEMPERATURE, s.GAMMA, noise, stiffness=s.K, mass=s.MASS).stiffnessResponse(0.8).response / 2
    )
    assert result.response.value[-1] - alone > s.SIGMAS * result.response.error[-1]


@given(st.integers(21, 300), st.floats(0.1, 0.51), st.integers(0, 1000))
def test_any_count_starts_disordered_and_without_overlaps(count, density, seed):
    fluid = mws.YukawaFluid(count, density, seed=seed)
    length, x = (count / density) ** (1 / 3), fluid.positions._value
    assert fluid.system.getNumParticles() == fluid.topology.getNumAtoms() == len(x) == count
    assert spatial.cKDTree(x, boxsize=length).query(x, 2)[0][:, 1].min() > 1.2
    assert bond_order(x, length) < 0.08 + 1.5 / np.sqrt(count)


def test_q6_of_an_fcc_crystal():
    cells = np.indices((8, 8, 8)).reshape(3, -1).T
    assert bond_order(cells[cells.sum(axis=1) % 2 == 0].astype(float), 8) == pytest.approx(0.57452, abs=1e-5)


def test_a_box_too_small_for_the_cutoff_is_refused():
    with pytest.raises(ValueError, match="at least 21 particles"):
        mws.YukawaFluid(20)


@pytest.mark.parametrize("platform", s.ALL_PLATFORMS)
def test_yukawa_energy(platform):
    system, force = s.particles(2), mws.YukawaForce(3, 2.5, 1.2, 0.9, prefix="my_")
    force.addParticle()
    force.addParticle()
    system.addForce(force)
    sim = s.simulation(system, openmm.VerletIntegrator(1), platform, [[0.1, 0, 0], [1.4, 0, 0]])  # The box is 2 wide.
    energy = sim.context.getState(energy=True).getPotentialEnergy()._value
    assert energy == pytest.approx(3 * np.exp(-2.5 * (0.7 - 1.2)) / 0.7, rel=1e-5)
