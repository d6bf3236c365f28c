"""Response out of the steady state, against the same chain with a real force, exact results, and a pushed fluid."""

import itertools
import math

import numpy as np
import openmm
import pytest
import support as s
from scipy import integrate, linalg
from support import KT, TAU, XI, K
from test_weight_terms import Chain

import openmm_mws as mws

WHITE, OU = s.BASIC["white"], s.BASIC["ou"]
pytestmark = pytest.mark.filterwarnings("ignore:One run gives values")


def follow(sim, protocol, steps, every=1):
    """Call ``protocol(sim, step)`` before each of so many steps."""
    for step in range(0, steps, every):
        protocol(sim, step)
        sim.step(every)


class Prescribed:
    """As in test_weight_terms.py, a mean over the particles is an exact expectation. They start at x = 1 in a well."""

    STEPS, WAITS = 16, (0, 2, 6)

    def __init__(self, options, dt, protocol):
        normals = len(Chain._integrator(options)[1])
        step, normal, axis, sign = np.transpose(
            [*itertools.product(range(self.STEPS), range(normals), (0, 1), (1, -1))]
        )
        system = s.particles(len(step))
        system.addForce(s.external(len(step), "k*(x^2 + y^2)/2 - push*x - tilt*(2*y - x*x/2)", k=K, push=0, tilt=0))
        stepper, _ = Chain._integrator(options | {"perturbations": {"tilt": mws.FieldPerturbation("-x", "2", "0")}})
        stepper.setStepSize(dt)
        self.sim = s.simulation(system, stepper, positions=np.tile([1.0, 0, 0], (len(step), 1)))
        stepper.setPerDofVariableByName("given", math.sqrt(len(step) / 2) * sign[:, None] * np.eye(3)[axis])
        stepper.setPerDofVariableByName("turn", np.outer(100 * step + normal, np.ones(3)))
        self.protocol = protocol

    def pushed(self, name, wait, size):
        """Return the mean position after each step, with a real force from the step `wait` on."""
        path = []
        for step in range(self.STEPS):
            self.protocol(self.sim, step)
            self.sim.context.setParameter(name, size * (step >= wait))
            self.sim.step(1)
            path.append(s.positions(self.sim).mean(axis=0))
        return np.array(path)


def stiffen_and_heat(sim, step):
    sim.context.setParameter("k", K * (1 + (step >= 4)))
    sim.integrator.setTemperature(s.TEMPERATURE * {0: 1, 1: 3, 2: 0.5}[(step >= 2) + (step >= 7)])


def stiffen(sim, step):
    sim.context.setParameter("k", K * (1 + (step >= 4)))


def speed_up(sim, step):
    sim.integrator.setActivity(mws.ActiveNoise(s.BASIC["psd1"], speed=2 + 3 * (step >= 3) + (step >= 4)))


EULER, TURNING = {"scheme": "euler"}, mws.ActiveNoise(OU, speed=3, angularVelocity=4)
#: The integrator's arguments, the protocol, and the step. Euler's scheme is exact at any step.
CHAINS = {
    "white": ({"noise": WHITE} | EULER, stiffen_and_heat, 0.2),
    "ou": ({"noise": OU} | EULER, stiffen_and_heat, 0.2),
    "inertial ou": ({"noise": OU, "inertial": True} | EULER, stiffen_and_heat, 0.2),
    "ou and a drive that share": (
        {"noise": OU, "activity": mws.ActiveNoise(s.BASIC["psd1"], speed=2)} | EULER,
        speed_up,
        0.2,
    ),
    "chiral with no bath": ({"noise": WHITE, "temperature": 0, "activity": TURNING} | EULER, stiffen, 0.2),
    "white beside psd2": ({"noise": mws.MixedNoise([(1, WHITE), (2, s.BASIC["psd2"])])} | EULER, stiffen_and_heat, 0.2),
    "averaged white": ({"noise": WHITE}, stiffen_and_heat, 0.005),
    "averaged white and a drive": ({"noise": WHITE, "activity": TURNING}, stiffen_and_heat, 0.005),
    "averaged ou": ({"noise": mws.OUNoise(persistenceTime=0.02)}, stiffen, 0.005),
}


@pytest.mark.parametrize("case", CHAINS)
def test_the_response_is_the_derivative_of_the_chain(case):
    options, protocol, dt = CHAINS[case]
    chain, waits = Prescribed(options, dt, protocol), Prescribed.WAITS
    chain.sim.step(0)
    chain.sim.integrator.setGlobalVariableByName("mws_started", 1)  # The noise starts from zero.
    timing = {"reportInterval": 5, "maxLag": 10 * dt, "waitingTimes": dt * np.array(waits)}
    chain.sim.reporters += [
        mws.MobilityReporter(None, tensor=True, controlVariate=False, **timing),
        mws.MobilityReporter(None, tensor=True, **timing),
        mws.ResponseReporter(None, observable=lambda x: x[:, 0], perturbation="x", perParticle=True, **timing),
        mws.ResponseReporter(None, observable=np.copy, perturbation="tilt", perParticle=True, **timing),
    ]
    follow(chain.sim, protocol, chain.STEPS)
    plain, controlled, constant, field = (reporter.result() for reporter in chain.sim.reporters)

    def derivative(name, wait):
        up, down = (Prescribed(options, dt, protocol).pushed(name, wait, size) for size in (1e-5, -1e-5))
        return (up - down)[[wait + 4, wait + 9]] / 2e-5

    # The averaged scheme's weights are off by up to 1.5 dt² χ″. Half a step too much of the force would be 5% or 10%.
    tolerance = 1e-6 if "scheme" in options else 1.5 * (2 * K / XI * dt) / 5
    for i, wait in enumerate(waits):
        pushed = pytest.approx(derivative("push", wait)[:, 0], rel=tolerance)
        assert plain.chiTensor.value[i, :, 0, 0] == pushed
        assert controlled.chiTensor.value[i, :, 0, 0] == pushed
        assert constant.response.value[i] == pushed
        assert field.response.value[i, :, :2] == pytest.approx(derivative("tilt", wait)[:, :2], rel=tolerance)


def test_it_is_exact_at_long_lags_too_where_it_changes_fast_with_the_waiting_time(monkeypatch):
    """The particles ring in their well, so any mean of the switch-on term over several steps would be off."""
    monkeypatch.setattr(Prescribed, "STEPS", 64)
    options, protocol, dt = {"noise": OU, "inertial": True} | EULER, lambda *_: None, 0.2
    chain = Prescribed(options, dt, protocol)
    chain.sim.step(0)
    chain.sim.integrator.setGlobalVariableByName("mws_started", 1)
    found = s.measure(chain.sim, 64, mws.MobilityReporter(None, 32, 64 * dt, tensor=True, waitingTimes=[0]))
    up, down = (Prescribed(options, dt, protocol).pushed("push", 0, size) for size in (1e-5, -1e-5))
    assert found.chiTensor.value[0, :, 0, 0] == pytest.approx((up - down)[[31, 63], 0] / 2e-5, rel=1e-6)


def exact_trap(stiffness, kT, bath_time, drive, start, wait, lags):
    """Return χ and the MSD along one axis, from the covariance of x, a colored bath and a drive."""

    def matrices(t):
        colored, power = bath_time is not None, 2 * kT(t) / XI
        # The second variable has unit power, and the third is the drive's velocity.
        a = np.array(
            [[stiffness(t) / XI, -math.sqrt(power) * colored, -1], [0, 1 / (bath_time or 1), 0], [0, 0, 1 / TAU]]
        )
        return a, np.diag([power * (not colored), 1 / (bath_time or 1) ** 2, 2 * drive**2 / 3 / TAU])

    def rates(t, y):
        (a, q), covariance, later = matrices(t), y[:9].reshape(3, 3), y[9:12]
        return [*(q - a @ covariance - covariance @ a.T).ravel(), *-a @ later, 1 / XI - a[0, 0] * y[12]]

    def solved(y, times):
        return integrate.solve_ivp(rates, times[[0, -1]], y, t_eval=times, rtol=1e-8, atol=1e-10, max_step=0.01).y

    first = np.append(linalg.solve_continuous_lyapunov(*matrices(start - 1e-9)), np.zeros(4))
    first = solved(first, np.array([start, wait]))[:, -1] if wait > start else first
    path = solved([*first[:9], *first[:3], 0], wait + np.append(0, lags))[:, 1:]
    return path[12], path[0] + first[0] - 2 * path[9]


DT, SETTLE = 0.005, 500
#: The stiffness and kT at a time since startStep.
PROTOCOLS = {
    "stiffness": (lambda t: K * (1 + 2 * (t >= 0.2 - 1e-9)), lambda t: KT),
    "temperature": (lambda t: K, lambda t: KT * (4 if t < 0.2 - 1e-9 else 1)),
    "periodic": (
        lambda t: K * (1 + 0.7 * math.sin(2 * math.pi * (math.floor(t / 0.05 + 1e-9) + 0.5) / 20)),
        lambda t: KT,
    ),
}
NOISES = {"white": (None, 0), "ou": (TAU, 0), "driven": (None, 3)}


def trap(count, noise, protocol, platform="compiled", cycles=1, make=mws.MobilityReporter, **options):
    (stiffness, kT), (bath_time, drive), periodic = PROTOCOLS[protocol], NOISES[noise], protocol == "periodic"
    activity = mws.ActiveNoise(OU, speed=drive) if drive else None
    sim = s.simulation(s.wells(count), s.integrator(OU if bath_time else WHITE, DT, activity=activity), platform)
    start = 600 if periodic else SETTLE
    timing = {"waitingTimes": [0, 0.2, 0.5], "period": 1 if periodic else None, "startStep": start}
    sim.reporters.append(make(None, 40, 0.8, **timing, **options))

    def apply(sim, step):
        sim.context.setParameter("k", stiffness((step - start) * DT))
        if protocol == "temperature":
            sim.integrator.setTemperature(mws.reducedTemperature(kT((step - start) * DT)))

    follow(sim, apply, start + 200 * cycles + 60, 10 if periodic else 20)
    return sim.reporters[0].result()


def expected(noise, protocol, result):
    start = -3 if protocol == "periodic" else 0
    found = [exact_trap(*PROTOCOLS[protocol], *NOISES[noise], start, w, result.time) for w in result.waitingTimes]
    return np.swapaxes(found, 0, 1)


@pytest.mark.parametrize(
    ("noise", "protocol", "platform"),
    [
        *(s.slow(noise, protocol, "compiled") for noise in NOISES for protocol in PROTOCOLS),
        s.slow("ou", "temperature", "OpenCL"),
        s.slow("driven", "periodic", "OpenCL"),
        s.slow("white", "stiffness", "CPU"),
    ],
)
def test_a_trap_has_its_exact_curves_under_a_protocol(noise, protocol, platform):
    count = 3000 * (1 + (noise == "ou"))
    if protocol == "periodic":
        result = trap(count // 5, noise, protocol, platform, cycles=40)
        assert result.checks["settled"].passed
    else:
        result = mws.merge(trap(count, noise, protocol, platform) for _ in range(8))
    chi, msd = expected(noise, protocol, result)
    # The step's own error is up to k dt/2ξ = 1.5%, and the averaged scheme lowers a white MSD by half a step's.
    s.assert_agrees(result.chi, chi, within=0.05, bias=0.015)
    s.assert_agrees(result.msd, 3 * msd, within=0.02, bias=0.02)


@pytest.mark.slow
def test_intervals_from_eight_replicas_cover():
    """In a trap the particles are independent, so each reporter of a Simulation can follow a replica of its own."""
    groups, size, noise = 100, 10, "ou"

    class Many:
        """Stands for a reporter, and puts in one for each group."""

        def __init__(self, *arguments, **options):
            subsets = np.arange(groups * size).reshape(groups, size)
            self.each = [mws.MobilityReporter(*arguments, atomSubset=subset, **options) for subset in subsets]

        def describeNextReport(self, sim):
            for reporter in self.each * (sim.currentStep == SETTLE):
                reporter.attach(sim.context)
            return {"steps": 10**6, "periodic": False, "include": []}

        def result(self):
            return [reporter.result() for reporter in self.each]

    runs = [trap(groups * size, noise, "stiffness", make=Many) for _ in range(8)]
    merged = [mws.merge(replicas) for replicas in zip(*runs, strict=True)]
    chi, msd = expected(noise, "stiffness", merged[0])
    for name, exact in (("chi", chi), ("msd", 3 * msd)):
        inside = [abs(getattr(r, name).value - exact) <= 1.96 * getattr(r, name).error for r in merged]
        print(name, "is covered in", np.mean(inside))
        assert 0.92 <= np.mean(inside) <= 0.98, name


def soft_spheres(seed):
    """Return the System, and the sign with which the parameter push acts on each particle along x."""
    count, side, random = 500, 8.0, np.random.default_rng(seed)
    system, pairs = s.particles(count), openmm.CustomNonbondedForce("stiffness*(1 - r/1.2)^2")
    pairs.addGlobalParameter("stiffness", 40)
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(1.2)
    field, signs = openmm.CustomExternalForce("-push*sign*x"), random.choice([-1.0, 1.0], count)
    field.addGlobalParameter("push", 0)
    field.addPerParticleParameter("sign")
    for i, sign in enumerate(signs):
        pairs.addParticle()
        field.addParticle(i, [sign])
    system.addForce(pairs)
    system.addForce(field)
    system.setDefaultPeriodicBoxVectors(*side * np.eye(3))
    return system, signs


@pytest.mark.slow
@pytest.mark.parametrize("noise", [WHITE, mws.OUNoise(persistenceTime=0.03)], ids=["white", "ou"])
def test_real_forces_agree_in_a_quenched_fluid(noise):
    """It relaxes from random positions, and is made twice as stiff half way through the lags."""
    dt, push, wait, replicas, results, real = 0.002, 1.0, 20, 100, [], []
    system, signs = soft_spheres(s.seed())
    for _ in range(replicas):
        seed, paths = s.seed(), []
        start = 8 * np.random.default_rng(seed).random((len(signs), 3))
        for size in (0, push):
            sim, path = s.simulation(system, s.seeded(s.integrator(noise, dt), seed), "compiled", start), []
            sim.reporters += [mws.MobilityReporter(None, 50, 0.4, waitingTimes=[wait * dt])] * (not size)
            sim.step(wait)
            sim.context.setParameter("push", size)
            for lag in range(4):
                sim.context.setParameter("stiffness", 40 * (1 + (lag >= 2)))
                sim.step(50)
                path.append(s.positions(sim)[:, 0])
            results += [reporter.result() for reporter in sim.reporters]
            paths.append(path)
            del sim
        real.append(np.subtract(*paths[::-1]) @ signs / (push * len(signs)))
    chi = mws.merge(results).at(wait * dt).chi
    real = mws.Estimate(np.mean(real, axis=0), np.std(real, axis=0, ddof=1) / math.sqrt(replicas))
    s.assert_agrees(chi, real, within=0.03)
    assert real.value[-1] < 0.75 * 0.4 / XI  # The interactions matter.
