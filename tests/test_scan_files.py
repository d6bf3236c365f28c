"""No rerun, comparison or resume of a scan destroys a file that `build` opens."""

import csv
import functools
import gzip
import os
import shutil
import signal
import sys
from pathlib import Path

import mdtraj
import numpy as np
import openmm
import pytest
import support as s
from in_process import here  # noqa: F401
from mdtraj.reporters import DCDReporter as CompiledReporter
from openmm import app

import openmm_mws as mws

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:openmm_mws")
TOPOLOGY = s.bead_topology(10)  # OpenMM 8.2 cannot add to an XTC file of fewer atoms.
scan = functools.partial(mws.scan, grid={"mass": [2]}, output="out", workers=1, progress=False)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Table:
    """A user's own reporter. It dies at step 75 if there is a file called "die"."""

    def __init__(self, path):
        self.file = open(path, "w", newline="")  # noqa: SIM115
        self.writer = csv.writer(self.file)
        self.writer.writerow(["step", "x"])

    def describeNextReport(self, simulation):
        return {"steps": 5 - simulation.currentStep % 5, "periodic": False, "include": ["positions"]}

    def report(self, simulation, state):
        self.writer.writerow([simulation.currentStep, state.getPositions()[0].x])
        if simulation.currentStep == 75 and Path("die").exists():
            raise RuntimeError("killed")

    def __del__(self):
        self.file.close()


def bare(seed, mass):
    stepper = s.seeded(s.integrator(s.BASIC["white"], 0.01), seed)
    sim = s.simulation(s.particles(10, mass), stepper, topology=TOPOLOGY)
    sim.reporters.append(mws.MobilityReporter(None, 10, 0.2))
    return sim


def writing(seed, mass):
    sim = bare(seed, mass)
    sim.reporters += [
        app.DCDReporter(f"{mass}.dcd", 10),
        app.XTCReporter(f"{mass}.xtc", 10),
        app.PDBReporter(f"{mass}.pdb", 10),
        app.PDBxReporter(f"{mass}.cif", 10),
        app.StateDataReporter(f"{mass}.log", 10, step=True),
        Table(f"{mass}.csv"),
    ]
    return sim


def contents(folder="."):
    """A DCD header holds the time at which it was written."""
    files = (path for path in Path(folder).glob("*.*") if not path.name.startswith("."))
    return {
        path.name: (data := path.read_bytes())[:180] + data[260 if path.suffix == ".dcd" else 180 :] for path in files
    }


@pytest.mark.usefixtures("here")
def test_files_are_as_an_unbroken_run_leaves_them_after_reruns_a_death_and_an_extension(monkeypatch):
    scan(writing, steps=50)
    before, stamps = contents(), {path: path.stat().st_mtime_ns for path in Path().glob("*.*")}
    scan(writing, steps=50)
    with pytest.raises(ValueError, match="masses"):
        scan(lambda seed, mass: (writing(seed, mass), bare(seed, 5))[1], steps=60)
    assert contents() == before
    assert stamps == {path: path.stat().st_mtime_ns for path in Path().glob("*.*")}

    Path("die").touch()
    with pytest.warns(RuntimeWarning, match="killed"):
        scan(writing, steps=100)
    assert len(np.loadtxt("2.log")) == 7
    Path("die").unlink()
    scan(writing, steps=100)
    Path("whole").mkdir()
    monkeypatch.chdir("whole")
    scan(writing, steps=100)
    broken, whole = contents(".."), contents()
    for name in ("2.dcd", "2.xtc"):
        frames = [mdtraj.load(f"{folder}/{name}", top="2.pdb").xyz.tolist() for folder in ("..", ".")]
        assert (frames[0], len(frames[0])) == (frames[1], 10)
        if openmm.__version__.startswith("8.2"):  # It misnumbers the steps of any frames that it appends.
            del broken[name], whole[name]
    assert broken == whole


def asking(seed, mass, *, run):
    sim = bare(seed, mass)
    with open("calls", "a") as calls:
        print(run.folder.is_dir(), run.resuming, file=calls)
    np.savez(run.folder / "own.npz", mass)
    sim.reporters[0] = mws.MobilityReporter(run.folder / "chi.csv", 10, 0.2)
    sim.reporters += [
        app.DCDReporter(str(run.folder / "x.dcd"), 10, append=run.resuming),
        app.StateDataReporter(str(run.folder / "x.log"), 10, step=True, append=run.resuming),
        Table(run.folder / "x.csv"),
    ]
    return sim


@pytest.mark.usefixtures("here")
def test_a_build_that_asks_gets_its_folder_and_appends_no_frame_twice():
    scan(asking, steps=50)
    Path("die").touch()
    with pytest.warns(RuntimeWarning, match="killed"):
        scan(asking, steps=100)
    Path("die").unlink()
    scan(asking, steps=100)
    assert Path("calls").read_text().splitlines() == ["True False"] + 4 * ["True True"]
    (folder,) = Path().glob("out/runs/*")
    assert np.loadtxt(folder / "x.log").tolist() == list(range(10, 110, 10))
    assert len(mdtraj.load(folder / "x.dcd", top=mdtraj.Topology.from_openmm(TOPOLOGY))) == 10
    assert (folder / "chi.csv").read_text() == (folder / "mobility.csv").read_text()
    assert not list(folder.glob("*.part*"))


@pytest.mark.usefixtures("here")
@pytest.mark.parametrize(
    ("build", "grid"),
    [
        (lambda seed, *, run: bare(seed, run), {"run": [3]}),
        (lambda seed, run=3: bare(seed, run), {}),
        (lambda seed, **others: bare(seed, 3 + len(others)), {}),
        (functools.partial(lambda seed, *, run: bare(seed, run), run=3), {}),
    ],
)
def test_no_other_build_is_given_the_run(build, grid):
    assert scan(build, grid=grid, steps=30)[0].result.parameters["masses"] == 3


def destroying(seed, mass):
    sim, stamp = bare(seed, mass), os.urandom(8).hex()
    Path("text.txt").write_text(stamp)
    Path("draft").write_text(stamp)
    os.replace("draft", "replaced.txt")
    Path("removed.txt").unlink(missing_ok=True)
    Path("removed.txt").write_text(stamp)
    shutil.rmtree("tree", ignore_errors=True)
    Path("tree").mkdir()
    Path("tree/leaf").write_text(stamp)
    packed = gzip.open("z.log.gz", "wt")  # noqa: SIM115
    sim.reporters += [app.StateDataReporter(packed, 10, step=True), app.CheckpointReporter("x.chk", 10)]
    sim.reporters += [CompiledReporter("c.dcd", 10)] if sys.platform == "linux" else []
    return sim


@pytest.mark.usefixtures("here")
def test_a_file_that_cannot_be_continued_is_kept_as_a_part():
    scan(destroying, steps=50)
    before, leaf = contents(), Path("tree/leaf").read_text()
    scan(destroying, steps=50)
    assert (contents(), Path("tree/leaf").read_text()) == (before, leaf)
    with pytest.warns(RuntimeWarning, match=r"\.part1") as caught:
        scan(destroying, steps=80)
    assert [warning.category for warning in caught].count(RuntimeWarning) == 1
    assert Path("tree.part1/leaf").read_text() == leaf
    shutil.rmtree("tree.part1")
    assert contents().items() > {name.replace(".", ".part1.", 1): data for name, data in before.items()}.items()
    assert gzip.decompress(Path("z.log.gz").read_bytes()).split()[1:] == [b"60", b"70", b"80"]


def sharing(seed, mass):
    sim = bare(seed, mass)
    sim.reporters += [app.DCDReporter("all.dcd", 10), app.StateDataReporter("all.log", 10, step=True, append=True)]
    return sim


@pytest.mark.usefixtures("here")
def test_runs_that_share_a_path_cut_nothing_from_each_other():
    with pytest.warns(RuntimeWarning, match=r"\.part1"):
        scan(sharing, grid={"mass": [2, 3]}, steps=30)
    before = set(contents().values())
    with pytest.warns(RuntimeWarning, match=r"\.part1"), pytest.warns(RuntimeWarning, match="nothing is cut"):
        scan(sharing, steps=40)
    assert np.loadtxt("all.log").tolist() == [10, 20, 30, 10, 20, 30, 40]
    assert len(before & set(contents().values())) == 2


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_comparison_that_is_killed_loses_nothing(number):
    def dying(seed, mass):
        sim = bare(seed, mass)
        sim.reporters.append(app.DCDReporter("x.dcd", 10))
        if Path("die").exists():
            os.kill(os.getpid(), number)
        return sim

    scan(dying, steps=30)
    before = contents()
    Path("die").touch()
    with pytest.warns(RuntimeWarning, match="process died"):
        scan(dying, steps=30)
    assert ("x.part1.dcd" in contents()) == (number == signal.SIGKILL)
    Path("die").unlink()
    assert scan(dying, steps=30)[0].failures == ()
    assert contents() == before


@pytest.mark.slow
def test_comparisons_in_several_processes_leave_a_shared_file_alone():
    grid = {"mass": range(1, 7)}
    scan(bare, grid=grid, steps=30)
    Path("all.dcd").write_text("precious")
    scan(sharing, grid=grid, steps=30, workers=2)
    assert contents() == {"all.dcd": b"precious", "all.log": b""}


def equilibrating(seed, mass, *, run, skip=False):
    sim = bare(seed, mass)
    sim.reporters[:] = [
        app.DCDReporter(str(run.folder / "x.dcd"), 10, append=run.resuming),
        app.XTCReporter(str(run.folder / "x.xtc"), 10, append=run.resuming),
        app.StateDataReporter(f"{seed}.log", 10, step=True, append=run.resuming),
    ]
    sim.step(0 if skip and run.resuming else 20)
    sim.reporters.append(mws.MobilityReporter(None, 10, 0.2, startStep=sim.currentStep))
    return sim


@pytest.mark.usefixtures("here")
@pytest.mark.parametrize("skip", [False, True])
def test_a_build_may_repeat_or_skip_its_equilibration_and_the_files_are_the_same(skip):
    build = functools.partial(equilibrating, skip=skip)
    scan(build, steps=50)
    (folder,), (log,) = Path().glob("out/runs/*"), Path().glob("*.log")
    before = contents(folder), contents()
    scan(build, steps=50)
    assert (contents(folder), contents()) == before
    assert scan(build, steps=80)[0].failures == ()
    assert np.loadtxt(log).tolist() == list(range(10, 90, 10))
    for name in ("x.dcd", "x.xtc"):
        assert len(mdtraj.load(folder / name, top=mdtraj.Topology.from_openmm(TOPOLOGY))) == 8


@pytest.mark.usefixtures("here")
def test_a_replica_keeps_the_dcd_that_mdtraj_wrote_for_another():
    def build(seed, mass):
        (sim := bare(seed, mass)).reporters.append(CompiledReporter("c.dcd", 10))
        return sim

    scan(build, steps=30)
    before = contents()["c.dcd"]
    with pytest.warns(RuntimeWarning, match=r"\.part1"):
        scan(build, steps=30, replicas=2)
    assert contents()["c.part1.dcd"] == before != contents()["c.dcd"]


@pytest.mark.usefixtures("here")
def test_a_finished_point_keeps_its_numbers_if_build_fails_in_the_comparison():
    def build(seed, mass):
        Path("mine").mkdir()
        return bare(seed, mass)

    before = scan(build, steps=50)[0].estimates["diffusion"].value
    with pytest.warns(RuntimeWarning, match="FileExistsError"):
        assert scan(build, steps=50)[0].estimates["diffusion"].value == before


def backing_up(seed, mass, *, run):
    """Two logs have one name, and the second has no row at the first checkpoint."""
    sim = bare(seed, mass)
    for name, interval in (("fine", 10), ("coarse", 70)):
        (path := run.folder / name / "x.log").parent.mkdir(exist_ok=True)
        if path.exists():
            path.replace(path.with_suffix(".bak"))
        sim.reporters.append(app.StateDataReporter(str(path), interval, step=True))
    return sim


@pytest.mark.usefixtures("here")
def test_files_that_share_a_name_or_are_backed_up_are_continued():
    for steps in (50, 50, 100, 100):
        scan(backing_up, steps=steps)
        (folder,) = Path().glob("out/runs/*/fine")
        assert [path.name for path in folder.iterdir()] == ["x.log"]
        assert np.loadtxt(folder / "x.log").tolist() == list(range(10, steps + 1, 10))
    assert np.loadtxt(folder / "../coarse/x.log") == 70


@pytest.mark.usefixtures("here")
@pytest.mark.parametrize(
    "clear",
    [
        lambda folder: folder.rename(folder.with_name("old")),
        lambda folder: ((folder / "x.log").unlink(), folder.rmdir()),
        lambda folder: ((folder / "x.log").unlink(), shutil.rmtree(folder)),
        lambda folder: [path.unlink() for _ in range(2) for path in folder.glob("*.log")],
    ],
    ids=["moved", "emptied", "removed", "swept twice"],
)
def test_a_comparison_leaves_a_folder_that_build_clears_as_it_was(clear):
    def build(seed, mass, *, run):
        if (folder := run.folder / "logs").exists():
            clear(folder)
        folder.mkdir(exist_ok=True)
        sim = bare(seed, mass)
        sim.reporters.append(app.StateDataReporter(str(folder / "x.log"), 10, step=True))
        return sim

    for _ in range(3):
        scan(build, steps=50)
        (log,) = Path().glob("out/runs/*/*/*")
        assert (log.parts[-2:], len(np.loadtxt(log))) == (("logs", "x.log"), 5)
