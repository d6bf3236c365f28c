"""Every kind of program goes through OpenMM's CUDA plugin and NVRTC. That shows that it compiles, and no more."""

import concurrent.futures
import multiprocessing
import os
import warnings

import numpy as np
import openmm
import pytest
import spectra
import support as s
from cuda import stand_in
from expressions import AWKWARD

import openmm_mws as mws
from openmm_mws.dynamics.applying import applying
from openmm_mws.studies import platforms

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    if stand_in.plugin() is None:
        (pytest.fail if os.environ.get("MWS_REQUIRE_CUDA") else pytest.skip)("make test-slow fetches the CUDA plugin")
    directory = tmp_path_factory.mktemp("cuda")
    stand_in.build(directory)
    return directory


def elsewhere(function, *arguments):
    """The plugin cannot be unloaded, and OpenMM would choose it for other tests."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def fields(texts):
    texts = [*texts, "0", "0"]
    return {str(i): mws.FieldPerturbation(*texts[i : i + 3]) for i in range(0, len(texts) - 2, 3)}


def noises():
    for i, noise in enumerate(s.NOISES.values()):
        for inertial in (False, True):
            options = {"dimensions": 2 + (i + inertial) % 2, "scheme": ("averaged", "euler")[i // 2 % 2]}
            yield s.wells(4), s.integrator(noise, inertial=inertial, temperature=[1, 2, 3, 4], **options)
    yield s.wells(4), s.integrator(mws.LinearNoise(*spectra.SMOOTH))


def stages():
    system = s.wells(4)
    system.addConstraint(0, 1, 1)
    yield system, s.integrator(stages=4, dimensions=2, perturbations=fields(["sin(x)"]))


def perturbations():
    for inertial in (False, True):
        system = mws.YukawaFluid(21, seed=1).system
        system.addConstraint(0, 1, 1)
        system.setParticleMass(2, 0)
        system.setVirtualSite(2, openmm.TwoParticleAverageSite(0, 1, 0.5, 0.5))
        kinds = {
            "force": mws.ForcePerturbation(system, s.external(3, "cos(x)")),
            "parameter": mws.ParameterPerturbation(system, "kappa"),
            "late": mws.ParameterPerturbation(system, "late"),
            "site": mws.FieldPerturbation("1/(2 + sin(y))", "2^x", "0", particles=[2, 3]),
        }
        system.addForce(s.external(1, "late*x", late=1))
        yield system, s.integrator(s.BASIC["psd1" if inertial else "white"], inertial=inertial, perturbations=kinds)
    yield s.wells(4), s.compound(s.langevin(), s.integrator(), current=1)


def drives():
    noise = s.BASIC["ou"]
    activity = [
        mws.ActiveBrownian([0, 1, 2, 3], 1, angularVelocity=1),
        mws.RunAndTumble(1, 1),
        mws.ActiveNoise(noise, temperature=1, angularVelocity=1),
        mws.ActiveNoise(s.BASIC["psd2"], speed=1),
        mws.SharedNoise(noise, [1, 2, 3, 4]),
        mws.Probe([0, 1, 1, 2], 5),
    ]
    kinds = {"speed": mws.ActivityPerturbation(), "wave": mws.WavePerturbation(s.wells(4), [np.pi, 0, 0])}
    yield s.wells(4), s.integrator(s.BASIC["white"], activity=activity, perturbations=kinds)
    yield s.wells(4), s.integrator(inertial=True, dimensions=2, activity=activity)
    pushed = s.integrator(s.BASIC["white"], activity=activity[0], perturbations=kinds)
    yield s.wells(4), applying(pushed, ["1", "mws_p0_force"])


def sensing():
    system, wave = mws.WCADiscs(12, 0.3, seed=1).system, 2 * np.pi / 40**0.5
    pairs, bonds = mws.ActivePairForce("k1*exp(-r)", "1/r"), mws.ActiveBondForce("r", "2")
    field = mws.ActiveExternalForce(f"sin({wave}*y)", f"1/(2 + cos({wave}*x))", "0")
    pairs.addPerParticleParameter("k")
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    for i in range(12):
        pairs.addParticle([i])
    bonds.addBond(0, 1)
    field.addParticle(0)
    for force in (pairs, bonds, field):
        system.addForce(force)
    aligning = [mws.NeighborAlignment(1, 1.5, nematic=nematic) for nematic in (False, True)]
    senses = {
        "speedFactor": "1/(1 + density^2)",
        "sensing": mws.LocalDensity(1.5, "1.5 - r"),
        "steering": [mws.SteeringField("1", "0", "0"), mws.SelfAlignment(1), *aligning],
    }
    kinds = {"turn": mws.SteeringPerturbation("1", "0", "0")}
    yield system, s.integrator(dimensions=2, activity=mws.ActiveBrownian(1, 1, **senses), perturbations=kinds)
    yield system, s.integrator(inertial=True, dimensions=2, activity=mws.RunAndTumble(1, 1, **senses))
    steered = s.integrator(activity=mws.ActiveBrownian(1, 1, speedFactor="2^sin(x)"), perturbations=kinds)
    yield s.wells(4), applying(steered, ["mws_p0_force"], steering=True)


def expressions():
    yield s.wells(4), s.integrator(s.BASIC["white"], perturbations=fields(AWKWARD))


def sixteen_fields():
    yield s.wells(4), s.integrator(perturbations=fields(f"sin({i + 1}*x)" for i in range(48)))


def uncompilable():
    stepper = openmm.CustomIntegrator(0.01)
    stepper.addComputePerDof("x", "2^x + sec(x) + x^4 + x^6")
    yield s.wells(4), stepper


def compile_all(directory, programs, precision):
    """Return how many programs there were, and how many new modules NVRTC made of them."""
    platform, count = stand_in.load(directory), 0
    before = len(os.listdir(directory))
    for system, stepper in programs():
        context = openmm.Context(system, stepper, platform, {"Precision": precision})
        context.setPositions(np.random.default_rng(0).random((system.getNumParticles(), 3)))
        try:
            stepper.step(1)
        except openmm.OpenMMException as error:
            raise RuntimeError(str(error)) from None
        count += 1
    return count, len(os.listdir(directory)) - before


@pytest.mark.parametrize(
    ("programs", "precision"),
    [
        (noises, "single"),
        *(s.long(each, "single") for each in (stages, perturbations, drives, sensing, expressions, sixteen_fields)),
        *((each, "mixed") for each in (noises, stages, perturbations, drives, sensing, expressions, sixteen_fields)),
    ],
)
def test_programs_compile(programs, precision, driver):
    count, modules = elsewhere(compile_all, driver, programs, precision)
    assert modules >= count > 0


def test_what_cannot_compile_fails_here_too(driver):
    with pytest.raises(RuntimeError, match="Error compiling"):
        elsewhere(compile_all, driver, uncompilable, "mixed")


def choose(directory, environment):
    os.environ |= environment
    stand_in.load(directory)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return platforms.choose("auto"), " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("environment", "message"),
    [
        ({"STAND_IN_GPUS": "2", "STAND_IN_BUSY": "1"}, None),
        ({"STAND_IN_GPUS": "2", "STAND_IN_BUSY": "3"}, "No compatible CUDA device"),
        ({"STAND_IN_OLD": "1"}, "UNSUPPORTED_PTX_VERSION"),
    ],
    ids=["one is busy", "all are busy", "old driver"],
)
def test_auto_lets_openmm_pick_a_free_gpu_or_says_why_there_is_none(environment, message, driver):
    chosen, said = elsewhere(choose, driver, environment)
    assert (chosen, said) == (("CUDA", {"Precision": "mixed"}), "") if message is None else chosen[0] == "compiled"
    assert message is None or message in said
