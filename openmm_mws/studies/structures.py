"""Read a user's System, State or structure file, however it was saved."""

import gzip
import io
import math
import re
import tempfile
import warnings
import zlib
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import openmm
from openmm import app

from .._arguments import bare
from .._types import Array
from .selections import MOVED_MASS, own_names_in
from .study_file import decoded

#: A gzipped file may unpack to this many bytes.
_LARGEST = 2**31
#: Programs write a cell of 1 Å or of nothing where there is none. This is the longest edge of such a cell, in nm.
_PLACEHOLDER = 0.1001


class Structure(NamedTuple):
    """`positions` are (N, 3) and `box` is (3, 3), in nm. A State has no `topology`, and only a State has the rest."""

    positions: Array
    box: Array | None
    topology: app.Topology | None
    velocities: Any = None
    parameters: Any = None


def read_system(path: Path) -> openmm.System:
    return _deserialized(path, _text(path).lstrip(), "System")


def read_structure(path: Path, system: openmm.System, selection: str | None) -> Structure:
    """Read a PDB, mmCIF, GROMACS or State file. It is known by what it holds, and not by its name."""
    text = _text(path)
    is_gro = re.match(r"\s*?.*\n *\d+ *\n.{20}[ \d-]*\.\d", text) is not None
    if not is_gro and text.lstrip().startswith("<"):
        return _from_state(path, text.lstrip())
    kind = "GROMACS" if is_gro else "mmCIF" if "_atom_site." in text else "PDB"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if is_gro:
                atoms, topology = _read_gro(text, system)
                own = list(zip(atoms.atomNames, atoms.residueNames, strict=True))
            else:
                atoms, own = _read_pdb(text) if kind == "PDB" else (app.PDBxFile(io.StringIO(text.lstrip())), [])
                topology = atoms.topology
        doubt = _keep_own_names(topology, own, selection)
        cell = _cell((atoms if is_gro else topology).getPeriodicBoxVectors())
        found = Structure(bare(atoms.getPositions(asNumpy=True)), cell, topology)
    except Exception as error:  # These readers raise whatever their parsing runs into.
        raise ValueError(
            f"{path} is damaged, or is not a PDB, mmCIF, .gro or State file. As {kind} it gives {str(error).strip()!r}."
        ) from None
    if doubt:
        warnings.warn(f"{path}: {doubt}", RuntimeWarning, stacklevel=1)
    return found


def _text(path: Path) -> str:
    if path.is_dir():
        raise ValueError(f"{path} is a directory, not a file")
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(min(_LARGEST, 1100 * len(data)))
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file: {error}") from None
        if len(data) == _LARGEST:
            raise ValueError(f"{path} unpacks to over {_LARGEST:,} bytes. If that is right, unpack it first.")
    text = decoded(data).rstrip("\x1a")
    if "\0" in text and text.startswith("OpenMM"):
        raise ValueError(
            f"{path} is a checkpoint, which only the program that wrote it can read. Give the XML of a State."
        )
    if "\0" in text or not text.strip():
        raise ValueError(f"{path} is {'not a text file, nor a gzipped one' if text.strip() else 'empty'}")
    return text


def _cell(vectors: Any) -> Array | None:
    box = np.zeros((3, 3)) if vectors is None else np.array([bare(vector) for vector in vectors], float)
    return box if box.diagonal().max() > _PLACEHOLDER else None


def _deserialized(path: Path, text: str, kind: str) -> Any:
    """OpenMM's own parser takes a file that is cut short without a word, so Python's goes first."""
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is damaged, or is not the XML of a {kind}: {error}") from None
    if root.get("type") != kind:
        found = "force field, from which a System is made" if root.tag == "ForceField" else root.get("type", root.tag)
        raise ValueError(f"{path} must hold a {kind}, as XmlSerializer writes it, but it holds a {found}")
    try:
        return openmm.XmlSerializer.deserialize(ElementTree.tostring(root, encoding="unicode"))
    except (openmm.OpenMMException, ValueError) as error:
        raise ValueError(f"{path} is not a {kind} that this OpenMM can read: {error}") from None


def _from_state(path: Path, text: str) -> Structure:
    state = _deserialized(path, text, "State")
    if not state.getDataTypes() & state.Positions:
        raise ValueError(f"The State in {path} has no positions")
    velocities = state.getVelocities() if state.getDataTypes() & state.Velocities else None
    parameters = dict(state.getParameters()) if state.getDataTypes() & state.Parameters else None
    positions = bare(state.getPositions(asNumpy=True))
    return Structure(positions, _cell(state.getPeriodicBoxVectors()), None, velocities, parameters)


def _read_gro(text: str, system: openmm.System) -> tuple[app.GromacsGroFile, app.Topology]:
    """OpenMM reads the numbers, in double precision, and MDTraj the residues and their bonds."""
    import mdtraj

    lines = text.rstrip().split("\n")
    first = next(i for i in range(1, len(lines)) if lines[i].strip().isdigit() and "." in lines[i + 1])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "first_frame.gro")
        path.write_bytes("\n".join(["", *lines[first : first + int(lines[first]) + 2], ""]).encode("ascii", "replace"))
        atoms, named = app.GromacsGroFile(str(path)), mdtraj.load_topology(str(path))
    topology = named.to_openmm()
    for i, atom in enumerate(topology.atoms()):
        mass = float(bare(system.getParticleMass(i))) if i < system.getNumParticles() else 0
        atom.element = _element(atoms.atomNames[i], mass)
    return atoms, topology


def _keep_own_names(topology: app.Topology, own: list[tuple[str, str]], selection: str | None) -> str | None:
    """The readers give the PDB's standard names, such as O in HOH for OW in SOL. A `selection` may use the file's.

    Return why it may then not pick what was meant, if there is a reason.
    """
    atoms, doubt = list(topology.atoms()), None
    standard = {name for atom in atoms for name in (atom.name, atom.residue.name)}
    names = {name for pair in own for name in pair}
    wanted, asked = own_names_in(selection, names, standard), own_names_in(selection, standard, set())
    ambiguous = own_names_in(selection, names, set()) - wanted
    for atom, pair in zip(atoms, own if len(own) >= len(atoms) else (), strict=False):
        for item, name in zip((atom, atom.residue), pair, strict=True):
            if name in ambiguous and item.name not in asked:
                doubt = f"The {name} of atom {atom.index} is read as {item.name}, unlike others. Select both names."
            if name in wanted and name != item.name:
                if item is not atom and item.name != "HOH" and re.search("protein|backbone|sidechain", str(selection)):
                    doubt = f"Under the name {name}, a residue may not count as protein. Call it {item.name}."
                item.name = name
    return doubt


def _read_pdb(text: str) -> tuple[app.PDBFile, list[tuple[str, str]]]:
    """Return the file, and its own names of each atom and its residue.

    OpenMM forgets the segments, and drops a bead that has the name of another in its residue.
    """
    lines, records, seen, last = [], [], set[str](), ""
    for line in text.lstrip().splitlines():
        if line.startswith(("TER", "MODEL", "ENDMDL")):
            last = ""
        elif line.startswith(("ATOM  ", "HETATM")):
            same = last[17:27] == line[17:27]
            if same and last[72:76].strip() != line[72:76].strip():
                lines.append("TER")
                same = False
            last, seen = line, seen if same else set()
            records.append(line)
            if line[12:17] in seen:
                line = f"{line[:12]}#{np.base_repr(len(seen), 36)[-3:]:>3}{line[16:]}"
            seen.add(line[12:17])
        lines.append(line)
    atoms, left, own = app.PDBFile(io.StringIO("\n".join(lines))), iter(records), []
    # Of an atom's alternative locations OpenMM takes one, so its line is known by where it is.
    for atom, place in zip(atoms.topology.atoms(), (10 * bare(atoms.getPositions(asNumpy=True))).tolist(), strict=True):
        line = next((each for each in left if math.dist(_place_in(each), place) < 1e-4), "")
        atom.name = line[12:16].strip() if atom.name.startswith("#") else atom.name
        atom.residue.segment_id = line[72:76].strip()
        own += [(line[12:16].strip(), line[17:21].strip())] * bool(line)
    return atoms, own


def _place_in(line: str) -> list[float]:
    return [float(line[start : start + 8]) for start in (30, 38, 46)]


def _element(name: str, mass: float) -> app.Element | None:
    """A .gro file has no elements. The mass tells whether CA is carbon or calcium, or a bead that is neither."""
    letters, misses = name.lstrip("0123456789"), {}
    for symbol in {letters[:1], letters[:2]} if mass else ():
        try:
            element = app.Element.getBySymbol(symbol)
        except KeyError:
            continue
        misses[element] = abs(element.mass._value - mass)
    return min((each for each in misses if misses[each] < MOVED_MASS), key=misses.__getitem__, default=None)
