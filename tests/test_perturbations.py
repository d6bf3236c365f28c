"""Each kind of perturbation gives the same F̂ everywhere, or is refused."""

import numpy as np
import openmm
import pytest
import support as s
from expressions import AWKWARD, expressions, lepton
from hypothesis import given, reject
from openmm import app

import openmm_mws as mws
from openmm_mws.dynamics.variables import per_dof

POINTS = np.array([[0.7, -1.3, 2.0], [-2.0, 0.4, 1.0], [1.9, 3.0, -0.6], [0.0, 1.0, 0.25]])


def assert_evaluated_as_lepton_does(texts, platform, precision="mixed"):
    texts = [*texts, "0", "0"]
    fields = {f"{i:03}": mws.FieldPerturbation(*texts[i : i + 3]) for i in range(0, len(texts) - 2, 3)}
    stepper = s.integrator(s.BASIC["white"], perturbations=fields)
    sim = s.simulation(s.particles(len(POINTS)), stepper, platform, POINTS, precision=precision)
    sim.step(1)
    for i, text in enumerate(texts[:-2]):
        expected = lepton(text, POINTS.astype(np.float32) if precision == "single" else POINTS)
        usable = np.abs(expected) < 1e12
        found = per_dof(stepper, f"mws_p{i // 3}_force")[:, i % 3]
        assert found[usable] == pytest.approx(expected[usable], rel=1e-6, abs=1e-9), text


@pytest.mark.parametrize(
    ("platform", "precision"),
    [
        ("CPU", ""),
        s.slow("OpenCL", "mixed"),
        s.slow("OpenCL", "single"),
    ],
)
def test_awkward_expressions_compile_and_equal_openmms_own_values(platform, precision):
    assert_evaluated_as_lepton_does(AWKWARD, platform, precision)


def accepted(text):
    try:
        return bool(mws.FieldPerturbation(text, "0", "0"))
    except ValueError as error:
        if "a constant part of it is" not in str(error):
            raise
        return False


@given(expressions())
def test_random_expressions_equal_openmms_own_values(text):
    if not accepted(text):
        reject()
    assert_evaluated_as_lepton_does([text], "Reference")


@pytest.mark.opencl
@pytest.mark.slow
def test_random_expressions_compile_on_opencl():
    texts = []
    given(expressions())(lambda text: texts.append(text))()
    assert_evaluated_as_lepton_does(list(filter(accepted, texts)), "OpenCL")


SITES = {
    "average": lambda i: openmm.TwoParticleAverageSite(i, i + 1, 0.3, 0.7),
    "out of plane": lambda i: openmm.OutOfPlaneSite(i, i + 1, i + 2, 0.3, 0.2, 0.5),
    "local": lambda i: openmm.LocalCoordinatesSite(
        [i, i + 1, i + 2], [1, 0, 0], [-1, 1, 0], [-1, 0, 1], openmm.Vec3(0.2, 0.1, 0.3)
    ),
}


def with_sites():
    system = s.particles(4 * len(SITES), np.tile([1, 2, 3, 0], len(SITES)))
    for i, site in enumerate(SITES.values()):
        system.setVirtualSite(4 * i + 3, site(4 * i))
    return system


def weights_over(sim, steps, names):
    def read():
        return np.array([list(sim.integrator.getWeights(sim.context, name).values()) for name in names])

    sim.step(150)  # The filter of F̂ forgets how it began.
    before = read()
    sim.step(steps)
    return read() - before


@pytest.mark.parametrize("platform", s.TWO_PLATFORMS)
def test_a_field_on_any_virtual_site_acts_on_the_parents_as_a_force_does(platform):
    system, chosen, force = with_sites(), [0, 3, 7, 11], openmm.CustomExternalForce("cos(x)*y - z^2/2")
    for i in chosen:
        force.addParticle(i)
    perturbations = {
        "field": mws.FieldPerturbation("sin(x)*y", "-cos(x)", "z", particles=np.isin(range(12), chosen)),
        "force": mws.ForcePerturbation(system, force),
    }
    sim = s.simulation(
        system, s.integrator(perturbations=perturbations), platform, np.random.default_rng(0).normal(0, 3, (12, 3))
    )
    sim.context.computeVirtualSites()
    field, force = weights_over(sim, 30, perturbations)
    assert np.abs(force[0, [4, 5, 6, 8, 9, 10]]).min() > 0
    assert field == pytest.approx(force, abs=1e-4 * np.abs(force).max())


@pytest.mark.slow
@pytest.mark.parametrize("platform", s.TWO_PLATFORMS)
def test_a_field_that_is_no_gradient_on_a_site_midway_between_trapped_parents(platform):
    """The site is the centre of two free modes of stiffness K. F̂ = (y, 0, 0) there gives it half the shear."""
    count, noise = 150, s.BASIC["ou"]
    system, trap = (
        s.particles(3 * count, np.tile([s.MASS, s.MASS, 0], count)),
        openmm.CustomExternalForce(f"{s.K}*(x^2+y^2+z^2)/2"),
    )
    for i in range(0, 3 * count, 3):
        system.setVirtualSite(i + 2, openmm.TwoParticleAverageSite(i, i + 1, 0.5, 0.5))
        trap.addParticle(i)
        trap.addParticle(i + 1)
    system.addForce(trap)
    shear = mws.FieldPerturbation("y", "0", "0", particles=range(2, 3 * count, 3))
    sim = s.simulation(system, s.integrator(noise, 0.02, perturbations={"shear": shear}), platform)

    def xy(x):
        """Each parent's row, times two because rows are averaged where their weights must add."""
        centres = x.reshape(count, 2, 3).mean(axis=1)
        return 2 * np.repeat(centres[:, 0] * centres[:, 1], 2)

    with pytest.raises(ValueError, match="a virtual site has none"):
        s.measure(sim, 10, mws.ResponseReporter(None, 10, 1, lambda x: x[:, 0], "shear", perParticle=True))
    sim.reporters.clear()
    reporter = mws.ResponseReporter(None, 10, 1, xy, "shear", perParticle=True, atomSubset=np.arange(3 * count) % 3 < 2)
    result = s.measure(sim, 2500, reporter, settle=200)
    well = mws.HarmonicWell(s.TEMPERATURE, s.GAMMA, noise, stiffness=s.K, mass=s.MASS)
    s.assert_agrees(result.response, well.stiffnessResponse(result.time).response / 8, within=0.045, bias=0.02)


class OnASite(mws.Perturbation):
    def addComputation(self, integrator, target):
        integrator.addComputePerDof(target, "1")

    def describe(self):
        return {"particles": [3]}


def test_perturbations_that_can_act_on_nothing_are_refused():
    fixed = mws.FieldPerturbation("1", "0", "0", particles=[0])
    for system, perturbation, message in (
        (with_sites(), OnASite(), "virtual site 3"),
        (s.particles(2, [0, 1]), fixed, "massless"),
    ):
        sim = s.simulation(system, s.integrator(perturbations={"p": perturbation}))
        with pytest.raises(ValueError, match=message):
            sim.integrator.getWeights(sim.context, "p")


@pytest.mark.parametrize("platform", s.TWO_PLATFORMS)
def test_a_system_may_be_filled_later_and_use_every_force_group(platform):
    system, pull = openmm.System(), s.external(3, "-(x^2 + y^2 + z^2)/2")
    perturbations = {
        "force": mws.ForcePerturbation(system, pull),
        "parameter": mws.ParameterPerturbation(system, "soft"),
    }
    for _ in range(3):
        system.addParticle(s.MASS)
    for group in range(32) if platform == "CPU" else [31]:
        system.addForce(force := s.external(3, "(2.1 - soft)*(x^2 + y^2 + z^2)/2" if group == 31 else "x/32", soft=0.1))
        force.setForceGroup(group)
    system.getForce(0).setForceGroup(5)
    perturbations["last"] = mws.ForcePerturbation(system, pull)
    perturbations["field"] = mws.FieldPerturbation("x", "y", "z")
    sim = s.simulation(
        system, s.integrator(s.BASIC["white"], perturbations=perturbations), platform, np.full((3, 3), 30.0)
    )
    *others, field = weights_over(sim, 20, perturbations)
    for weights in others:
        assert weights == pytest.approx(field, abs=5e-3 * np.abs(field).max())
    assert s.positions(sim).max() < 15  # Group 31 acts.


def test_a_perturbation_that_the_finished_system_lacks_is_named_as_the_context_is_made():
    for perturbation, message in (
        (mws.ParameterPerturbation(s.wells(1), "k2"), "'k2'. The nearest is 'k'"),
        (mws.ForcePerturbation(s.wells(1), s.external(1, "x")), "lacks the CustomExternalForce"),
    ):
        with pytest.raises(ValueError, match=message):
            s.simulation(s.wells(1), s.integrator(perturbations={"p": perturbation}))


class Squeeze(mws.Perturbation):
    def addComputation(self, integrator, target):
        integrator.addComputePerDof(target, "-x")

    def describe(self):
        return {}


@pytest.mark.slow
@pytest.mark.opencl
def test_whatever_wrapping_would_change_is_refused_on_a_gpu_platform_and_nothing_else():
    fluid, bond = mws.YukawaFluid(40, seed=1), openmm.HarmonicBondForce()
    bond.addBond(0, 1, 0, 1)
    fluid.system.addForce(s.external(1, "spring*x^2", spring=0))
    refused = {
        "force": mws.ForcePerturbation(fluid.system, s.external(1, "x^2")),
        "parameter": mws.ParameterPerturbation(fluid.system, "spring"),
        "own": Squeeze(),
        "field that is not finite in some images": mws.FieldPerturbation("0*sqrt(x)", "0", "0"),
        "local field": mws.FieldPerturbation("exp(-100*(x - 2)^2)", "0", "0"),
    }
    allowed = {
        "uniform": mws.ForcePerturbation(fluid.system, s.external(40, "x")),
        "tweezer": mws.ForcePerturbation(fluid.system, s.external(1, "periodicdistance(x, y, z, 1, 1, 1)^2")),
        "bond": mws.ForcePerturbation(fluid.system, bond),
        "kappa": mws.ParameterPerturbation(fluid.system, "kappa"),
    }
    stepper = s.integrator(s.BASIC["white"], 1e-5, perturbations=refused | allowed)
    sim = s.simulation(fluid.system, stepper, "OpenCL", fluid.positions)
    sim.step(3)
    for name in refused:
        with pytest.raises(ValueError, match="period of the box"):
            stepper.getWeights(sim.context, name)
        with pytest.raises(ValueError, match="period of the box"):
            mws.ResponseReporter(None, 10, 1e-3, np.mean, name).describeNextReport(sim)
    for name in allowed:
        assert stepper.getWeights(sim.context, name)[0, 0].any()
    assert sim.currentStep == 3


def test_weights_are_refused_where_a_reporter_would_be():
    system = s.wells(2)
    system.addForce(openmm.AndersenThermostat(300, 1))
    sim = app.Simulation(
        app.Topology(), system, s.integrator(inertial=True), openmm.Platform.getPlatformByName("Reference")
    )
    with pytest.raises(ValueError, match="AndersenThermostat"):
        sim.integrator.getWeights(sim.context, "x")
    with pytest.raises(ValueError, match="another integrator"):
        s.integrator().getWeights(sim.context, "x")
