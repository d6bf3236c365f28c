"""The compiled executor against OpenMM's Reference platform, and its generator."""

import itertools
import math

import coarse
import numpy as np
import openmm
import pytest
import support as s
from scipy import stats

import openmm_mws as mws
from openmm_mws.compiled.kernels import functions, random
from openmm_mws.compiled.kernels.caching import jit
from openmm_mws.dynamics import variables

COUNT = 70  # One whole block and part of another.


def draw(key, tick, channel, count=COUNT, fill=random.fill_gaussian):
    values = np.empty((3, count))
    fill(*values, np.arange(count, dtype=np.uint32), channel, tick, key)
    return np.ascontiguousarray(values.T)


def fed(stepper, laps):
    """Return a plain copy that takes each step's random numbers from a variable, and the channels of those."""
    twin, channels = openmm.CustomIntegrator(stepper.getStepSize()), {}
    twin.setIntegrationForceGroups(stepper.getIntegrationForceGroups())
    for name, value in list(variables.global_values(stepper).items())[1:]:
        twin.addGlobalVariable(name, value)
    for name in variables.per_dof_names(stepper):
        twin.setPerDofVariable(twin.addPerDofVariable(name, 0), variables.per_dof(stepper, name))
    adders = {
        twin.ComputeGlobal: twin.addComputeGlobal,
        twin.ComputePerDof: twin.addComputePerDof,
        twin.ComputeSum: twin.addComputeSum,
        twin.ConstrainPositions: lambda *_: twin.addConstrainPositions(),
        twin.UpdateContextState: lambda *_: twin.addUpdateContextState(),
        twin.IfBlockStart: lambda _, text: twin.beginIfBlock(text),
        twin.WhileBlockStart: lambda _, text: twin.beginWhileBlock(text),
        twin.BlockEnd: lambda *_: twin.endBlock(),
    }
    looped = False
    for index in range(stepper.getNumComputations()):
        kind, target, text = stepper.getComputationStep(index)
        looped |= kind == twin.WhileBlockStart
        if "gaussian" in text:
            twin.addPerDofVariable(f"fed{index}", 0)
            channels[f"fed{index}"] = 2 * index + (laps * looped << 16)
        adders[kind](target, text.replace("gaussian", f"fed{index}"))
    return twin, channels


def assert_same_steps(system, stepper, start, steps=12, laps=0):
    """`laps` is how often the program's loop goes round."""
    twin, channels = fed(stepper, laps)
    sims = [s.simulation(system, each, positions=start) for each in (stepper, twin)]
    mws.accelerate(sims[0])
    for sim in sims:
        sim.context.setVelocities(np.cos(start))
    for tick in range(steps):
        for name, channel in channels.items():
            twin.setPerDofVariableByName(name, draw(stepper.getRandomNumberSeed(), tick, channel, len(start)))
        states = []
        for sim in sims:
            with s.quiet():
                sim.step(1)
            state = sim.context.getState(positions=True, velocities=True)
            arrays = {name: variables.per_dof(sim.integrator, name) for name in variables.per_dof_names(stepper)}
            arrays |= {"x": state.getPositions(True)._value, "v": state.getVelocities(True)._value}
            states.append(
                arrays | dict(sim.context.getParameters()) | {"clock": [state.getTime()._value, sim.currentStep]}
            )
        for name, expected in states[1].items():
            # Pair forces are rounded to 2e-10, and the fifth perturbation, a parameter's, divides that by its delta.
            slack = 1e-6 if name.startswith("mws_p4") else 1e-8
            found = states[0][name]
            if name.startswith("mws_") and np.ndim(expected) == 2:  # In a plane, the noise along z is not even drawn.
                found, expected = (values[:, : stepper.getDimensions()] for values in (found, expected))
            np.testing.assert_allclose(found, expected, rtol=1e-7, atol=slack, err_msg=name)
    assert np.abs(s.positions(sims[0]) - start).max() > 0.01


def soft_system(massless=False):
    masses = np.linspace(1, 3, COUNT)
    masses[::9] *= not massless
    system, pairs = s.wells(COUNT, masses, k=0.3), mws.YukawaForce(2, 1.5, 0.5, 1.9)
    for _ in range(COUNT):
        pairs.addParticle()
    system.addForce(pairs)
    system.setDefaultPeriodicBoxVectors(*np.diag([5, 6.5, 7]))
    return system, mws.YukawaFluid(COUNT, 0.5, seed=1).positions._value


QUICK = {("ou", False, "averaged"), ("psd1", True, "euler")}
LONG = set(itertools.product(("lorentzian", "blocks", "order3"), [True], ("averaged", "euler")))
PROGRAMS = [
    case if case in QUICK else s.long(*case) if case in LONG else s.slow(*case)
    for case in itertools.product(s.NOISES, (False, True), ("averaged", "euler"))
]


@pytest.mark.parametrize(("name", "inertial", "scheme"), PROGRAMS)
def test_every_noise_and_scheme(name, inertial, scheme):
    system, start = soft_system()
    each = np.linspace(0.5, 1.5, COUNT)
    stepper = s.integrator(s.NOISES[name], 0.01, inertial, s.TEMPERATURE * each, s.GAMMA * each[::-1], scheme=scheme)
    assert_same_steps(system, stepper, start)


class Everything(mws.Perturbation):
    """Sums, loops, and the functions of vectors."""

    def addComputation(self, integrator, target):
        for name in ("total", "laps"):
            integrator.addGlobalVariable(f"{target}_{name}", 0)
        integrator.addComputeSum(f"{target}_total", "m*x/100")
        integrator.addComputePerDof(target, f"cross(x, vector(1, x, _x(v)))*dot(x, f)/100 + a; a = {target}_total")
        integrator.addComputeGlobal(f"{target}_laps", "0")
        integrator.beginWhileBlock(f"{target}_laps < 3")
        integrator.addComputePerDof(target, f"tanh({target}) + k")
        integrator.addComputeGlobal(f"{target}_laps", f"{target}_laps + 1")
        integrator.endBlock()

    def describe(self):
        return {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "inertial", "options"),
    [
        s.long("white", True, {"dimensions": 2}),
        s.long("psd2", False, {"stages": 3}),
        ("mixed", False, {}),
    ],
)
def test_every_perturbation_with_fixed_particles_a_remover_and_a_force_that_is_asked_of_openmm(name, inertial, options):
    system, start = soft_system(massless=True)
    torsion, rmsd = coarse.uncompiled_torsion(range(1, 5), 2, 0.3, 5), openmm.RMSDForce(start[::-1].copy())
    left_out = s.external(COUNT, "50*x")
    left_out.setForceGroup(7)
    for force in (torsion, left_out, openmm.CMMotionRemover(3)):
        system.addForce(force)
    perturbations = {
        "field": mws.FieldPerturbation("sin(y)/(1 + x^2)", "2^z", "max(x, y)"),
        "force": mws.ForcePerturbation(system, s.external(5, "x*y")),
        "asked": mws.ForcePerturbation(system, rmsd),
        "parameter": mws.ParameterPerturbation(system, "kappa", delta=0.3),
        "own": Everything(),
    }
    stepper = s.integrator(s.NOISES[name], 0.01, inertial, perturbations=perturbations, **options)
    stepper.setIntegrationForceGroups(~(1 << 7))
    assert_same_steps(system, stepper, start, laps=3)


@pytest.mark.parametrize("stages", [2, pytest.param(5, marks=pytest.mark.slow)])
def test_stages(stages):
    system, start = soft_system()
    assert_same_steps(system, s.integrator(stages=stages), start)


@pytest.mark.parametrize(
    ("counter", "key", "words"),
    [
        ((0, 0, 0), 0, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ((0xFFFFFFFF, 0xFFFFFFFF, 2**64 - 1), 2**64 - 1, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            (0x243F6A88, 0x85A308D3, 0x0370734413198A2E),
            0x299F31D0A4093822,
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_the_generator_gives_the_known_answers_of_random123(counter, key, words):
    assert tuple(word & 0xFFFFFFFF for word in random.philox(*map(np.uint64, (*counter, key)))) == words


def test_the_numbers_are_normal_and_uniform():
    """4.5 standard errors is a probability of 7e-6."""
    normals = draw(s.seed(), 5, 2, 10**6).ravel()
    assert stats.kstest(normals, "norm").pvalue > 7e-6
    assert stats.kstest(draw(s.seed(), 5, 3, 10**5, random.fill_uniform).ravel(), "uniform").pvalue > 7e-6
    for values, expected in ((normals**2, 1), (normals**4, 3)):
        s.assert_agrees(s.mean_of(values), expected, within=0.002)
    far = sum(np.count_nonzero(np.abs(draw(s.seed(), 5, 2, 10**6)) > 4) for _ in range(5))
    s.assert_agrees(mws.Estimate(far, np.sqrt(far)), 15e6 * 2 * stats.norm.sf(4), within=0.04)


def test_streams_are_independent_between_particles_axes_steps_channels_and_seeds():
    """Neighbouring counters and keys, in their values and in their squares. A correlation of 1.5% would fail."""
    key, count = s.seed(), 100_000
    base = draw(key, 7, 4, count + 64)
    others = [draw(key, 7 + n, 4, count) for n in (1, 2, 2**32)] + [draw(key, 7, 4 + n, count) for n in (2, 1 << 16)]
    others += [draw(key + n, 7, 4, count) for n in (1, 2**32)] + [draw(key, 4, 7, count)]
    columns = np.hstack([base[n : n + count] for n in (0, 1, 64)] + others)
    correlations = np.corrcoef(np.hstack([columns, columns**2]).T)
    first, second = np.triu_indices(len(correlations), 1)
    apart = second - first != columns.shape[1]  # A number is not independent of its own square.
    assert np.abs(correlations[first, second][apart]).max() < s.SIGMAS / np.sqrt(count) * 1.1  # 2112 pairs.


def test_the_vector_functions_are_as_good_as_the_c_librarys():
    @jit
    def each(x):
        values = np.empty((3, len(x)))
        for i, v in enumerate(x):
            values[0, i], values[1, i], values[2, i] = functions.exp(v), functions.log(v), functions.tanh(v)
        return values

    sizes = np.concatenate([np.geomspace(1e-323, 700, 2000), np.linspace(700, 750, 200)])
    x = np.concatenate([sizes, -sizes, np.linspace(-3, 3, 601), [800, -800, 1e300, np.inf, -np.inf, np.nan]])
    with np.errstate(all="ignore"):
        for found, exact in zip(each(x), (np.exp, np.log, np.tanh), strict=True):
            np.testing.assert_allclose(found, exact(x), rtol=1e-15, atol=1e-323)
    x = np.linspace(18, 20, 50)  # Where tanh reaches 1, and log(1 - tanh) its edge.
    assert each(x)[2].tolist() == [math.tanh(v) for v in x]


def test_the_sine_and_the_cosine_are_as_good_as_the_c_librarys():
    @jit
    def each(x):
        return [(functions.sin(v), functions.cos(v)) for v in x]

    x = np.concatenate([np.geomspace(1e-300, 1e8, 3000), np.pi / 2 * np.arange(-50, 50), np.linspace(-9, 9, 999)])
    np.testing.assert_allclose(each(x), np.transpose([np.sin(x), np.cos(x)]), rtol=2e-15, atol=1e-24 * 1e8)
    assert np.isnan(each(np.array([np.inf, np.nan]))).all()


@pytest.mark.slow
@pytest.mark.parametrize(("inertial", "options"), [(False, {"dimensions": 2, "stages": 2}), s.long(True, {})])
def test_every_drive_with_its_own_weights_and_a_wave(inertial, options):
    system, start = soft_system(massless=True)
    each, noise = np.linspace(0, 2, COUNT), s.BASIC["ou"]
    activity = [
        mws.ActiveBrownian(each, 3, angularVelocity=1 - each),
        mws.RunAndTumble(2, 30 * each),
        mws.ActiveNoise(noise, speed=each[::-1], angularVelocity=4),
        mws.ActiveNoise(s.BASIC["psd2"], temperature=100),
        mws.SharedNoise(noise, each),
    ]
    kinds = {"a": mws.ActivityPerturbation(), "b": mws.WavePerturbation(system, [2 * np.pi / 5, 2 * np.pi / 6.5, 0])}
    assert_same_steps(
        system, s.integrator(s.BASIC["white"], 0.01, inertial, activity=activity, perturbations=kinds, **options), start
    )
