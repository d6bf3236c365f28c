"""Forces that are not gradients, against NumPy and exact results."""

import copy
import pickle

import numpy as np
import openmm
import pytest
import support as s
from test_arithmetic import forces_of
from test_sensing import BOX, in_box

import openmm_mws as mws

WHITE = s.BASIC["white"]


def everything(count, random):
    """Return a System with all three kinds, and what gives its forces."""
    system, k = in_box(count), random.normal(size=count)
    pairs = mws.ActivePairForce("g*k1*u; u = exp(-r)", "k1*k2^2*u; u = 1/r")
    pairs.addGlobalParameter("g", 1.5)
    pairs.addPerParticleParameter("k")
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(1.4)
    pairs.addExclusion(0, 1)
    bonds, field = (
        mws.ActiveBondForce("f*r", "g"),
        mws.ActiveExternalForce("q*sin(w*y); w = 1.0471975511965976", "g", 0),
    )
    bonds.addPerBondParameter("f")
    bonds.setUsesPeriodicBoundaryConditions(True)
    field.addPerParticleParameter("q")
    for i in range(count):
        pairs.addParticle([k[i]])
        field.addParticle(i, [k[i]])
    bonds.addBond(0, 1, [0.7])
    for force in (bonds, field):
        force.addGlobalParameter("g", 1.5)
    for force in (pairs, bonds, field):
        system.addForce(force)

    def expected(x):
        apart = x[:, None] - x[None]
        for axis in (2, 1, 0):
            apart -= np.rint(apart[..., axis, None] / BOX[axis, axis]) * BOX[axis]
        r = np.linalg.norm(apart, axis=2, keepdims=True) + 99 * np.eye(count)[..., None]
        k1, k2, along = k[:, None, None], k[None, :, None], apart / r
        each = (r < 1.4) * (1.5 * k1 * np.exp(-r) * along + k1 * k2**2 / r * np.cross([0, 0, 1], along))
        each[0, 1], each[1, 0] = 0.7 * apart[1, 0], 1.5 * along[1, 0]
        return each.sum(axis=1) + np.outer(k * np.sin(x[:, 1] * np.pi / 3), [1, 0, 0]) + [0, 1.5, 0]

    return system, (pairs, bonds, field), k, expected


@pytest.mark.parametrize("platform", [*s.ALL_PLATFORMS, "compiled"])
def test_the_forces_are_as_written_with_any_integrator_and_have_no_energy(platform):
    random = np.random.default_rng(s.seed())
    system, (pairs, _, field), k, expected = everything(80, random)
    x = (random.random((80, 3)) + random.integers(-2, 3, (80, 3))) @ BOX
    x[1] = x[0] + [0.3, 0.4, 0.2] + BOX[1]
    if platform == "compiled":
        np.testing.assert_allclose(forces_of(system, x, fast=True), expected(x), atol=1e-9)
        return
    sim = s.simulation(system, s.langevin(), platform, x)
    k[5] = 3
    pairs.setParticleParameters(5, [3])
    field.setParticleParameters(5, 5, [3])
    for force in (pairs, field):
        force.updateParametersInContext(sim.context)
    state = sim.context.getState(forces=True, energy=True)
    np.testing.assert_allclose(
        state.getForces(True)._value, expected(x), atol=1e-8 if platform == "Reference" else 1e-3
    )
    assert abs(state.getPotentialEnergy()._value) < 1e-5


def test_they_survive_copying_and_xml():
    system, forces, k, _ = everything(4, np.random.default_rng(1))
    for force in forces:
        xml = openmm.XmlSerializer.serialize(force)
        for other in (
            mws.restore(openmm.XmlSerializer.deserialize(xml)),
            copy.deepcopy(force),
            pickle.loads(pickle.dumps(force)),
        ):
            assert type(other) is type(force)
            assert openmm.XmlSerializer.serialize(other) == xml
    forces[1].setBondParameters(0, 2, 3, [4])
    assert (forces[0].getParticleParameters(2), forces[1].getBondParameters(0)) == ((k[2],), [2, 3, (4,)])
    assert system.getNumForces() == 3


def chains(count, beads, stiffness, motors):
    system, springs = s.particles(count * beads), openmm.HarmonicBondForce()
    for first in (i for i in range(count * beads) if (i + 1) % beads):
        springs.addBond(first, first + 1, 0, stiffness)
        motors.addBond(first, first + 1)
    system.addForce(springs)
    system.addForce(motors)
    return system


@pytest.mark.parametrize(("beads", "first", "second"), [(2, "r", "r"), s.slow(4, "g*r/2", "g*r/2")])
def test_a_polar_chain_and_a_dimer_with_unlike_springs_have_their_exact_mobility_and_diffusion(beads, first, second):
    """Springs of 3 with a motor of 2 are springs of 4 on each first end and of 2 on each second."""
    motors, count = mws.ActiveBondForce(first, second), 500
    motors.addGlobalParameter("g", 2)
    sim = s.simulation(chains(count, beads, 3, motors), s.integrator(WHITE, 0.03), "compiled")
    reporters = [
        mws.MobilityReporter(None, 10 * beads, 2.4 * beads, atomSubset=range(i, count * beads, beads))
        for i in range(beads)
    ]
    shares = 2.0 ** np.arange(beads) / (2**beads - 1)
    for result, share in zip(s.measure(sim, 20_000 * beads**2 // 4, *reporters, settle=500), shares, strict=True):
        print(beads, result.mobility * s.XI, share, result.diffusion * (s.XI / s.KT), shares @ shares)
        s.assert_agrees(result.mobility, share / s.XI, within=0.006, scale=shares.max() / s.XI)
        s.assert_agrees(result.diffusion, shares @ shares * s.KT / s.XI, within=0.01)


@pytest.mark.slow
def test_a_transverse_force_leaves_boltzmanns_distribution_and_takes_a_parameter_perturbation():
    """Pairs with a spring k, which is partly active. Their square distance is 2kT/k, whatever turns them."""
    count, pairs = 400, mws.ActivePairForce("-k*r", "2*k*r")
    pairs.addGlobalParameter("k", s.K)
    pairs.setNonbondedMethod(pairs.CutoffNonPeriodic)
    pairs.setCutoffDistance(20)
    system = s.particles(count)
    for _ in range(count):
        pairs.addParticle()
    system.addForce(pairs)
    stepper = s.integrator(WHITE, 0.001, dimensions=2, perturbations={"k": mws.ParameterPerturbation(system, "k")})
    places = np.outer(np.arange(count) // 2 * 200 + np.arange(count) % 2, [1, 0, 0])

    def squares(x):
        return np.sum((x[::2] - x[1::2]) ** 2, axis=1).repeat(2)

    reporter = mws.ResponseReporter(None, 50, 1.5, squares, "k", perParticle=True)
    result = s.measure(s.simulation(system, stepper, "compiled", places), 100_000, reporter, settle=2000)
    print(result.mean, 2 * s.KT / s.K)
    s.assert_agrees(result.mean, 2 * s.KT / s.K, within=0.005, bias=0.01)
    s.assert_agrees(result.limit, -s.KT / s.K**2, within=0.045, bias=0.02)  # Each of the two has half of the response.


@pytest.mark.slow
def test_real_forces_agree_with_the_weights_for_polar_chains_with_excluded_volume():
    system, soft = chains(100, 5, 6, mws.ActiveBondForce("2", "2")), openmm.CustomNonbondedForce("20*(1 - r)^3")
    soft.setNonbondedMethod(soft.CutoffPeriodic)
    soft.setCutoffDistance(1)
    for _ in range(500):
        soft.addParticle()
    system.addForce(soft)
    system.setDefaultPeriodicBoxVectors(*(12 * np.eye(3)))
    random = np.random.default_rng(s.seed())
    places = random.uniform(0, 12, (100, 3)).repeat(5, axis=0) + random.normal(0, 0.5, (500, 3))
    sim = s.simulation(system, s.integrator(WHITE, 0.005), "compiled", places)
    ends = [mws.MobilityReporter(None, 50, 3, atomSubset=range(bead, 500, 5)) for bead in (0, 4)]
    tail, head = s.measure(sim, 120_000, *ends, settle=3000)
    assert head.mobility.value > 2 * tail.mobility.value
    for reporter in ends:
        print(found := mws.verify(sim, reporter, steps=40_000, progress=False))
        s.assert_agrees(found.measured["mobility"], found.realForce["mobility"], within=0.03, scale=head.mobility.value)


def test_the_energy_the_pressure_and_a_minimization_leave_them_out_or_say_why_not():
    fluid, plain = (mws.YukawaFluid(60, 0.4, seed=1) for _ in range(2))
    motors, field = mws.ActiveBondForce("30", "30"), mws.ActiveExternalForce("20", "0", "0")
    motors.addBond(0, 1)
    motors.setForceGroup(2)
    field.addParticle(3)
    nested = openmm.CustomCVForce("2*field")
    nested.addCollectiveVariable("field", copy.deepcopy(field))
    nested.setForceGroup(2)
    for force in (motors, field, nested):
        fluid.system.addForce(force)
    x = fluid.positions._value
    assert mws.PotentialEnergy(fluid.system)(x) == pytest.approx(mws.PotentialEnergy(plain.system)(x), rel=1e-12)
    assert mws.Pressure(fluid.system, groups=[0])(x) == pytest.approx(mws.Pressure(plain.system)(x), rel=1e-6)
    with pytest.raises(ValueError, match=r"ActiveBondForce has none.*force group of its own"):
        mws.Pressure(fluid.system)(x)
    sims = [s.simulation(each.system, s.langevin(), positions=x) for each in (fluid, plain)]
    with pytest.warns(mws.ReliabilityWarning, match="minimization leaves it out"):
        sims[0].minimizeEnergy(0.01)
    with s.quiet():
        sims[1].minimizeEnergy(0.01)
    np.testing.assert_allclose(*map(s.positions, sims), atol=1e-9)
    assert np.abs(s.positions(sims[0]) - x).max() > 0.01


def test_a_steady_active_pull_is_no_drift_of_the_energy():
    system, field = s.particles(50), mws.ActiveExternalForce("2", "-y", "0")
    for i in range(50):
        field.addParticle(i)
    system.addForce(field)
    reporter = mws.MobilityReporter(None, 10, 1, tensor=True, removeDrift=True)
    result = s.measure(s.simulation(system, s.integrator(WHITE, 0.02)), 3000, reporter, settle=300)
    assert result.checks["drift"].passed
    s.assert_agrees(result.driftVelocity, np.array([2 / s.XI, 0, 0]), within=0.04)


@pytest.mark.parametrize(("curl", "noise"), [(1, WHITE), s.slow(5, WHITE), s.slow(5, mws.OUNoise(persistenceTime=2))])
@pytest.mark.slow
def test_a_trap_that_turns_has_its_exact_width_at_the_recommended_step(curl, noise):
    system, field = s.wells(1000), mws.ActiveExternalForce(f"-{curl * s.K}*y", f"{curl * s.K}*x", 0)
    for i in range(1000):
        field.addParticle(i)
    system.addForce(field)
    sim = s.simulation(system, s.integrator(noise, 0.001, dimensions=2), "compiled")
    sim.step(4000)
    advice = mws.recommendStep(sim, 400)
    sim.integrator.setStepSize(advice.stepSize)
    reporter = mws.ResponseReporter(None, 200, 4, lambda x: np.mean(x[:, :2] ** 2))
    memory = 0 if noise == WHITE else 2 * s.K / s.XI
    exact = s.KT / s.K * (1 + memory) / ((1 + memory) ** 2 + (curl * memory) ** 2)
    s.assert_agrees(s.measure(sim, round(30 / advice.stepSize._value), reporter).mean, exact, within=0.015, bias=0.02)
    assert advice.stages == 1


def in_context(force, count=2):
    system = s.particles(count)
    system.addForce(force)
    for i in range(count):
        force.addParticle(*[i] * isinstance(force, mws.ActiveExternalForce))
    return s.simulation(system, s.langevin())


def wide():
    force = mws.ActivePairForce("1")
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(1.1)
    return force


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: mws.ActivePairForce("z1*z2/r"), ValueError, "'z1' means something else.*rename"),
        (lambda: mws.ActivePairForce("r); mws_transverse = (1"), ValueError, "not a valid expression"),
        (lambda: mws.ActiveBondForce("r**2", "0"), ValueError, "a power is written"),
        (lambda: mws.ActiveBondForce("1/0", "0"), ValueError, "constant part of it is inf"),
        (lambda: mws.ActiveExternalForce("hill(x)", 0, 0), ValueError, "no function 'hill'"),
        (lambda: mws.ActiveExternalForce("(" * 40 + "x" + ")" * 40, 0, 0), ValueError, "levels of nesting"),
        (lambda: mws.ActiveExternalForce(None, 0, 0), TypeError, "fx must be an expression"),
        (lambda: in_context(mws.ActivePairForce("kk*r")), openmm.OpenMMException, "kk"),
        (lambda: in_context(mws.ActiveExternalForce("kk", 0, 0)), openmm.OpenMMException, "kk"),
        (lambda: in_context(wide()).step(1), openmm.OpenMMException, "cutoff"),
    ],
)
def test_bad_input_is_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.slow
@pytest.mark.opencl
def test_a_global_parameter_named_f_is_refused_where_it_would_replace_the_force():
    motors = mws.ActiveBondForce("f", "f")
    motors.addGlobalParameter("f", 2)
    with pytest.raises(ValueError, match="would hide the integrator's own 'f'"):
        s.simulation(chains(1, 2, 3, motors), s.integrator(), "OpenCL").step(1)


@pytest.mark.slow
def test_particles_that_coincide_do_not_push_each_other():
    system, pairs = s.particles(3), mws.ActivePairForce("2 - r", "1")
    for _ in range(3):
        pairs.addParticle()
    system.addForce(pairs)
    ends = []
    for platform in ("Reference", "compiled"):
        sim = s.simulation(system, s.integrator(WHITE, temperature=0), platform, [[0, 0, 0], [0, 0, 0], [1, 0, 0]])
        sim.step(1)
        ends.append(s.positions(sim))
    np.testing.assert_allclose(*ends, atol=1e-12)


def test_a_system_that_is_no_longer_the_contexts_is_not_minimized():
    system, pull = s.particles(1), mws.ActiveExternalForce("0.1", "0", "0")
    system.addForce(well := s.external(1, "(x - 1)^2"))
    system.addForce(pull)
    sim = s.simulation(system, s.langevin())
    well.setEnergyFunction("(x - 5)^2")
    with pytest.raises(ValueError, match="changed after the Context was made"):
        sim.minimizeEnergy()


def test_a_curl_on_a_few_particles_needs_the_step_of_one_on_all():
    def advice(turned):
        system, curl = s.wells(100), mws.ActiveExternalForce("0.1 - w*y", "w*x", "0")
        curl.addPerParticleParameter("w")
        for i in range(100):
            curl.addParticle(i, [30 * (i < turned)])
        system.addForce(curl)
        return mws.recommendStep(s.simulation(system, s.integrator(WHITE, 1e-4, dimensions=2)), 40).stepSize

    assert advice(2) / advice(100) == pytest.approx(1, abs=0.1)
