"""Free particles under each drive, and the laws of the drives themselves."""

import itertools

import numpy as np
import openmm
import pytest
import support as s
from active import exponential_msd, gaussian_msd
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import openmm_mws as mws
from openmm_mws.drives import brownian, exponential

pytestmark = pytest.mark.filterwarnings("ignore:The system is driven")
OU, PSD2, WHITE = s.BASIC["ou"], s.BASIC["psd2"], s.BASIC["white"]


def drive_and_msd(kind, count, d, xi):
    """Return a drive whose numbers differ on every particle, and what it adds to the MSD as (times, particles)."""
    generator = np.random.default_rng(count)
    odd = np.arange(count) % 2
    speed = generator.uniform(1, 2, count) * (2 + 2 * odd) * (np.arange(count) % 8 > 0)
    rate, omega = generator.uniform(1, 2, count) * (1 + 2 * odd), generator.uniform(3, 6, count) * (1 - 2 * odd)

    def turning(variance, rate, omega):
        return lambda t: sum(exponential_msd(t[:, None], variance, rate, omega * (a < 2)) for a in range(d))

    if kind == "two":
        (first, a), (second, b) = (drive_and_msd(each, count, d, xi) for each in ("tumbling", "ou"))
        return [first, second], lambda t: a(t) + b(t)
    if kind == "shared":
        loadings = generator.normal(size=(count, 2)) * (xi * speed)[:, None] / 2
        return mws.SharedNoise(OU, loadings), turning((loadings**2).sum(axis=1) / xi**2, 1 / s.TAU, 0)
    if kind == "psd2":
        kT = speed**2 / 10
        drive = mws.ActiveNoise(PSD2, temperature=mws.reducedTemperature(kT))
        return drive, lambda t: d * np.outer(gaussian_msd(t, PSD2), 2 * kT / xi)
    omega = omega * kind.startswith("chiral")
    if kind.endswith("ou"):
        return mws.ActiveNoise(OU, speed=speed, angularVelocity=omega), turning(speed**2 / d, 1 / s.TAU, omega)
    if kind == "tumbling":
        return mws.RunAndTumble(speed, rate), turning(speed**2 / d, rate, 0)
    return mws.ActiveBrownian(speed, rate, angularVelocity=omega), turning(speed**2 / d, (d - 1) * rate, omega)


def ideal_gas(count):
    """A cutoff makes GPU platforms reorder the particles, which are all alike to them."""
    system, force = s.particles(count), openmm.CustomNonbondedForce("0")
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(0.5)
    for _ in range(count):
        force.addParticle()
    system.addForce(force)
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * 20)
    return system, np.random.default_rng(0).uniform(0, 20, (count, 3))


@pytest.mark.slow
@pytest.mark.opencl
@pytest.mark.parametrize(
    ("kind", "d"),
    # A plain Brownian swimmer has the program of a chiral one. A drive that treats all axes alike needs only one d.
    [
        *itertools.product(["chiral brownian", "tumbling", "chiral ou"], [3, 2]),
        s.long("shared", 3),
        ("shared", 2),
        ("ou", 2),
        ("psd2", 3),
    ],
)
def test_free_particles_have_the_exact_msd_and_response(kind, d):
    # More particles do not average a shared noise away. That takes a longer run and shorter lags.
    count, steps, dt, lags = (64, 8000, 0.03, 20) if kind == "shared" else (1536, 1000, 0.02, 40)
    gamma, kT = s.GAMMA * np.linspace(0.7, 1.5, count), s.KT * np.linspace(0.6, 0.2, count)
    xi = s.MASS * gamma
    activity, swim = drive_and_msd(kind, count, d, xi)
    system, start = ideal_gas(count)
    stepper = s.integrator(WHITE, dt, False, mws.reducedTemperature(kT), gamma, dimensions=d, activity=activity)
    sim = s.simulation(system, stepper, "OpenCL", start)
    halves = [slice(0, None, 2), slice(1, None, 2)]
    reporters = [mws.MobilityReporter(None, 10, lags * dt, atomSubset=range(count)[half]) for half in halves]
    for half, result in zip(halves, s.measure(sim, steps, *reporters), strict=True):
        t = result.time
        # The averaged scheme takes half a step off a white noise's MSD, and up to 3% off a drive's at the first lag.
        expected = (2 * d * np.outer(t - 0.495 * dt, kT / xi) + swim(t))[:, half].mean(axis=1)
        s.assert_agrees(result.msd / expected, np.ones(len(t)), within=0.05 if kind == "shared" else 0.017, bias=0.01)
        s.assert_agrees(result.chi, t * np.mean(1 / xi[half]), within=0.01, bias=0.001)
    assert d == 3 or np.abs(s.positions(sim)[:, 2] - start[:, 2]).max() < 1e-5


@pytest.mark.slow
@pytest.mark.opencl
@pytest.mark.parametrize("kind", [s.long("chiral ou"), s.long("psd2"), "two"])
def test_a_gaussian_drive_alone_carries_the_weight(kind):
    """Without the control variate, nothing but the weights can give t/ξ."""
    count, xi = 512, s.XI * np.ones(512)
    activity, _ = drive_and_msd(kind, count, 3, xi)
    sim = s.simulation(s.particles(count), s.integrator(WHITE, 0.05, temperature=0, activity=activity), "OpenCL")
    subset = np.arange(count) % 8 > 0
    reporters = [mws.MobilityReporter(None, 4, 0.8, atomSubset=subset, controlVariate=each) for each in (False, True)]
    for result, within in zip(s.measure(sim, 600, *reporters), (0.02, 0.002), strict=True):
        s.assert_agrees(result.chi, result.time / s.XI, within=within, bias=0.01)


@pytest.mark.slow
@pytest.mark.opencl
def test_with_inertia_the_long_time_motion_is_the_same():
    count, gamma, dt = 1200, 8.0, 0.05
    xi = s.MASS * gamma * np.ones(count)
    activity, swim = drive_and_msd("two", count, 2, xi)
    stepper = s.integrator(WHITE, dt, True, s.TEMPERATURE * 8, gamma, dimensions=2, activity=activity)
    sim = s.simulation(s.particles(count), stepper, "OpenCL")
    result = s.measure(sim, 1600, mws.MobilityReporter(None, 10, 4), settle=20)
    expected = 8 * s.KT / xi[0] + np.diff(swim(np.array([2.0, 4.0])).mean(axis=1))[0] / 8
    s.assert_agrees(result.diffusion, expected, within=0.02, bias=0.005)
    s.assert_agrees(result.mobility, 1 / xi[0], within=0.02)


def forces_along(activity, steps, dt, d, count=4000):
    sim = s.simulation(s.particles(count), s.integrator(WHITE, dt, temperature=0, dimensions=d, activity=activity))
    assert not sim.integrator.getActiveForces()._value.any()
    found = []
    for _ in range(steps):
        sim.step(1)
        found.append(sim.integrator.getActiveForces()._value)
    return np.array(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "d"),
    [("brownian", 3), ("tumbling", 3), ("ou", 2), s.long("brownian", 2), s.long("tumbling", 2), s.long("ou", 3)],
)
def test_drives_start_stationary_and_keep_their_persistence_at_a_long_step(kind, d):
    """A step is 0.6 of the persistence time, where a first-order scheme would be 15% or more off."""
    dt, rate, omega, speed = 0.3, 2.0, 1.5 * (kind != "tumbling"), 2.5
    activity = {
        "brownian": mws.ActiveBrownian(speed, rate / (d - 1), angularVelocity=omega),
        "tumbling": mws.RunAndTumble(speed, rate),
        "ou": mws.ActiveNoise(mws.OUNoise(persistenceTime=1 / rate), speed=speed, angularVelocity=omega),
    }[kind]
    forces = forces_along(activity, 4, dt, d)
    n = forces / (s.XI * speed)
    assert not n[..., d:].any()
    if kind != "ou":
        np.testing.assert_allclose(np.linalg.norm(n, axis=2), 1)
        angles = np.arctan2(n[0, :, 1], n[0, :, 0]) / np.pi
        assert min(stats.kstest(x, stats.uniform(-1, 2).cdf).pvalue for x in (angles, n[0, :, 2])[: d - 1]) > 1e-5
    t, planar = dt * np.arange(4), n[..., 0] + 1j * n[..., 1]
    product = (planar * planar[0].conj()).T * d / 2
    s.assert_agrees(s.mean_of(product.real), np.exp(-rate * t) * np.cos(omega * t), within=0.02, bias=1e-12)
    s.assert_agrees(s.mean_of(product.imag), np.exp(-rate * t) * np.sin(omega * t), within=0.02, bias=1e-12, scale=1)
    if d == 3:
        s.assert_agrees(s.mean_of(3 * (n[..., 2] * n[0, :, 2]).T), np.exp(-rate * t), within=0.025)
    stepper = s.integrator(WHITE, dt, temperature=0, dimensions=d, activity=activity)
    result = s.measure(
        s.simulation(s.particles(4000), stepper, "compiled"), 1200, mws.MobilityReporter(None, 4, 16 * dt)
    )
    exact = np.mean([speed**2 / d * rate / (rate**2 + omega**2 * (a < 2)) for a in range(d)])
    s.assert_agrees(result.diffusion, exact, within=0.007, bias=0.003)


def test_a_swimmer_without_noise_runs_on_its_line_or_its_circle():
    activity = mws.ActiveBrownian(2, 0, angularVelocity=[0, 0.8])
    sim = s.simulation(
        s.particles(2), s.integrator(WHITE, 0.5, temperature=0, dimensions=2, scheme="euler", activity=activity)
    )
    sim.step(7)
    np.testing.assert_allclose(np.linalg.norm(s.positions(sim), axis=1), [7, 2 * 2 / 0.8 * np.sin(0.8 * 3.5 / 2)])


def test_shared_forces_are_the_loadings_times_modes_of_unit_variance():
    loadings = np.array([[1, 0], [0, 2], [3, -1], [0, 0.0]])
    forces = forces_along(mws.SharedNoise(PSD2, loadings), 3000, 0.3, 3, count=4)
    modes = forces[:, :2] / np.array([1, 2])[:, None]
    np.testing.assert_allclose(forces, loadings @ modes, atol=1e-9)
    flat = modes.reshape(-1, 6)
    s.assert_agrees(s.mean_of(flat[:, :, None] * flat[:, None], blocks=30), np.eye(6), within=0.05)


@pytest.mark.slow
@pytest.mark.opencl
def test_the_bath_and_several_drives_draw_different_numbers():
    """On GPU platforms a step between two draws would make one of them the next step's."""
    activity = [mws.ActiveNoise(WHITE, temperature=1), mws.ActiveBrownian(1, 100), mws.RunAndTumble(1, 100)]
    activity += [mws.ActiveNoise(mws.OUNoise(persistenceTime=0.01), speed=1, angularVelocity=1)]
    stepper = s.integrator(WHITE, 1, activity=activity, perturbations={"p": mws.FieldPerturbation("1", "0", "0")})
    sim, rows = s.simulation(s.particles(1000), stepper, "OpenCL"), []
    for _ in range(3):
        sim.step(1)
        names = ("mws_s0_z0", "mws_a0_s0_z0", "mws_a1_n", "mws_a2_n", "mws_a3_z")
        rows += [np.ravel(stepper.getPerDofVariableByName(name)) for name in names]
    assert np.abs(np.corrcoef(rows) - np.eye(15)).max() < s.SIGMAS / np.sqrt(3000)


@given(st.floats(-9, 1), st.sampled_from([2, 3]))
def test_the_kick_gives_the_wanted_decay_by_quadrature(exponent, d):
    decay = 10.0**exponent
    kick = brownian._kick(np.array([[decay]]), d).item()
    along, across = np.meshgrid(np.linspace(-8, 8, 600), (np.arange(600) + 0.5) * 8 / 600)
    weight = np.exp(-(along**2 + across**2) / 2) * across ** (d - 2)
    loss = 2 * np.sin(np.arctan2(kick * across, 1 + kick * along) / 2) ** 2
    assert np.average(loss, weights=weight) == pytest.approx(-np.expm1(-decay), rel=1e-3)


@given(st.floats(1e-3, 5), st.floats(-3, 3))
def test_a_held_force_keeps_the_power_at_zero_frequency(decay, angle):
    lags = np.abs(np.arange(-40_000, 40_001))
    summed = np.sum(np.exp(-decay * lags) * np.cos(angle * lags))
    factor = exponential.hold(np.array([[decay]]), np.array([[angle]]))[0, 0]
    assert factor**2 * summed == pytest.approx(2 * decay / (decay**2 + angle**2), rel=1e-6)
