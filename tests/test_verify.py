"""`verify` against exact results, broken weights and healthy runs."""

import numpy as np
import openmm
import pytest
import support as s
from active import Swimmer
from openmm import app
from test_probe import cold_swimmers

import openmm_mws as mws
from openmm_mws.contexts.weights import WeightReader

WHITE, OU = s.BASIC["white"], s.BASIC["ou"]


def verified(sim, steps, reporter, settle=500, **options):
    s.measure(sim, steps, reporter, settle=settle)
    return mws.verify(sim, reporter, progress=False, **options)


def warm_swimmers(count, dt):
    system = s.particles(count)
    system.addForce(s.external(count, "depth*cos(x)", depth=1.5 * s.XI))
    bath = mws.reducedTemperature(0.35 * s.XI)
    stepper = s.integrator(WHITE, dt, temperature=bath, dimensions=2, activity=mws.ActiveBrownian(2, 0.8))
    return s.simulation(system, stepper, "compiled")


def test_a_step_beyond_the_recommended_fails_whatever_halving_shows():
    found = verified(warm_swimmers(300, 1), 600, mws.MobilityReporter(None, 2, 20), settle=50)
    assert not found.checks["step"].passed
    assert "recommendStep" in found.checks["step"].message


@pytest.mark.slow
def test_swimmers_at_a_sound_step_pass_and_the_real_force_gives_their_exact_mobility():
    found = verified(warm_swimmers(4000, 0.05), 30_000, mws.MobilityReporter(None, 25, 20, tensor=True))
    exact = Swimmer(s.XI, 0.35 * s.XI, 1.5 * s.XI, 2, 0.8, modes=(20, 12)).mobility()[0]
    assert found.passed, found
    s.assert_agrees(found.realForce["mobilityTensor"][0, 0], exact, within=0.006)
    s.assert_agrees(found.halfStep["mobilityTensor"][0, 0], exact, within=0.006)
    print(found, exact)


def test_half_the_step_shows_the_bias_of_eulers_scheme():
    """In a trap it gives ⟨x²⟩ = kT/k over 1 - k dt/2ξ."""
    sim = s.simulation(s.wells(2000), s.integrator(WHITE, 0.05, scheme="euler"), "compiled")
    found = verified(sim, 4000, mws.ResponseReporter(None, 10, 2, lambda x: np.mean(x**2)))
    s.assert_agrees(found.halfStep["mean"], s.KT / s.K / 0.975, within=0.002)
    assert "Half the step gives" in found.checks["step"].message
    assert list(found.checks) == ["step"]
    assert found.flags == ["step too long"]


@pytest.mark.parametrize(("force", "passes"), [(15, False), (0.4, False), (0.1, False), (0.03, True)])
@pytest.mark.slow
def test_too_strong_a_probe_is_caught(force, passes):
    """At 15 it and its half both sweep the swimmers along. At 0.1 μ is right, and D_xx is 30% high."""
    reporter = mws.MobilityReporter(None, 100, 30, tensor=True)
    found = verified(cold_swimmers(1000, force), 30_000, reporter, settle=3000)
    assert found.checks["force"].passed == passes, found
    assert found.strength == pytest.approx(force * s.XI / 2)
    assert passes or "too strong" in found.checks["force"].message


def test_a_mean_that_wanders_is_not_compared():
    system = s.particles(50)
    system.addForce(s.external(50, "x^2"))
    reporter = mws.ResponseReporter(None, 10, 3, lambda x: x[:, :2], "x", perParticle=True)
    found = verified(s.simulation(system, s.integrator(WHITE, 0.03), "compiled"), 6000, reporter)
    assert list(found.detectable["step"]) == ["limit_0", "limit_1", "mean_0"]


@pytest.mark.slow
@pytest.mark.opencl
def test_the_real_force_is_right_where_a_gpu_reorders_its_atoms():
    gas = mws.WCADiscs(500, 0.2, seed=1)
    sim = s.simulation(gas.system, s.integrator(WHITE, 1e-3), "OpenCL", gas.positions)
    sim.context.setParameter("epsilon", 0)
    found = verified(sim, 3000, mws.MobilityReporter(None, 50, 0.2), settle=0, strength=30)
    s.assert_agrees(found.realForce["mobility"], 1 / s.GAMMA, within=0.02)


@pytest.mark.slow
def test_swimmers_without_a_weight_get_a_mobility_that_nothing_confirms():
    found = verified(cold_swimmers(2000, 0), 30_000, mws.MobilityReporter(None, 100, 30, tensor=True), settle=3000)
    s.assert_agrees(found.realForce["mobilityTensor"][0, 0], 0.48118 / s.XI, within=0.04, bias=0.01)
    assert "Add a Probe" in found.checks["force"].message
    assert found.checks["step"].passed


def squares(x):
    return x[:, 0] ** 2


def _case(name, count):
    """Return a System of traps, its integrator's options, a reporter, and the exact limit."""
    system, variance = s.wells(count), s.KT / s.K
    system.setDefaultPeriodicBoxVectors(*(2 * np.pi * np.eye(3)))
    each = {"perParticle": True}

    def response(observable, perturbation, exact, activity=None, **options):
        given = {"perturbations": {"p": perturbation}} if not isinstance(perturbation, str) else {}
        reporter = mws.ResponseReporter(None, 10, 4, observable, "p" if given else perturbation, **options)
        return system, given | {"activity": activity}, reporter, exact

    if name == "constant":
        return response(lambda x: x[:, :2].mean(axis=0), "y", [0, 1 / s.K])
    if name == "field":
        half = mws.FieldPerturbation("-x", "0", "0", particles=range(0, count, 2))
        return response(squares, half, -variance / s.K / 2, **each)
    if name == "force":
        return response(squares, mws.ForcePerturbation(system, s.external(count, "x^2/2")), -variance / s.K, **each)
    if name == "own parameter":
        return response(squares, mws.ParameterPerturbation(system, "k"), -variance / s.K, **each)
    if name == "parameter":
        return response(lambda x: np.mean(x**2), mws.ParameterPerturbation(system, "k"), -variance / s.K)
    if name == "activity":
        rate = s.K / s.XI
        exact = 2 * 9 / 3 / (rate * (rate + 2))
        return response(squares, mws.ActivityPerturbation(), exact, mws.RunAndTumble(3, 2), **each)
    wave = mws.WavePerturbation(system, 1 if name == "density" else [1, 0, 0])
    reporter = mws.DensityReporter(None, 10, 4, "p", collective=name == "collective")
    return system, {"perturbations": {"p": wave}}, reporter, -np.expm1(-variance) / s.KT


CASES = ["constant", "field", "force", "own parameter", "parameter", "activity", "density", "collective"]


@pytest.mark.parametrize(
    ("name", "platform", "inertial"),
    [
        *(s.slow(name, "compiled", False) for name in CASES[1:]),
        ("constant", "compiled", False),
        ("parameter", "Reference", False),
        s.slow("constant", "CPU", False),
        s.slow("field", "compiled", True),
        s.slow("density", "compiled", True),
        *(s.slow(name, "OpenCL", name == "constant") for name in ("constant", "force", "parameter", "activity")),
    ],
)
def test_every_perturbation_is_really_applied(name, platform, inertial):
    """The real force is right by itself, however noisy the weights are."""
    count = 40 if platform == "Reference" else 600
    system, options, reporter, exact = _case(name, count)
    sim = s.simulation(
        system, s.integrator(WHITE, 0.025, inertial, friction=s.GAMMA * (1 + 3 * inertial), **options), platform
    )
    if inertial:
        reporter._plan = reporter._plan.__class__.of(25, 15, None, 0, 2e9)
    found = verified(sim, 12_000 if inertial else 4000, reporter)
    s.assert_agrees(found.realForce["limit"], np.array(exact), within=0.03, bias=0.02)
    assert not {"step too long", "force differs", "force too strong"} & set(found.flags), found


@pytest.mark.slow
def test_a_changed_parameter_changes_the_energy_too():
    """⟨U⟩ in a trap does not depend on its stiffness: the explicit term cancels the rest."""
    system = s.wells(30)
    stepper = s.integrator(WHITE, 0.025, perturbations={"k": mws.ParameterPerturbation(system, "k")})
    reporter = mws.ResponseReporter(None, 20, 4, mws.PotentialEnergy(), "k")
    found = verified(s.simulation(system, stepper, "compiled"), 7000, reporter)
    s.assert_agrees(found.realForce["limit"], 0, within=0.02, bias=0.02, scale=45 * s.KT / s.K)
    assert "too noisy to verify" in found.flags


def test_groups_stages_sites_and_a_compound_integrator_are_taken_over():
    """Dimers with a site at their middle, on which a field acts, and a force group that is left out."""
    system, bonds = s.particles(150, np.tile([1.0, 3.0, 0.0], 50)), openmm.HarmonicBondForce()
    for i in range(0, 150, 3):
        bonds.addBond(i, i + 1, 0, 3)
        system.setVirtualSite(i + 2, openmm.TwoParticleAverageSite(i, i + 1, 0.5, 0.5))
    trap = s.external(150, "5*x^2")
    trap.setForceGroup(3)
    system.addForce(bonds)
    system.addForce(trap)
    system.addForce(openmm.CMMotionRemover())
    field = {"p": mws.FieldPerturbation("1", "0", "0", particles=range(2, 150, 3))}
    for stepper, reporter, name, exact in (
        (
            s.compound(s.langevin(), s.integrator(OU, 0.02, stages=2), current=1),
            mws.MobilityReporter(None, 10, 2, groups="molecules"),
            "mobility",
            1 / (4 * s.GAMMA),
        ),
        (
            s.integrator(OU, 0.02, perturbations=field),
            mws.ResponseReporter(None, 10, 2, lambda x: np.mean(x[0::3, 0] + 3 * x[1::3, 0]) / 4, "p"),
            "limit",
            1.5 / (4 * s.GAMMA),  # The centres move steadily, and this is the mean over the lags from 1 to 2.
        ),
    ):
        # In OpenMM 8.2 a CompoundIntegrator does not pass its groups on.
        for each in (stepper, *([stepper.getIntegrator(1)] if name == "mobility" else [])):
            each.setIntegrationForceGroups(~(1 << 3))
        sim = s.simulation(system, stepper)
        assert verified(sim, 600, reporter, settle=0).realForce[name].value == pytest.approx(exact, rel=1e-6)


def corrugated(count, platform="compiled", noise=WHITE):
    system = s.particles(count)
    system.addForce(s.external(count, "depth*(cos(3*x) + cos(3*y))", depth=0.8 * s.KT))
    return s.simulation(system, s.integrator(noise, 0.008, dimensions=2), platform)


def test_a_broken_weight_is_caught(monkeypatch):
    sound = WeightReader.wiener
    monkeypatch.setattr(WeightReader, "wiener", lambda *arguments: 0.9 * sound(*arguments))
    reporter = mws.MobilityReporter(None, 20, 1.6, controlVariate=False)
    with pytest.warns(mws.ReliabilityWarning, match="A real force gives"):
        found = verified(corrugated(1000), 6000, reporter)
    assert found.flags == ["force differs"]
    s.assert_agrees(found.realForce["mobility"], np.i0(0.8) ** -2 / s.XI, within=0.015, bias=0.005)
    assert not found
    assert str(found).startswith("NOT verified")
    assert (
        abs(found.measured["mobility"].value - found.realForce["mobility"].value)
        > found.detectable["force"]["mobility"]
    )


@pytest.mark.slow
def test_healthy_runs_seldom_fail():
    def passes(i):
        if i % 2:
            return verified(corrugated(100), 4000, mws.MobilityReporter(None, 20, 1.6), settle=300).passed
        system, options, reporter, _ = _case(["force", "activity", "density", "own parameter"][i // 2 % 4], 300)
        return verified(s.simulation(system, s.integrator(WHITE, 0.025, **options), "compiled"), 4000, reporter).passed

    print(alarms := sum(not passes(i) for i in range(200)), "of 200 healthy runs failed")
    assert alarms <= 10


def test_a_noisy_comparison_does_not_pass():
    found = verified(corrugated(1, "Reference"), 1000, mws.MobilityReporter(None, 20, 1.6))
    assert found.flags == ["too noisy to verify"]
    assert not any(check.passed for check in found.checks.values())


def test_a_force_too_weak_to_change_any_sample_is_too_noisy_and_no_contradiction():
    reporter = mws.ResponseReporter(None, 10, 2, lambda x: x[:, 0] > 0, "x", perParticle=True)
    found = verified(s.simulation(s.wells(300), s.integrator(WHITE, 0.025), "compiled"), 2000, reporter, strength=1e-9)
    assert found.flags == ["too noisy to verify"]


@pytest.mark.slow
def test_too_large_a_strength_fails_if_given_and_is_lowered_if_not(monkeypatch):
    sim, reporter = corrugated(1000), mws.MobilityReporter(None, 20, 1.6)
    assert verified(sim, 5000, reporter, strength=6).flags == ["force too strong"]
    monkeypatch.setattr("openmm_mws.verification.pulling._REACH", 3)
    found = mws.verify(sim, reporter, progress=False)
    assert found.passed, found
    assert found.strength < 3


@pytest.mark.parametrize("platform", [*s.ALL_PLATFORMS, "compiled"])
def test_the_simulation_goes_on_as_if_nothing_had_happened(platform):
    value, ends = s.seed(), []
    for verifies in (False, True):
        stepper = s.seeded(s.integrator(OU, activity=mws.ActiveBrownian(1, 2)), value)
        sim = s.simulation(s.wells(5), stepper, platform)
        sim.reporters.append(reporter := mws.MobilityReporter(None, 10, 0.4))
        sim.step(403)
        if verifies:
            first, second = (mws.verify(sim, reporter, progress=False) for _ in range(2))
            assert str(first) == str(second)
        sim.step(200)
        result = reporter.result()
        ends.append([s.positions(sim), s.curve(result), len(result.provenance[0]["streams"])])
        del sim, reporter, stepper
    for before, after in zip(*ends, strict=True):
        np.testing.assert_array_equal(before, after)


def test_it_keeps_to_its_budget_and_shows_progress(monkeypatch, capsys):
    sim, reporter = corrugated(5, "Reference"), mws.MobilityReporter(None, 20, 0.8)
    s.measure(sim, 2000, reporter)
    counted, advance = [], mws.contexts.binding.Binding._advance
    monkeypatch.setattr(
        mws.contexts.binding.Binding, "_advance", lambda *given: (counted.append(given[2]), advance(*given))
    )
    mws.verify(sim.context, reporter)
    assert 5 * 2000 < sum(counted) <= 6 * 2000
    assert "100%" in capsys.readouterr().err


def test_a_barostat_that_was_switched_off_stays_off():
    fluid = mws.YukawaFluid(40, 0.3, seed=1)
    fluid.system.addForce(barostat := openmm.MonteCarloBarostat(1, s.TEMPERATURE))
    sim = s.simulation(fluid.system, s.integrator(WHITE, 2e-4), "CPU", fluid.positions)
    barostat.setFrequency(0)
    assert np.isfinite(verified(sim, 100, mws.MobilityReporter(None, 5, 4e-3), settle=0).halfStep["diffusion"].value)


def test_what_cannot_be_verified_is_refused():
    sim, reporter = s.simulation(s.wells(3), s.integrator(WHITE, scheme="euler")), mws.MobilityReporter(None, 10, 0.4)
    live = mws.ResponseReporter(None, 10, 0.4, lambda _: s.positions(sim)[0, 0], "x")
    mean = mws.ResponseReporter(None, 10, 0.4, squares)
    with pytest.raises(ValueError, match=r"no samples.*Append it"):
        mws.verify(sim, reporter)
    s.measure(sim, 100, reporter, live, mean)
    with pytest.raises(ValueError, match=r"too short.*twenty times maxLag"):
        mws.verify(sim, reporter)
    sim.step(200)
    for arguments, options, error, message in (
        ((sim, reporter), {"strength": 0}, ValueError, "strength of zero.*Leave strength out"),
        ((sim, reporter), {"strength": -1}, ValueError, "strength must be positive"),
        ((sim, reporter), {"steps": 50}, ValueError, "steps is 50"),
        ((sim, mean), {"strength": 1}, ValueError, "no perturbation"),
        ((sim, live), {}, ValueError, "reads the live Context"),
        ((sim, app.StateDataReporter(None, 1)), {}, TypeError, "needs the reporter"),
        ((s.simulation(s.wells(3), s.integrator()), reporter), {}, ValueError, "another Simulation"),
    ):
        with pytest.raises(error, match=message):
            mws.verify(*arguments, progress=False, **options)
    active = s.simulation(s.wells(3), s.integrator(WHITE, activity=mws.ActiveBrownian(1, 0.01)))
    virial = mws.ResponseReporter(None, 10, 0.4, lambda x: np.vdot(x, active.integrator.getActiveForces()._value))
    with pytest.raises(ValueError, match="reads the live Context or integrator"):
        verified(active, 300, virial)
    energy = mws.ResponseReporter(None, 10, 0.4, lambda x: active.context.getParameter("k") * np.sum(x**2) < 1e-3)
    with pytest.raises(ValueError, match="reads the live Context or integrator"):
        verified(active, 300, energy)
    sim.context.setParameter("k", 1)
    with pytest.raises(ValueError, match=r"no longer the one that was measured.*contextParameters"):
        mws.verify(sim, reporter, progress=False)


def test_a_short_lag_and_a_force_that_was_removed_do_not_stand_in_its_way():
    system = s.particles(100)
    system.addForce(s.external(100, "wall*x^2", wall=2))
    sim = s.simulation(system, s.integrator(WHITE), "compiled")
    system.removeForce(0)
    sim.context.reinitialize(preserveState=True)
    found = verified(sim, 960, mws.MobilityReporter(None, 3, 0.48), settle=0)
    s.assert_agrees(found.realForce["mobility"], 1 / s.XI, within=0.01)
