"""The simulated noise, and χ where it is known exactly, on every platform."""

import itertools

import numpy as np
import openmm
import pytest
import support as s
from openmm import unit
from support import GAMMA, KT, MASS, TEMPERATURE, XI, K

import openmm_mws as mws


@pytest.mark.parametrize("platform", s.ALL_PLATFORMS)
@pytest.mark.parametrize("name", s.NOISES)
def test_force_has_its_correlation_from_the_first_step(name, platform):
    """Free particles move by f dt/ξ. Each of 12,000 coordinates is one sample, with no averaging over time."""
    noise, dt = s.NOISES[name], 0.02
    sim = s.simulation(s.particles(4000), s.integrator(noise, dt, scheme="euler"), platform)
    path = [s.positions(sim)]
    for _ in range(25):
        sim.step(1)
        path.append(s.positions(sim))
    force = np.diff(path, axis=0).reshape(25, -1) * XI / dt
    lags = np.arange(25) * dt
    white = {"white": 1, "mixed": 1 / 3}.get(name, 0)
    expected = 2 * XI * KT * (noise.correlation(lags + 1e-12) + white * (lags == 0) / dt)
    s.assert_agrees(s.mean_of((force[0] * force).T), expected, within=0.015, bias=0.003)
    assert abs(np.corrcoef(force[0, :-1], force[0, 1:])[0, 1]) < s.SIGMAS / np.sqrt(12000)


TIMES = {"slow": s.TAU, "faster than the step": 0.001}
QUICK_ON_OPENCL = {("ou", "slow", "OpenCL")}
SLOW = {
    ("ou", "slow", "CPU"),
    ("psd2", "slow", "OpenCL"),
    ("white", "faster than the step", "CPU"),
    ("ou", "faster than the step", "OpenCL"),
    ("psd2", "faster than the step", "Reference"),
}


@pytest.mark.parametrize(
    ("name", "pace", "platform"),
    [
        pytest.param(*case, marks=pytest.mark.opencl)
        if case in QUICK_ON_OPENCL
        else (s.slow if case in SLOW else s.long)(*case)
        for case in itertools.product(s.BASIC, TIMES, ("Reference", "CPU", "OpenCL"))
    ],
)
def test_free_and_trapped_particles(name, pace, platform):
    """Half of the particles are free. The control variate is off, since it would make their answer exact."""
    noise, count = s.basic_noises(TIMES[pace])[name], 250
    system = s.particles(2 * count)
    system.addForce(s.external(count, f"{K}*(x^2 + y^2 + z^2)/2"))
    sim = s.simulation(system, s.integrator(noise, 0.01), platform)
    free, trapped = s.measure(
        sim,
        6000 if pace == "slow" else 4000,
        mws.MobilityReporter(None, 25, 0.75, atomSubset=range(count, 2 * count), controlVariate=False),
        mws.MobilityReporter(None, 25, 3, atomSubset=range(count)),
        settle=400,
    )
    s.assert_agrees(free.chi, free.time / XI, within=0.02)
    # kdt/ξ is 0.02, and the scheme's error in the transient is under a quarter of that.
    s.assert_agrees(trapped.chi[:4], (1 - np.exp(-K * trapped.time[:4] / XI)) / K, within=0.025, bias=0.005)
    exact = mws.HarmonicWell(TEMPERATURE, GAMMA, noise, stiffness=K, mass=MASS)
    s.assert_agrees(trapped.msd[-1], 3 * exact.msd(3), within=0.02, bias=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", s.NOISES)
def test_control_variate_gains_orders_of_magnitude_when_nearly_free(name):
    sim = s.simulation(s.wells(100, k=0.003), s.integrator(s.NOISES[name], 0.01))
    reporters = (mws.MobilityReporter(None, 20, 2, controlVariate=control) for control in (True, False))
    controlled, plain = s.measure(sim, 4000, *reporters)
    # A hundredfold in variance, except where the time derivative of a white part, which it cannot cancel, comes in.
    assert controlled.chi.error[-1] < plain.chi.error[-1] / (2 if name == "mixed" else 10)
    s.assert_agrees(controlled.chi[-1], (1 - np.exp(-0.003 * 2 / XI)) / 0.003, within=0.005, bias=0.001)


@pytest.mark.parametrize("platform", s.TWO_PLATFORMS)
@pytest.mark.parametrize(("scheme", "excess"), [("euler", 1), ("averaged", 0.01)])
def test_variance_in_a_well_at_a_huge_step(scheme, excess, platform):
    """Euler's variance is too large by the fraction a/(2 - a), with a = kdt/ξ. The averaged scheme keeps 1% of that."""
    sim = s.simulation(s.wells(10000), s.integrator(s.BASIC["white"], 0.4, scheme=scheme), platform)
    sim.step(20)
    s.assert_agrees(s.mean_of(s.positions(sim).ravel() ** 2), KT / K * (1 + excess * 0.8 / 1.2), within=0.01)


@pytest.mark.parametrize("platform", s.TWO_PLATFORMS)
def test_inertial_variance_in_a_well_at_a_huge_step(platform):
    """At ω dt = 1 the plain leapfrog's variance is a third too large."""
    sim = s.simulation(s.wells(10000), s.integrator(s.BASIC["white"], np.sqrt(MASS / K), inertial=True), platform)
    sim.step(40)
    s.assert_agrees(s.mean_of(s.positions(sim).ravel() ** 2), KT / K, within=0.01, bias=0.004)


@pytest.mark.slow
def test_order_of_convergence():
    """The error of ⟨cos 2x⟩ in a double well under white noise, against the Boltzmann distribution."""

    def error(scheme, dt, steps):
        system = s.particles(20_000)
        system.addForce(s.external(20_000, "(x^2 + y^2 + z^2)*1.5 + 1.5*(cos(2*x) + cos(2*y) + cos(2*z))"))
        sim = s.simulation(system, s.integrator(s.BASIC["white"], dt, scheme=scheme), "compiled")
        sim.step(50)
        samples = []
        for _ in range(steps // 5):
            sim.step(5)
            samples.append(np.cos(2 * s.positions(sim)).mean())
        x = np.linspace(-8, 8, 4001)
        exact = np.average(np.cos(2 * x), weights=np.exp(-(1.5 * x**2 + 1.5 * np.cos(2 * x)) / KT))
        mean = s.mean_of(samples, 20)
        return mean.value - exact, mean.error

    errors = {
        scheme: [error(scheme, dt, round(time / dt)) for dt in (0.2, 0.1)]
        for scheme, time in (("euler", 40), ("averaged", 300))
    }
    for scheme, order in (("euler", 1), ("averaged", 2)):
        (coarse, coarse_error), (fine, fine_error) = errors[scheme]
        measured = np.log2(coarse / fine)
        spread = np.hypot(coarse_error / coarse, fine_error / fine) / np.log(2)
        assert spread < 0.08  # So that neither order can pass for the other.
        assert abs(measured - order) < s.SIGMAS * spread + 0.2  # The next order in dt is not negligible here.
    assert abs(errors["averaged"][1][0]) < abs(errors["euler"][1][0]) / 4


@pytest.mark.parametrize("platform", s.TWO_PLATFORMS)
@pytest.mark.parametrize("inertial", [False, True])
def test_setters_act_on_a_live_context(platform, inertial):
    stepper = s.integrator(s.BASIC["psd2"], 1e-6, inertial, temperature=900, friction=40)
    sim = s.simulation(s.particles(300), stepper, platform)
    sim.step(3)
    stepper.setTemperature(TEMPERATURE)
    stepper.setFriction(8 / unit.picosecond)
    stepper.setStepSize(50 * unit.femtosecond)
    assert stepper.getTemperature() == TEMPERATURE
    assert stepper.getFriction() == 8 / unit.picosecond
    result = s.measure(sim, 1500, mws.MobilityReporter(None, 10, 4, controlVariate=False), settle=50)
    assert result.time[0] == pytest.approx(0.5)
    s.assert_agrees(result.diffusion, KT / (8 * MASS), within=0.03)
    s.assert_agrees(result.mobility, 1 / (8 * MASS), within=0.03)


@pytest.mark.parametrize(
    ("name", "platform"),
    [
        s.slow("ou", "CPU"),
        s.slow("white", "OpenCL"),
        s.slow("psd1", "OpenCL"),
        s.slow("psd2", "CPU"),
        s.long("white", "CPU"),
        s.long("ou", "OpenCL"),
        s.long("psd1", "CPU"),
        s.long("psd2", "OpenCL"),
    ],
)
def test_inertial_oscillator(name, platform):
    sim = s.simulation(s.wells(400), s.integrator(s.BASIC[name], 0.05, inertial=True), platform)
    result = s.measure(sim, 3000, mws.MobilityReporter(None, 10, 4), settle=300)
    t, decay = result.time, GAMMA / 2
    omega = np.sqrt(K / MASS - decay**2)
    exact = (1 - np.exp(-decay * t) * (np.cos(omega * t) + decay / omega * np.sin(omega * t))) / K
    assert exact.max() > 1.3 / K
    s.assert_agrees(result.chi, exact, within=0.02, bias=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("platform", s.TWO_PLATFORMS)
@pytest.mark.parametrize("inertial", [False, True])
def test_two_species_in_a_plane(platform, inertial):
    mass, friction, kT = (np.repeat(pair, 150) for pair in ([2.0, 0.5], [6.0, 9.0], [1.7, 0.4]))
    stepper = s.integrator(s.BASIC["ou"], 0.05, inertial, mws.reducedTemperature(kT), friction, dimensions=2)
    system = s.particles(300, mass)
    system.addForce(s.external(300, "5*z"))
    start = np.random.default_rng(0).random((300, 3))
    sim = s.simulation(system, stepper, platform, start)
    sim.context.setVelocitiesToTemperature(300, 1)
    z = s.positions(sim)[:, 2]
    halves = (range(150), "index >= 150")
    reporters = (mws.MobilityReporter(None, 10, 4, atomSubset=half, controlVariate=False) for half in halves)
    for result, i in zip(s.measure(sim, 5000, *reporters, settle=50), (0, -1), strict=True):
        s.assert_agrees(result.mobility, 1 / (mass * friction)[i], within=0.03)
        s.assert_agrees(result.diffusion, (kT / (mass * friction))[i], within=0.03)
        s.assert_agrees(result.effectiveTemperature, mws.reducedTemperature(kT[i])._value, within=0.03)
    assert np.array_equal(s.positions(sim)[:, 2], z)
    assert stepper.getFriction()._value == pytest.approx(friction)


@pytest.mark.slow
@pytest.mark.parametrize("platform", s.TWO_PLATFORMS)
@pytest.mark.parametrize(("split", "variance"), [("all", 1), ("roughest", 3)])
def test_variance_of_a_mixed_noises_weight(platform, split, variance):
    noise = mws.MixedNoise([(1, s.BASIC["white"]), (2, s.BASIC["psd2"])], split=split)
    sim = s.simulation(s.particles(10000), s.integrator(noise, 0.05), platform)
    sim.step(1)
    before = sim.integrator.getWeights(sim.context, "y")[0, 0]
    sim.step(40)
    weight = sim.integrator.getWeights(sim.context, "y")[0, 0] - before
    s.assert_agrees(s.mean_of(weight**2), variance * 2 / (2 * XI * KT), within=0.02)


def test_a_constant_force_run_never_waits_for_the_device():
    """ComputeSum downloads and ComputeGlobal uploads. Only the first step, which starts the noise, may have either."""
    stepper = s.integrator(s.BASIC["psd1"])
    steps = [stepper.getComputationStep(i) for i in range(stepper.getNumComputations())]
    after_start = steps[[kind for kind, *_ in steps].index(openmm.CustomIntegrator.BlockEnd) :]
    assert not {kind for kind, *_ in after_start} & {stepper.ComputeSum, stepper.ComputeGlobal}
    sim = s.simulation(s.wells(5), stepper)
    sim.step(1)
    assert stepper.getGlobalVariableByName("mws_started") == 1
