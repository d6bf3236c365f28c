"""Constraints, virtual sites, fixed particles and real force fields."""

import numpy as np
import openmm
import pytest
import support as s
from openmm import app, unit
from support import GAMMA, KT, K

import openmm_mws as mws


def distances(x, pairs):
    i, j = np.transpose(pairs)
    return np.linalg.norm(x[i] - x[j], axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inertial", "platform"),
    [s.slow(False, "OpenCL"), s.slow(True, "OpenCL"), s.long(False, "CPU"), s.long(True, "CPU")],
)
def test_rigid_dimers_against_a_pushed_twin(platform, inertial):
    """Dimers of unequal masses sit in wells. The last two thirds have a real force of ±1 on their light end."""
    count, force = 200, 1.0
    system = s.wells(6 * count, np.tile([1.0, 3.0], 3 * count))
    push = openmm.CustomExternalForce("-push*(x + y + z)")
    push.addPerParticleParameter("push")
    for i, sign in enumerate(np.repeat([0, 1, -1], count)):
        system.addConstraint(2 * i, 2 * i + 1, 0.8)
        push.addParticle(2 * i, [sign * force])
    system.addForce(push)
    start = np.tile([[0, 0, 0], [0.8, 0, 0]], (3 * count, 1))
    sim = s.simulation(system, s.integrator(s.BASIC["psd2"], 0.02, inertial, friction=1.5), platform, start)
    reporter = mws.MobilityReporter(None, 20, 4.8, atomSubset=range(0, 2 * count, 2))
    sim.step(400)
    sim.reporters.append(reporter)
    shifts = []
    for _ in range(70):
        sim.step(60)
        _, plus, minus = s.positions(sim)[0::2].reshape(3, -1).mean(axis=1)
        shifts.append((plus - minus) / (2 * force))
    # An unconstrained particle would give 1/K. The twin's third order in the force is about 1%.
    twin = s.mean_of(shifts, 20)
    assert twin.value < 0.8 / K
    s.assert_agrees(reporter.result().chi[-1], twin, within=0.04, bias=0.01)
    assert distances(s.positions(sim), np.arange(6 * count).reshape(-1, 2)) == pytest.approx(0.8, rel=1e-4)


def water():
    field = app.ForceField("tip4pew.xml")
    model = app.Modeller(app.Topology(), [])
    model.addSolvent(field, model="tip4pew", boxSize=openmm.Vec3(1.25, 1.25, 1.25))
    system = field.createSystem(model.topology, nonbondedMethod=app.CutoffPeriodic, nonbondedCutoff=0.6)
    relax = s.simulation(system, openmm.VerletIntegrator(1), "CPU", model.positions, model.topology)
    relax.minimizeEnergy(maxIterations=50)
    return system, model.topology, s.positions(relax)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["CPU", s.long("OpenCL")])
def test_water_with_a_virtual_site_obeys_the_fluctuation_dissipation_theorem(platform):
    system, topology, start = water()
    assert any(isinstance(force, openmm.CMMotionRemover) for force in system.getForces())
    stepper = s.integrator(s.BASIC["white"], 0.002, True, temperature=300, friction=20)
    sim = s.simulation(system, stepper, platform, start, topology)
    reporters = (mws.MobilityReporter(None, 10, 0.1, atomSubset=subset) for subset in ("name O", None))
    kT = (unit.MOLAR_GAS_CONSTANT_R * 300 * unit.kelvin).value_in_unit(unit.kilojoule_per_mole)
    for result in s.measure(sim, 5000, *reporters, settle=500):
        # The reaction-field cutoff heats the water by about 1%.
        s.assert_agrees(result.chi, result.msd.value / (6 * kT), within=0.03, bias=0.02)
    x = s.positions(sim)
    constraints = [system.getConstraintParameters(i) for i in range(system.getNumConstraints())]
    assert distances(x, [c[:2] for c in constraints]) == pytest.approx([c[2]._value for c in constraints], rel=1e-4)
    assert np.linalg.norm(x[3::4] - x[0::4], axis=1) == pytest.approx(0.0125, rel=1e-3)


@pytest.mark.parametrize("platform", s.TWO_PLATFORMS)
@pytest.mark.parametrize("inertial", [False, True])
def test_beads_tethered_to_fixed_particles_through_virtual_sites(platform, inertial):
    """Each bead's spring is on a site halfway to its anchor, so the bead feels a quarter of the stiffness."""
    count = 100
    system, springs = s.particles(3 * count, np.tile([0, s.MASS, 0], count)), openmm.HarmonicBondForce()
    for anchor in range(0, 3 * count, 3):
        system.setVirtualSite(anchor + 2, openmm.TwoParticleAverageSite(anchor, anchor + 1, 0.5, 0.5))
        springs.addBond(anchor, anchor + 2, 0, 4 * K)
    system.addForce(springs)
    start = np.random.default_rng(0).random((3 * count, 3))
    sim = s.simulation(system, s.integrator(s.BASIC["white"], 0.05, inertial, friction=2), platform, start)
    sim.context.computeVirtualSites()
    anchors = s.positions(sim)[0::3]
    result = s.measure(sim, 3000, mws.MobilityReporter(None, 10, 9), settle=200)
    s.assert_agrees(result.chi[-1], 1 / K, within=0.04)
    s.assert_agrees(result.msd[-1], 6 * KT / K, within=0.02)
    assert np.array_equal(s.positions(sim)[0::3], anchors)


@pytest.mark.parametrize("platform", s.TWO_PLATFORMS)
def test_motion_remover_leaves_overdamped_dynamics_alone(platform):
    system = s.particles(4, [1, 2, 3, 4])
    system.addForce(openmm.CMMotionRemover())
    sim = s.simulation(system, s.integrator(s.BASIC["ou"], 0.1), platform)
    result = s.measure(sim, 4000, mws.MobilityReporter(None, 5, 1, controlVariate=False))
    s.assert_agrees(result.chi, result.time * np.mean(1 / (GAMMA * np.arange(1, 5))), within=0.04)
