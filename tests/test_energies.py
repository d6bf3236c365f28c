"""PotentialEnergy and Pressure."""

import copy
import re
import warnings

import numpy as np
import openmm
import pytest
import support as s
from hypothesis import given
from hypothesis import strategies as st
from openmm import unit

import openmm_mws as mws
from openmm_mws.observables.energy import Bound
from openmm_mws.observables.pairs import _direct_part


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


@given(st.integers(0, 10**6), st.sampled_from([2, 2.3, 3, 3.9]), st.sampled_from([0, 0.31, 0.5]), st.booleans())
def test_every_pair_counts_in_a_narrow_box_and_in_every_component(seed, cutoffs, tilt, long):
    box = 1.9 * cutoffs * np.array([[1 + 2 * long, 0, 0], [tilt, 1.2, 0], [-tilt, 1.2 * tilt, 1]])
    x, system = np.random.default_rng(seed).uniform(-2, 2, (70, 3)) @ box, pairs(70, box)
    expected = virial(x, box) / np.linalg.det(box)
    assert mws.Pressure(system)(x) == pytest.approx(np.trace(expected) / 3, rel=1e-5)
    for a, b in ((0, 0), (2, 2), (1, 0), (0, 2), (2, 1)):
        found = mws.Pressure(system, component="xyz"[a] + "xyz"[b])(x)
        assert found == pytest.approx(-expected[a, b], abs=1e-5 * np.trace(expected))


@pytest.mark.parametrize("method", ["CutoffPeriodic", "PME", "LJPME"])
def test_a_nonbonded_force_in_a_dodecahedron_has_the_energy_that_the_cpu_platform_gives(method):
    random, box = np.random.default_rng(1), 3.1 * np.array([[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0.5**0.5]])
    system, force = s.particles(125), openmm.NonbondedForce()
    force.setNonbondedMethod(getattr(force, method))
    force.setUseSwitchingFunction(True)
    force.setSwitchingDistance(0.8)
    force.setPMEParameters(3, 32, 32, 32)
    force.setLJPMEParameters(2.5, 32, 32, 32)
    force.addGlobalParameter("t", 0.5)
    for i in range(125):
        force.addParticle(0.1 * (-1) ** i, *random.uniform((0.3, 1), (0.4, 3)))
        force.addParticleParameterOffset("t", i, 0.02 * (-1) ** i, 0.02, 0.3)
    force.addException(0, 1, 0.1, 0.3, 1)
    system.addForce(force)
    system.setDefaultPeriodicBoxVectors(*box)
    x = (np.transpose(np.unravel_index(range(125), (5, 5, 5))) + random.uniform(0, 0.2, (125, 3))) / 5 @ box
    cpu, reference = (s.simulation(system, openmm.VerletIntegrator(1), name, x) for name in ("CPU", "Reference"))
    right, short = (each.context.getState(energy=True).getPotentialEnergy()._value for each in (cpu, reference))
    assert abs(short - right) > 0.1, "OpenMM no longer misses pairs here"
    if not openmm.__version__.startswith("8.2"):  # There the CPU platform misses some pairs too.
        assert mws.PotentialEnergy(cpu)(x) == pytest.approx(right, abs=0.1 * abs(short - right))

    # In an upright box the terms that were added are exactly those of the direct sum.
    system, alone = s.particles(125), openmm.XmlSerializer.serialize(force)
    force = openmm.XmlSerializer.deserialize(re.sub("<Exceptions>.*</Exceptions>", "<Exceptions/>", alone, flags=re.S))
    system.setDefaultPeriodicBoxVectors(*3.1 * np.eye(3))
    force.setReciprocalSpaceForceGroup(2), force.setUseDispersionCorrection(False)
    system.addForce(force), system.addForce(_direct_part(force))
    system.getForce(1).setForceGroup(1)
    theirs, ours = (mws.PotentialEnergy(system, groups=[group])(x) for group in (0, 1))
    assert ours == pytest.approx(theirs, rel=1e-9)


@pytest.mark.parametrize("gaps", [(5e-8,), (-5e-8,), (-4e-8, 4e-8), (-6e-9, 6e-9, -2e-7), (0,), (0, 0, -1e-5)])
def test_pairs_near_the_cutoff_count_as_in_a_direct_sum(gaps):
    box, ways = 32 * np.eye(3), np.array([[1, 0, 0], [0, 1, 0], [0.6, 0.8, 0]])
    x = np.array(
        [end * (2 + gap) * ways[i] + [0, 0, 4 * i] for i, gap in enumerate(gaps) for end in (0, 1)] + [[0, 1, 0.5]]
    )
    system, expected = pairs(len(x), box, 2), virial(x, box, 2) / 32**3
    assert mws.Pressure(system)(x) == pytest.approx(np.trace(expected) / 3, rel=1e-5)
    assert mws.Pressure(system, shear="xy")(x) == pytest.approx(-expected[0, 1], abs=1e-5 * np.trace(expected))


def test_a_plane_has_an_area_and_a_system_without_a_box_needs_a_volume():
    box, x = 6 * np.eye(3), np.array([[0, 0, 0], [1.2, 0, 0], [0, 1, 0]])
    system, total = pairs(3, box), np.trace(virial(x, box))
    with pytest.warns(mws.ReliabilityWarning, match="dimensions=2"):
        assert mws.Pressure(system)(x) == pytest.approx(total / 3 / 216)
    sim = s.simulation(system, s.integrator(dimensions=2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert mws.Pressure(sim)(x) == mws.Pressure(system, dimensions=2)(x) == pytest.approx(total / 2 / 36)
        system.getForce(0).setNonbondedMethod(openmm.CustomNonbondedForce.CutoffNonPeriodic)
        assert mws.Pressure(system, dimensions=3, volume=5000 * unit.angstrom**3)(x) == pytest.approx(total / 15)
        assert mws.Pressure(system, dimensions=2, volume=5 * unit.nanometer**2)(x) == pytest.approx(total / 10)
    with pytest.warns(mws.ReliabilityWarning, match="volume="):
        mws.Pressure(system, dimensions=2)(x)
    with pytest.raises(TypeError, match="In 2 dimensions, volume"):
        mws.Pressure(sim, volume=5 * unit.nanometer**3)(x)


def gravity(state):
    x = state.getPositions(asNumpy=True)._value
    return x[:, 2].sum(), np.tile([0.0, 0, -1], (len(x), 1))


def written(kind, text):
    """Two dimers under a Force of this kind."""
    system = s.particles(4)
    if kind == "python":
        force = openmm.PythonForce(gravity)
    elif kind == "variables":
        force, spring = openmm.CustomCVForce(text), springs(2)[0]
        force.addCollectiveVariable("spring", copy.deepcopy(spring.getForce(0)))
        force.addCollectiveVariable("height", s.external(4, "z"))
    elif kind == "centroid":
        force = openmm.CustomCentroidBondForce(2, text)
        for i in range(4):
            force.addGroup([i])
    else:
        force = openmm.CustomCompoundBondForce(2, text)
    if kind in ("centroid", "compound"):
        force.addGlobalParameter("off", 0), force.addGlobalParameter("x0", 13)
        force.addBond([0, 1]), force.addBond([2, 3])
    system.addForce(force)
    return system


@pytest.mark.parametrize(
    ("kind", "text", "stiffness", "warns"),
    [
        ("compound", "x1^2 + 2*z2", 0, False),
        ("compound", "max(0, pointdistance(x1, y1, z1, 0, 0, 0) - 30)^2 + off*y2", 0, False),
        ("compound", "(x2 - x1)^2 + (y1 - y2)^2 + (z1 - z2)^2", 2, False),
        ("compound", "E; E = -(field - 1.5e+0*d^2); field = 1e-1*z1; d = distance(p1, p2)", 3, False),
        ("compound", "distance(p1, p2)^2 * sin(x1)", 0, True),
        ("compound", "max(0, 9 - pointdistance(x1, y1, z1, 40, 40, 40))^2", 0, False),
        ("compound", "0.5*(3*pointdistance(x1, y1, z1, x2, y2, z2)^2 + z1^2)/2", 1.5, False),
        ("compound", "distance(p1, p2)^2 + 0*log(30 - distance(p1, p2)) - log(9e3 - x2^2)", 2, False),
        ("compound", "x1^2 - 2*x1*x2 + x2^2 + (y1 - y2)^2 + (z1 - z2)^2", 2, False),
        ("compound", "(1 - off)*(distance(p1, p2)^2 + z1^2)", 2, False),
        ("compound", "(x1 - x0)^2 + distance(p1, p2)^2", 2, False),
        ("compound", "x1^2 - 2*x1*x2 + x2^2 + (y1 - y2)^2 + (z1 - z2)^2 + z1", 2, False),
        ("centroid", "distance(g1, g2)^2 - 3*y1", 2, False),
        ("variables", "2*height + spring", s.K, False),
        ("variables", "height*spring", 0, True),
        pytest.param("python", "", 0, True, marks=pytest.mark.skipif(not hasattr(openmm, "PythonForce"), reason="8.5")),
    ],
)
def test_a_field_is_left_out_however_it_is_written(kind, text, stiffness, warns):
    x = np.random.default_rng(0).normal(0, 1, (4, 3)) + 40
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        found = mws.Pressure(written(kind, text), volume=1)(x)
    assert found == pytest.approx(-stiffness * np.sum((x[::2] - x[1::2]) ** 2) / 3, rel=1e-5)
    assert ["external field" in str(each.message) for each in heard] == [True] * warns


@pytest.mark.parametrize("field", ["0", "5*(z1 - 1)^2", "z1 + z2"])
def test_a_tension_counts_beside_a_field_along_the_same_axis(field):
    x = np.random.default_rng(0).normal(size=(4, 3))
    found = mws.Pressure(written("compound", f"-3*(z2 - z1) + {field}"), volume=1)(x)
    assert found == pytest.approx(np.sum(x[1::2, 2] - x[::2, 2]), rel=1e-5)


def test_a_small_obstacle_is_left_out_from_when_a_particle_first_touches_it():
    text = "distance(p1, p2)^2 + 50*max(0, 1 - pointdistance((x1 + x2)/2, y1, z1, 13, 7, 10))^2"
    sim = s.simulation(written("compound", text), s.integrator())
    bound, x = Bound(mws.Pressure(volume=1), sim.context), np.random.default_rng(0).normal(0, 0.2, (4, 3))
    expected = pytest.approx(-2 * np.sum((x[::2] - x[1::2]) ** 2) / 3, rel=1e-5)
    assert bound(x) == expected
    with pytest.warns(mws.ReliabilityWarning, match="external field"):
        assert bound(x + np.array([13, 7, 10])) == expected
    assert bound(x) == expected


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
    (system, start), noise = springs(1), s.basic_noises(0.1)[name]
    stepper = s.integrator(noise, 0.01, perturbations={"k": mws.ParameterPerturbation(system, "k")})
    observables = [mws.PotentialEnergy(), mws.Pressure()][: 1 + (name != "white")]
    reporters = [mws.ResponseReporter(None, 30, 0.9, each, "k") for each in observables]
    sim = s.simulation(system, stepper, positions=start)
    sim.reporters += reporters
    sim.step(200_000)

    def energy(k):
        """The bond is a particle of half the friction in a well."""
        well = mws.HarmonicWell(s.TEMPERATURE, s.GAMMA, noise, stiffness=k, mass=s.MASS / 2)
        return 3 * k / 2 * well.msd(np.array([50.0]))[0] / 2

    for reporter, scale in zip(reporters, (1, -2 / 3 / 8), strict=False):
        result, explicit = reporter.result(), scale * energy(s.K) / s.K
        s.assert_agrees(result.mean, scale * energy(s.K), within=0.04, bias=0.015)
        assert result.explicit.value == pytest.approx(result.mean.value / s.K, rel=1e-5)
        total = scale * (energy(s.K + 1e-3) - energy(s.K - 1e-3)) / 2e-3
        s.assert_agrees(result.limit, total, within=0.05, bias=0.02, scale=abs(explicit))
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


@pytest.mark.parametrize(("method", "tilt"), [("PME", 0.5), s.slow("Ewald", 0)])
def test_the_shear_stress_of_charges_is_smooth_in_the_tilt_of_the_box(method, tilt):
    """A tilt of one half is that of a dodecahedron, and OpenMM's Ewald sum takes none."""

    def stress(method, tilt):
        system, force = s.particles(8), openmm.NonbondedForce()
        system.setDefaultPeriodicBoxVectors(*(box := 2.5 * np.array([[1, 0, 0], [tilt, 1, 0], [tilt, -tilt, 1]])))
        force.setNonbondedMethod(getattr(force, method)), force.setEwaldErrorTolerance(1e-4)
        for i in range(8):
            force.addParticle((-1) ** i, 0.1, 0)
        system.addForce(force)
        x = np.random.default_rng(0).random((8, 3)) @ box
        return [mws.Pressure(system, component=each)(x) for each in ("xx", "xy", "xz", "yz")]

    with s.quiet():
        expected = stress("PME", tilt * (1 - 1e-5))
        assert stress(method, tilt) == pytest.approx(expected, abs=0.005 * np.abs(expected).max())
