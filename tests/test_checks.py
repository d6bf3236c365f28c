"""What is assumed around the weights is right, or the result says why not."""

import numpy as np
import openmm
import pytest
import support as s
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg

import openmm_mws as mws
from openmm_mws.contexts.binding import Binding
from openmm_mws.noise import reached_share
from openmm_mws.noise.sampled import SampledNoise
from openmm_mws.reporters.pull import steady_pull
from openmm_mws.results.comparing import differences
from openmm_mws.statistics import frequency
from openmm_mws.statistics.estimate import Average, ratio_of
from openmm_mws.statistics.travel import Travel, unlike_drifts

WHITE = s.BASIC["white"]


def slope_between(correlation, start, end):
    """Return that of half the MSD of a velocity with this correlation."""
    spread = [integrate.quad(lambda u, t=t: (t - u) * correlation(u), 0, t, limit=200)[0] for t in (start, end)]
    return (spread[1] - spread[0]) / (end - start)


@pytest.mark.parametrize("name", ["ou", "psd1", "psd2", "lorentzian", "blocks"])
def test_the_share_of_d_that_some_lags_reach_is_that_of_the_noises_correlation(name):
    noise = s.NOISES[name]
    assert reached_share(noise, 0.3, 0.6) == pytest.approx(2 * slope_between(noise.correlation, 0.3, 0.6))


@pytest.mark.parametrize(
    ("drive", "correlation"),
    [
        (mws.ActiveBrownian(2, 0.4, angularVelocity=3), lambda t: 4 / 9 * np.exp(-0.8 * t) * (1 + 2 * np.cos(3 * t))),
        (mws.RunAndTumble(2, 0.8), lambda t: 4 / 3 * np.exp(-0.8 * t)),
        (mws.ActiveNoise(s.BASIC["ou"], speed=2), lambda t: 4 / 3 * np.exp(-t / s.TAU)),
        (
            mws.ActiveNoise(s.BASIC["ou"], temperature=s.TEMPERATURE, angularVelocity=3),
            lambda t: s.KT / s.XI / s.TAU * np.exp(-t / s.TAU) * (1 + 2 * np.cos(3 * t)) / 3,
        ),
        (mws.SharedNoise(s.BASIC["ou"], [[3, 4]]), lambda t: 25 / s.XI**2 * np.exp(-t / s.TAU)),
    ],
    ids=["chiral", "tumbling", "noise", "chiral noise", "shared"],
)
def test_each_drive_knows_the_d_that_it_gives_a_free_particle(drive, correlation):
    expected = slope_between(correlation, 0.5, 1), integrate.quad(correlation, 0, 60, limit=200)[0]
    assert np.ravel(drive.freeDiffusion(np.array([s.XI]), 3, 0.5, 1)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("speed", "rate", "passes"), [(1, 0.01, False), (1, 0, False), (0.02, 0.01, True), (1, 8, True)]
)
def test_a_max_lag_below_a_persistence_time_fails_if_that_drive_matters(speed, rate, passes):
    stepper = s.integrator(WHITE, 0.05, dimensions=2, activity=mws.ActiveBrownian(speed, rate))
    result = s.measure(s.simulation(s.particles(2), stepper), 60, mws.MobilityReporter(None, 2, 1))
    assert ("persistence time" not in result.checks["plateau"].message) == passes


@given(st.floats(-1.3, 1), st.floats(0.16, 0.5))
def test_the_doubt_of_a_frequency_bounds_the_error_of_interpolating(log_time, omega):
    """The curve is 1 - exp(-t/τ), from τ far below a lag to τ of several."""
    tau, time, omega = 10**log_time, np.arange(1.0, 33), np.array([omega])
    time = np.append(time, np.arange(34.0, 200, 2))
    curve, exact = -np.expm1(-time / tau), -1j * omega / (1 - 1j * omega * tau)
    doubt = np.linalg.norm([each @ curve for each in frequency.doubts(time, omega)])
    assert abs(frequency.transform(time, omega) @ curve - exact) < doubt + 1e-3 * abs(exact)
    assert (doubt < 0.02 * abs(exact)) or tau < 2


def test_a_relaxation_within_one_report_is_told_of_and_a_min_lag_resolves_it():
    """In a trap T_eff(ω) is T times the noise's spectrum."""
    noise, system = mws.OUNoise(persistenceTime=0.1), s.wells(200, k=30)
    sim, waves = s.simulation(system, s.integrator(noise, 0.002), "compiled"), (None, 0.01)
    coarse, fine = s.measure(sim, 60_000, *(mws.MobilityReporter(None, 100, 3, minLag=m) for m in waves), settle=500)
    with pytest.warns(mws.ReliabilityWarning, match="minLag"):
        spectrum = coarse.atFrequency(2.4)
    exact = s.TEMPERATURE._value * float(noise.spectrum(2.4))
    assert abs(spectrum.effectiveTemperature.value - exact) < 2 * spectrum.effectiveTemperature.error
    assert not spectrum.checks["resolution"].passed
    assert "FAILED" in str(spectrum)
    assert fine.atFrequency(2.4).checks["resolution"].passed


def test_a_ratios_interval_holds_the_truth_however_near_zero_its_denominator_is():
    """4000 series give the share to 0.2%."""
    random, ones = np.random.default_rng(s.seed()), np.ones((64, 1))
    for sigmas in (0.5, 2, 4, 20):
        top, bottom = (Average.of(random.normal(mean, 8, (64, 1, 4000)), ones) for mean in (30, sigmas))
        found = ratio_of(top, bottom)
        assert np.mean(np.abs(found.value - 30 / sigmas) > 3 * found.error) < 0.02
    clear = bottom.value > 10 * bottom.estimate().error
    assert found.error[clear] == pytest.approx((top / bottom).estimate().error[clear])


@pytest.mark.slow
def test_lags_below_a_report_give_the_exact_response_and_density_response():
    system, q = s.wells(400), 2 * np.pi / 3
    system.setDefaultPeriodicBoxVectors(*3 * np.eye(3))
    reporter = mws.ResponseReporter(None, 40, 1.6, lambda x: x[:, 0], "x", perParticle=True, minLag=0.04)
    result = s.measure(s.simulation(system, s.integrator(WHITE), "compiled"), 30_000, reporter, settle=300)
    assert result.time[0] == pytest.approx(0.04)
    s.assert_agrees(result.response, -np.expm1(-s.K * result.time / s.XI) / s.K, within=0.02, bias=0.01)
    assert "per particle" in str(result)

    system.removeForce(0)
    stepper = s.integrator(WHITE, 0.002, perturbations={"q": mws.WavePerturbation(system, [q, 0, 0])})
    sim = s.simulation(system, stepper, "compiled", np.random.default_rng(0).uniform(0, 3, (400, 3)))
    result = s.measure(sim, 70_000, mws.DensityReporter(None, 100, 0.8, "q", minLag=0.02))
    decay = np.exp(-(q**2) * s.KT / s.XI * result.time)
    s.assert_agrees(result.chi, (1 - decay) / s.KT, within=0.02, bias=0.01)
    s.assert_agrees(result.correlation, decay, within=0.01, bias=0.01)


def pulled(masses, pulls, **options):
    system, pull = s.particles(len(masses), masses), openmm.CustomExternalForce("-pull*x + 0.1*cos(y)")
    pull.addPerParticleParameter("pull")
    for i, value in enumerate(pulls):
        pull.addParticle(i, [value])
    system.addForce(pull)
    return s.simulation(system, s.integrator(WHITE, 0.1, dimensions=2), "compiled"), mws.MobilityReporter(
        None, 5, 4, **options
    )


@pytest.mark.parametrize("pulls", [(4, 4), s.slow((2, -3))], ids=str)
def test_species_that_drift_differently_have_their_own_d_and_a_steady_pull_is_no_drift(pulls, tmp_path):
    masses = np.repeat([2.0, 3.0], 300)
    sim, reporter = pulled(masses, np.repeat(pulls, 300), removeDrift=True, tensor=True)
    sim.reporters += [reporter, plain := mws.MobilityReporter(None, 5, 4)]
    sim.step(900)
    reporter.saveCheckpoint(sim, tmp_path / "c")
    assert "each in its own way" in plain.result().checks["flow"].message
    sim, reporter = pulled(masses, np.repeat(pulls, 300), removeDrift=True, tensor=True)
    reporter.loadCheckpoint(sim, tmp_path / "c")
    result = s.measure(sim, 5000, reporter)
    s.assert_agrees(result.diffusionTensor[0, 0], np.mean(s.KT / s.GAMMA / masses), within=0.045, bias=0.01)
    assert result.checks["drift"].passed
    assert "unlike particles, about each one's own drift" in str(result)


@pytest.mark.slow
def test_a_few_particles_with_their_own_drifts_have_the_right_d():
    """The error of D is far too wide here, so twelve runs give it. Dividing by N - 1 for N would leave D 60% low."""
    found = []
    for _ in range(12):
        sim, reporter = pulled(np.full(4, s.MASS), [2, -2, 2, -2], removeDrift=True, tensor=True)
        found.append(s.measure(sim, 6000, reporter).diffusionTensor.value[0, 0])
    s.assert_agrees(s.mean_of(found), s.KT / s.XI, within=0.04, bias=0.01)


@pytest.mark.parametrize("case", ["trap", "few swimmers"])
def test_particles_that_merely_differ_or_are_confined_are_not_taken_to_drift(case):
    speeds = np.where(np.arange(100) < 3, 20.0, 0) * (case != "trap")
    stepper = s.integrator(WHITE, 0.05, dimensions=2, activity=mws.ActiveBrownian(speeds, 5))
    sim = s.simulation(s.wells(100, k=10) if case == "trap" else s.particles(100), stepper, "compiled")
    for _ in range(10):
        sim.reporters.clear()
        assert "flow" not in s.measure(sim, 640, mws.MobilityReporter(None, 10, 2), settle=50).checks


@pytest.mark.parametrize(
    ("fields", "held", "pull"),
    [
        (["-2*x + cos(x) + y^2"], None, [2, 0, 0]),
        (["3*(cos(x) - 0.1*(x - 5))"], None, [0.3, 0, 0]),
        (["-2*(x + y)", "(x - y)^2"], None, [2, 2, 0]),
        (["-2*x + 5*(0.94*y - 0.34*x)^2"], None, [2, 0, 0]),
        (["-2*x + (y - 0.3*x)^2 + 7*(z + 0.2*x)^2"], None, [2, 0, 0]),
        (["(1 - l)*(y^2 - 2*x); l = 0.25"], None, [1.5, 0, 0]),
        (["-2*x"], "x^2", [2, 0, 0]),
        (["z - x", "min(z, 0)^2"], None, [1, 0, -1]),
        (["z", "3*abs(min(z, 0))"], None, None),
        (["(x - 3)^2 + cos(y)"], None, None),
    ],
)
def test_only_a_constant_force_on_particles_that_can_run_is_a_steady_pull(fields, held, pull):
    """The field that is `held` acts on the first particle alone."""
    system = s.particles(3)
    for force in [*(s.external(3, text) for text in fields), *([s.external(1, held)] if held else [])]:
        system.addForce(force)
    found = steady_pull(Binding.of((sim := s.simulation(system, s.integrator())).context), -1)
    assert found is None if pull is None else found == pytest.approx(np.outer([not held, 1, 1], pull)), sim


@pytest.mark.parametrize(("field", "message"), [("0.05*y^2 - 0.01*x", "potential energy"), ("y + 1/y^4", "")])
def test_a_pull_hides_no_relaxation(field, message):
    system = s.particles(200)
    system.addForce(s.external(200, field))
    sim = s.simulation(system, s.integrator(WHITE, 0.005, dimensions=2), "compiled", np.tile([0, 12, 0], (200, 1)))
    check = s.measure(sim, 12_000, mws.MobilityReporter(None, 100, 2)).checks["drift"]
    assert not check.passed
    assert message in check.message


@pytest.mark.parametrize(("friction", "groups", "passes"), [(0.01, None, False), (20, None, True), (20, [[0]], False)])
def test_inertia_and_the_drives_of_measured_groups_count_as_persistence(friction, groups, passes):
    """Only the first particle swims, and it is too slow to matter in the mean."""
    drive, frictions = mws.ActiveBrownian([0.2] + 399 * [0], 0.01), np.tile([20, friction], 200)
    stepper = s.integrator(WHITE, 0.02, True, friction=frictions, activity=drive)
    sim = s.simulation(s.particles(400, 3 / frictions), stepper)
    result = s.measure(sim, 120, mws.MobilityReporter(None, 10, 1, groups=groups))
    assert ("persists" not in result.checks["plateau"].message) == passes


def test_the_recommended_step_suits_the_particles_that_feel_the_force_and_turns_no_constraint_far():
    def advice(count, temperature=s.TEMPERATURE._value):
        system = s.particles(count)
        system.addForce(s.external(100, "1.7*(cos(3*x) + cos(3*y))"))
        sim = s.simulation(system, s.integrator(WHITE, 0.002, temperature=temperature))
        sim.step(300)
        return mws.recommendStep(sim, 200).stepSize._value

    alone = advice(100)
    assert advice(500) == pytest.approx(alone, rel=0.3)
    assert advice(200, s.TEMPERATURE._value * np.repeat([1, 50], 100)) == pytest.approx(alone, rel=0.3)

    dimer = s.particles(2)
    dimer.addConstraint(0, 1, 0.3)
    dt = mws.recommendStep(s.simulation(dimer, s.integrator(WHITE, 1e-4), positions=[[0, 0, 0], [0.3, 0, 0]]), 200)
    assert 0.05 < np.sqrt(5 * s.KT / s.XI * dt.stepSize._value) / 0.3 < 0.2


@pytest.mark.parametrize("role", ["bath", "drive", "filtered"])
def test_the_recommended_step_keeps_the_power_of_a_noise_that_rings(role):
    """Four steps in its shortest time would give it a third less."""
    noise = mws.LinearNoise([[0.05, -5], [5, 0.05]], [1, 0], [0.6, 1])
    if role == "filtered":
        noise = mws.LinearNoise([[0.05, -5, 0], [5, 0.05, 0], [0, -2000, 2000]], [1, 0, 0], [0, 0, 1])
    options = {"noise": WHITE, "activity": mws.ActiveNoise(noise, speed=1)} if role == "drive" else {"noise": noise}
    with pytest.warns(mws.ReliabilityWarning, match="damps a resonance of the noise"):
        sim = s.simulation(s.wells(20, k=0.1), s.integrator(dt=0.02, **options))
    dt = mws.recommendStep(sim, 100).stepSize._value
    assert SampledNoise(noise, dt).variance / dt == pytest.approx(noise.correlation(0), rel=0.012)
    assert dt > (3e-5 if role == "filtered" else 0.005)
    assert mws.LinearNoise([[0.004, 25], [-1, 0]], [1, 0], [1, 5]).spectrum(5.0) > 1e6


@pytest.mark.parametrize(
    "matrices", [([[200, 0], [0, 300]], [1, 1], [1, -1.44]), ([[3, 0], [0, 3000]], [1, 1], [-2.7, 2999.7])]
)
def test_the_recommended_step_gives_a_trap_its_width_under_a_spectrum_that_rises(matrices):
    """Taken for white at its value at zero frequency, each would give a fifth less. Both widths are exact."""
    noise, rate = mws.LinearNoise(*matrices), s.K / s.XI
    dt = mws.recommendStep(s.simulation(s.wells(20), s.integrator(noise, 1e-3)), 100).stepSize._value
    (sampled,) = SampledNoise(noise, dt).sources
    step, output = np.eye(len(sampled.drift)) + sampled.drift, np.zeros(len(sampled.drift))
    output[: len(sampled.output)] = np.sqrt(dt) * sampled.output
    chain = np.block([[step, np.zeros((len(step), 1))], [output @ step, 1 - rate * dt]])
    kick = np.vstack([sampled.kick, output @ sampled.kick])
    omega = np.geomspace(1e-4, 1e7, 4000)
    exact = np.trapezoid(noise.spectrum(omega) / (rate**2 + omega**2), omega) / np.pi
    assert linalg.solve_discrete_lyapunov(chain, kick @ kick.T)[-1, -1] == pytest.approx(exact, rel=0.04)


def test_the_recommended_step_is_lengthened_neither_by_bystanders_nor_by_a_pull():
    def advice(count, pull=0):
        system = s.particles(count)
        system.addForce(s.external(20, f"1.7*(cos(3*x) + cos(3*y)) - {pull}*z"))
        system.addForce(s.external(count, "0.02*cos(x)"))
        sim = s.simulation(system, s.integrator(WHITE, 0.002))
        sim.step(300)
        return mws.recommendStep(sim, 200).stepSize._value

    alone = advice(20)
    assert 0.7 < advice(400) / alone < 1.6
    assert 0.7 < advice(20, 300) / alone < 1.4


@pytest.mark.parametrize("clusters", [2, 5, 40])
@pytest.mark.parametrize("speed", [0, 0.5])
def test_bodies_that_move_together_are_not_taken_to_drift_apart(clusters, speed):
    """Forty bodies diffuse with D = 1/2 in rigid clusters, for 40 lags. Every other body may drift as well."""
    random, found = np.random.default_rng(s.seed()), []
    for _ in range(100):
        moves = np.repeat(random.normal(size=(40, clusters, 3)), 40 // clusters, axis=1)
        moves[:, ::2, 0] += 2 * speed * (40 / clusters) ** 0.5
        travel = Travel.begun(0, np.zeros((40, 3)))
        for frame, places in enumerate(np.cumsum(moves, axis=0), 1):
            travel = travel.at(frame, places, 1)
        slope = 0.5 * np.eye(3) + 0.75 * np.diag([speed**2 * 40 / clusters, 0, 0])
        found.append(unlike_drifts([travel.summary(places, 40, 1)], slope, 1).any())
    assert sum(found) >= 95 if speed else sum(found) <= 2


def test_motion_that_all_bodies_share_does_not_bias_their_own_drifts():
    """Ten bodies have D = 1/2 of their own, 2 in common and drifts of ±1, in runs of six lags."""
    random, travels = np.random.default_rng(s.seed()), []
    for _ in range(600):
        moves = random.normal(size=(6, 10, 2)) + 2 * random.normal(size=(6, 1, 2)) + np.outer([1, -1] * 5, [1, 1])
        travel = Travel.begun(0, np.zeros((10, 2)))
        for frame, places in enumerate(np.cumsum(moves, axis=0), 1):
            travel = travel.at(frame, places, 1)
        travels.append(travel.summary(places, 6, 1) | {"chance": 0.01})
    found = [unlike_drifts(travels[i::10], np.full((1, 1), 2.5 + 0.75), 1).item() for i in range(10)]
    s.assert_agrees(s.mean_of(found), 1, within=0.04)


def test_the_recommended_step_resolves_thin_barriers_that_particles_are_seldom_on():
    """The curvature at the top is -10 times the height."""
    system = s.particles(300)
    system.addForce(s.external(300, f"{3 * s.KT}*exp(10*(cos(x) - 1))"))
    sim = s.simulation(system, s.integrator(WHITE, 0.002), positions=np.outer(np.linspace(0, 6, 300), [1, 0, 0]))
    sim.step(500)
    assert mws.recommendStep(sim, 400).stepSize._value == pytest.approx(0.1 * s.XI / (30 * s.KT), rel=0.15)


def test_a_pull_on_one_body_fails_the_flow_check_before_its_drift_is_certain():
    """Its velocity is 3.5 standard errors of a run of 16 maxLag, and adds 115% to D."""
    force, fired = s.XI * 3.5 * (2 * s.KT / s.XI / 32) ** 0.5, 0
    for _ in range(10):
        sim = pulled(np.full(1, s.MASS), [force])[0]
        sim.reporters.append(reporter := mws.MobilityReporter(None, 5, 2))
        sim.step(round(32 / sim.integrator.getStepSize()._value))
        fired += "flow" in reporter.result().checks
    assert fired >= 8


def test_a_bond_between_the_centres_of_two_species_does_not_hide_their_drifts():
    system, apart = s.particles(40), openmm.CustomCentroidBondForce(2, "-40*(x1 - x2)")
    apart.addBond([apart.addGroup(list(range(20))), apart.addGroup(list(range(20, 40)))])
    system.addForce(apart)
    result = s.measure(s.simulation(system, s.integrator(WHITE, 0.1)), 400, mws.MobilityReporter(None, 2, 2))
    assert "each in its own way" in result.checks["flow"].message


def test_particles_that_settle_on_a_wall_still_drift():
    system = s.particles(100)
    system.addForce(s.external(100, "2*z + 10*min(z, 0)^2"))
    sim = s.simulation(system, s.integrator(WHITE, 0.05), positions=np.full((100, 3), 30))
    result = s.measure(sim, 2000, mws.MobilityReporter(None, 10, 2, atomSubset=range(30), tensor=True))
    assert "potential energy at the start" in result.checks["drift"].message
    sim.reporters.clear()
    result = s.measure(sim, 1000, mws.MobilityReporter(None, 10, 2, atomSubset=range(30), tensor=True))
    assert "Mobility of 30 of the 100 particles, a mean over unlike axes" in str(result)


def test_a_constraint_between_unlike_frictions_warns_at_a_long_step_and_shortens_the_advice():
    def dimers(dt):
        system = s.wells(2, [2, 0.5])
        system.addConstraint(0, 1, 1)
        return s.simulation(system, s.integrator(WHITE, dt, True, friction=[2, 60]), positions=np.eye(2, 3))

    with pytest.warns(mws.ReliabilityWarning, match="different frictionCoeff"):
        s.measure(dimers(0.02), 30, mws.MobilityReporter(None, 10, 0.2))
    sim = dimers(mws.recommendStep(dimers(0.002), 100).stepSize._value)
    sim.reporters.append(mws.MobilityReporter(None, 10, 0.2))
    with s.quiet():
        sim.step(30)


@pytest.mark.slow
def test_the_recommended_step_gives_swimmers_in_a_periodic_potential_their_exact_mobility():
    """The value is from the Fokker–Planck equation, for ξ = 1, kT = 0.5, speed √2 and D_r = 1."""

    def swimmers(dt):
        system = s.particles(400)
        system.addForce(s.external(400, "cos(x)"))
        options = {"dimensions": 2, "activity": mws.ActiveBrownian(2**0.5, 1)}
        sim = s.simulation(
            system, s.integrator(WHITE, dt, False, mws.reducedTemperature(0.5), 0.5, **options), "compiled"
        )
        sim.step(round(50 / dt))
        return sim

    dt = mws.recommendStep(swimmers(0.02), 400).stepSize._value
    assert 0.03 < dt < 0.15
    result = s.measure(swimmers(dt), round(3000 / dt), mws.MobilityReporter(None, round(2 / dt), 16, tensor=True))
    s.assert_agrees(result.mobilityTensor[0, 0], 0.724342, within=0.007, bias=0.02)


@pytest.mark.parametrize(
    ("options", "most"),
    [({"activity": mws.RunAndTumble(1, 5)}, 0.05), ({"noise": s.BASIC["ou"]}, s.TAU / 4), ({"inertial": True}, 3)],
    ids=["drive", "noise", "inertia"],
)
def test_the_recommended_step_resolves_the_noise_the_drives_and_oscillations(options, most):
    sim = s.simulation(s.wells(5, k=0.2), s.integrator(**{"noise": WHITE} | options))
    assert 0.3 * most < mws.recommendStep(sim, 100).stepSize._value <= most


def test_an_observable_is_known_by_what_it_computes(tmp_path):
    def measured(observable):
        sim, reporter = (
            s.simulation(s.wells(3), s.integrator(WHITE)),
            mws.ResponseReporter(None, 10, 0.2, observable, "x"),
        )
        return sim, reporter

    def result(observable):
        sim, reporter = measured(observable)
        found = s.measure(sim, 140, reporter)
        reporter.saveCheckpoint(sim, tmp_path / "c")
        return found

    def renamed(x):
        return x[:, 0]

    first = result(lambda x: x[:, 0])
    assert len(mws.merge([first, result(renamed)]).provenance) == 2
    for other in (
        lambda x: 1.01 * x[:, 0],
        lambda x: x[::-1, 0],
        lambda x: np.abs(x[:, 0]),
        lambda x: np.minimum(x[:, 0], 9),
    ):
        sim, reporter = measured(other)
        with pytest.raises(ValueError, match="observable"):
            reporter.loadCheckpoint(sim, tmp_path / "c")
    with pytest.raises(ValueError, match="what the observable computes"):
        mws.merge([first, result(lambda x: 100 * x[:, 0])])


def parameters_of(observable, groups=(1, 2)):
    system = s.wells(3)
    system.addForce(s.external(3, "cos(x)"))
    for force, group in zip(system.getForces(), groups, strict=True):
        force.setForceGroup(group)
    sim = s.simulation(system, s.integrator(WHITE))
    return s.measure(sim, 140, mws.ResponseReporter(None, 10, 0.2, observable, "x")).parameters


def test_indicators_constants_and_the_energy_are_known_by_what_they_compute():
    def within(low):
        return parameters_of(lambda x: float(low < np.linalg.norm(x[0] - x[1]) < low + 0.1))

    assert differences(within(0.4), within(0.5))
    assert not differences(within(0.4), within(0.4))
    with pytest.warns(mws.ReliabilityWarning, match="by a constant"):
        assert not differences(*(parameters_of(lambda x, x0=x0: (x - x0)[:, 0].mean()) for x0 in (1, 2)))
    first = mws.PotentialEnergy(groups=[1])
    assert differences(parameters_of(first), parameters_of(first, groups=(2, 1)))
    assert not differences(parameters_of(mws.PotentialEnergy()), parameters_of(mws.PotentialEnergy(groups=[1, 2])))
