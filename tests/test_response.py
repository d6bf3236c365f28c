"""The response of observables, against exact results."""

import mdtraj
import numpy as np
import openmm
import pytest
import support as s
from scipy import integrate
from support import GAMMA, KT, MASS, TEMPERATURE, XI, K

import openmm_mws as mws


def square(x):
    return np.mean(x * x, axis=1)


def softening(system):
    """F̂ = x."""
    return mws.ForcePerturbation(system, s.external(system.getNumParticles(), "-(x^2 + y^2 + z^2)/2"))


def exact(noise):
    return mws.HarmonicWell(TEMPERATURE, GAMMA, noise, stiffness=K, mass=MASS)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ou", "psd1", "psd2", *map(s.long, s.GENERAL)])
def test_both_indices_term_by_term(name):
    """The chain against the paper's equations. Terms too small to show here are held by test_weight_terms.py."""
    noise, system = s.NOISES[name], s.wells(2000)
    stepper = s.integrator(noise, 0.005, perturbations={"soften": softening(system)}, scheme="euler")
    first, second = s.measure(
        s.simulation(system, stepper, "compiled"),
        {"order3": 24000, "mixed": 48000}.get(name, 18000),
        mws.ResponseReporter(None, 20, 1, lambda x: x[:, 1], "y", perParticle=True),
        mws.ResponseReporter(None, 20, 1, square, "soften", perParticle=True),
        settle=1000,
    )
    truths = exact(noise).forceResponse(first.time), exact(noise).stiffnessResponse(first.time)
    for result, truth in zip((first, second), truths, strict=True):
        # Euler's error is of first order: kdt/ξ is 0.01, and dt over the noise's fastest time up to 0.05.
        s.assert_agrees(result.response, truth.response, within=0.007, bias=0.008)
        assert sum(term.value for term in result.terms.values()) == pytest.approx(result.response.value)
        if name in s.BASIC:
            for key, term in truth.terms.items():
                s.assert_agrees(result.terms[key], term, within=0.007, bias=0.01, scale=truth.response.max())
    if name == "ou":
        other = exact(s.BASIC["psd1"]).stiffnessResponse(1.0).response
        assert abs(second.response.value[-1] - other) > 2 * s.SIGMAS * second.response.error[-1]


@pytest.mark.parametrize(
    ("name", "platform"),
    [
        s.slow("white", "CPU"),
        s.slow("ou", "CPU"),
        s.slow("psd1", "OpenCL"),
        s.slow("psd2", "OpenCL"),
        s.long("white", "OpenCL"),
        s.long("ou", "OpenCL"),
        s.long("psd1", "CPU"),
        s.long("psd2", "CPU"),
    ],
)
def test_three_kinds_of_perturbation_at_once_give_the_long_time_limit(name, platform):
    """Each is F̂ = x, so they must agree with each other to rounding, and with the exact limit."""
    system = s.particles(200)
    system.addForce(s.external(200, f"{K}*exp(2 - 2*a)*(x^2 + y^2 + z^2)/2", a=1))
    perturbations = {
        "field": mws.FieldPerturbation("x", "y", "z"),
        "force": softening(system),
        "parameter": mws.ParameterPerturbation(system, "a"),
    }
    sim = s.simulation(system, s.integrator(s.BASIC[name], 0.025, perturbations=perturbations), platform)
    reporters = (mws.ResponseReporter(None, 10, 2.5, square, key, perParticle=True) for key in perturbations)
    field, force, parameter = s.measure(sim, 2500, *reporters, settle=200)
    assert force.response.value == pytest.approx(field.response.value, rel=1e-4)
    assert parameter.response.value / (2 * K) == pytest.approx(field.response.value, rel=2e-3)
    s.assert_agrees(field.limit, exact(s.BASIC[name]).stiffnessResponse(1).limit, within=0.04, bias=0.015)
    s.assert_agrees(field.mean, exact(s.BASIC[name]).variance, within=0.02, bias=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "inertial"), [("psd2", False), ("psd1", True), s.long("white", False), s.long("mixed", True)]
)
def test_weights_are_the_exact_derivative_of_the_chain_at_a_huge_step(name, inertial):
    """At kdt/ξ = 0.5 the chain is far from the equation. Twins at c ± 0.6 share the Context and have that same bias."""
    count, shift = 1000, 0.6
    system = s.particles(3 * count)
    force = openmm.CustomExternalForce(
        f"{K}*r2/2 + (c + twin)*(cos(2*x) + cos(2*y) + cos(2*z))/2; r2 = x^2 + y^2 + z^2"
    )
    force.addGlobalParameter("c", 0.5)
    force.addPerParticleParameter("twin")
    for i, twin in enumerate(np.repeat([0, shift, -shift], count)):
        force.addParticle(i, [twin])
    system.addForce(force)
    perturbations = {"c": mws.ParameterPerturbation(system, "c")}
    friction = 2.5 if inertial else GAMMA
    stepper = s.integrator(s.NOISES[name], 0.25, inertial, friction=friction, perturbations=perturbations)
    sim = s.simulation(system, stepper, "compiled")
    reporter = mws.ResponseReporter(None, 2, 8, square, "c", perParticle=True, atomSubset=range(count))
    sim.step(100)
    sim.reporters.append(reporter)
    twins = []
    for _ in range(120):
        sim.step(12)
        _, plus, minus = square(s.positions(sim)).reshape(3, count).mean(axis=1)
        twins.append((plus - minus) / (2 * shift))
    s.assert_agrees(reporter.result().limit, s.mean_of(twins, 30), within=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("platform", s.TWO_PLATFORMS)
def test_shear_without_interactions(platform):
    """F̂ = (y, 0, 0) gives δx = ∫ exp(-ks/ξ) y(t - s) ds/ξ, so δ⟨xy⟩ is half of the second harmonic index."""
    noise = s.BASIC["psd1"]
    stepper = s.integrator(noise, 0.02, perturbations={"shear": mws.FieldPerturbation("y", "0", "0")})
    reporter = mws.ResponseReporter(None, 10, 1.6, lambda x: x[:, 0] * x[:, 1], "shear", perParticle=True)
    result = s.measure(s.simulation(s.wells(200), stepper, platform), 7000, reporter, settle=300)
    s.assert_agrees(result.response, exact(noise).stiffnessResponse(result.time).response / 2, within=0.04, bias=0.02)


def rouse_chains(chains, beads):
    system, bonds = s.particles(chains * beads), openmm.CustomBondForce("k*r^2/2")
    bonds.addGlobalParameter("k", K)
    for i in range(chains * beads):
        if i % beads:
            bonds.addBond(i - 1, i)
    system.addForce(bonds)
    return system


@pytest.mark.slow
@pytest.mark.parametrize("platform", [s.long("CPU"), s.OPENCL])
def test_rouse_chain_against_its_normal_modes(platform):
    chains, beads, noise = 60, 4, s.BASIC["ou"]
    system = rouse_chains(chains, beads)
    stepper = s.integrator(noise, 0.01, perturbations={"k": mws.ParameterPerturbation(system, "k")})
    sim = s.simulation(system, stepper, platform, np.random.default_rng(0).random((chains * beads, 3)))

    def gyration(x):
        # Each bead's row is its chain's R_g², times `beads` because the rows are averaged where the weights must add.
        return np.repeat(x.reshape(chains, beads, 3).var(axis=1).sum(axis=1), beads) * beads

    mobility, response = s.measure(
        sim,
        13000,
        mws.MobilityReporter(None, 20, 1.6),
        mws.ResponseReporter(None, 20, 1.6, gyration, "k", perParticle=True),
        settle=500,
    )
    t, modes = mobility.time, 4 * np.sin(np.pi * np.arange(1, beads) / (2 * beads)) ** 2
    chi = (t / XI + sum((1 - np.exp(-K * mode * t / XI)) / (K * mode) for mode in modes)) / beads
    s.assert_agrees(mobility.chi, chi, within=0.015, bias=0.005)
    wells = (mws.HarmonicWell(TEMPERATURE, GAMMA, noise, stiffness=K * mode, mass=MASS) for mode in modes)
    expected = -3 / beads * sum(mode * w.stiffnessResponse(t).response for mode, w in zip(modes, wells, strict=True))
    s.assert_agrees(response.response, expected, within=0.05, bias=0.01)


@pytest.mark.slow
def test_a_global_array_observable():
    """One particle's moments under a force along x: ⟨x⟩ moves by χ, and the rest stay."""
    sim = s.simulation(s.wells(1), s.integrator(s.BASIC["ou"], 0.02))
    reporter = mws.ResponseReporter(None, 25, 1, lambda x: np.array([x[0], x[0] ** 2]) + 1000, "x")
    result = s.measure(sim, 240_000, reporter, settle=200)
    expected = np.zeros((2, 2, 3))
    expected[:, 0, 0] = (1 - np.exp(-K * result.time / XI)) / K
    s.assert_agrees(result.response, expected, within=0.05, bias=0.01)
    s.assert_agrees(result.mean[1], 1000 + exact(s.BASIC["ou"]).variance, within=0.04, bias=0.02, scale=0.35)


@pytest.mark.slow
def test_a_histogram_responds_as_the_boltzmann_distribution():
    edges = np.linspace(-2, 2, 7)
    sim = s.simulation(s.wells(400), s.integrator(s.BASIC["white"], 0.05))
    reporter = mws.ResponseReporter(
        None, 5, 4, lambda x: (x[:, :1] > edges[:-1]) & (x[:, :1] <= edges[1:]), "x", perParticle=True
    )
    result = s.measure(sim, 3000, reporter, settle=100)

    def change(x):
        return x / KT * np.exp(-K * x * x / (2 * KT)) / np.sqrt(2 * np.pi * KT / K)

    s.assert_agrees(result.limit, [integrate.quad(change, a, a + 2 / 3)[0] for a in edges[:-1]], within=0.03)


def dihedral_cosine(x):
    a, b, c = np.diff(x, axis=0)
    n, m = np.cross(a, b), np.cross(b, c)
    return n @ m / np.sqrt((n @ n) * (m @ m))


@pytest.mark.parametrize(
    ("function", "twin"),
    [
        (mdtraj.compute_rg, lambda x: np.sqrt(x.var(axis=0).sum())),
        (lambda t: np.cos(mdtraj.compute_dihedrals(t, [[0, 1, 2, 3]]))[:, 0], dihedral_cosine),
    ],
    ids=["rg", "dihedral"],
)
def test_mdtraj_observables_match_double_precision_where_float32_does_not(function, twin):
    system = rouse_chains(1, 4)
    stepper = s.integrator(s.BASIC["psd2"], 5e-5, perturbations={"k": mws.ParameterPerturbation(system, "k")})
    sim = s.simulation(system, stepper, positions=[[5, 5, 5], [6, 5, 5], [6, 6, 5], [6.5, 6, 6]])
    adapter = mws.MDTrajObservable(function, sim.topology)
    observables = (twin, adapter, lambda x: adapter(x))
    truth, adapted, naive = s.measure(sim, 5000, *(mws.ResponseReporter(None, 200, 0.05, o, "k") for o in observables))
    size = np.abs(truth.terms[2, 2].value).max()
    assert np.abs(adapted.terms[2, 2].value - truth.terms[2, 2].value).max() < 0.01 * size
    assert np.abs(naive.terms[2, 2].value - truth.terms[2, 2].value).max() > 0.5 * size


@pytest.mark.parametrize("platform", s.ALL_PLATFORMS)
def test_perturbations_are_invisible(platform):
    """Without noise the dynamics is deterministic, so it can be compared exactly."""
    start = np.random.default_rng(0).normal(size=(6, 3))

    def observe(perturbed):
        system = s.wells(6)
        perturbations = {}
        if perturbed:
            perturbations["a"] = mws.ForcePerturbation(system, s.external(6, "50*x + y^2 + 7"))
            perturbations["b"] = mws.ParameterPerturbation(system, "k")
            perturbations["c"] = mws.FieldPerturbation("sin(y)", "step(x)*z^2", "1")
        sim = s.simulation(system, s.integrator(temperature=0, perturbations=perturbations), platform, start)
        sim.step(20)
        state = sim.context.getState(energy=True, forces=True)
        seen = [s.positions(sim), state.getForces(asNumpy=True)._value, state.getPotentialEnergy()._value]
        if platform != "OpenCL":  # OpenMM's minimizer crashes on PoCL, whatever the integrator.
            sim.minimizeEnergy(1e-3)
        return [*seen, s.positions(sim), sim.context.getParameter("k")]

    for plain, perturbed in zip(observe(False), observe(True), strict=True):
        assert perturbed == pytest.approx(plain, abs=1e-6)


@s.needs_python_force
def test_a_perturbation_costs_nothing_unless_asked_for():
    stepper = s.integrator(s.BASIC["ou"], 1e-4)
    assert not any("mws_p0" in str(stepper.getComputationStep(i)) for i in range(stepper.getNumComputations()))
    calls = []
    system = s.particles(1)
    system.addForce(openmm.PythonForce(lambda state: (calls.append(1) or 0.0, np.zeros((1, 3)))))
    s.simulation(system, stepper).step(30)
    assert len(calls) == 30
