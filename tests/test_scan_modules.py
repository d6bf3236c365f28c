"""A scan's workers run what the user's own process would."""

import importlib
import os
import pickle
import subprocess
import sys
from pathlib import Path

import openmm
import pytest

from openmm_mws.studies.carrying import Surroundings
from openmm_mws.studies.keeping import Copier
from openmm_mws.studies.pickling import Pickler
from openmm_mws.studies.pool import Refused, attempt

MODEL = """
import dataclasses, enum, functools, sys, threading
import numpy as np
from openmm import *
from openmm.unit import *
from my_constants import MASS

FRICTION, TABLE, NOTHING, CACHE, OUT = 1, {"a": np.zeros(2)}, object(), None, sys.stdout
HELD, RANDOM = {"lock": threading.Lock(), "k": 1}, np.random.default_rng()
PLATFORM = Platform.getPlatformByName("Reference")

class Kind(enum.Enum):
    ONE = 1

@dataclasses.dataclass
class Options:
    size: int = 1
    more: list = dataclasses.field(default_factory=list)
    shared = 1
    @property
    def twice(self): return 2 * self.size
    @staticmethod
    def fixed(): return 1
    @classmethod
    def named(cls): return 1

OPTIONS, KIND = Options(), Kind.ONE

@functools.cache
def helper(x=1): return x

def scale(x=1, marker=NOTHING): return x * (marker is NOTHING)

def plain(function): return lambda: function()

@plain
def stiffness(): return K * FRICTION

class Private:
    __slots__ = ("_k", "lock")
    def __init__(self): self._k, self.lock = 1, threading.Lock()

K, OPTIONAL, PRIVATE, scale.factor = 0, 1, Private(), 1

def build():
    import my_late
    global K
    K = 3
    found = [FRICTION, MASS, TABLE["a"][0], OPTIONS.twice, Options.shared, Options.fixed(), helper(), scale()]
    found += [stiffness(), Options.named(), scale.factor, globals().get("OPTIONAL"), PRIVATE._k]
    return [*found, my_late.LATE, HELD["k"], PLATFORM.getName(), KIND is Kind.ONE, Options().more, CACHE]
"""
NAMES = ("my_model", "my_constants", "my_late")


def forget():
    for name in NAMES:
        sys.modules.pop(name, None)


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for name, text in zip(NAMES, (MODEL, "MASS = 1", "LATE = 1"), strict=True):
        (tmp_path / f"{name}.py").write_text(text)
    yield importlib.import_module("my_model")
    forget()


def afresh(model):
    """Return what build gives in a worker, which has imported nothing of the user's."""
    sent = pickle.dumps(Surroundings(model.build, [], script=False))
    forget()
    with pickle.loads(sent).entered():
        return importlib.import_module("my_model").build()


@pytest.mark.parametrize(
    "change",
    [
        "m.FRICTION = 5",
        "m.MASS = 5",
        "m.Options.named = classmethod(lambda cls: 5)",
        "m.scale.factor = 5",
        "del m.OPTIONAL",
        "m.TABLE['a'][0] = 5",
        "m.OPTIONS.size = 5",
        "m.Options.shared = 5",
        "m.Options.fixed = staticmethod(lambda: 5)",
        "m.helper = lambda: 5",
        "m.scale.__defaults__ = (5, m.NOTHING)",
        "import my_late; my_late.LATE = 5",
        "m.PLATFORM = m.Platform.getPlatformByName('CPU')",
    ],
)
def test_what_was_set_in_a_module_is_carried_over(change, model):
    untouched = model.build()
    exec(change, {"m": model})
    model.K = 0
    assert afresh(model) == model.build() != untouched


def test_a_file_that_was_edited_since_its_import_runs_as_it_was_imported(model):
    Path(model.__file__).write_text(MODEL.replace("x=1", "x=2").replace("2 * self", "3 * self"))
    assert afresh(model) == model.build()
    assert sys.modules["my_model"].RANDOM.random() != model.RANDOM.random()


def test_what_cannot_be_sent_is_named_if_it_differs(model):
    model.HELD["k"] = 5
    with pytest.raises(Refused, match=r"my_model.HELD is dict\(lock: lock, k: 5\) here, but dict\(lock: lock, k: 1\)"):
        afresh(model)
    model = sys.modules["my_model"]
    model.PRIVATE._k = 5
    with pytest.raises(Refused, match=r"my_model.PRIVATE is Private\(_k: 5"):
        afresh(model)
    model = sys.modules["my_model"]
    model.CACHE = model.threading.Lock()
    with pytest.warns(RuntimeWarning, match="my_model.CACHE is lock here"):
        afresh(model)


def test_a_file_that_a_module_overwrites_as_it_is_imported_is_kept(model, tmp_path):
    log = tmp_path / "study.log"
    Path(model.__file__).write_text(f"{MODEL}\nopen({str(log)!r}, 'w').close()")
    log.write_text("my notes")
    with pytest.warns(RuntimeWarning, match="kept beside"):
        afresh(model)
    assert (tmp_path / "study.part1.log").read_text() == "my notes"
    Path(model.__file__).write_text(f"{MODEL}\nLOG = open({str(log)!r}, 'w', 1)\nprint('step', file=LOG)")
    log.write_text("step\n")
    with Copier():
        file = importlib.reload(sys.modules["my_model"]).LOG
    with file:
        print(1, file=file)
    assert (log.read_text(), len(list(tmp_path.glob("study.*")))) == ("step\n1\n", 2)


HIDDEN = """
import functools, random, types, numpy as np
SETTINGS, ARRAY = {"trap": {"k": 1}, "species": set("ABCDEF")}, np.ones(3)
TRAP, VIEW, PART = types.SimpleNamespace(given=SETTINGS["trap"]), ARRAY[:2], functools.partial(max, SETTINGS["trap"])
SOURCES = types.SimpleNamespace(old=np.random.RandomState(), new=np.random.default_rng(), own=random.Random())

def uses(settings):
    def decorate(function):
        @functools.wraps(function)
        def wrapper(): return function(settings["trap"]["k"])
        return wrapper
    return decorate

@uses(SETTINGS)
def stiffness(k): return k

def cell():
    value = 1
    def get(): return value
    def put(new):
        nonlocal value
        value = new
    return get, put

get, put = cell()

def plain(): return 3

class Model:
    def __call__(self): return 1

def build(k=2):
    before = [SETTINGS["trap"]["k"], TRAP.given["k"], PART.args[0]["k"], ARRAY[0], VIEW[0], get()]
    SETTINGS["trap"]["k"] = ARRAY[0] = k
    put(k)
    return [*before, TRAP.given["k"], PART.args[0]["k"], VIEW[0], stiffness(), get(), plain(), Model()()]
"""


@pytest.fixture
def hidden(model):
    Path(model.__file__).write_text(HIDDEN)
    forget()
    return importlib.import_module("my_model")


@pytest.mark.parametrize(
    "change",
    [
        "m.build(7)",
        "m.SETTINGS['trap'] = {'k': 5}",
        "m.SETTINGS = {'trap': {'k': 5}}",
        "m.VIEW = m.np.full(2, 5.0)",
        "m.plain = m.functools.cache(m.plain)",
        "m.Model.__call__ = lambda self: 5",
    ],
)
def test_what_shares_a_part_here_shares_it_in_a_worker_and_nothing_else_does(change, hidden):
    exec(change, {"m": hidden, "__name__": "__main__"})
    assert afresh(hidden) == hidden.build()


def test_a_worker_keeps_its_own_unseeded_generators_and_refuses_another_decorator(hidden):
    afresh(hidden)
    there = sys.modules["my_model"]
    assert all(vars(there.SOURCES)[name].random() != each.random() for name, each in vars(hidden.SOURCES).items())
    there.plain = there.uses({})(there.plain)
    with pytest.raises(Refused, match=r"my_model.plain is another function here"):
        afresh(there)


LINKED = """
import configparser, importlib, tempfile, openmm
from openmm import app, unit

class Registered:
    def __init_subclass__(cls): pass

class Trap(openmm.CustomExternalForce):
    def stiffen(self, k): self.setGlobalParameterDefaultValue(0, k)

SCRATCH, HEAT, OPTIONS = tempfile.TemporaryDirectory(), 300*unit.kelvin, {"in": "my_late"}
CONFIG = configparser.ConfigParser()
CONFIG["bath"] = {"friction": "1"}
BATH, TOPOLOGY = CONFIG["bath"], app.Topology()
CHAIN = TOPOLOGY.addChain()
BEADS = [TOPOLOGY.addAtom("B", None, TOPOLOGY.addResidue("R", CHAIN)) for _ in range(4)]
for pair in zip(BEADS, BEADS[1:]): TOPOLOGY.addBond(*pair)
SYSTEM, OUTER, TRAP, TABLE = openmm.System(), openmm.CustomCVForce("a"), Trap("k*x"), openmm.Discrete1DFunction([1])
TRAP.addGlobalParameter("k", 1), OUTER.addCollectiveVariable("a", TRAP), OUTER.addTabulatedFunction("t", TABLE)
SYSTEM.addForce(OUTER)

def build(k=2):
    TOPOLOGY.setUnitCellDimensions([k, k, k]), TRAP.stiffen(k), TABLE.setFunctionParameters([k])
    modeller = app.Modeller(TOPOLOGY, 4 * [openmm.Vec3(0, 0, 0)])
    modeller.delete(BEADS[:1])
    late = importlib.import_module(OPTIONS["in"]).LATE
    found = [modeller.topology.getNumAtoms(), modeller.topology.getNumBonds(), BATH["friction"]]
    return [*found, CONFIG["bath"]["friction"], late, HEAT, openmm.XmlSerializer.serialize(SYSTEM)]
"""


@pytest.mark.parametrize("change", ["m.build(7)", "m.BATH['friction'] = '5'", "import my_late; my_late.LATE = 5"])
def test_the_objects_of_libraries_stay_linked(change, model):
    Path(model.__file__).write_text(LINKED)
    forget()
    model = importlib.import_module("my_model")
    exec(change, {"m": model})
    assert afresh(model) == model.build()
    assert sys.modules["my_model"].SCRATCH.name != model.SCRATCH.name


TIED = """
import functools, numpy as np, openmm
from openmm import unit

def trapped():
    system = openmm.System()
    system.addParticle(1)
    system.trap = openmm.CustomExternalForce("k*x")
    system.trap.addGlobalParameter("k", 1), system.trap.addParticle(0), system.addForce(system.trap)
    return system

cached = functools.cache(trapped)
HELD, FREE, CACHED, PLACES = trapped(), trapped(), cached().trap, unit.Quantity(np.ones((1, 3)), unit.nanometer)
HELPER = openmm.Context(HELD, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference"))
FIRST = PLACES._value[0]

def build(k=2):
    for trap in (HELD.trap, FREE.trap, CACHED): trap.setGlobalParameterDefaultValue(0, k)
    PLACES._value[0, 0] = k
    systems = HELPER.getSystem(), FREE, cached()
    return [FIRST[0], *(each.getForce(0).getGlobalParameterDefaultValue(0) for each in systems)]
"""


def test_what_a_context_a_cache_or_a_view_holds_is_named_and_not_replaced(model):
    Path(model.__file__).write_text(TIED)
    forget()
    model = importlib.import_module("my_model")
    model.build(7)
    with pytest.warns(RuntimeWarning, match="cut off") as heard:
        assert afresh(model) == [2, 2, 2, 2]
    assert {str(each.message).split()[0] for each in heard} == {f"my_model.{n}" for n in ("HELD", "CACHED", "PLACES")}


def test_a_unit_is_pickled_alike_however_it_has_been_used():
    speed = openmm.unit.nanometer / openmm.unit.picosecond**5
    before = Pickler().dumps(speed)
    assert hash(speed) == hash(pickle.loads(before))
    assert Pickler().dumps(speed) == before


def test_default_properties_are_carried_over_and_put_back():
    cpu = openmm.Platform.getPlatformByName("CPU")
    wanted = {"Threads": str(os.cpu_count() + 1), "DeterministicForces": "true"}
    before = {key: cpu.getPropertyDefaultValue(key) for key in wanted}
    try:
        for key, value in wanted.items():
            cpu.setPropertyDefaultValue(key, value)
        surroundings = Surroundings(print, [], script=False)
    finally:
        for key, value in before.items():
            cpu.setPropertyDefaultValue(key, value)

    def job():
        with surroundings.entered():
            return {key: cpu.getPropertyDefaultValue(key) for key in wanted}

    assert attempt(job) == wanted
    assert {key: cpu.getPropertyDefaultValue(key) for key in wanted} == before


SCRIPT = """
import types, numpy as np, openmm, openmm.app, openmm_mws as mws, my_constants
class Options:
    factor = 1
MASS, OPTIONS = 1, Options()
def build(density, seed):
    assert isinstance(OPTIONS, Options)
    system = openmm.System()
    system.addParticle(MASS * OPTIONS.factor * my_constants.MASS)
    return types.SimpleNamespace(system=system, topology=openmm.app.Topology(), positions=np.zeros((1, 3)))
if __name__ == "__main__":
    MASS, OPTIONS.factor, my_constants.MASS = 2, 3, 5
    study = mws.Study(["white"], stepSize=0.01, maxLag=0.1, platform="Reference")
    (point,) = mws.sweep(study, "out", build=build, workers=1)
    print(point.failures or point.result.parameters["masses"])
"""


@pytest.mark.slow
@pytest.mark.usefixtures("model")
def test_a_sweep_runs_what_its_script_set_under_the_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    run = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout == "30.0\n", run.stderr


SHARING = """
import random, numpy as np, openmm, my_constants
from random import uniform
from numpy.random import normal
from my_constants import SETTINGS
NESTED = {"inner": SETTINGS}
system, trap = openmm.System(), openmm.CustomExternalForce("k*x")
trap.addGlobalParameter("k", 1)
system.addForce(trap)
def read(settings=SETTINGS): return settings["k"], NESTED["inner"]["k"], SETTINGS["k"], SETTINGS["n"]
def build():
    my_constants.SETTINGS["k"] = 7
    random.seed(1), np.random.seed(1), trap.setGlobalParameterDefaultValue(0, 7)
    return read(), uniform(0, 1), normal(), system.getForce(0).getGlobalParameterDefaultValue(0)
"""


@pytest.mark.parametrize("in_script", [False, True])
def test_what_is_one_object_here_is_one_in_a_worker(in_script, model, tmp_path):
    (tmp_path / "my_constants.py").write_text("SETTINGS = {'k': 1, 'n': 1}")
    (tmp_path / "my_model.py").write_text(SHARING)
    forget()
    script = {"__name__": "__main__"}
    exec(SHARING, script) if in_script else script.update(vars(importlib.import_module("my_model")))
    script["SETTINGS"]["n"] = 2
    script["system"].addParticle(1)
    sent = pickle.dumps((Surroundings(script["build"], [], script=False), Pickler().dumps(script["build"])))
    expected = script["build"]()
    forget()
    surroundings, build = pickle.loads(sent)
    with surroundings.entered():
        assert surroundings.shared(pickle.loads(build))() == expected
    assert (expected[0], expected[-1]) == ((7, 7, 7, 2), 7)
