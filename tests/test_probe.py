"""The mobility from a Probe's real force, against the Fokker-Planck equation and exact results."""

import numpy as np
import openmm
import pytest
import support as s
from active import Swimmer

import openmm_mws as mws

WHITE = mws.WhiteNoise()


def cold_swimmers(count, force, platform="compiled", dt=0.02, hold=60):
    """In U = 1.5 ξ cos x, with speed 2 and D_r = 0.8."""
    system = s.particles(count)
    system.addForce(s.external(count, "depth*cos(x)", depth=1.5 * s.XI))
    activity = [mws.ActiveBrownian(2, 0.8), *([mws.Probe(force * s.XI, hold)] if force else [])]
    return s.simulation(system, s.integrator(WHITE, dt, temperature=0, dimensions=2, activity=activity), platform)


@pytest.mark.slow
def test_swimmers_without_a_bath_get_their_exact_mobility_and_their_own_diffusion():
    exact = Swimmer(s.XI, 0, 1.5 * s.XI, 2, 0.8, modes=(120, 40)).mobility()[0]
    assert exact * s.XI == pytest.approx(0.48118, abs=2e-4)
    reporter = mws.MobilityReporter(None, 200, 30, tensor=True)
    probed = s.measure(cold_swimmers(3000, 0.1, dt=0.025), 160_000, reporter, settle=4000)
    print(probed.mobilityTensor * s.XI)
    s.assert_agrees(probed.mobilityTensor[0, 0], exact, within=0.005, bias=0.008)
    s.assert_agrees(probed.mobilityTensor[1, 1], 1 / s.XI, within=1e-3)
    s.assert_agrees(probed.diffusionTensor[1, 1], 2**2 / (2 * 0.8), within=0.004)  # The Probe would add 8% to it.
    assert [name for name, check in probed.checks.items() if not check.passed] == ["probe"]  # D_xx is 30% high.


@pytest.mark.parametrize(
    ("platform", "inertial"), [("compiled", False), ("Reference", True), s.slow("OpenCL", False), s.slow("CPU", True)]
)
def test_free_swimmers_follow_the_probe_and_it_is_taken_out_of_their_diffusion(platform, inertial):
    friction, force = np.linspace(3, 6, 60), np.linspace(9, 6, 60)
    activity = [mws.Probe(force, 2), mws.RunAndTumble(4, 2)]
    stepper = s.integrator(WHITE, 0.05, inertial, 0, friction, activity=activity)
    with s.quiet():
        sim = s.simulation(s.particles(60), stepper, platform)
        sim.reporters.append(reporter := mws.MobilityReporter(None, 10, 5))
        sim.step(8000)
    result = reporter.result()
    mobility = np.mean(1 / (s.MASS * friction))
    s.assert_agrees(result.mobility, mobility, within=0.01, bias=0.005)
    s.assert_agrees(result.diffusion, 16 / 6, within=0.03)  # The Probe would add a half to it.
    s.assert_agrees(result.effectiveTemperature, mws.reducedTemperature(16 / 6 / mobility)._value, within=0.03)
    assert result.mobility.value == result.probeMobility.value
    assert np.isnan(result.chi.value).all()
    assert "real force" in str(result)
    assert not {"weights", "flow"} & set(result.checks)


@pytest.mark.parametrize("noise", ["white", "psd1"])
@pytest.mark.slow
def test_beside_a_bath_both_mobilities_are_reported_and_the_bath_keeps_its_temperature(noise):
    system = s.particles(1500)
    system.addForce(s.external(1500, "depth*cos(3*x)", depth=0.8 * s.KT))
    stepper = s.integrator(s.basic_noises(0.02)[noise], 0.004, activity=mws.Probe(0.8, 1))
    sim = s.simulation(system, stepper, "compiled")
    result = s.measure(sim, 40_000, mws.MobilityReporter(None, 50, 2, tensor=True), settle=500)
    s.assert_agrees(result.probeMobilityTensor, result.mobilityTensor, within=0.01)
    assert result.probeMobility.value != result.mobility.value
    assert not result.parameters["driven"]
    if noise == "white":
        s.assert_agrees(result.probeMobilityTensor[0, 0], np.i0(0.8) ** -2 / s.XI, within=0.01, bias=0.005)
        s.assert_agrees(result.effectiveTemperature, s.TEMPERATURE._value, within=0.005, bias=0.005)


@pytest.mark.slow
def test_groups_and_unlike_particles_count_as_they_do_for_the_weights():
    """A dimer's centre has the mobility of both frictions, and each bead too. Trapped particles have none."""
    masses = np.tile([1.0, 3.0, 2.0], 300)
    system, bonds, trap = (
        s.particles(900, masses),
        openmm.HarmonicBondForce(),
        openmm.CustomExternalForce("4*x^2+4*y^2"),
    )
    for i in range(0, 900, 3):
        bonds.addBond(i, i + 1, 0, 8)
        trap.addParticle(i + 2)
    system.addForce(bonds)
    system.addForce(trap)
    activity = [mws.ActiveBrownian(1, 3), mws.Probe(np.tile([0.4, 0.9, 2.5], 300), 2)]
    stepper = s.integrator(WHITE, 0.02, temperature=0, dimensions=2, activity=activity)
    dimers = [[i, i + 1] for i in range(0, 900, 3)]
    reporters = mws.MobilityReporter(None, 10, 3, groups=dimers), mws.MobilityReporter(None, 10, 3)
    centres, beads = s.measure(s.simulation(system, stepper, "compiled"), 20_000, *reporters, settle=200)
    s.assert_agrees(centres.mobility, 1 / (4 * s.GAMMA), within=1e-3)
    s.assert_agrees(beads.mobility, 2 / 3 / (4 * s.GAMMA), within=0.02)


@pytest.mark.parametrize("removeDrift", [False, True])
@pytest.mark.slow
def test_a_long_hold_is_not_taken_for_drifts_of_the_particles_own(removeDrift):
    system = s.particles(500)
    system.addForce(s.external(500, "-pull*x", pull=2 * removeDrift))
    stepper = s.integrator(WHITE, 0.05, temperature=0, activity=[mws.RunAndTumble(3, 2), mws.Probe(0.5, 200)])
    reporter = mws.MobilityReporter(None, 10, 5, removeDrift=removeDrift)
    result = s.measure(s.simulation(system, stepper, "compiled"), 10_000, reporter)
    s.assert_agrees(result.diffusion, 1.5, within=0.01)
    s.assert_agrees(result.mobility, 1 / s.XI, within=1e-3)
    assert "flow" not in result.checks


def test_a_probe_that_outweighs_the_diffusion_fails_a_check():
    stepper = s.integrator(WHITE, 0.05, activity=mws.Probe(5, 10))
    result = s.measure(s.simulation(s.particles(50), stepper), 2000, mws.MobilityReporter(None, 10, 4))
    assert "weaker force" in result.checks["probe"].message


@pytest.mark.slow
def test_a_hold_that_heats_or_misses_a_small_mobility_fails_a_check():
    """A swimmer tows a cargo of 49 times its friction, so μ is a fiftieth of the free one."""
    system, springs = s.particles(400, np.tile([s.MASS, 49 * s.MASS], 200)), openmm.HarmonicBondForce()
    for i in range(0, 400, 2):
        springs.addBond(i, i + 1, 0, s.XI)
    system.addForce(springs)
    for hold, fails in ((1, True), (32, True), (600, False)):
        activity = [mws.RunAndTumble([1, 0] * 200, 2), mws.Probe([0.3, 0] * 200, hold)]
        sim = s.simulation(system, s.integrator(WHITE, 0.1, temperature=0, activity=activity), "compiled")
        result = s.measure(sim, 50_000, mws.MobilityReporter(None, 20, 16, atomSubset=range(0, 400, 2)), settle=500)
        assert ("hold" in result.checks) == fails
    s.assert_agrees(result.mobility, 1 / (50 * s.XI), within=0.04, bias=0.01)


@pytest.mark.slow
def test_a_probe_on_particles_of_unlike_mobility_fails_a_check_where_it_biases_their_diffusion():
    system, trap = s.particles(400), openmm.CustomExternalForce("x^2 + y^2 + z^2")
    for i in range(100, 400):
        trap.addParticle(i)
    system.addForce(trap)
    stepper = s.integrator(WHITE, 0.05, temperature=0, activity=[mws.RunAndTumble(2, 2), mws.Probe(0.18 * s.XI, 20)])
    result = s.measure(s.simulation(system, stepper, "compiled"), 8000, mws.MobilityReporter(None, 20, 10), settle=200)
    assert result.diffusion.value > 1.1 * (2**2 / (3 * 2)) / 4
    assert result.checks["probe"].statistic < 0.1


@pytest.mark.slow
def test_the_checks_know_of_the_neighbours_probes_and_of_inertia():
    """A heavy tracer is pushed by the probes of ten light beads, and a free particle's response takes 1/γ to rise."""
    system, springs = s.particles(220, np.tile([30.0] + [1] * 10, 20)), openmm.HarmonicBondForce()
    for i in (i for i in range(220) if i % 11):
        springs.addBond(i - i % 11, i, 0, 3)
    system.addForce(springs)
    sim = s.simulation(system, s.integrator(WHITE, 0.1, activity=mws.Probe(0.5, 20)), "compiled")
    tracers = s.measure(sim, 20_000, mws.MobilityReporter(None, 10, 10, atomSubset=range(0, 220, 11)), settle=100)
    assert tracers.checks["probe"].statistic < 0.1
    stepper = s.integrator(WHITE, 0.1, True, 0, 1, activity=[mws.RunAndTumble(3, 2), mws.Probe(1, 3.5)])
    free = s.measure(
        s.simulation(s.particles(200), stepper, "compiled"), 3000, mws.MobilityReporter(None, 5, 7), settle=100
    )
    assert free.mobility.value < 0.99 / s.MASS
    assert "hold" in free.checks


def test_signs_that_outlast_the_blocks_fail_the_length_check():
    stepper = s.integrator(WHITE, 0.05, activity=mws.Probe(0.1, 20))
    result = s.measure(s.simulation(s.particles(50), stepper), 2000, mws.MobilityReporter(None, 10, 4))
    assert "5 times the Probe's holdTime" in result.checks["length"].message


def test_it_survives_a_checkpoint_and_merges(tmp_path):
    def begun(seed):
        sim = cold_swimmers(20, 0.2, hold=3)
        sim.integrator.setRandomNumberSeed(seed)
        sim.context.reinitialize()
        sim.context.setPositions(np.zeros((20, 3)))
        sim.reporters.append(mws.MobilityReporter(None, 10, 2, tensor=True))
        return sim, sim.reporters[0]

    (whole, first), (split, second), (other, third) = begun(5), begun(6), begun(7)
    whole.step(700)
    first.saveCheckpoint(whole, tmp_path / "run.npz")
    whole.step(800)
    second.loadCheckpoint(split, tmp_path / "run.npz")
    split.step(800)
    other.step(1500)
    assert second.result().probeMobility.value == first.result().probeMobility.value
    third.result().save(tmp_path / "other.npz")
    merged, each = mws.merge([first.result(), mws.load(tmp_path / "other.npz")]), [first.result(), third.result()]
    assert merged.mobility.value == pytest.approx(np.mean([r.mobility.value for r in each]), rel=0.05)
    assert merged.duration == 2 * each[0].duration


def test_the_warning_of_a_weightless_particle_points_to_it():
    with pytest.warns(mws.ReliabilityWarning, match="Add a Probe"):
        result = s.measure(cold_swimmers(3, 0, "Reference"), 40, mws.MobilityReporter(None, 10, 0.4))
    with pytest.raises(AttributeError, match="give the integrator a Probe"):
        _ = result.probeMobility


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mws.Probe(0, 1), "force of zero measures nothing. Give it"),
        (lambda: mws.Probe([0, 0], 1), "force of zero"),
        (lambda: mws.Probe(-1, 1), "force must be zero or positive"),
        (lambda: mws.Probe(1, 0), "holdTime must be positive"),
        (lambda: s.integrator(activity=[mws.Probe(1, 1), mws.Probe(2, 1)]), "one Probe"),
        (
            lambda: s.measure(
                s.simulation(s.particles(2), s.integrator(activity=mws.Probe([1, 0], 1))),
                20,
                mws.MobilityReporter(None, 10, 1),
            ),
            "not on particle 1",
        ),
    ],
)
def test_bad_probes_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def dimers(force, masses, *springs, temperature=s.TEMPERATURE, platform="compiled"):
    system, bonds = (
        s.particles(120, masses * 60),
        mws.ActiveBondForce(*springs) if springs else openmm.CustomBondForce("2*r^2"),
    )
    for i in range(0, 120, 2):
        bonds.addBond(i, i + 1)
    system.addForce(bonds)
    stepper = s.integrator(WHITE, 0.01, temperature=temperature, dimensions=2, activity=mws.Probe(force, 6))
    return s.simulation(system, stepper, platform, np.random.default_rng(s.seed()).normal(size=(120, 3)) * [1, 1, 0])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["unlike", "not reciprocal"])
def test_a_probe_that_stirs_through_a_bond_fails_its_check(kind):
    """In both, the neighbour's Probe adds over a fifth to D, and the measured bead's own share is small."""
    if kind == "unlike":
        sim, subset = dimers(np.sqrt([0.2, 12] * 60) / 2, [0.2, 12]), None
    else:
        sim, subset = dimers(0.6, [4, 4], "17*r", "-3*r"), range(0, 120, 2)
    result = s.measure(sim, 8000, mws.MobilityReporter(None, 25, 4, atomSubset=subset), settle=1000)
    assert not result.checks["probe"].passed


def test_a_probe_on_other_particles_is_a_drive():
    sim = dimers([0, 0.8] * 60, [2, 2], platform="Reference")
    with pytest.warns(UserWarning, match="The system is driven"):
        s.measure(sim, 40, mws.MobilityReporter(None, 5, 0.2, atomSubset=range(0, 120, 2)))


def test_bodies_that_forces_propel_at_zero_kelvin_may_outrun_a_weak_probe():
    sim = dimers(1e-4, [2, 2], "1 + 9*(r - 1)", "1 - 9*(r - 1)", temperature=0, platform="Reference")
    assert s.measure(sim, 40, mws.MobilityReporter(None, 5, 0.2)).msd.value[-1] > 0.01
