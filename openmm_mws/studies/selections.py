"""What the words of an MDTraj selection need of a user's files."""

import contextlib
import re

import openmm
from openmm import app

from .._arguments import bare, brief

#: The words that need no names.
_NAMELESS = {
    *("index", "all", "everything", "none", "nothing", "to"),
    *("and", "or", "not", "lt", "le", "eq", "ne", "ge", "gt"),
}


#: United atoms and repartitioned hydrogens move up to this much mass, in daltons, to or from an atom.
MOVED_MASS = 6.1


def needs_names(selection: str | None) -> bool:
    return not set(re.findall(r"\b[^\W\d]\w*", selection or "")) <= _NAMELESS


def names_in(selection: str | None, *, patterns: bool = False) -> set[str]:
    """Return the names of atoms and residues that a selection asks for, or else its regular expressions for them."""
    names, listing, matching = set(), False, False
    for word in re.findall(r"""'[^']*'|"[^"]*"|[=!~&|<>]+|[^\s()=!~&|<>]+|[()]""", selection or ""):
        if word in ("name", "resname", "resn"):
            listing, matching = True, False
        elif word == "=~":
            matching = True
        elif word not in ("==", "!=", "eq", "ne"):
            listing &= word not in _NAMELESS and word[0] not in "()=!~&|<>"
            names |= {word.strip("'\"")} if listing and matching == patterns else set()
    return names


def own_names_in(selection: str | None, own: set[str], standard: set[str]) -> set[str]:
    """Return those of a file's `own` names that a selection asks for, where it can mean no `standard` name."""
    wanted = (names_in(selection) - standard) & own
    for pattern in names_in(selection, patterns=True):
        with contextlib.suppress(re.error):  # The selection is refused later.
            if not any(re.match(pattern, name) for name in standard):
                wanted |= {name for name in own if re.match(pattern, name)}
    return wanted


def doubt(selection: str | None, topology: app.Topology, system: openmm.System) -> str | None:
    """Say why a selection may not pick the atoms that were meant, if there is a reason."""
    atoms = list(topology.atoms())
    known = dict.fromkeys(name for atom in atoms for name in (atom.name, atom.residue.name))
    if missing := sorted(names_in(selection) - known.keys()):
        return (
            f"No atom or residue is called {' or '.join(missing)}, as in the selection. They are {brief(list(known))}."
        )
    words = set(re.findall(r"\w+", selection or ""))
    if words & {"segname", "segment_id"} and not any(getattr(each, "segment_id", "") for each in topology.residues()):
        return "The selection asks for a segment, and there are none. Only a PDB file can name them."
    for atom in atoms if words & {"mass", "element", "type", "symbol"} else ():
        real, taken = bare(system.getParticleMass(atom.index)), bare(atom.element.mass) if atom.element else 0
        if "mass" in words and abs(real - taken) > 0.1 + 0.01 * real:
            return (
                f"The selection takes a mass from the element, which gives atom {atom.index} {taken:g} where the "
                f"System has {real:g}. Select by name or by index."
            )
        if real and taken and abs(real - taken) > MOVED_MASS:
            return (
                f"The selection takes atom {atom.index}, {atom.name}, for {atom.element.name}, although its mass is "
                f"{real:g}. The element may be a guess from the name of a bead. Select by name or by index."
            )
    return None
