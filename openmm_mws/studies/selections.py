"""What the words of an MDTraj selection need of a user's files."""

import re

import openmm
from openmm import app

from .._arguments import bare, brief

#: The words that need no names.
_NAMELESS = {
    *("index", "all", "everything", "none", "nothing", "to"),
    *("and", "or", "not", "lt", "le", "eq", "ne", "ge", "gt"),
}


def needs_names(selection: str | None) -> bool:
    return not set(re.findall(r"\b[^\W\d]\w*", selection or "")) <= _NAMELESS


def names_in(selection: str | None) -> set[str]:
    """Return the names of atoms and residues that a selection asks for, other than by a regular expression."""
    names, listing = set(), False
    for word in re.findall(r"""'[^']*'|"[^"]*"|[=!~&|<>]+|[^\s()=!~&|<>]+|[()]""", selection or ""):
        if word in ("name", "resname", "resn"):
            listing = True
        elif word not in ("==", "!=", "eq", "ne"):
            listing &= word not in _NAMELESS and word[0] not in "()=!~&|<>"
            names |= {word.strip("'\"")} if listing else set()
    return names


def doubt(selection: str | None, topology: app.Topology, system: openmm.System) -> str | None:
    """Say why a selection may not pick the atoms that were meant, if there is a reason."""
    atoms = list(topology.atoms())
    known = dict.fromkeys(name for atom in atoms for name in (atom.name, atom.residue.name))
    if missing := sorted(names_in(selection) - known.keys()):
        return (
            f"No atom or residue is called {' or '.join(missing)}, as in the selection. They are {brief(list(known))}."
        )
    for atom in atoms if re.search(r"\bmass\b", selection or "") else ():
        real, taken = bare(system.getParticleMass(atom.index)), bare(atom.element.mass) if atom.element else 0
        if abs(real - taken) > 0.1 + 0.01 * real:
            return (
                f"The selection takes a mass from the element, which gives atom {atom.index} {taken:g} where the "
                f"System has {real:g}. Select by name or by index."
            )
    return None
