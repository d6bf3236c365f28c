"""What the command makes of a user's structures, and what it says of them."""

import csv
import gzip
from pathlib import Path

import mdtraj
import numpy as np
import openmm
import pytest
import support as s
from in_process import here  # noqa: F401
from openmm import app

import openmm_mws as mws
from openmm_mws.cli import main, messages
from openmm_mws.studies import figures, selections
from openmm_mws.studies.files import Files
from openmm_mws.studies.trajectory import write_topology

ATOMS = [(1, "SOL", "OW", 16), (1, "SOL", "HW1", 1), (1, "SOL", "HW2", 1), (2, "CA", "CA", 40), (3, "CL", "CL", 35.5)]
START = np.array([[1, 1, 1], [1.1, 1, 1], [1, 1.1, 1], [2, 2, 2], [0.5, 2, 2]])
GRO = "".join(
    f"{r:5}{name:<5}{atom:>5}{i + 1:5}{x:8.3f}{y:8.3f}{z:8.3f}\n"
    for i, ((r, name, atom, _), (x, y, z)) in enumerate(zip(ATOMS, START, strict=True))
)
GRO = f"<Water> at t= 0\n    5\n{GRO}   3.00000   3.00000   3.00000\n"
RUN = "mobility --system system.xml --temperature 300 --dt 0.001 --max-lag 0.01 --platform Reference"
RUN += " --seed 1 --output out"
STUDY = 'platform = "Reference"\nstepSize = 0.001\nmaxLag = 0.01\n'
SWEEP = "sweep study.toml --system system.xml --structure start.gro --output out --workers 1"


def write_system(*forces, box=4):
    system, pairs, bonds = openmm.System(), mws.YukawaForce(0, 1, 1, 0.9), openmm.HarmonicBondForce()
    for *_, mass in ATOMS:
        system.addParticle(mass)
        pairs.addParticle()
    for hydrogen in (1, 2):
        bonds.addBond(0, hydrogen, 0.1, 10)
    for force in (pairs, bonds, *forces):
        system.addForce(force)
    system.setDefaultPeriodicBoxVectors(*(box * np.eye(3)))
    Path("system.xml").write_text(openmm.XmlSerializer.serialize(system))
    return system


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(figures, "_save", lambda *_: None)  # Drawing takes most of the time.
    Path("start.gro").write_text(GRO)
    s.simulation(write_system(), s.langevin(), positions=START).saveState("state.xml")


def run(*arguments, line=RUN):
    return main([*line.split(), *arguments])


def load(name):
    return Files(Path("system.xml"), Path(name))()


@pytest.mark.parametrize(
    ("selection", "chosen"),
    [("name O", [0]), ("not name HW1 HW2", [0, 3, 4]), ("water", [0, 1, 2]), ("element Ca Cl", [3, 4])],
)
def test_a_state_gets_its_names_from_a_topology(selection, chosen, capsys):
    assert run("--structure", "state.xml", "--select", selection) == 2
    assert "state.xml is a State, which has no names" in capsys.readouterr().err
    assert run("--structure", "state.xml", "--select", selection, "--topology", "start.gro", "--time", "0.01") == 0
    assert run("--time", "0.02", line="mobility --re --output out") == 0
    parameters = mws.load("out/mobility.npz").parameters
    assert (parameters["atomSubset"], parameters["box"][0][0]) == (chosen, 4)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("text", [GRO, GRO.replace("\n", "\r\n") + "\r\n", GRO[GRO.index("\n") :], 2 * GRO])
def test_gro_and_gzipped_files(text, pack):
    Path("start").write_bytes(pack(text.encode()))
    Path("system.xml").write_bytes(pack(Path("system.xml").read_bytes()))
    loaded = load("start")
    assert loaded.positions._value.tolist() == START.tolist()
    assert loaded.system.getDefaultPeriodicBoxVectors()[2][2]._value == 3
    Path("start").write_bytes(pack(text.encode())[:90])
    with pytest.raises(ValueError, match=r"start is (a )?damaged"):
        load("start")


def test_a_placeholder_cell_is_not_a_box():
    topology = load("start.gro").topology
    topology.setUnitCellDimensions(openmm.Vec3(0.1, 0.1, 0.1))
    for name, writer in (("start.pdb", app.PDBFile), ("start.cif", app.PDBxFile)):
        with open(name, "w") as file:
            writer.writeFile(topology, 10 * START, file)
    Path("start.gro").write_text(GRO.replace("3.00000", "0.00000"))
    for name in ("start.pdb", "start.cif", "start.gro"):
        loaded = load(name)
        assert loaded.system.getDefaultPeriodicBoxVectors()[0][0]._value == 4
        assert loaded.topology.getUnitCellDimensions()[0]._value == 4
    write_system(box=2)
    with pytest.warns(RuntimeWarning, match="never given one"):
        load("start.pdb")


@pytest.mark.parametrize("box", [3, 2e3, 5e4, 1e9])
def test_mdtraj_reads_the_trajectory_at_any_size_of_the_box(box, capsys):
    positions = START + np.array([box / 2, 0, 0]) * (box < 1e9)
    s.simulation(write_system(box=box), s.langevin(), positions=positions).saveState("state.xml")
    seed = str(s.seed())  # Another test's Context may still be alive, and sharing its seed is warned of.
    assert run("--structure", "state.xml", "--trajectory", "--time", "0.01", "--seed", seed) == 0
    assert "warning" not in capsys.readouterr().err
    path = mdtraj.load("out/trajectory.dcd", top="out/topology.pdb")
    assert path.unitcell_lengths == pytest.approx(np.full((6, 3), box))
    assert path.xyz[0] == pytest.approx(positions, abs=1.5)
    assert mdtraj.load("out/topology.pdb").unitcell_lengths[0] == pytest.approx(3 * [min(box, 99_999)])


def test_positions_beyond_a_pdb_files_columns():
    write_topology(Path("far.pdb"), s.bead_topology(2), np.array([[-1e9, 1e9, 0], [-2000.5, 12345.5, 1]]))
    assert mdtraj.load("far.pdb").xyz[0, 1] == pytest.approx([-2000.5, 12345.5, 1])


@pytest.mark.parametrize("line", [f"{RUN} --structure start.gro --inertial --overwrite", SWEEP])
@pytest.mark.parametrize(
    ("force", "message"),
    [
        (lambda: openmm.MonteCarloBarostat(1, 300), "take it out of the System"),
        (lambda: openmm.AndersenThermostat(300, 1), "Leave it out"),
        (lambda: openmm.CMMotionRemover(10), "frequency to 1"),
        (lambda: pairs(mws.YukawaForce(1, 1, 1, 1.9)), "cutoff"),
        (lambda: field("1/(x - 2)"), "not finite"),
    ],
)
def test_a_system_is_checked_before_anything_is_run_or_deleted(line, force, message, capsys, monkeypatch):
    write_system(force())
    Path("study.toml").write_text(STUDY + "temperature = 300\ninertial = true\nreplicas = 3")
    Path("out").mkdir()
    Path("out/mobility.csv").write_text("kept")
    monkeypatch.delattr(app.Simulation, "step")
    assert run(line=line) == 2
    (told,) = capsys.readouterr().err.splitlines()
    assert message in told
    assert "system.xml" in told
    assert "Context" not in told
    assert "(" not in told
    assert [path.read_text() for path in Path("out").iterdir()] == ["kept"]


def pairs(force):
    for _ in ATOMS:
        force.addParticle()
    return force


def field(energy):
    force = openmm.CustomExternalForce(energy)
    for i in range(len(ATOMS)):
        force.addParticle(i)
    return force


@pytest.mark.usefixtures("here")
def test_both_verbs_need_and_do_the_same_and_show_no_density(capsys):
    Path("study.toml").write_text(STUDY)
    assert run(line=SWEEP) == 2
    assert "give temperature" in capsys.readouterr().err
    Path("study.toml").write_text(STUDY + "temperature = 300\npersistenceTimes = [1]")
    assert run(line=SWEEP) == 2
    assert "noises is missing" in capsys.readouterr().err
    Path("study.toml").write_text(STUDY + 'temperature = 300\ngroups = "molecules"\ntensor = true\nremove_drift = true')
    assert run(line=SWEEP) == 0
    printed = capsys.readouterr().out
    assert "T_eff (K)" in printed
    assert "density" not in printed
    assert "tau_p" not in printed
    with open("out/summary.csv") as table:
        assert [(row["density"], row["particles"]) for row in csv.DictReader(table)] == [("", "5")]
    (swept,) = map(mws.load, Path().glob("out/results/*"))
    seed = str(swept.provenance[0]["seeds"][0])
    options = ["--groups", "[[0,1,2],[3],[4]]", "--tensor", "--remove-drift", "--seed", seed, "--output", "one"]
    assert run("--structure", "start.gro", *options) == 0
    printed, single = capsys.readouterr().out, mws.load("one/mobility.npz")
    assert all(text in printed for text in ("centres of 3 groups", "μ_xy", "v_z"))
    assert single.parameters == swept.parameters
    assert (single.parameters["groups"], single.parameters["removeDrift"]) == ([[0, 1, 2], [3], [4]], True)
    assert np.array_equal(single.msdTensor.value, swept.msdTensor.value)


@pytest.mark.parametrize("drive", ["brownian --rotational-diffusion 0", "tumbling --tumble-rate 0"])
def test_swimmers_that_never_turn_at_zero_kelvin(drive, capsys):
    system = s.particles(5)
    Path("system.xml").write_text(openmm.XmlSerializer.serialize(system))
    assert run(*f"--structure start.gro --temperature 0 --speed 2 --drive {drive}".split()) == 0
    told = "".join(capsys.readouterr())
    assert told.count("There is no weight") == 1
    assert "atomSubset" not in told
    assert "T_eff/T" not in told
    result = mws.load("out/mobility.npz")
    assert result.msd.value == pytest.approx((2 * result.time) ** 2, rel=1e-6)


def test_messages_advise_flags_and_leave_a_users_text_alone():
    text = "/maxLag/stepSize.xml and maxLag.pdb: atomSubset='name maxLag' is bad. Give the reporter tensor=True."
    expected = "/maxLag/stepSize.xml and maxLag.pdb: --select 'name maxLag' is bad. Give --tensor."
    assert messages.Voice(flags=True).worded(text) == expected
    assert messages.Voice(flags=False).worded(text) == text.replace("the reporter tensor=True", "tensor = true")


@pytest.mark.parametrize(("verb", "needed"), [("mobility", "--temperature, --dt"), ("sweep", "temperature, stepSize")])
def test_help_says_what_is_required(verb, needed, capsys):
    with pytest.raises(SystemExit):
        main([verb, "--help"])
    assert needed in " ".join(capsys.readouterr().out.split()).partition("Required:")[2]


def test_overwrite_deletes_neither_an_input_nor_a_trajectory_that_no_run_wrote(capsys):
    Path("out").mkdir()
    Path("out/trajectory.dcd").write_text("mine")
    Path("out/topology.pdb").write_text(GRO)
    for more in ([], ["--overwrite"]):
        assert run("--structure", "out/topology.pdb", "--time", "0.05", *more) == 0
    assert run("--structure", "out/topology.pdb", "--trajectory", "--overwrite") == 2
    assert "is an input" in capsys.readouterr().err
    assert (Path("out/trajectory.dcd").read_text(), Path("out/topology.pdb").read_text()) == ("mine", GRO)


def test_a_ready_fluid_is_checked_before_overwrite_and_a_resume_takes_no_file_of_the_users(capsys):
    line = "mobility --model discs --noise white --particles 16 --max-lag 0.01 --time 0.02 --equilibration 0"
    line += " --platform Reference --output out"
    assert run(line=line) == 0
    Path("out/trajectory.dcd").write_text("mine")
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    for more, message in (
        ("--overwrite --select nothing", "selects no atoms"),
        ("--overwrite --groups [[0,99]]", "index 99"),
        ("--resume --trajectory", "not from this run"),
    ):
        assert run(*more.split(), line=line) == 2
        assert message in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in Path("out").iterdir()}


def write_pdb(atoms=ATOMS):
    """The segment of each atom is called like its residue."""
    rows = zip(atoms, 10 * START, strict=True)
    Path("start.pdb").write_text(
        "".join(
            f"ATOM  {i + 1:5} {atom:<4} {name:<3} A{r:4}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00      {name}\n"
            for i, ((r, name, atom, _), (x, y, z)) in enumerate(rows)
        )
    )


@pytest.mark.parametrize(
    ("structure", "selection", "chosen"),
    [
        ("start.gro", "water and not (name =~ 'HW.*')", [0]),
        ("start.gro", "resname SOL and not name O", [1, 2]),
        ("start.pdb", "not (resname =~ 'SOL')", [3, 4]),
        ("start.pdb", "not segname SOL", [3, 4]),
    ],
)
def test_a_selection_may_mix_names_patterns_and_segments(structure, selection, chosen):
    write_pdb()
    assert run("--structure", structure, "--select", selection, "--time", "0.01") == 0
    assert mws.load("out/mobility.npz").parameters["atomSubset"] == chosen


def test_an_atom_that_has_only_a_second_location_keeps_its_own_line():
    write_pdb()
    Path("start.pdb").write_text(Path("start.pdb").read_text().replace("OW   SOL", "OW  BSOL"))
    assert [each.residue.segment_id for each in load("start.pdb").topology.atoms()] == [row[1] for row in ATOMS]


def test_a_name_that_only_some_atoms_keep_is_warned_of(capsys):
    write_pdb([*ATOMS[:3], (2, "ICE", "OW", 16), ATOMS[4]])
    assert run("--structure", "start.pdb", "--select", "name OW", "--time", "0.01") == 0
    assert capsys.readouterr().err.count("The OW of atom 0 is read as O,") == 1


def test_beads_may_share_a_name_and_their_guessed_elements_are_doubted():
    write_pdb([(1, "POL", "SC1", 0)] * 5)
    loaded = load("start.pdb")
    assert [atom.name for atom in loaded.topology.atoms()] == 5 * ["SC1"]
    assert loaded.positions._value == pytest.approx(START)
    assert "for sulfur" in selections.doubt("element S", loaded.topology, loaded.system)
    assert "segment" in selections.doubt("not segname A", load("start.gro").topology, loaded.system)


def test_a_pdb_file_answers_to_its_own_names_and_doubtful_selections_are_named():
    write_pdb()
    loaded = Files(Path("system.xml"), Path("start.pdb"), selection="not name HW1 HW2")()
    assert mdtraj.Topology.from_openmm(loaded.topology).select("not name HW1 HW2").tolist() == [0, 3, 4]
    topology, system = loaded.topology, loaded.system
    assert selections.doubt("name O or (resname == 'CA' and index 1 to 3) or name =~ 'X.*'", topology, system) is None
    assert "called HW3," in selections.doubt("not name HW1 HW3", topology, system)
    system.setParticleMass(0, 72)
    assert "where the System has 72" in selections.doubt("mass < 50", topology, system)


def test_molecules_that_a_file_has_cut_are_made_whole():
    Path("cut.gro").write_text(GRO.replace("   1.100   1.000", "  -1.900   4.000"))
    assert Files(Path("system.xml"), Path("cut.gro"))().positions._value == pytest.approx(START)
