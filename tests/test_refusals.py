"""Whatever would make a number wrong must stop the run, and say why."""

import copy
import warnings

import numpy as np
import openmm
import pytest
import support as s
from hypothesis import given
from hypothesis import strategies as st
from openmm import unit

import openmm_mws as mws

NOISE = mws.WhiteNoise()


def first_x(x):
    return x[0, 0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mws.MalliavinIntegrator(-1, 1, 1, NOISE), "temperature must be zero or positive, not -1"),
        (lambda: mws.MalliavinIntegrator(1, 0, 1, NOISE), "frictionCoeff must be positive"),
        (lambda: mws.MalliavinIntegrator(1, 1, np.inf, NOISE), "stepSize must be finite"),
        (lambda: mws.MalliavinIntegrator(1, 1 * unit.picosecond, 1, NOISE), "frictionCoeff must be in units"),
        (lambda: mws.MalliavinIntegrator("300", 1, 1, NOISE), "temperature must be real numbers"),
        (lambda: mws.MalliavinIntegrator(np.ones((2, 3)), 1, 1, NOISE), "one for each particle"),
        (lambda: mws.MalliavinIntegrator([1, 2], [1, 2, 3], 1, NOISE), "2 .*3|3 .*2"),
        (lambda: mws.MalliavinIntegrator(1, 1, 1, mws.WhiteNoise), "noise must be"),
        (lambda: mws.MalliavinIntegrator(1, 1, 1, NOISE, dimensions=1), "dimensions"),
        (lambda: mws.MalliavinIntegrator(1, 1, 1, NOISE, scheme="eular"), "nearest is 'euler'"),
        (lambda: mws.MalliavinIntegrator(1, 1, 1, NOISE, perturbations={"a": "x"}), "must map names"),
        (lambda: mws.YukawaForce(1, 1 * unit.nanometer, 1, 1), "kappa must be in units"),
        (lambda: mws.YukawaForce(1, 1, 1, 1, prefix="a+"), "prefix"),
        (lambda: mws.YukawaFluid(100, 5), "jam"),
        (lambda: mws.MobilityReporter(None, 0, 1), "reportInterval"),
        (lambda: mws.MobilityReporter(None, 2.5, 1), "reportInterval"),
        (lambda: mws.MobilityReporter(None, 10, -1), "maxLag"),
        (lambda: mws.MobilityReporter(None, 10, 1, atomSubset=[1, 1]), "none twice"),
        (lambda: mws.MobilityReporter(None, 10, 1, atomSubset=[-1]), "at least 0"),
        (lambda: mws.MobilityReporter(None, 10, 1, checkpointInterval=5), "go together"),
        (lambda: mws.MobilityReporter("no/such/directory.csv", 10, 1), "Cannot write file"),
        (lambda: mws.MobilityReporter(".", 10, 1), "not a regular file"),
        (lambda: mws.ResponseReporter(None, 10, 1, "x", "x"), "function of the positions"),
        (lambda: mws.ParameterPerturbation(s.wells(1), "kk"), "nearest is 'k'"),
        (lambda: mws.FieldPerturbation("x +", "0", "0"), "fx='x \\+' is not a valid"),
        (lambda: mws.FieldPerturbation("0", "x**2", "0"), "x\\^2"),
        (lambda: mws.FieldPerturbation("0", "0", "gaussian"), "fz"),
        (lambda: mws.FieldPerturbation("0, 0, 0) + vector(f", "0", "0"), "fx"),
        (lambda: mws.FieldPerturbation("a; a = 1", "0", "0"), "';' is not allowed"),
        (lambda: mws.FieldPerturbation("", "0", "0"), "fx"),
    ],
)
def test_bad_arguments_are_refused_at_once(make, message):
    with pytest.raises((ValueError, TypeError, OSError), match=message):
        make()


@given(st.text())
def test_any_text_can_name_a_perturbation(name):
    stepper = mws.MalliavinIntegrator(1, 1, 1, NOISE, perturbations={name: mws.FieldPerturbation("1e-3", "0", "0")})
    copied = mws.restore(openmm.XmlSerializer.deserialize(openmm.XmlSerializer.serialize(stepper)))
    assert copied.getPerturbationNames() == [name]


def test_a_force_that_drives_the_dynamics_is_not_a_perturbation():
    system = s.wells(2)
    with pytest.raises(ValueError, match="already in the System"):
        mws.ForcePerturbation(system, system.getForce(0))


def refused(sim, reporter, message):
    sim.reporters.append(reporter)
    with pytest.raises((ValueError, TypeError), match=message):
        sim.step(200)
    assert sim.currentStep == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mws.MobilityReporter(None, 10, 0.05), "shorter than one reportInterval"),
        (lambda: mws.MobilityReporter(None, 1, 1), "at least 2"),
        (lambda: mws.MobilityReporter(None, 10, 1, memoryLimit=1000), "memoryLimit"),
        (lambda: mws.MobilityReporter(None, 10, 1, atomSubset=[3]), "there are 3 particles"),
        (lambda: mws.MobilityReporter(None, 10, 1, atomSubset="name CA"), "selects no atoms"),
        (lambda: mws.MobilityReporter(None, 10, 1, atomSubset="name ("), "not a valid MDTraj selection"),
        (lambda: mws.ResponseReporter(None, 10, 1, first_x, "sheer"), "nearest is 'shear'"),
        (lambda: mws.ResponseReporter(None, 10, 1, lambda x: np.nan, "x"), "NaN"),
        (lambda: mws.ResponseReporter(None, 10, 1, lambda x: None, "x"), "real numbers"),
        (lambda: mws.ResponseReporter(None, 10, 1, lambda x: 1j, "x"), "imaginary"),
        (lambda: mws.ResponseReporter(None, 10, 1, np.float32, "x"), "MDTrajObservable"),
        (lambda: mws.ResponseReporter(None, 10, 1, first_x, "x", perParticle=True), "one row for each"),
    ],
)
def test_reporters_that_cannot_work_are_refused_before_the_first_step(make, message):
    stepper = s.integrator(perturbations={"shear": mws.FieldPerturbation("y", "0", "0")})
    refused(s.simulation(s.wells(3), stepper), make(), message)


@pytest.mark.parametrize(
    ("force", "message"),
    [
        (lambda: openmm.MonteCarloBarostat(1, 300), "barostat"),
        (lambda: openmm.MonteCarloAnisotropicBarostat(openmm.Vec3(1, 1, 1), 300), "barostat"),
        (lambda: openmm.AndersenThermostat(300, 1), "AndersenThermostat"),
        (lambda: openmm.CMMotionRemover(10), "every 10 steps"),
        (lambda: s.external(21, "m*x", m=1), "'m' would hide"),
    ],
)
def test_forces_that_break_the_formula(force, message):
    fluid = mws.YukawaFluid(21, seed=1)
    fluid.system.addForce(force())
    sim = s.simulation(fluid.system, s.integrator(inertial=True), positions=fluid.positions)
    refused(sim, mws.MobilityReporter(None, 10, 1), message)


def test_other_set_ups_that_break_the_formula():
    def mobility():
        return mws.MobilityReporter(None, 10, 1)

    refused(s.simulation(s.wells(2), openmm.BrownianIntegrator(1, 1, 0.1)), mobility(), "BrownianIntegrator")
    refused(s.simulation(s.wells(3), s.integrator(temperature=[1, 2])), mobility(), "2 values, but there are 3")
    system = s.wells(2)
    system.addConstraint(0, 1, 1)
    refused(s.simulation(system, s.integrator(friction=[1, 2])), mobility(), "different frictionCoeff")

    system = s.particles(2)
    system.addForce(s.external(2, "x*exp(900*(a - 1))", a=1))
    stepper = s.integrator(perturbations={"p": mws.ParameterPerturbation(system, "a")})
    refused(s.simulation(system, stepper), mws.ResponseReporter(None, 10, 1, first_x, "p"), "smaller delta")


@pytest.mark.slow
@pytest.mark.opencl
def test_a_field_that_wrapping_would_change_is_refused_on_a_gpu_platform():
    fluid = mws.YukawaFluid(51, seed=1)
    wave = f"sin({2 * np.pi / 100 ** (1 / 3)}*y)"
    perturbations = {"shear": mws.FieldPerturbation("y", "0", "0"), "wave": mws.FieldPerturbation(wave, "0", "0")}
    sim = s.simulation(fluid.system, s.integrator(dt=1e-4, perturbations=perturbations), "OpenCL", fluid.positions)
    refused(sim, mws.ResponseReporter(None, 10, 0.01, first_x, "shear"), "period of the box")
    sim.reporters.clear()
    assert len(s.measure(sim, 150, mws.ResponseReporter(None, 10, 0.01, first_x, "wave")).time) == 10


@pytest.mark.parametrize("platform", s.TWO_PLATFORMS)
def test_a_particle_without_noise_has_no_weight(platform):
    perturbations = {
        "all": mws.FieldPerturbation("1", "0", "0"),
        "warm": mws.FieldPerturbation("1", "0", "0", particles=[0, 2]),
    }
    sim = s.simulation(s.wells(3), s.integrator(temperature=[200, 0, 100], perturbations=perturbations), platform)
    for reporter in (mws.MobilityReporter(None, 10, 1), mws.ResponseReporter(None, 10, 1, first_x, "x")):
        refused(sim, reporter, "article 1.* no noise")
        sim.reporters.clear()
    with pytest.raises(ValueError, match="acts on particle 1, which has no noise"):
        s.measure(sim, 500, mws.ResponseReporter(None, 10, 1, first_x, "all"))
    sim.reporters.clear()
    field, axis = s.measure(
        sim,
        500,
        mws.ResponseReporter(None, 10, 1, lambda x: x[:, 0], "warm", perParticle=True, atomSubset=[0, 2]),
        mws.ResponseReporter(None, 10, 1, lambda x: x[:, 0], "x", perParticle=True, atomSubset=[0, 2]),
    )
    assert field.response.value == pytest.approx(axis.response.value, rel=1e-6)


@pytest.mark.parametrize(("late", "message"), [(np.zeros(2), "changed shape"), (np.inf, "NaN or infinity")])
def test_an_observable_that_goes_bad_loses_nothing(late, message):
    sim = s.simulation(s.wells(3), s.integrator())
    reporter = mws.ResponseReporter(None, 10, 0.2, lambda x: x[0, 0] if sim.currentStep < 300 else late, "x")
    with pytest.raises(ValueError, match=message):
        s.measure(sim, 1000, reporter)
    assert sim.currentStep == 300
    assert np.isfinite(reporter.result().response.value).all()


def stiffen(sim):
    force = sim.system.getForce(1)
    force.setBondParameters(0, 0, 1, 0, 50)
    force.updateParametersInContext(sim.context)


def restart(sim):
    x = s.positions(sim)
    sim.context.reinitialize()
    sim.context.setPositions(x)


def add_thermostat(sim):
    thermostat = openmm.AndersenThermostat(300, 1)
    thermostat.setRandomNumberSeed(sim.integrator.getRandomNumberSeed())
    sim.system.addForce(thermostat)
    sim.context.reinitialize(preserveState=True)


CHANGES = {
    "step size": lambda sim: sim.integrator.setStepSize(0.02),
    "temperature changed": lambda sim: sim.integrator.setTemperature(10),
    "friction changed": lambda sim: sim.integrator.setFriction(10),
    "parameter 'k'": lambda sim: sim.context.setParameter("k", 1),
    "positions": lambda sim: sim.context.setPositions(s.positions(sim) + 1e-3),
    "velocities": lambda sim: sim.context.setVelocitiesToTemperature(300),
    "box vectors": lambda sim: sim.context.setPeriodicBoxVectors(*(5 * np.eye(3))),
    "forces": stiffen,
    "reinitialize": restart,
    "without this reporter": lambda sim: sim.integrator.step(3),
    "Andersen": add_thermostat,
}


@pytest.mark.parametrize("platform", [*s.TWO_PLATFORMS, "compiled"])
@pytest.mark.parametrize("change", CHANGES)
def test_changes_in_mid_measurement_are_caught_even_between_reports(change, platform):
    system, bond = s.wells(3), openmm.HarmonicBondForce()
    bond.addBond(0, 1, 0, 1)
    system.addForce(bond)
    sim = s.simulation(system, s.integrator(inertial=True), platform, np.eye(3))
    reporter = mws.MobilityReporter(None, 10, 0.2)
    s.measure(sim, 100, reporter)
    sim.step(3)
    before = reporter.result()
    CHANGES[change](sim)
    with pytest.raises((mws.ConditionsChangedError, ValueError), match=change):
        sim.step(50)
    assert np.array_equal(reporter.result().chi.value, before.chi.value)


def test_a_minimization_or_one_particles_temperature_is_caught():
    for change, message in (
        (lambda sim: sim.minimizeEnergy(1e-3), "positions"),
        (lambda sim: sim.integrator.setTemperature([100, 200, 301]), "temperature of some"),
    ):
        sim = s.simulation(s.wells(3), s.integrator(temperature=[100, 200, 300]))
        s.measure(sim, 105, mws.MobilityReporter(None, 10, 0.2))
        change(sim)
        with pytest.raises(mws.ConditionsChangedError, match=message):
            sim.step(1)


def test_how_the_steps_are_split_changes_nothing():
    results = []
    for pieces in ([600], [1, 8, 1, 90, 203, 297]):
        stepper = s.integrator(s.BASIC["psd2"])
        stepper.setRandomNumberSeed(7)
        sim = s.simulation(s.wells(3), stepper)
        sim.reporters.append(mws.MobilityReporter(None, 10, 0.5))
        for steps in pieces:
            sim.step(steps)
        results.append(sim.reporters[0].result().chi.value)
    assert np.array_equal(*results)


@pytest.mark.parametrize("platform", [*s.ALL_PLATFORMS, "compiled"])
@pytest.mark.parametrize("cause", ["unstable step", "overflow"])
def test_blow_ups_are_caught_with_a_step_to_try(cause, platform):
    """A force of 1e10 overflows a GPU platform's fixed point, and leaves no NaN."""
    fluid = mws.YukawaFluid(40, seed=1)
    dt = 2e-3 if cause == "unstable step" else 1e-4
    if cause == "overflow":
        fluid.system.addForce(s.external(1, "1e10*x"))
    sim = s.simulation(fluid.system, s.integrator(NOISE, dt, friction=1), platform, fluid.positions)
    with pytest.raises(mws.BlowUpError, match=f"Try a step size of {dt / 2:g}"):
        s.measure(sim, 5000, mws.MobilityReporter(None, 20, 0.1))
    assert sim.currentStep <= 100


@pytest.mark.slow
@pytest.mark.opencl
def test_single_precision_warns():
    sim = s.simulation(s.wells(3), s.integrator(), "OpenCL", precision="single")
    sim.reporters.append(mws.MobilityReporter(None, 10, 0.2))
    with pytest.warns(mws.ReliabilityWarning, match="Single precision"):
        sim.step(50)


def test_two_simulations_in_one_process_are_independent_or_the_user_is_told():
    sims = [s.simulation(s.particles(500), s.integrator(NOISE)) for _ in range(2)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for sim in sims:
            sim.reporters.append(mws.MobilityReporter(None, 10, 0.2))
        for sim in sims * 3:
            sim.step(20)
    assert abs(np.corrcoef(*(s.positions(sim).ravel() for sim in sims))[0, 1]) < s.SIGMAS / np.sqrt(1500)

    twin = s.simulation(s.particles(500), copy.deepcopy(sims[0].integrator))
    with pytest.warns(mws.ReliabilityWarning, match="same seed"):
        sims[0].step(10)
    twin.reporters.append(mws.MobilityReporter(None, 10, 0.2))
    with pytest.warns(mws.ReliabilityWarning, match="same seed"):
        twin.step(10)
