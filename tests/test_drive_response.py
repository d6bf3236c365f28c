"""The response of driven particles, against the Fokker-Planck equation and linear systems."""

import numpy as np
import openmm
import pytest
import support as s
from active import Beads, Swimmer

import openmm_mws as mws

pytestmark = pytest.mark.filterwarnings("ignore:The system is driven")
WHITE, OU = s.BASIC["white"], s.BASIC["ou"]
KT, DEPTH, SPEED = 0.8, 3.5, 2.5
SWIMMERS = {
    "brownian": (mws.ActiveBrownian(SPEED, 1.5), {"diffusion": 1.5}),
    "tumbling": (mws.RunAndTumble(SPEED, 1.5), {"tumbling": 1.5}),
    "chiral": (mws.ActiveBrownian(SPEED, 1, angularVelocity=2), {"diffusion": 1, "omega": 2, "lattice": True}),
}


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"diffusion": 1}, 0.8697),
        ({"tumbling": 1, "modes": (16, 30)}, 0.7899),
        pytest.param({"diffusion": 0.5, "omega": 2, "lattice": True, "modes": (9, 7)}, 0.9426, marks=pytest.mark.slow),
    ],
)
def test_the_fokker_planck_solver_gives_known_values(arguments, expected):
    assert Swimmer(1, 0.5, 2, 3, **arguments).mobility() == pytest.approx([expected, 0], abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", SWIMMERS)
def test_a_swimmers_mobility_and_its_response_to_speed_in_a_periodic_potential(name):
    (activity, arguments), count = SWIMMERS[name], 4000
    exact = Swimmer(s.XI, KT, DEPTH, SPEED, modes=(9, 7) if "lattice" in arguments else (16, 30), **arguments)
    system = s.particles(count)
    system.addForce(s.external(count, f"{DEPTH}*cos(x)" + "*cos(y)" * exact.lattice))
    options = {"dimensions": 2, "activity": activity, "perturbations": {"speed": mws.ActivityPerturbation()}}
    stepper = s.integrator(WHITE, 0.005, temperature=mws.reducedTemperature(KT), **options)
    sim = s.simulation(system, stepper, "compiled", np.random.default_rng(0).uniform(0, 2 * np.pi, (count, 3)))

    def shape(x):
        return np.cos(x[:, 0]) * (np.cos(x[:, 1]) if exact.lattice else 1)

    reporters = (
        mws.MobilityReporter(None, 200, 8, tensor=True),
        mws.ResponseReporter(None, 125, 5, shape, "speed", perParticle=True),
    )
    pulled, hurried = s.measure(sim, 32_000, *reporters, settle=2000)
    print(pulled.mobilityTensor[0, 0], exact.mobility(), hurried.limit, exact.response_to_speed())
    s.assert_agrees(pulled.mobilityTensor[:, 0], exact.mobility(), within=0.012, bias=0.002)
    s.assert_agrees(hurried.mean, exact.steady()[2], within=0.003, bias=0.004)
    s.assert_agrees(hurried.limit, exact.response_to_speed(), within=0.012, bias=0.004)
    assert exact.mobility()[0] < 0.95 / s.XI


def square(x):
    return np.mean(x * x, axis=1)


STRENGTHENED = {
    "brownian": (WHITE, mws.ActiveBrownian(3, 0.5 / s.TAU)),
    "two, in a mixed bath": (s.GENERAL["mixed"], [mws.RunAndTumble(2.4, 1 / s.TAU), mws.ActiveNoise(OU, speed=1.8)]),
    "psd2 in a colored bath": (mws.OUNoise(persistenceTime=0.1), mws.ActiveNoise(s.BASIC["psd2"], speed=3)),
}


@pytest.mark.parametrize(
    ("name", "platform"), [s.slow("brownian", "compiled"), *(s.slow(name, "OpenCL") for name in list(STRENGTHENED)[1:])]
)
def test_in_a_well_the_drives_share_of_the_variance_grows_as_the_square_of_their_strength(name, platform):
    (bath, activity), rate, count = STRENGTHENED[name], s.K / s.XI, 600
    stepper = s.integrator(bath, 0.02, activity=activity, perturbations={"more": mws.ActivityPerturbation()})
    reporter = mws.ResponseReporter(None, 10, 3, square, "more", perParticle=True)
    result = s.measure(s.simulation(s.wells(count), stepper, platform), 3000, reporter, settle=150)
    noise, t = s.BASIC["psd2" if "psd2" in name else "ou"], np.linspace(0, 8, 4001)
    variance = 3 / rate * np.trapezoid(noise.correlation(t) / noise.correlation(0) * np.exp(-rate * t), t)
    s.assert_agrees(result.limit, 2 * variance, within=0.035, bias=0.02)


def chains(copies, length, spring, well):
    """Return chains of beads on springs of zero length, each bead in a well, and one chain's matrix of stiffness."""
    system, bonds = s.wells(copies * length, k=well), openmm.HarmonicBondForce()
    for i in range(copies * length):
        if (i + 1) % length:
            bonds.addBond(i, i + 1, 0, spring)
    system.addForce(bonds)
    stretch = np.diff(np.eye(length), axis=0)
    start = np.random.default_rng(0).normal(0, 0.3, (copies * length, 3))
    return system, start, well * np.eye(length) + spring * stretch.T @ stretch


@pytest.mark.parametrize(("kind", "platform"), [s.slow("tumbling", "OpenCL"), s.slow("athermal ou", "OpenCL")])
def test_an_active_and_a_passive_bead_on_a_spring(kind, platform):
    """Second moments see only the correlation of a drive, so one linear system serves for all."""
    copies, speed, dt = 800, 4.0, 0.01
    system, start, stiffness = chains(copies, 2, 4.0, 1.5)
    gamma, kT, speeds = np.array([0.75, 1.5]), np.array([0 if "athermal" in kind else 0.5, 0.5]), [speed, 0] * copies
    activity = mws.RunAndTumble(speeds, 1 / s.TAU) if kind == "tumbling" else mws.ActiveNoise(OU, speed=speeds)
    temperature = mws.reducedTemperature(np.tile(kT, copies))
    pull = {"pull": mws.FieldPerturbation("1", "0", "0", particles=range(0, 2 * copies, 2))}
    stepper = s.integrator(WHITE, dt, False, temperature, np.tile(gamma, copies), activity=activity, perturbations=pull)
    exact = Beads(stiffness, s.MASS * gamma, kT, np.array([[s.MASS * gamma[0] * speed / np.sqrt(3)], [0]]), s.TAU)
    reporters = [mws.MobilityReporter(None, 20, 1.6, atomSubset=range(i, 2 * copies, 2)) for i in (0, 1)]
    # Each active bead's row holds its passive partner's position.
    cross = mws.ResponseReporter(None, 20, 1.6, lambda x: np.roll(x[:, 0], -1), "pull", perParticle=True)
    *results, across = s.measure(s.simulation(system, stepper, platform, start), 2500, *reporters, cross, settle=500)
    t = across.time
    for i, result in enumerate(results):
        s.assert_agrees(result.chi, exact.response(t)[:, i, i], within=0.015, bias=0.005)
        s.assert_agrees(result.msd, 3 * exact.msd(t)[:, i], within=0.015, bias=0.01)
    s.assert_agrees(2 * across.response, exact.response(t)[:, 1, 0], within=0.035, bias=0.01)


@pytest.mark.slow
def test_a_chain_under_shared_noise():
    length, kT, dt = 6, 0.9, 0.02
    system, start, stiffness = chains(1, length, 3.0, 2.0)
    loadings = 3 * np.column_stack([np.linspace(1, 0, length), np.cos(np.arange(length))])
    stepper = s.integrator(WHITE, dt, temperature=mws.reducedTemperature(kT), activity=mws.SharedNoise(OU, loadings))
    exact = Beads(stiffness, s.XI, kT, loadings, s.TAU)

    def with_the_first(x):
        return np.mean(x * x[0], axis=1)

    reporters = mws.MobilityReporter(None, 100, 4), mws.ResponseReporter(None, 100, 2, with_the_first, "x")
    result, moments = s.measure(s.simulation(system, stepper, "compiled", start), 300_000, *reporters, settle=300)
    s.assert_agrees(moments.mean, exact.covariance[0, :length], within=0.03, bias=0.01)
    s.assert_agrees(result.msd, 3 * exact.msd(result.time).mean(axis=1), within=0.03, bias=0.01)
    s.assert_agrees(result.chi, np.einsum("tii->t", exact.response(result.time)) / length, within=0.05, bias=0.005)


def tracers_in_a_chiral_bath(omega, pull=0.0):
    """Soft discs, of which every fourth is passive. `pull` acts along x on the tracers, with alternating signs."""
    count, length = 1000, (1000 / 0.7) ** 0.5
    system, force = s.particles(count), openmm.CustomNonbondedForce(f"{50 * s.XI}*(1 - r)^2")
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(1)
    push = openmm.CustomExternalForce("-push*x")
    push.addPerParticleParameter("push")
    for i in range(count):
        force.addParticle()
        push.addParticle(i, [pull * {0: 1, 4: -1}.get(i % 8, 0)])
    for each in (force, push)[: 1 + bool(pull)]:
        system.addForce(each)
    system.setDefaultPeriodicBoxVectors(*(length * np.eye(3)))
    swim = mws.ActiveBrownian(10 * (np.arange(count) % 4 > 0), 0.5, angularVelocity=omega)
    stepper = s.integrator(WHITE, 0.004, temperature=mws.reducedTemperature(0.5 * s.XI), dimensions=2, activity=swim)
    sim = s.simulation(system, stepper, "compiled", np.random.default_rng(0).uniform(0, length, (count, 3)) * [1, 1, 0])
    sim.step(2000)
    return sim


@pytest.mark.slow
def test_tracers_in_a_chiral_bath_have_an_odd_mobility_as_a_pulled_twin_does():
    def weighed(omega, steps):
        reporter = mws.MobilityReporter(None, 100, 3.2, atomSubset=range(0, 1000, 4), tensor=True)
        return s.measure(tracers_in_a_chiral_bath(omega), steps, reporter).mobilityTensor

    chiral, achiral, twin, pull, steps = (
        weighed(10, 100_000),
        weighed(0, 40_000),
        tracers_in_a_chiral_bath(10, 1.2),
        1.2,
        100_000,
    )
    start = s.positions(twin)
    twin.step(steps)
    pulled = s.mean_of((s.positions(twin) - start)[::4, :2] * np.resize([1, -1], (1, 250)).T / (pull * steps * 0.004))
    print(chiral, pulled, achiral, sep="\n")
    s.assert_agrees(chiral[:, 0], pulled, within=0.02, bias=0.01)
    assert chiral.value[0, 1] > s.SIGMAS * chiral.error[0, 1]
    assert chiral.value[1, 0] < -s.SIGMAS * chiral.error[1, 0]
    assert pulled.value[1] < -s.SIGMAS * pulled.error[1]
    s.assert_agrees(achiral[[0, 1], [1, 0]], 0, within=0.05, scale=achiral.value[0, 0])
