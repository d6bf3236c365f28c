"""PotentialEnergy and Pressure."""

import numpy as np
import openmm
import pytest
import support as s
from hypothesis import given
from hypothesis import strategies as st

import openmm_mws as mws


def pairs(count, box, cutoff=1.9):
    system, force = s.particles(count), mws.YukawaForce(2, 1.5, 0.5, cutoff)
    for _ in range(count):
        force.addParticle()
    system.addForce(force)
    system.setDefaultPeriodicBoxVectors(*box)
    return system


def virial(x, box, cutoff=1.9):
    """Return Σ r_a F_b by brute force."""
    apart = (x[:, None] - x)[np.triu_indices(len(x), 1)]
    for axis in (2, 1, 0):
        apart -= np.outer(np.rint(apart[:, axis] / box[axis, axis]), box[axis])
    r = np.linalg.norm(apart, axis=1)
    push = 2 * np.exp(-1.5 * (r - 0.5)) * (1.5 + 1 / r) / r**2 * (r < cutoff)
    return np.einsum("p,pa,pb->ab", push, apart, apart)


@given(st.integers(0, 10**6), st.sampled_from([0, 0.2, 0.5]), st.sampled_from([1, 30]))
def test_the_pressure_and_the_stress_are_the_brute_force_virial_without_external_forces(seed, tilt, spread):
    box = np.array([[5, 0, 0], [5 * tilt, 6, 0], [-4 * tilt, 3 * tilt, 7]])
    x, system = np.random.default_rng(seed).uniform(-spread, spread, (60, 3)) @ box, pairs(60, box)
    system.addForce(s.external(60, "x^2"))
    expected = virial(x, box) / 210
    assert mws.Pressure(system)(x) == pytest.approx(np.trace(expected) / 3, rel=1e-5)
    for shear, entry in (("xy", (0, 1)), ("xz", (0, 2)), ("yz", (1, 2))):
        assert mws.Pressure(system, shear=shear)(x) == pytest.approx(-expected[entry], abs=1e-6 * np.trace(expected))


def test_a_pair_on_the_cutoff_adds_no_spike_and_a_plane_has_an_area():
    box = 6 * np.eye(3)
    x = np.array([[0, 0, 0], [1.9 + 5e-8, 0, 0], [0, 1, 0]])
    assert mws.Pressure(pairs(3, box))(x) == pytest.approx(np.trace(virial(x, box)) / 3 / 216, rel=0.2)
    x[1, 0] = 1.2
    sim = s.simulation(pairs(3, box), s.integrator(dimensions=2))
    assert mws.Pressure(sim)(x) == pytest.approx(np.trace(virial(x, box)) / 2 / 36, rel=1e-6)


def springs(count):
    """Springs of zero length: the virial is -2U."""
    system, bonds = s.particles(2 * count), openmm.CustomBondForce("k*r^2/2")
    bonds.addGlobalParameter("k", s.K)
    for i in range(count):
        bonds.addBond(2 * i, 2 * i + 1)
    system.addForce(bonds)
    return system, np.random.default_rng(0).normal(0, 0.3, (2 * count, 3))


@pytest.mark.parametrize("name", s.mostly_slow(["white", "psd2"], None))
def test_the_response_to_a_parameter_has_its_explicit_term(name):
    """Under white noise the two terms cancel, by equipartition."""
    (system, start), noise = springs(1), s.BASIC[name]
    stepper = s.integrator(noise, 0.01, perturbations={"k": mws.ParameterPerturbation(system, "k")})
    observables = [mws.PotentialEnergy(), mws.Pressure()][: 1 + (name != "white")]
    reporters = [mws.ResponseReporter(None, 30, 1.8, each, "k") for each in observables]
    sim = s.simulation(system, stepper, positions=start)
    sim.reporters += reporters
    sim.step(50_000)

    def energy(k):
        """The bond is a particle of half the friction in a well."""
        well = mws.HarmonicWell(s.TEMPERATURE, s.GAMMA, noise, stiffness=k, mass=s.MASS / 2)
        return 3 * k / 2 * well.msd(np.array([50.0]))[0] / 2

    for reporter, scale in zip(reporters, (1, -2 / 3 / 8), strict=False):
        result, explicit = reporter.result(), scale * energy(s.K) / s.K
        s.assert_agrees(result.mean, scale * energy(s.K), within=0.04, bias=0.015)
        assert result.explicit.value == pytest.approx(result.mean.value / s.K, rel=1e-5)
        total = scale * (energy(s.K + 1e-3) - energy(s.K - 1e-3)) / 2e-3
        s.assert_agrees(result.limit, total, within=0.16, bias=0.02, scale=abs(explicit))
        assert result.response.value == pytest.approx(
            sum(t.value for t in result.terms.values()) + result.explicit.value
        )


@pytest.mark.parametrize("platform", s.TWO_PLATFORMS)
def test_the_energy_equals_one_in_numpy_term_by_term_and_disturbs_nothing(platform, tmp_path):
    """PSD2 takes second differences over single steps, which the Context's own energy is too coarse for."""
    system, start = springs(3)
    system.addForce(s.external(6, "x^4"))
    system.getForce(1).setForceGroup(3)
    kinds = {"probe": mws.ForcePerturbation(system, s.external(2, "y^2"))}
    sim = s.simulation(system, s.integrator(s.BASIC["psd2"], 1e-3, perturbations=kinds), platform, start)
    sim.context.setParameter("k", 5)
    observables = (
        mws.PotentialEnergy(groups=[0]),
        lambda x: 2.5 * np.sum((x[::2] - x[1::2]) ** 2),
        mws.PotentialEnergy(),
    )
    ready, own, everything = s.measure(
        sim, 300, *(mws.ResponseReporter(None, 10, 0.05, o, "probe") for o in observables)
    )
    for term, estimate in own.terms.items():
        assert ready.terms[term].value == pytest.approx(estimate.value, rel=1e-5, abs=1e-9)
    assert everything.mean.value > ready.mean.value
    assert ready.explicit.value == 0
    ready.save(tmp_path / "energy.npz")
    assert mws.load(tmp_path / "energy.npz").parameters["observable"] == "PotentialEnergy(groups=[0])"


def test_what_would_be_wrong_is_refused():
    def measure(observable, change=lambda system: None, **options):
        system, start = springs(2)
        change(system)
        sim = s.simulation(system, s.integrator(), positions=start)
        s.measure(sim, 30, mws.ResponseReporter(None, 10, 0.1, observable, "x", **options))

    with pytest.raises(ValueError, match="has constraints"):
        measure(mws.Pressure(), change=lambda system: system.addConstraint(0, 1, 0.5))
    with pytest.raises(ValueError, match="takes no atomSubset"):
        measure(mws.PotentialEnergy(), atomSubset=[0, 1])
    with pytest.raises(ValueError, match="of: xy, xz, yz"):
        mws.Pressure(shear="yx")
    with pytest.raises(ValueError, match="must be given a System"):
        mws.PotentialEnergy()(np.zeros((2, 3)))
