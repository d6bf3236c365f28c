"""Small systems, and comparisons in standard errors.

Every simulation is seeded from the name of its test, so nobody chose a seed. A comparison allows SIGMAS standard
errors, plus a step-size bias where one is stated, and also demands errors so small that all this is at most LOOSEST.
"""

import concurrent.futures
import contextlib
import itertools
import os
import sys
import time
import warnings
import zlib

import hypothesis
import numpy as np
import openmm
import pytest
from hypothesis import stateful
from openmm import app

import openmm_mws as mws
from openmm_mws.systems.packing import bead_topology

KT, MASS, GAMMA, K, TAU = 1.7, 2.0, 0.75, 3.0, 0.3
XI = MASS * GAMMA
TEMPERATURE = mws.reducedTemperature(KT)
SIGMAS = 4.5
LOOSEST = 0.25


def slow(*values):
    """Return a case for `parametrize` that is marked slow, and as needing OpenCL if it names that platform."""
    return pytest.param(*values, marks=[pytest.mark.slow] + [pytest.mark.opencl] * ("OpenCL" in values))


def long(*values):
    """Like `slow`, for a case that is marked long."""
    return pytest.param(*values, marks=[pytest.mark.long] + [pytest.mark.opencl] * ("OpenCL" in values))


# PoCL takes seconds to compile each new program, so only a few quick tests run on OpenCL.
OPENCL, QUICK_OPENCL = slow("OpenCL"), pytest.param("OpenCL", marks=pytest.mark.opencl)
ALL_PLATFORMS = ["Reference", "CPU", OPENCL]
TWO_PLATFORMS = ["CPU", OPENCL]


needs_python_force = pytest.mark.skipif(not hasattr(openmm, "PythonForce"), reason="PythonForce is new in OpenMM 8.5")


def mostly_slow(values, quick):
    """Mark all but one of some values slow."""
    return [pytest.param(value, marks=[pytest.mark.slow] * (value != quick)) for value in values]


def basic_noises(tau=TAU):
    return {
        "white": mws.WhiteNoise(),
        "ou": mws.OUNoise(persistenceTime=tau),
        "psd1": mws.PSD1Noise(persistenceTime=tau),
        "psd2": mws.PSD2Noise(persistenceTime=tau),
    }


BASIC = basic_noises()
GENERAL = {
    "order3": mws.PSD2Noise(persistenceTime=TAU, order=3),
    "lorentzian": mws.LorentzianNoise([(1, 3, 2), (0.7, 6, 9)]),
    "blocks": mws.LinearNoise(
        [[0, 0, -1, 0], [0, 0, 0, -1], [20, 3, 7, 1], [-2, 30, 0, 9]],
        [[0, 0], [0, 0], [1, 0], [0.5, 2]],
        [1, 0.7, 0, 0],
    ),
    "mixed": mws.MixedNoise([(1, BASIC["white"]), (2, BASIC["ou"])]),
}
NOISES = BASIC | GENERAL

_counters = {}


def seed():
    """Return the next seed of the running test."""
    name = os.environ["PYTEST_CURRENT_TEST"].split("/")[-1]
    return zlib.crc32(f"{name} {next(_counters.setdefault(name, itertools.count()))}".encode()) % (2**31 - 1) + 1


def particles(count, mass=MASS):
    system = openmm.System()
    for value in np.broadcast_to(mass, count):
        system.addParticle(value)
    return system


def external(count, energy, **parameters):
    force = openmm.CustomExternalForce(energy)
    for name, value in parameters.items():
        force.addGlobalParameter(name, value)
    for i in range(count):
        force.addParticle(i)
    return force


def wells(count, mass=MASS, k=K):
    system = particles(count, mass)
    system.addForce(external(count, "k*(x^2 + y^2 + z^2)/2", k=k))
    return system


def integrator(noise=BASIC["ou"], dt=0.01, inertial=False, temperature=TEMPERATURE, friction=GAMMA, **options):
    kind = mws.InertialMalliavinIntegrator if inertial else mws.MalliavinIntegrator
    made = kind(temperature, friction, dt, noise, **options)
    made.setRandomNumberSeed(seed())
    return made


def seeded(stepper, value):
    stepper.setRandomNumberSeed(value)
    return stepper


def compound(*members, current=0):
    """On GPU platforms all members must have one seed."""
    made, value = openmm.CompoundIntegrator(), seed()
    for member in members:
        made.addIntegrator(seeded(member, value))
    made.setCurrentIntegrator(current)
    return made


def langevin(dt=0.01):
    return openmm.LangevinMiddleIntegrator(TEMPERATURE, GAMMA, dt)


def simulation(system, stepper, platform="Reference", positions=None, topology=None, precision="mixed"):
    count = system.getNumParticles()
    if platform == "compiled":
        made = simulation(system, stepper, "CPU", positions, topology)
        mws.accelerate(made)
        return made
    properties = {"OpenCL": {"Precision": precision}, "CPU": {"Threads": "1"}}.get(platform, {})
    made = app.Simulation(
        topology or bead_topology(count), system, stepper, openmm.Platform.getPlatformByName(platform), properties
    )
    made.context.setPositions(np.zeros((count, 3)) if positions is None else positions)
    return made


def positions(sim):
    return getattr(sim, "context", sim).getState(positions=True).getPositions(asNumpy=True)._value


def measure(sim, steps, *reporters, settle=0):
    sim.step(settle)
    sim.reporters += reporters
    sim.step(steps)
    results = [reporter.result() for reporter in reporters]
    return results[0] if len(results) == 1 else results


def curve(result):
    estimate = result.chi if result.kind == "mobility" else result.response
    return np.array([estimate.value, estimate.error])


@contextlib.contextmanager
def quiet():
    """Any warning fails."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


def interrupted(work, line, error=KeyboardInterrupt, when=lambda: True):
    """Raise `error` at that line of the package, counting those run `when`. Return the lines counted."""
    package, seen = os.path.dirname(mws.__file__), []

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(package):
            return None
        if event == "line" and when():
            seen.append((frame.f_code, frame.f_lineno))
            if len(seen) == line:
                raise error
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        with contextlib.suppress(error):
            work()
    finally:
        sys.settrace(before)
    return seen


def each_line(seen):
    """Return where each distinct line of `interrupted` first and last runs."""
    last = {line: i for i, line in enumerate(seen, 1)}
    first = {line: i for i, line in reversed(list(enumerate(seen, 1)))}
    return sorted({*first.values(), *last.values()})


def _rounds(examples, share):
    """Yield the seed and the settings of one round of Hypothesis, or of as many as fit in `make search`."""
    chosen = hypothesis.settings(max_examples=examples, derandomize=False, suppress_health_check=hypothesis.HealthCheck)
    # Shrinking a long script takes minutes. MWS_SHRINK=1 asks for it.
    if not os.environ.get("MWS_SHRINK"):
        chosen = hypothesis.settings(chosen, phases=[hypothesis.Phase.generate])
    minutes = share * float(os.environ.get("MWS_SEARCH_MINUTES", 0))
    first, end = seed() + (int(time.time()) if minutes else 0), time.monotonic() + 60 * minutes
    for done in itertools.count(1):
        yield hypothesis.seed(first + done), chosen
        if time.monotonic() > end:
            print(f"{done * examples} examples, from the seed {first + 1}")
            return


def search(check, strategy, *, examples, share=1.0):
    for seeded_by, chosen in _rounds(examples, share):
        seeded_by(chosen(hypothesis.given(strategy)(lambda case: check(case))))()


def search_machine(machine, *, examples, steps):
    for seeded_by, chosen in _rounds(examples, 1):
        chosen = hypothesis.settings(chosen, stateful_step_count=steps)
        stateful.run_state_machine_as_test(seeded_by(lambda: machine()), settings=chosen)


def mean_of(samples, blocks=None):
    """Average independent samples, or a time series in that many long blocks."""
    samples = np.asarray(samples)
    if blocks:
        samples = np.array([block.mean(axis=0) for block in np.array_split(samples, blocks)])
    return mws.Estimate(samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples)))


def assert_agrees(measured, expected, *, within, bias=0.0, scale=None):
    """`within` bounds the standard error and `bias` the step-size error, both as fractions of `scale`.

    The scale defaults to the largest expected value.
    """
    assert SIGMAS * within + bias <= LOOSEST, f"a value that is {SIGMAS * within + bias:.0%} off could pass"
    error = measured.error
    if isinstance(expected, mws.Estimate):
        expected, error = expected.value, np.hypot(error, expected.error)
    scale = np.abs(expected).max() if scale is None else scale
    assert np.max(error) <= within * scale, f"too noisy to tell: error {np.max(error) / scale:.4f} of the scale"
    excess = np.abs(measured.value - expected) - bias * scale
    assert np.all(excess <= SIGMAS * error), (
        f"off by {np.max(excess / np.maximum(error, 1e-300)):.1f} standard errors:\n{measured.value}\n{expected}"
    )


@contextlib.contextmanager
def cluster_and_victim():
    """Yield a Dask cluster of two workers on loopback, the process of one of them, and a thread to wait in."""
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    loopback["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster) as client,
        concurrent.futures.ThreadPoolExecutor() as background,
    ):
        yield cluster, next(iter(client.run(os.getpid).values())), background
