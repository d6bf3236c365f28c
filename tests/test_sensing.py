"""Swimmers that sense and steer: each step against NumPy, and their responses against exact results and real forces."""

import copy
import pickle

import numpy as np
import openmm
import pytest
import support as s
from active import Swimmer
from scipy import special

import openmm_mws as mws

WHITE = s.BASIC["white"]
EXECUTORS = [*s.ALL_PLATFORMS, "compiled"]
#: A tilted box with a whole number of periods of sin(2πy/6).
BOX = np.array([[7.0, 0, 0], [2, 6, 0], [0, 0, 5]])


def in_box(count, box=BOX, mass=s.MASS):
    system = s.particles(count, mass)
    system.setDefaultPeriodicBoxVectors(*box)
    return system


def distances(x, box):
    """Return the distance of each pair, by trying the images."""
    apart = x[:, None] - x[None]
    if box is not None:
        apart -= np.rint(apart @ np.linalg.inv(box)) @ box
    shifts = [np.zeros(3)] if box is None else (np.indices((3, 3, 3)).reshape(3, -1).T - 1) @ box
    return np.min([np.linalg.norm(apart + shift, axis=2) for shift in shifts], axis=0) + 99 * np.eye(len(x))


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


@pytest.mark.parametrize("platform", EXECUTORS)
@pytest.mark.parametrize(
    ("dimensions", "tumbling", "periodic"), [(2, False, True), s.slow(2, True, False), s.slow(3, False, True)]
)
def test_the_steps_are_those_of_the_equations(platform, dimensions, tumbling, periodic):
    random, count, dt, plane = np.random.default_rng(s.seed()), 60, 0.01, np.arange(3) < dimensions
    masses, speed = np.where(np.arange(count) < 4, 0, random.uniform(1, 3, count)), random.uniform(0, 3, count)
    rates, strength, moves = random.normal(0, 2, (2, count)), random.normal(size=count), masses[:, None] > 0
    steering = [mws.SteeringField("sin(y*1.0471975511965976)", "0.5", "0.3"), mws.SelfAlignment(strength)]
    for nematic in (False, True) if dimensions == 2 else ():
        steering.append(
            mws.NeighborAlignment(rates[int(nematic)], 1.3 + nematic / 5, nematic=nematic, periodic=periodic)
        )
    sensing = mws.LocalDensity(1.5, "1" if tumbling else "1.5 - r", periodic=periodic)
    kind = mws.RunAndTumble if tumbling else mws.ActiveBrownian
    drive = kind(
        speed, 0, speedFactor="(2 + cos(y*1.0471975511965976))/(1 + density)", sensing=sensing, steering=steering
    )
    system = in_box(count, mass=masses)
    system.addForce(s.external(count, "-0.7*y"))
    stepper = s.integrator(WHITE, dt, temperature=0, scheme="euler", dimensions=dimensions, activity=drive)
    x = (random.random((count, 3)) + periodic * random.integers(-2, 3, (count, 3))) * plane @ BOX + [0, 0, 1.2]
    sim = s.simulation(system, stepper, platform, x)
    n, velocity = stepper.getOrientations(), np.zeros_like(x)
    assert np.linalg.norm(n, axis=1) == pytest.approx(moves[:, 0].astype(float))

    def swimming():
        r = distances(x, BOX if periodic else None)
        ball = np.pi * 1.5**2 * (1 if tumbling else 1.5 / 3) if dimensions == 2 else np.pi * 1.5**4 / 3
        density = ((r < 1.5) * (1 if tumbling else 1.5 - r)).sum(axis=1) / ball
        return r, (speed * (2 + np.cos(x[:, 1] * np.pi / 3)) / (1 + density))[:, None]

    for _ in range(5):
        r, speeds = swimming()
        h = np.outer(np.sin(x[:, 1] * np.pi / 3), [1, 0, 0]) + [0, 0.5, 0.3] + strength[:, None] * velocity
        if dimensions == 2:
            h += rates[0][:, None] * ((r < 1.3) @ n) + rates[1][:, None] * ((r < 1.5) * (n @ n.T) @ n)
        h *= plane
        n = unit(n + dt * (h - np.vecdot(h, n)[:, None] * n) + ~moves) * moves
        velocity = moves * (speeds * n + np.outer(0.7 / s.GAMMA / np.maximum(masses, 1e-9), [0, 1, 0]))
        x = x + dt * velocity
    sim.step(5)
    close = {"atol": 1e-9 if platform in ("Reference", "compiled") else 2e-5, "rtol": 0}
    np.testing.assert_allclose(stepper.getOrientations(), n, **close)
    np.testing.assert_allclose(s.positions(sim), x, **close)
    expected = s.GAMMA * masses[:, None] * swimming()[1] * n
    np.testing.assert_allclose(stepper.getActiveForces()._value, expected, atol=3e-4)
    # No one else sees the sensors.
    forces = sim.context.getState(forces=True).getForces(asNumpy=True)._value
    np.testing.assert_allclose(forces, np.tile([0, 0.7, 0], (count, 1)), atol=1e-6)


#: Each model's arguments here and in the solver, and its μ_xx and ⟨cos x⟩ for ξ = 1, kT = 0.5, speed 2 and D_r = 1.
MODELS = {
    "light": ({"speedFactor": "1 + 0.8*cos(x)"}, {"depth": 0, "light": 0.8}, 1.10190, -0.26595),
    "taxis": ({"steering": mws.SteeringField("-1.5*sin(x)", 0, 0)}, {"depth": s.XI, "taxis": 1.5}, 0.98755, -0.07428),
    "following": ({"steering": mws.SelfAlignment(0.7)}, {"depth": 0, "following": 0.7}, 1.56225, 0),
    "both": ({"steering": mws.SelfAlignment(0.7)}, {"depth": s.XI, "following": 0.7}, 1.17559, -0.35563),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_one_swimmer_has_its_exact_mobility_and_distribution(name):
    """With its swim path as a control variate, μ would be off by 9% to 36%."""
    senses, model, mobility, cosine = MODELS[name]
    exact = Swimmer(s.XI, 0.5 * s.XI, speed=2, diffusion=1, **model)
    assert [exact.mobility()[0] * s.XI, exact.steady()[2]] == pytest.approx([mobility, cosine], abs=2e-5)
    system, count = s.particles(2000), 2000
    system.addForce(s.external(count, "depth*cos(x)", depth=model["depth"]))
    drive, bath = mws.ActiveBrownian(2, 1, **senses), mws.reducedTemperature(0.5 * s.XI)
    stepper = s.integrator(WHITE, 0.01, temperature=bath, dimensions=2, activity=drive)
    start = np.outer(np.linspace(0, 2 * np.pi, count, endpoint=False), [1, 0, 0])
    reporters = (
        mws.MobilityReporter(None, 100, 10, tensor=True),
        mws.ResponseReporter(None, 100, 10, lambda x: np.cos(x[:, 0]).mean()),
    )
    result, mean = s.measure(s.simulation(system, stepper, "compiled", start), 200_000, *reporters, settle=2000)
    print(name, result.mobilityTensor[0, 0] * s.XI, mobility, mean.mean, cosine)
    s.assert_agrees(result.mobilityTensor[0, 0], mobility / s.XI, within=0.006, bias=0.005)
    s.assert_agrees(mean.mean, cosine, within=0.001, bias=0.003, scale=1)


@pytest.mark.slow
def test_a_probe_leaves_out_the_path_of_a_drive_that_senses():
    activity = [mws.ActiveBrownian(2, 1, steering=mws.SelfAlignment(0.7)), mws.Probe(0.2 * s.XI, 20)]
    stepper = s.integrator(WHITE, 0.02, temperature=0, dimensions=2, activity=activity)
    result = s.measure(
        s.simulation(s.particles(800), stepper, "compiled"), 20_000, mws.MobilityReporter(None, 50, 8), settle=500
    )
    s.assert_agrees(result.mobility, (1 + 2 * 0.7 / 2) / s.XI, within=0.02, bias=0.01)


@pytest.mark.parametrize(
    ("platform", "dimensions", "noise", "kT"),
    [
        ("compiled", 2, "white", 0),
        s.slow("compiled", 3, "psd1", s.KT),
        s.slow("OpenCL", 3, "white", 0),
        s.long("CPU", 2, "ou", 0),
    ],
)
def test_a_free_swimmer_responds_to_steering_exactly(platform, dimensions, noise, kT):
    count, steps = (2000, 10_000) if platform == "compiled" else (400, 4000)
    kinds, drive = {"h": mws.SteeringPerturbation("1", "0", "0")}, mws.ActiveBrownian(2, 1.5)
    bath = mws.reducedTemperature(kT)
    stepper = s.integrator(
        s.BASIC[noise], 0.01, temperature=bath, dimensions=dimensions, activity=drive, perturbations=kinds
    )
    reporter = mws.ResponseReporter(None, 20, 5 / dimensions, lambda _, n: n, "h", perParticle=True, orientations=True)
    sim = s.simulation(s.particles(count), stepper, platform)
    result, limit = s.measure(sim, steps, reporter), 1 / (dimensions * 1.5)
    exact = np.outer(-np.expm1(-(dimensions - 1) * 1.5 * result.time), [limit, 0, 0])
    s.assert_agrees(result.response, exact, within=0.006 if platform == "compiled" else 0.03, bias=0.02)
    real = mws.verify(sim, reporter, steps=3000, progress=False).realForce["limit"]
    s.assert_agrees(real, exact[result.time >= result.time[-1] / 2].mean(axis=0), within=0.04, bias=0.02)


def test_two_neighbours_align_as_they_should():
    count = 1000
    places = np.transpose(np.unravel_index(np.arange(count) // 2, (25, 20, 1))) * 3.0
    places[1::2, 0] += 0.5
    drive = mws.ActiveBrownian(0, 1.5, steering=mws.NeighborAlignment(2, 1))
    sim = s.simulation(
        s.particles(count), s.integrator(WHITE, 0.004, temperature=0, dimensions=2, activity=drive), "compiled", places
    )
    sim.reporters.append(
        mws.ResponseReporter(
            None, 50, 1, lambda _, n: np.vecdot(n[::2], n[1::2]).mean(), orientations=True, startStep=500
        )
    )
    sim.step(20_000)
    print(mean := sim.reporters[0].result().mean)
    s.assert_agrees(mean, special.i1(2 / 1.5) / special.i0(2 / 1.5), within=0.004, bias=0.005)


def crowd(kind, count=400, platform="compiled", **options):
    """Soft discs at density 1 that flock, or that slow down where they are dense."""
    side = count**0.5
    system, soft = in_box(count, side * np.eye(3)), openmm.CustomNonbondedForce("10*(1 - r)^3")
    soft.setNonbondedMethod(soft.CutoffPeriodic)
    soft.setCutoffDistance(1)
    for _ in range(count):
        soft.addParticle()
    system.addForce(soft)
    senses = {
        "flock": {"steering": mws.NeighborAlignment(0.4, 1.5)},
        "quorum": {"speedFactor": "exp(-density)", "sensing": mws.LocalDensity(1.5, "1.5 - r")},
    }
    drive = mws.ActiveBrownian(4, 2, **senses.get(kind, senses["flock"] | senses["quorum"]))
    places = np.random.default_rng(1).uniform(0, side, (count, 3)) * [1, 1, 0]
    return s.simulation(system, s.integrator(WHITE, 0.004, dimensions=2, activity=drive, **options), platform, places)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["flock", "quorum"])
def test_real_forces_agree_with_the_weights_in_a_crowd(kind):
    system, wave = in_box(1, 20 * np.eye(3)), [2 * np.pi / 4, 0, 0]
    kinds = {
        "h": mws.SteeringPerturbation(1, 0, 0),
        "speed": mws.ActivityPerturbation(),
        "q": mws.WavePerturbation(system, wave),
    }
    sim, each = crowd(kind, perturbations=kinds), {"perParticle": True, "orientations": True}
    reporters = [
        mws.MobilityReporter(None, 50, 2),
        mws.ResponseReporter(None, 50, 2, lambda _, n: n[:, 0], "h", **each),
        mws.DensityReporter(None, 50, 2, "q"),
    ]
    s.measure(sim, 50_000, *reporters, settle=3000)
    for reporter, name in zip(reporters, ("mobility", "limit", "limit"), strict=True):
        print(kind, found := mws.verify(sim, reporter, steps=25_000, progress=False))
        s.assert_agrees(found.measured[name], found.realForce[name], within=0.045)


@pytest.mark.slow
def test_a_stronger_swimmer_in_a_light_field_responds_as_the_equation_says():
    model = {"depth": s.XI, "speed": 2, "diffusion": 1, "light": 0.8}
    system = s.particles(2000)
    system.addForce(s.external(2000, "depth*cos(x)", depth=s.XI))
    options = {
        "activity": mws.ActiveBrownian(2, 1, speedFactor="1 + 0.8*cos(x)"),
        "perturbations": {"v": mws.ActivityPerturbation()},
    }
    stepper = s.integrator(WHITE, 0.02, temperature=mws.reducedTemperature(0.5 * s.XI), dimensions=2, **options)
    reporter = mws.ResponseReporter(None, 25, 8, lambda x: np.cos(x[:, 0]), "v", perParticle=True)
    result = s.measure(s.simulation(system, stepper, "compiled"), 25_000, reporter, settle=1000)
    s.assert_agrees(result.limit, Swimmer(s.XI, 0.5 * s.XI, **model).response_to_speed(), within=0.04, bias=0.03)


@pytest.mark.parametrize("way", ["pickle", "xml", "deepcopy", "state", "checkpoint", "reinitialize"])
def test_it_survives_every_way_of_saving(way):
    """Without noise, the copy must move as the original does. Its System is from before or after the first Context."""

    def make():
        sim = crowd("both", 25, "Reference", temperature=0)
        senses = {name: getattr(sim.integrator.getActivity()[0], name) for name in ("speedFactor", "sensing")}
        sim.integrator.setActivity(
            mws.ActiveBrownian(4, 0, steering=mws.NeighborAlignment(np.arange(25) / 9, 1.5), **senses)
        )
        return sim

    sim, other = make(), make()
    sim.step(20)
    copies = {
        "pickle": lambda item: pickle.loads(pickle.dumps(item)),
        "xml": lambda item: openmm.XmlSerializer.deserialize(openmm.XmlSerializer.serialize(item)),
        "deepcopy": copy.deepcopy,
    }
    if way in copies:
        other = s.simulation(copies[way](sim.system), copies[way](sim.integrator), positions=s.positions(sim))
        assert other.system.getNumForces() == sim.system.getNumForces() == 3
    elif way == "state":
        other.context.setState(
            copies["xml"](sim.context.getState(positions=True, parameters=True, integratorParameters=True))
        )
    else:
        other.context.loadCheckpoint(sim.context.createCheckpoint())
        if way == "reinitialize":
            other.integrator.setIntegrationForceGroups(-1)  # Now each step switches the sensors on and off.
            other.context.reinitialize(preserveState=True)
    assert other.integrator.getActivity() == sim.integrator.getActivity()
    assert pickle.loads(pickle.dumps(sim.integrator.getActivity())) == sim.integrator.getActivity()
    for each in (sim, other):
        each.step(30)
    np.testing.assert_allclose(s.positions(other), s.positions(sim), atol=1e-10)


@pytest.mark.slow
def test_a_resumed_measurement_is_exact_and_the_system_still_serves_other_integrators(tmp_path):
    def begun():
        sim = crowd("both", 100, perturbations={"h": mws.SteeringPerturbation(1, 0, 0)})
        sim.reporters.append(mws.ResponseReporter(None, 10, 0.4, lambda _, n: n.mean(axis=0), "h", orientations=True))
        return sim, sim.reporters[0]

    (whole, first), (split, second) = begun(), begun()
    whole.step(339)
    first.saveCheckpoint(whole, tmp_path / "run.npz")
    second.loadCheckpoint(split, tmp_path / "run.npz")
    for sim in (whole, split):
        sim.step(600)
    np.testing.assert_array_equal(s.curve(first.result()), s.curve(second.result()))
    whole.integrator.setOrientations([1, 0])
    with pytest.raises(mws.ConditionsChangedError, match="setOrientations"):
        whole.step(10)
    plain = s.simulation(whole.system, openmm.VerletIntegrator(0.01))
    plain.context.setState(whole.context.getState(positions=True, parameters=True))
    assert np.abs(plain.context.getState(forces=True).getForces(True)._value.sum(axis=0)).max() < 1e-9


def test_the_recommended_step_resolves_the_steering_and_the_speed_factor():
    def advised(**senses):
        stepper = s.integrator(WHITE, 0.002, temperature=0, dimensions=2, activity=mws.ActiveBrownian(2, 0.1, **senses))
        return mws.recommendStep(
            s.simulation(s.particles(50), stepper, positions=np.outer(range(50), [1, 0, 0])), 400
        ).stepSize._value

    assert advised(steering=mws.SteeringField(3, 4, 0)) == pytest.approx(0.05 / (5 + 2.5 * 0.1), rel=0.03)
    assert advised(steering=mws.SteeringField("0.01*sin(5*x)", 0, 0)) < 0.02
    assert 0.005 < advised(speedFactor="1 + 0.8*cos(5*x)") < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("case", ["field", "speed 0", "pulled"])
def test_steering_is_right_at_the_recommended_step(case):
    """⟨n_x⟩ is I₁/I₀ of h/D_r, and self-alignment under a pull has h = strength × F/ξ."""
    system, pulled = s.particles(2000), case == "pulled"
    system.addForce(s.external(2000, "-pull*x", pull=10 * s.XI * pulled))
    drive = mws.ActiveBrownian(
        0.3 * (case != "speed 0"), 2, steering=mws.SelfAlignment(0.5) if pulled else mws.SteeringField(0.5, 0, 0)
    )
    sim = s.simulation(system, s.integrator(WHITE, 0.005, temperature=0, dimensions=2, activity=drive), "compiled")
    sim.integrator.setStepSize(mws.recommendStep(sim, 40).stepSize)
    reporter, h = (
        mws.ResponseReporter(None, 50, 1, lambda _, n: n[:, 0].mean(), orientations=True),
        (5 if pulled else 0.5) / 2,
    )
    s.assert_agrees(
        s.measure(sim, 16_000, reporter, settle=600).mean, special.i1(h) / special.i0(h), within=0.02, bias=0.015
    )


@pytest.mark.slow
def test_a_drive_that_a_script_defines_can_be_scanned(tmp_path):
    kind = pusher()
    (point,) = mws.scan(lambda seed: scanned(kind(3)), [{}], tmp_path, steps=200, workers=1, progress=False)
    assert point.estimates["mean"].value == pytest.approx(3 / s.K, rel=0.01)


def scanned(drive):
    sim = s.simulation(s.wells(1), s.integrator(WHITE, 0.05, temperature=0, activity=drive))
    sim.reporters.append(mws.ResponseReporter(None, 5, 0.5, np.sum, startStep=100))
    return sim


def stepped(drive, system=None, platform="Reference", **options):
    stepper = s.integrator(WHITE, activity=drive, **({"dimensions": 2} | options))
    sim = s.simulation(system or s.particles(3), stepper, platform, np.diag([-1.0, 2, 0]))
    sim.step(2)
    return sim


def swim(**senses):
    return mws.ActiveBrownian(1, 1, **senses)


def with_group(group):
    system = s.wells(3)
    system.getForce(0).setForceGroup(group)
    return system


def steered(drive):
    sim = stepped(drive, perturbations={"h": mws.SteeringPerturbation(1, 0, 0)})
    s.measure(sim, 200, mws.ResponseReporter(None, 10, 0.2, np.sum, "h"))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: swim(speedFactor="-1"), "is negative"),
        (lambda: stepped(swim(speedFactor="x + 0.5")), "particle 0, speedFactor='x . 0.5' was negative or not finite"),
        (lambda: stepped(swim(speedFactor="sqrt(x + 0.5)"), platform="compiled"), "particle 0.*not finite"),
        s.slow(
            lambda: stepped(swim(speedFactor="1/density", sensing=mws.LocalDensity(0.1)), platform="OpenCL"),
            "not finite",
        ),
        (lambda: swim(speedFactor="1 + rho"), "there is no variable 'rho'"),
        (lambda: swim(speedFactor="1; x = 2"), "';' is not allowed"),
        (lambda: swim(speedFactor="density"), "uses density. Give both sensing"),
        (lambda: swim(sensing=mws.LocalDensity(1)), "does nothing without a speedFactor"),
        (lambda: mws.SteeringField("n", 0, 0), "hx='n'.*no variable 'n'"),
        (lambda: mws.LocalDensity(1, "x"), "no variable 'x'"),
        (lambda: mws.LocalDensity(1, "r" + "+r" * 20_000), "the limit is 20,000"),
        (lambda: stepped(swim(speedFactor="density", sensing=mws.LocalDensity(3, "2 - r"))), "integral.*is zero"),
        (lambda: stepped(swim(speedFactor="density", sensing=mws.LocalDensity(1, "r^-2"))), "integral.*not finite"),
        (
            lambda: stepped(swim(steering=mws.NeighborAlignment(1, 2.6, periodic=True)), in_box(3)),
            "over half the System's",
        ),
        (lambda: stepped(swim(steering=mws.NeighborAlignment(1, 1)), dimensions=3), "only in two dimensions"),
        (lambda: stepped(swim(steering=mws.NeighborAlignment(1, 1)), with_group(27)), "needs force group 27"),
        (lambda: stepped(swim(steering=mws.SelfAlignment([1, 2]))), "has 2 values, but there are 3"),
        s.slow(
            lambda: stepped(
                swim(steering=[mws.SteeringField("y", 0, 0), mws.NeighborAlignment(1, 1, periodic=True)]),
                in_box(3),
                "OpenCL",
            ),
            "'y' does not have the period of the box",
        ),
        (lambda: steered(mws.RunAndTumble(1, 1)), "RunAndTumble has no such noise"),
        (lambda: steered(None), "needs an ActiveBrownian"),
        (lambda: steered(mws.ActiveBrownian(1, [1, 0, 1])), "particle 1, whose rotationalDiffusion is zero"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_box_that_goes_unused_is_warned_of():
    with pytest.warns(mws.ReliabilityWarning, match="periodic=True"):
        stepped(swim(steering=mws.NeighborAlignment(1, 1)), in_box(3))
    with s.quiet():
        stepped(swim(steering=mws.NeighborAlignment(1, 1, periodic=False)), in_box(3))
        stepped(swim(steering=mws.NeighborAlignment(1, 1)))


class Shaker(mws.Drive):
    """A force along one `axis` whose phase turns and diffuses. The phase is kept in z, even in two dimensions."""

    def __init__(self, force, frequency, axis=0, sensing=False):
        super().__init__({"force": force, "frequency": frequency}, options={"axis": axis, "sensing": sensing})

    def program(self, frame):
        phase = frame.name("phase")
        program = mws.DriveProgram(
            frame, size=self.force, rate=np.add(self.frequency, self.sensing * self.force / s.XI)
        )
        along = program.array("along", np.eye(3)[None, self.axis])
        program.force = f"{frame.number('force')}*{along}*cos(_z({phase}){' + _x(x)' * self.sensing})"
        program.start = [(phase, "100*gaussian")]
        program.advance = [(phase, f"{phase} + {frame.number('frequency')}*dt + sqrt(2*dt)*gaussian")]
        return program


@pytest.mark.parametrize("platform", ["Reference", "compiled", s.OPENCL])
@pytest.mark.slow
def test_a_drive_of_ones_own(platform):
    stepper = s.integrator(s.BASIC["ou"], 0.02, dimensions=2, activity=Shaker(6, 1))
    stepper = pickle.loads(pickle.dumps(stepper))
    stepper.setActivity(Shaker(6, 2))
    sim = s.simulation(s.particles(200), stepper, platform)
    result = s.measure(sim, 5000, mws.MobilityReporter(None, 20, 6, tensor=True))
    added = (6 / s.XI) ** 2 / 2 / (1 + 2**2)
    s.assert_agrees(result.diffusionTensor, np.diag([added, 0]) + s.KT / s.XI * np.eye(2), within=0.04, bias=0.01)
    s.assert_agrees(result.mobility, 1 / s.XI, within=1e-3)  # Its path is a control variate.
    assert np.abs(stepper.getActiveForces()._value).max(axis=0) == pytest.approx([6, 0, 0], abs=0.1)
    assert repr(stepper.getActivity()) == "[Shaker(force=6.0, frequency=2.0, axis=0, sensing=False)]"


@pytest.mark.slow
def test_a_drive_of_ones_own_that_reads_the_positions_is_no_control_variate():
    sim = s.simulation(
        s.particles(2000), s.integrator(WHITE, 0.02, dimensions=2, activity=Shaker(6, 0, sensing=True)), "compiled"
    )
    s.measure(sim, 8000, reporter := mws.MobilityReporter(None, 20, 4, tensor=True), settle=300)
    found = mws.verify(sim, reporter, progress=False)
    s.assert_agrees(found.measured["mobilityTensor"][0, 0], found.realForce["mobilityTensor"][0, 0], within=0.04)
    assert found.measured["mobilityTensor"].value[0, 0] < 0.8 / s.XI


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([("x", "0")], "'x' is not a name from frame.name"),
        ([("mws_a0_u", "uniform")], "derive it from gaussian"),
        ([("mws_a0_impulse", "1")], "'impulse' is taken"),
        ([("mws_a0_u", "v")], "without inertia never sets"),
        ([("mws_a0_u", "f")], "weights are wrong"),
        ([("mws_a0_u", "mws_s0_z0")], "does not define"),
        ([("mws_a0_u", "1"), ("mws_a0_w", "gaussian")], "must come first"),
    ],
)
def test_a_program_that_breaks_the_rules_is_refused(steps, message):
    class Broken(mws.Drive):
        def __init__(self):
            super().__init__({})

        def program(self, frame):
            program = mws.DriveProgram(frame, "1", size=1)
            program.advance = steps
            return program

    with pytest.raises(ValueError, match=message):
        s.integrator(activity=Broken())
    with pytest.raises(TypeError, match="Probe is taken"):
        type("Probe", (mws.Drive,), {"program": Broken.program})


def test_neighbours_align_with_the_direction_that_each_swims_in():
    aligning = mws.ActiveBrownian([1e-9, 0], 0, steering=mws.NeighborAlignment(5, 1))
    drives = [aligning, mws.RunAndTumble([0, 1e-9], 0, steering=mws.SteeringField(0, 5, 0))]
    sim = s.simulation(s.particles(2), s.integrator(WHITE, temperature=0, dimensions=2, activity=drives))
    sim.integrator.setOrientations([1, 0])
    sim.step(1000)
    assert sim.integrator.getOrientations() == pytest.approx(np.array([[0, 1, 0]] * 2), abs=1e-6)


def pusher(text=lambda self, frame: frame.number("force"), factor=1):
    class Pusher(mws.Drive):
        def __init__(self, force, axis=0):
            super().__init__({"force": factor * force})
            self.axis = axis

        def program(self, frame):
            program = mws.DriveProgram(frame, size=self.force)
            program.force = f"{text(self, frame)}*{program.array('along', np.eye(3)[None, self.axis])}"
            return program

    return Pusher


def test_a_drive_that_would_not_be_made_again_as_it_is_is_refused():
    for make, message in (
        (lambda: pusher(lambda self, _: self.force)(5), "one of its numbers, or the step size, in their text"),
        (lambda: pusher(lambda _, frame: frame.dt)(5), "in their text"),
        (lambda: pusher(lambda *_: "-20*x")(5), "reads x, so its DriveProgram needs a rate"),
        (lambda: pusher(lambda *_: "u; u = 2")(5), "no ';'"),
        (lambda: pusher()(5, axis=1), "pass all its arguments on"),
        (lambda: pusher(factor=2)(5), "unchanged"),
    ):
        with pytest.raises(ValueError, match=message):
            s.integrator(activity=make())


def test_a_drive_whose_class_is_edited_is_another_drive():
    for factor in (1, 2):
        sim = stepped(pusher(lambda _, frame, k=factor: f"{k}*{frame.number('force')}")(3))
        assert sim.integrator.getActiveForces()._value[0] == pytest.approx([3 * factor, 0, 0])
    stored = mws.dynamics.variables.recipe_of(sim.integrator).drives[0].to_json()
    pusher()
    with pytest.raises(ValueError, match="other steps than it had"):
        mws.drives.StoredDrive.from_json(stored)


@pytest.mark.parametrize("platform", s.TWO_PLATFORMS)
@pytest.mark.parametrize("periodic", [False, True])
def test_a_platform_that_would_wrap_the_positions_for_a_force_without_a_box_is_refused(platform, periodic):
    system, pairs = in_box(3), openmm.CustomNonbondedForce("r")
    pairs.setNonbondedMethod(pairs.CutoffNonPeriodic if periodic else pairs.CutoffPeriodic)
    for _ in range(3):
        pairs.addParticle()
    system.addForce(pairs)
    with pytest.raises(ValueError, match="Make both periodic or neither"):
        stepped(swim(steering=mws.NeighborAlignment(1, 1, periodic=periodic)), system, platform)


@pytest.mark.slow
@pytest.mark.opencl
def test_fields_without_the_period_of_the_box_are_refused_on_a_gpu():
    def begun(stepper, field=None):
        discs = mws.WCADiscs(20, 0.3, seed=1)
        if field:
            discs.system.addForce(force := mws.ActiveExternalForce(field, 0, 0))
            force.addParticle(3)
            force.addGlobalParameter("shear", 0)
        return s.simulation(discs.system, stepper, "OpenCL", discs.positions)

    for stepper, field in ((s.langevin(), "-y"), (s.integrator(WHITE, 1e-4), "min(x, 0)")):
        with pytest.raises(ValueError, match="ActiveExternalForce does not have the period"):
            begun(stepper, field).step(1)
    sheared = begun(s.integrator(WHITE, 1e-4), "shear*y")
    sheared.step(1)
    sheared.context.setParameter("shear", 1)
    with pytest.raises(ValueError, match="ActiveExternalForce does not have the period"):
        sheared.step(1)
    with pytest.raises(ValueError, match=r"'step\(x\)' does not have the period"):
        begun(s.integrator(WHITE, 1e-4, activity=swim(speedFactor="step(x)"))).step(1)
    begun(s.langevin(1e-4), f"sin({2 * np.pi / (20 / 0.3) ** 0.5}*y)").step(1)
    with pytest.raises(ValueError, match="does not have the period"):
        begun(s.integrator(WHITE, 1e-4, activity=swim(speedFactor="1 + step(1e-4 - x^2 - y^2)"))).step(1)
    waved = begun(s.integrator(WHITE, 1e-4, activity=swim(speedFactor=f"2 + sin({2 * np.pi / (20 / 0.3) ** 0.5}*y)")))
    waved.step(1)
    waved.context.setPeriodicBoxVectors(*9 * np.eye(3))
    with pytest.raises(ValueError, match="does not have the period"):
        waved.step(1)
    later, outer, field = begun(s.langevin(1e-4)), openmm.CustomCVForce("u"), mws.ActiveExternalForce("-y", 0, 0)
    field.addParticle(3)
    outer.addCollectiveVariable("u", field)
    later.system.addForce(outer)
    with pytest.raises(ValueError, match="ActiveExternalForce does not have the period"):
        later.context.reinitialize(preserveState=True)
    crowded = begun(s.integrator(WHITE, 1e-4, dimensions=2, activity=swim(steering=mws.NeighborAlignment(1, 1.4))))
    crowded.context.setPeriodicBoxVectors(*2.5 * np.eye(3))
    with pytest.raises(openmm.OpenMMException, match=r"cutoff of 1.4 nm, which is over half the box"):
        crowded.step(1)
    sim = begun(s.integrator(WHITE, 1e-4, activity=Shaker(6, 0, sensing=True)))
    with pytest.raises(ValueError, match="drive that reads x does not have the period"):
        s.measure(sim, 20, mws.MobilityReporter(None, 10, 0.01))


def test_a_system_keeps_no_sensor_that_nothing_uses_and_its_states_load_without_them():
    system = in_box(3)
    first = stepped(swim(steering=mws.NeighborAlignment(1, 2.4, periodic=True)), system)
    state = first.context.getState(positions=True, parameters=True)
    second = stepped(swim(steering=mws.NeighborAlignment(1, 2, periodic=True)), system)
    assert system.getNumForces() == 2
    del first, second
    system.setDefaultPeriodicBoxVectors(*(3 * np.eye(3)))
    stepped(swim(steering=mws.NeighborAlignment(1, 1, periodic=True)), system)
    assert system.getNumForces() == 1
    system.addParticle(1)
    s.simulation(system, s.langevin())
    assert system.getNumForces() == 0
    fresh = s.simulation(in_box(3), s.langevin())
    fresh.context.setState(state)
    assert s.positions(fresh) == pytest.approx(state.getPositions(True)._value)


def test_replicas_merge_whatever_sensors_their_system_has_gathered():
    system, sims = s.particles(3), []
    for cutoff in (1, 2, 1):
        sims.append(stepped(swim(steering=mws.NeighborAlignment(1, cutoff)), system))
        s.measure(sims[-1], 100, mws.MobilityReporter(None, 10, 0.2))
    assert len(mws.merge(sim.reporters[0].result() for sim in sims[::2]).provenance) == 2


def test_a_passive_particle_may_be_where_the_speed_factor_is_negative():
    sim = stepped(mws.ActiveBrownian([0, 1, 1], 1, speedFactor="x + 0.9"), temperature=0)
    assert np.linalg.norm(sim.integrator.getActiveForces()._value, axis=1)[0] == 0


def test_a_platform_that_misses_pairs_in_a_tilted_box_is_warned_of(monkeypatch):
    def made(version, box=BOX, platform="CPU"):
        monkeypatch.setattr(openmm, "__version__", version)
        drive = mws.ActiveBrownian(1, 1, speedFactor="1/(1 + density)", sensing=mws.LocalDensity(1.5, periodic=True))
        s.simulation(in_box(4, box), s.integrator(activity=drive), platform)

    with pytest.warns(mws.ReliabilityWarning, match="leaves up to 1% of the pairs out of the sum over neighbours"):
        made("8.5")
    with s.quiet():
        made("8.6.1")
        made("8.5", np.diag(np.diag(BOX)))
        made("8.5", platform="Reference")


@pytest.mark.slow
def test_the_advised_step_of_a_speed_factor_that_jumps_does_not_depend_on_the_present_one():
    drive = mws.ActiveBrownian(2, 2, speedFactor="exp(-density)", sensing=mws.LocalDensity(1, periodic=True))
    start = np.random.default_rng(s.seed()).random((400, 3)) * [30, 30, 0]
    sim = s.simulation(
        in_box(400, 30 * np.eye(3)), s.integrator(WHITE, 0.02, dimensions=2, activity=drive), "CPU", start
    )
    sim.integrator.setStepSize(first := mws.recommendStep(sim, 400).stepSize)
    assert mws.recommendStep(sim, 400).stepSize / first == pytest.approx(1, abs=0.3)


def test_a_weak_pattern_of_light_needs_the_step_of_a_strong_one():
    def advice(depth):
        drive = mws.ActiveBrownian([0, 3, 3, 3] * 10, 0.3, speedFactor=f"1 + {depth}*cos(x)")
        stepper = s.integrator(WHITE, 0.02, temperature=0, dimensions=2, activity=drive)
        start = np.outer(np.linspace(0, 2 * np.pi, 40), [1, 0, 0])
        return mws.recommendStep(s.simulation(s.particles(40), stepper, positions=start), 100).stepSize

    assert advice(0.02) / advice(0.5) == pytest.approx(1, abs=0.4)
    with pytest.raises(ValueError, match="cutoff of NeighborAlignment must be at least"):
        mws.NeighborAlignment(1, 1e-7)


def test_the_advised_step_knows_of_turning_beside_steering_and_of_a_drive_that_reads_x():
    def advice(drive):
        stepper = s.integrator(WHITE, 0.002, temperature=0, dimensions=2, activity=drive)
        return mws.recommendStep(s.simulation(s.particles(10), stepper), 40).stepSize._value

    # Reading the field half a step early adds the share ω² dt/2D_r to the drift along it.
    chiral = mws.ActiveBrownian([0] + [2] * 9, [0] + [0.5] * 9, angularVelocity=5, steering=mws.SteeringField(1, 0, 0))
    assert 0.01 < 5**2 * advice(chiral) / (2 * 0.5) < 0.03
    assert advice(Shaker(6, 0, sensing=True)) < np.inf
