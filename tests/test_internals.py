"""An OpenMM that is not as expected, other libraries' wrappers, and the cache of compiled code."""

import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import openmm
import pytest
import support as s

import openmm_mws as mws
from openmm_mws.contexts import internals, streams

RUN = """
import numpy as np, openmm, openmm_mws as mws
from openmm import app
fluid = mws.YukawaFluid(24, seed=1)
integrator = mws.MalliavinIntegrator(300, 1, 1e-4, mws.WhiteNoise())
integrator.setRandomNumberSeed(1)
sim = app.Simulation(fluid.topology, fluid.system, integrator, openmm.Platform.getPlatformByName("Reference"))
sim.context.setPositions(fluid.positions)
mws.accelerate(sim)
sim.step(10)
print(sim.context.getState(positions=True).getPositions(asNumpy=True)._value[0, 0])
"""


def python(script, cwd=None, **variables):
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    command = [sys.executable, "-c", textwrap.dedent(script)]
    return subprocess.Popen(command, cwd=cwd, env=environment, stdout=subprocess.PIPE, text=True)


def printed(process):
    text = process.communicate()[0]
    assert process.returncode == 0
    return text


def test_it_needs_no_private_method_and_calls_the_wrappers_of_others():
    script = """
        import functools, openmm
        from openmm import app
        calls = []
        def spy(name, label):
            original = getattr(openmm.Context, name)
            wrapper = lambda *args, **kwargs: (calls.append(label), original(*args, **kwargs))[1]
            setattr(openmm.Context, name, functools.wraps(original)(wrapper))
        app.Simulation._advance = app.Simulation._simulate
        app.Simulation.step = lambda sim, steps: sim._advance(sim.currentStep + steps)
        del app.Simulation._simulate
        names = "setState", "loadCheckpoint", "reinitialize"
        [spy(name, "before") for name in names]
        step, make = openmm.CustomIntegrator.step, openmm.Context.__init__
        openmm.CustomIntegrator.step = lambda integrator, steps: (calls.append(steps), step(integrator, steps))[1]
        openmm.Context.__init__ = lambda context, *args, label=None: make(context, *args)
        import openmm_mws as mws
        [spy(name, "after") for name in names]
        system = openmm.System()
        system.addParticle(1)
        integrator = mws.MalliavinIntegrator(300, 1, 0.01, mws.WhiteNoise())
        sim = app.Simulation(app.Topology(), system, integrator, openmm.Platform.getPlatformByName("Reference"))
        sim.context.setPositions([[0, 0, 0]])
        for name, argument in zip(names, (sim.context.getState(), sim.context.createCheckpoint(), True)):
            calls.clear()
            getattr(sim.context, name)(argument)
            print(*calls)
        sim.reporters.append(mws.MobilityReporter(None, 10, 0.2))
        sim.step(25)
        sim.context.setPositions([[5, 0, 0]])
        try:
            sim.step(1)
        except mws.ConditionsChangedError:
            print("caught")
        integrator = mws.MalliavinIntegrator(300, 1, 0.01, mws.WhiteNoise())
        context = openmm.Context(system, integrator, sim.context.getPlatform(), label="theirs")
        context.setPositions([[0, 0, 0]])
        mws.accelerate(context)
        integrator.step(7)
        print(calls.count(7))
    """
    assert printed(python(script)).splitlines() == ["after before"] * 3 + ["caught", "1"]


def meddled_run():
    class Cooling:
        def describeNextReport(self, sim):
            return {"steps": 17 - sim.currentStep % 17, "periodic": False, "include": []}

        def report(self, sim, state):
            sim.integrator.setTemperature(0.9 * sim.integrator.getTemperature())

    sim = s.simulation(s.wells(5), s.seeded(s.integrator(), 3), "compiled")
    sim.reporters.append(Cooling())
    sim.step(60)
    sim.context.setPositions(2 * s.positions(sim))
    sim.reporters.clear()
    return s.curve(s.measure(sim, 100, mws.MobilityReporter(None, 10, 0.2)))


def test_without_the_door_it_says_so_and_gives_the_same_run(monkeypatch):
    expected = meddled_run()
    monkeypatch.setattr(internals, "_door_works", lambda: False)
    with pytest.warns(RuntimeWarning, match="cannot be seen.*slower"):
        assert np.array_equal(meddled_run(), expected)


def test_checkpoints_of_another_form_are_noticed_and_done_without(monkeypatch):
    def run():
        sim = s.simulation(s.wells(5), s.seeded(s.integrator(), 3))
        result = s.measure(sim, 100, mws.MobilityReporter(None, 10, 0.2))
        sim.context.loadCheckpoint(sim.context.createCheckpoint())
        return s.curve(result)

    def scrambled(data):
        return bytes(byte ^ 0x55 for byte in data)

    expected, module = run(), openmm._openmm
    create, load = module.Context_createCheckpoint, module.Context_loadCheckpoint
    monkeypatch.setattr(module, "Context_createCheckpoint", lambda context: scrambled(create(context)))
    monkeypatch.setattr(module, "Context_loadCheckpoint", lambda context, data: load(context, scrambled(data)))
    with pytest.warns(RuntimeWarning) as heard:
        assert np.array_equal(run(), expected)
    streams.host.forget()
    assert {"seed" in str(each.message) for each in heard} == {True, False}


def test_variables_are_read_right_when_a_checkpoint_grows_or_two_members_are_alike():
    members = [s.integrator(), s.integrator(), openmm.NoseHooverIntegrator(300, 1, 0.01)]
    stepper = openmm.CompoundIntegrator()
    for member in members:
        stepper.addIntegrator(member)
    sim, readers = s.simulation(s.particles(9), stepper), [internals.VariableReader(each) for each in members[:2]]
    for current in (0, 2, 1, 0):
        for member, read in zip(members, readers, strict=False):
            expected = [member.getPerDofVariable(i) for i in range(member.getNumPerDofVariables())]
            assert np.array_equal(read(sim.context), expected)
        stepper.setCurrentIntegrator(current)
        sim.context.setVelocitiesToTemperature(300)
        sim.step(5)


@pytest.mark.slow
def test_the_cache_survives_rivals_damage_other_processors_and_upgrades(tmp_path):
    package, cache = tmp_path / "openmm_mws", tmp_path / "cache"
    shutil.copytree(Path(mws.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))

    def start(folder=cache, **variables):
        return python(RUN, tmp_path, OPENMM_MWS_CACHE=folder, NUMBA_DEBUG_CACHE=1, **variables)

    def outcome(process):
        """The position, and whether any code came from the cache."""
        text = printed(process)
        return float(text.splitlines()[-1]), "data loaded" in text

    (expected, _), (second, _) = map(outcome, [start(), start()])
    files = {path: path.stat().st_mtime_ns for path in cache.iterdir()}
    assert (second, True) == outcome(start()) == (expected, True)
    assert files == {path: path.stat().st_mtime_ns for path in cache.iterdir()}
    assert not list(package.rglob("*.nb?"))

    # A processor without vector instructions also takes the other way of picking pairs.
    assert outcome(start(NUMBA_CPU_NAME="generic")) == (pytest.approx(expected, abs=1e-12), False)
    for i, path in enumerate(files):
        data = path.read_bytes()
        path.write_bytes(data[:100] if i % 2 else data[:-900] + bytes(900))
    assert outcome(start()) == (expected, False)
    assert outcome(start()) == (expected, True)

    with (package / "compiled" / "kernels" / "functions.py").open("a") as file:
        file.write("\n@inline\ndef circle(turns):\n    return 1.0, 0.0\n")
    (tmp_path / "file").touch()
    upgraded, uncached = map(outcome, [start(), start(tmp_path / "file" / "cache")])
    assert upgraded == uncached != (expected, False)
