"""The command on a user's own files, and on the discs."""

import csv
import io

import numpy as np
import openmm
import pytest
import support as s
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from openmm import app
from scipy import spatial

import openmm_mws as mws
from openmm_mws.cli import main
from openmm_mws.studies import figures
from openmm_mws.studies.files import Files

COUNT = 40
OPTIONS = "--system system.xml --temperature 300 --friction 0.75 --dt 0.02 --max-lag 2 --seed 1 --output out"
OPTIONS += " --platform Reference"


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Free particles of mass 2 in a box of 3 nm, whose System says 2."""
    monkeypatch.chdir(tmp_path)
    system, force = s.particles(COUNT), mws.YukawaForce(0, 1, 1, 0.9)
    for _ in range(COUNT):
        force.addParticle()
    system.addForce(force)
    topology, start = s.bead_topology(COUNT), np.random.default_rng(0).uniform(0, 3, (COUNT, 3)).round(3)
    texts = {"system.xml": openmm.XmlSerializer.serialize(system)}
    topology.setUnitCellDimensions(openmm.Vec3(3, 3, 3))
    for name, writer in (("start.pdb", app.PDBFile), ("start.cif", app.PDBxFile)):
        writer.writeFile(topology, start * openmm.unit.nanometer, stream := io.StringIO())
        texts[name] = stream.getvalue()
    sim = s.simulation(system, s.langevin(), positions=start, topology=topology)
    sim.context.setPeriodicBoxVectors(*(3 * np.eye(3)))
    sim.saveState(stream := io.StringIO())
    for name, text in (texts | {"state.xml": stream.getvalue()}).items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    sim.saveCheckpoint("start.chk")
    return start


@pytest.mark.parametrize("name", ["start.pdb", "start.cif", "state.xml"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_saved_on_windows_read_the_same(name, encoding, files, tmp_path):
    for path in (tmp_path / name, tmp_path / "system.xml"):
        path.write_bytes(path.read_text(encoding="utf-8").replace("\n", "\r\n").encode(encoding))
    loaded = Files(tmp_path / "system.xml", tmp_path / name)()
    np.testing.assert_allclose(loaded.positions._value, files, atol=1e-9)
    assert loaded.system.getDefaultPeriodicBoxVectors()[2][2]._value == pytest.approx(3)


@pytest.mark.slow
def test_the_command_gives_physical_units_and_resumes_from_the_same_files(files, capsys):
    assert (
        main(["mobility", "--structure", "start.pdb", "--select", "index < 30", "--time", "60", *OPTIONS.split()]) == 0
    )
    assert "ps/dalton" in capsys.readouterr().out
    assert main(["mobility", "--resume", "--time", "80", "--output", "out"]) == 0
    result = mws.load("out/mobility.npz")
    s.assert_agrees(result.mobility, 1 / s.XI, within=0.01)
    s.assert_agrees(result.effectiveTemperature, 300, within=0.05)
    assert (result.duration, len(result.parameters["atomSubset"])) == (pytest.approx(80), 30)


@pytest.mark.parametrize(
    ("arguments", "cut", "message"),
    [
        ("--structure start.pdb", "system.xml", "system.xml is damaged"),
        ("--structure state.xml", "state.xml", "state.xml is damaged"),
        ("--structure start.pdb", "start.pdb", "start.pdb"),
        ("--structure start.cif", "start.cif", "start.cif"),
        (
            "--structure system.xml",
            None,
            "system.xml must hold a State, as XmlSerializer writes it, but it holds a System",
        ),
        ("--structure start.pdb --system state.xml", None, "state.xml must hold a System"),
        ("--structure start.pdb --system start.pdb", None, "start.pdb is damaged, or is not the XML of a System"),
        ("--structure start.chk", None, "start.chk is a checkpoint"),
        ("--structure gone.pdb", None, "gone.pdb: No such file"),
        ("", None, "--system and --structure go together"),
        ("--structure start.pdb --density 1", None, "--density is for the ready fluids"),
        (
            "--structure start.pdb --select protein",
            None,
            "--select 'protein' selects no atoms. The atoms' names are ['AR']",
        ),
    ],
)
def test_a_wrong_or_damaged_file_is_named_and_nothing_is_written(arguments, cut, message, files, tmp_path, capsys):
    if cut:
        text = (tmp_path / cut).read_text(encoding="utf-8")
        (tmp_path / cut).write_text(text[: len(text) * 2 // 3], encoding="utf-8")
    assert main(["mobility", *OPTIONS.split(), *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.glob("out/*"))


def test_the_discs_start_apart_in_the_plane_with_the_wca_potential():
    for density in (0.5, 1.0):
        discs = mws.WCADiscs(100, density, seed=s.seed())
        x, length = discs.positions._value, (100 / density) ** 0.5
        apart = spatial.cKDTree(x % length, boxsize=length).query(x % length, 9)[0][:, 1:]
        assert not x[:, 2].any()
        assert apart.min() > 0.95
        sim = s.simulation(discs.system, s.integrator(dimensions=2), positions=x)
        energy = np.sum((4 * (apart**-12 - apart**-6) + 1) * (apart < 2 ** (1 / 6))) / 2
        assert sim.context.getState(energy=True).getPotentialEnergy()._value == pytest.approx(energy, abs=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--drive brownian --speed 1", "needs a --rotational-diffusion"),
        ("--drive tumbling --speed 1 --tumble-rate 1 --angular-velocity 1", "is not for the drive 'tumbling'"),
        ("--noise white --speed 1", "speed needs a drive"),
        ("--noise white --model discs --density 1.2", "at most 1.0"),
        ("--noise white --temperature 5", "--temperature is for a --system"),
    ],
)
def test_bad_drives_on_the_command_line(arguments, message, tmp_path, capsys):
    assert main(["mobility", *arguments.split(), "--output", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err


def assert_no_labels_overlap(figure, path):
    FigureCanvasAgg(figure).draw()
    texts = [text for ax in figure.axes for text in (ax.title, ax.xaxis.label, ax.yaxis.label)]
    for ax in figure.axes:
        texts += ax.get_legend().findobj(Text) if ax.get_legend() else []
        for axis in (ax.xaxis, ax.yaxis):
            low, high = axis.get_view_interval()
            texts += [
                tick.label1
                for tick in (*axis.get_major_ticks(), *axis.get_minor_ticks())
                if low <= tick.get_loc() <= high
            ]
    boxes = [(text.get_text(), text.get_window_extent()) for text in texts if text.get_visible() and text.get_text()]
    assert not [(a, b) for i, (a, first) in enumerate(boxes) for b, second in boxes[:i] if first.overlaps(second)], path
    assert not [text for text, box in boxes if box.x0 < 0 or box.x1 > figure.bbox.x1], path
    assert any("failed a check" in text or "too short" in text for text, _ in boxes), path


@pytest.mark.slow
def test_a_sweep_of_driven_discs_and_figures_whose_labels_are_apart(tmp_path, monkeypatch):
    saved = []
    monkeypatch.setattr(figures, "_save", lambda *arguments: saved.append(arguments))
    common = "particles = 30\ntime = 0.3\nmaxLag = 0.06\nequilibration = 0\nplatform = 'CPU'\n"
    studies = {
        "discs": 'model = "discs"\ndrives = ["brownian", "ou"]\nspeeds = [0, 20]\nrotationalDiffusions = [3]\n'
        "driveTimes = [0.5]\nangularVelocities = [-2]",
        "fluid": 'noises = ["white", "ou"]\npersistenceTimes = [0.02, 0.09]',
    }
    for name, text in studies.items():
        (tmp_path / "study.toml").write_text(common + text, encoding="utf-8")
        assert main(["sweep", str(tmp_path / "study.toml"), "--output", str(tmp_path / name)]) == 0
    with open(tmp_path / "discs" / "summary.csv") as stream:
        rows = list(csv.DictReader(stream))
    assert [(row["drive"], row["speed"], row["driveTime"]) for row in rows[1:3]] == [
        ("brownian", "20", ""),
        ("ou", "0", "0.5"),
    ]
    assert float(rows[1]["diffusion"]) > 2 * float(rows[0]["diffusion"])
    line = (
        "mobility --model discs --drive tumbling --speed 9 --tumble-rate 2 --particles 30 --time 0.2 --equilibration 0"
    )
    assert main([*line.split(), "--platform", "CPU", "--output", str(tmp_path / "one")]) == 0
    assert mws.load(tmp_path / "one" / "mobility.npz").parameters["activity"] == [
        {"type": "RunAndTumble", "speed": 9, "tumbleRate": 2}
    ]
    assert len(saved) == 5
    for arguments in saved:
        assert_no_labels_overlap(*arguments)
