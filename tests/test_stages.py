"""Damped Chebyshev stages."""

import itertools

import numpy as np
import openmm
import pytest
import support as s
from numpy.polynomial import Chebyshev
from support import GAMMA, MASS, TEMPERATURE, XI, K

import openmm_mws as mws
from openmm_mws.dynamics import chebyshev


def square(x):
    return np.mean(x * x, axis=1)


@pytest.mark.parametrize(
    ("stages", "platform"), [(2, "Reference"), (5, "CPU"), pytest.param(3, "OpenCL", marks=s.OPENCL.marks)]
)
def test_a_mode_is_multiplied_by_the_chebyshev_polynomial_and_is_stable_up_to_the_limit(stages, platform):
    limit, dt = chebyshev.stability_limit(stages), 0.01
    rates = np.append(np.linspace(0.05, 0.999, 30), 1.01) * limit
    system, wells = s.particles(len(rates)), openmm.CustomExternalForce("k*x^2/2")
    wells.addPerParticleParameter("k")
    for i, rate in enumerate(rates):
        wells.addParticle(i, [rate * XI / dt])
    system.addForce(wells)
    sim = s.simulation(system, s.integrator(temperature=0, stages=stages), platform, np.ones((len(rates), 3)))
    sim.step(1)
    w0, t = 1 + 0.3 / stages**2, Chebyshev.basis(stages)
    factors = s.positions(sim)[:, 0]
    assert factors == pytest.approx(t(w0 - t(w0) / t.deriv()(w0) * rates) / t(w0), abs=1e-4)
    assert np.abs(factors[:-1]).max() < 1 < abs(factors[-1])
    assert limit > 1.65 * stages**2


@pytest.mark.parametrize("stages", [2, 4])
def test_the_order_of_convergence_is_one(stages):
    """Without noise, dx/dt = -x³ gives x = 1/√(1 + 2t)."""

    def error(steps):
        system = s.particles(1)
        system.addForce(s.external(1, f"{XI}*x^4/4"))
        sim = s.simulation(system, s.integrator(dt=1 / steps, temperature=0, stages=stages), positions=[[1, 0, 0]])
        sim.step(steps)
        return s.positions(sim)[0, 0] - 3**-0.5

    assert np.log2(error(100) / error(200)) == pytest.approx(1, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("platform", [s.long("compiled"), s.OPENCL])
def test_weights_are_the_exact_derivative_for_a_perturbation_that_is_held_over_the_step(platform):
    """At k dt/ξ = 8, four times Euler's limit. The twin is the recursion in NumPy, with F̂ = sin 2x held or afresh."""
    dt, stages, stiffness, count = 0.03, 3, 8 * XI / 0.03, 500
    noise, shift = mws.OUNoise(persistenceTime=0.3), 6.0
    wave = mws.FieldPerturbation("sin(40*x)", "sin(40*y)", "sin(40*z)")
    stepper = s.integrator(noise, dt, stages=stages, scheme="euler", perturbations={"wave": wave})
    sim = s.simulation(s.wells(count, k=stiffness), stepper, platform)
    reporter = mws.ResponseReporter(None, 2, 0.9, square, "wave", perParticle=True)
    result = s.measure(sim, 12_000 if platform == "compiled" else 4000, reporter, settle=100)

    def twin(strength, held):
        random, decay, size = np.random.default_rng(1), np.exp(-dt / 0.3), 20_000
        deviation = np.sqrt(2 * XI * s.KT / dt * (1 - decay) / (1 + decay))
        x, f, total = np.zeros(size), random.normal(0, deviation, size), 0
        w0, t = 1 + 0.3 / stages**2, [Chebyshev.basis(j)(1 + 0.3 / stages**2) for j in range(stages + 1)]
        w1 = t[stages] / Chebyshev.basis(stages).deriv()(w0)
        for step in range(80):
            f = decay * f + np.sqrt(1 - decay**2) * random.normal(0, deviation, size)
            points = [x]
            for j in range(1, stages + 1):
                g = (f - stiffness * points[-1] + strength * np.sin(40 * (x if held else points[-1]))) * dt / XI
                last = points[-1]
                points.append(
                    x + w1 / w0 * g
                    if j == 1
                    else (2 * w0 * t[j - 1] * last - t[j - 2] * points[-2] + 2 * w1 * t[j - 1] * g) / t[j]
                )
            x = points[-1]
            total = total + x * x * (step >= 30) / 50
        return total

    held, afresh = (s.mean_of((twin(shift / 100, h) - twin(-shift / 100, h)) / (shift / 50)) for h in (True, False))
    s.assert_agrees(result.limit, held, within=0.025)
    assert abs(afresh.value - held.value) > s.SIGMAS * result.limit.error


@pytest.mark.slow
def test_the_response_converges_to_the_exact_one():
    """The bias of the long-time response of ⟨x²⟩ to F̂ = x halves with the step."""
    noise, biases = mws.OUNoise(persistenceTime=1), []
    well = mws.HarmonicWell(TEMPERATURE, GAMMA, noise, stiffness=20 * K, mass=MASS)
    for dt in (0.1, 0.05, 0.005):
        stepper = s.integrator(
            noise, dt, stages=3, scheme="euler", perturbations={"soften": mws.FieldPerturbation("x", "y", "z")}
        )
        reporter = mws.ResponseReporter(None, round(0.1 / dt), 0.6, square, "soften", perParticle=True)
        sim = s.simulation(s.wells(1000, k=20 * K), stepper, "compiled")
        result = s.measure(sim, round(120 / dt), reporter, settle=round(2 / dt))
        biases.append(result.limit / well.stiffnessResponse(1).limit)
    s.assert_agrees(biases[2], 1, within=0.015, bias=0.005)
    for coarse, fine in itertools.pairwise(biases):
        assert abs(coarse.value - 1) > abs(fine.value - 1) - 2 * np.hypot(coarse.error, fine.error)
    assert abs(biases[0].value - 1) > s.SIGMAS * biases[0].error


@pytest.mark.parametrize("platform", s.TWO_PLATFORMS)
def test_constraints_hold_at_each_stage(platform):
    """A stiff field turns rigid dimers, at k dt/ξ = 6. Slow noise tilts each by the difference of its two forces."""
    count, stiffness, dt, tau = 600, 900.0, 0.01, 3.0
    system = s.particles(2 * count)
    system.addForce(s.external(2 * count, f"{stiffness}*(y^2 + z^2)/2"))
    for i in range(count):
        system.addConstraint(2 * i, 2 * i + 1, 0.5)
    noise = mws.OUNoise(persistenceTime=tau)
    sim = s.simulation(
        system, s.integrator(noise, dt, stages=3), platform, np.tile([[0, 0, 0], [0.5, 0, 0]], (count, 1))
    )
    sim.step(100)
    bonds = np.diff(s.positions(sim).reshape(count, 2, 3), axis=1)[:, 0]
    assert np.linalg.norm(bonds, axis=1) == pytest.approx(0.5, rel=1e-4)
    exact = 2 * mws.HarmonicWell(TEMPERATURE, GAMMA, noise, stiffness=stiffness, mass=MASS).variance
    s.assert_agrees(s.mean_of(bonds[:, 1:].ravel() ** 2), exact, within=0.05, bias=0.01)


def test_stages_warn_under_white_or_fast_noise_and_are_refused_with_inertia():
    for noise in (s.BASIC["white"], s.NOISES["mixed"], mws.OUNoise(persistenceTime=0.02)):
        with pytest.warns(mws.ReliabilityWarning, match="Stages are of first order"):
            s.integrator(noise, stages=2)
    with s.quiet():
        stepper = s.integrator(stages=2)
    with pytest.warns(mws.ReliabilityWarning, match="within 3 steps"):
        stepper.setStepSize(0.1)
    with pytest.raises(ValueError, match="without inertia"):
        s.integrator(inertial=True, stages=2)


def test_stages_are_stored_and_compared(tmp_path):
    stepper = s.integrator(stages=3)
    assert mws.restore(openmm.XmlSerializer.deserialize(openmm.XmlSerializer.serialize(stepper))).getStages() == 3
    sims = [s.simulation(s.wells(2), each) for each in (stepper, s.integrator())]
    reporters = [mws.MobilityReporter(None, 10, 0.2) for _ in sims]
    with pytest.raises(ValueError, match="stages"):
        mws.merge([s.measure(sim, 50, reporter) for sim, reporter in zip(sims, reporters, strict=True)])
    for i in (0, 1):
        reporters[i].saveCheckpoint(sims[i], tmp_path / "c")
        with pytest.raises(ValueError, match="stages"):
            mws.MobilityReporter(None, 10, 0.2).loadCheckpoint(sims[1 - i], tmp_path / "c")


@pytest.mark.parametrize(("tau", "stages", "dt"), [(None, 1, 0.4 / 1990), (0.1, 2, 0.0018), (5, 4, 0.0067)])
def test_the_trial_finds_the_stiffest_mode_and_leaves_the_context_alone(tau, stages, dt):
    """Under white noise the bond's force changes by k dt/ξ of a step, over √2, and that may be √2 times 20%.

    The trial measures that from 60 numbers, so to 9%. With a colored noise, stability alone sets the step.
    """
    system, bond = s.wells(20), openmm.HarmonicBondForce()
    bond.addBond(3, 4, 0, (1990 * XI - K) / 2)
    system.addForce(bond)
    noise = mws.OUNoise(persistenceTime=tau) if tau else mws.WhiteNoise()
    sim = s.simulation(system, s.integrator(noise, 1e-4), positions=np.eye(20, 3))
    before = sim.context.createCheckpoint()
    advice = mws.recommendStep(sim, steps=200)
    assert sim.context.createCheckpoint() == before
    assert advice.stiffness._value == pytest.approx(1990, rel=1e-4)
    assert (advice.stages, advice.stepSize._value) == (stages, pytest.approx(dt, rel=0.06 if tau else 0.27))
