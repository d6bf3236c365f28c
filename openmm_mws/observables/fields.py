"""Take the external fields out of a System, however they are written.

A field is whatever changes its energy when all particles are moved together.
"""

import copy
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import openmm

from .._types import Array
from ..contexts import identity, reading
from ..contexts.reading import Potential
from ..contexts.record import Record
from ..errors import ReliabilityWarning

#: The classes whose expressions can name a coordinate, or hold a Force that can.
_WRITTEN = tuple(f"Custom{kind}Force" for kind in ("CompoundBond", "CentroidBond", "ManyParticle", "CV"))
#: All that can.
KINDS = (*_WRITTEN, "CustomExternalForce", "CustomGBForce", "PythonForce", "Force")
#: How far the particles are carried, in nm. A wall may be far from where they are put.
_SHIFTS = (0.37, 2.9, 41.0, 1300.0)
#: The most consecutive terms that are tried together.
_LONGEST_RUN = 4


def may_hold_field(force: openmm.Force) -> bool:
    """Tell whether a Force can know where the particles are, and not only how they lie to each other."""
    if isinstance(force, openmm.CustomCVForce):
        return any(may_hold_field(force.getCollectiveVariable(i)) for i in range(force.getNumCollectiveVariables()))
    if type(force).__name__ in _WRITTEN:
        return any(name[0] in "xyz" for name in _of_particles(force, _names(force.getEnergyFunction())))
    return type(force).__name__ in KINDS


def _of_particles(force: openmm.Force, names: Iterable[str]) -> set[str]:
    """Return those names that mean a particle or a centre, or a coordinate of one. Others, like x0, are parameters."""
    counters = ("getNumParticlesPerBond", "getNumGroupsPerBond", "getNumParticlesPerSet")
    count = next(getattr(force, name)() for name in counters if hasattr(force, name))
    return {f"{letter}{i + 1}" for letter in "xyzpg" for i in range(count)}.intersection(names)


def remove_fields(system: openmm.System, met: Sequence[Array]) -> bool:
    """Remove each Force that is a field, or only the terms of its sum that are. They are tried at the positions `met`.

    Return whether any field was written as something else than a CustomExternalForce.
    """
    record, found = Record.of(system), False
    for index, force in reversed(list(enumerate(system.getForces()))):
        if isinstance(force, openmm.CustomExternalForce):
            system.removeForce(index)
        elif may_hold_field(force) and (split := _split(force, record, met)):
            kept, mixed = split
            if mixed:
                warnings.warn(
                    f"The {force.getName()} holds an external field, which the pressure leaves out. Any interaction "
                    "that cannot be separated from it is left out too, so give the field a Force of its own.",
                    ReliabilityWarning,
                    stacklevel=2,
                )
            force.setEnergyFunction(kept) if kept else system.removeForce(index)
            found = True
    return found


def terms_of(force: openmm.Force) -> Iterator[openmm.Force]:
    """Yield a copy of a Force for each term of its energy, or the Force itself if it has no such expression."""
    if type(force).__name__ not in (*_WRITTEN, "CustomExternalForce"):
        yield force
        return
    main, lines, definitions = _parts(force)
    kinds = [kind for kind in ("Global", "PerBond", "PerParticle") if hasattr(force, f"getNum{kind}Parameters")]
    counts = {kind: getattr(force, f"getNum{kind}Parameters")() for kind in kinds}
    fixed = {getattr(force, f"get{kind}ParameterName")(i) for kind in kinds for i in range(counts[kind])}
    for name, text in definitions.items():  # Each uses only those before it.
        fixed |= {name} if _names(text) <= fixed else set()
    for term in _terms(main, definitions, fixed):
        part = copy.deepcopy(force)
        part.setEnergyFunction(";".join([term, *lines]))
        yield part


def _parts(force: openmm.Force) -> tuple[str, list[str], dict[str, str]]:
    """Return the main expression of a Force, the lines that follow it, and what those define."""
    main, *lines = re.sub(r"\s", "", force.getEnergyFunction()).split(";")
    return main, lines, dict(line.partition("=")[::2] for line in reversed(lines) if line)


def _split(force: openmm.Force, record: Record, met: Sequence[Array]) -> tuple[str, bool] | None:
    """Return the expression without its fields, and whether an interaction goes with them; or None if it has none."""
    if isinstance(force, openmm.CustomExternalForce):
        return "", False
    if type(force).__name__ not in _WRITTEN:
        return ("", True) if may_hold_field(force) and Carrier([force], record).finds_field(met) else None
    kept: list[str] = []
    # Each term that is a field, the axes that it names, and whether it holds an interaction.
    dropped: list[tuple[str, set[str], bool]] = []
    for term in terms_of(force):
        main, _, definitions = _parts(term)
        names = _names(main)
        for name, text in reversed(definitions.items()):
            names |= _names(text) if name in names else set()
        if isinstance(force, openmm.CustomCVForce):
            numbers = range(force.getNumCollectiveVariables())
            used = [force.getCollectiveVariable(i) for i in numbers if force.getCollectiveVariableName(i) in names]
            inner = [_split(each, record, met) for each in used]
            located, single, axes = any(inner), len(used) == 1, set()
            interacts = any(each is None or each[0] or each[1] for each in inner)
        else:
            names = _of_particles(force, names)
            axes = {name[0] for name in names} & set("xyz")
            located, interacts = bool(axes), len({name[1:] for name in names}) > 1
            single = not interacts
        # What depends on where one particle or centre is must be a field, even if it is zero wherever it is tried.
        if located and (single or Carrier([term], record).finds_field(met)):
            dropped.append((main, axes, interacts))
        else:
            kept.append(main)
    lines, together = _parts(force)[1], copy.deepcopy(force)
    # Terms such as x1 and -x2 are fields one by one, and none together. They follow each other, or share their axes.
    runs = [dropped[i : i + n] for n in range(2, _LONGEST_RUN + 1) for i in range(len(dropped) - n + 1)]
    along = [[each for each in dropped if each[1] <= set(axes)] for axes in ("xyz", "xy", "xz", "yz", "x", "y", "z")]
    tried = []
    for group in (*along, *runs):
        if len(some := [each[0] for each in group if each in dropped]) > 1 and some not in tried:
            tried.append(some)
            together.setEnergyFunction(";".join(["+".join(some), *lines]))
            if Carrier([together], record).finds_field(met) is False:
                kept, dropped = kept + some, [each for each in dropped if each not in group]
    if not dropped:
        return None
    return ";".join(["+".join(kept), *lines]) * bool(kept), any(interacts for *_, interacts in dropped)


def _names(text: str) -> set[str]:
    """Return the variables in an expression."""
    return set(re.findall(r"\b[^\W\d]\w*\b(?!\()", text))


def _outermost(text: str, operator: str) -> list[str]:
    """Cut an expression before each match of `operator` that is in no bracket."""
    depth, starts = 0, [0]
    for match in re.finditer(rf"[()]|{operator}", text):
        depth += {"(": 1, ")": -1}.get(match[0], 0)
        starts += [match.start()] * (depth == 0 and match[0] not in "()")
    return [text[a:b] for a, b in zip(starts, [*starts[1:], len(text)], strict=True)]


def _terms(text: str, definitions: dict[str, str], fixed: set[str]) -> list[str]:
    """Split an expression into a sum. A product is multiplied out if just one factor is a sum of more than `fixed`."""
    terms = []
    for term in _outermost(text, r"(?<=[\w.)])(?<![\d.][eE])[-+]"):
        sign, factors = "-" * term.startswith("-"), _outermost("*" + term[term[0] in "+-" :], r"[*/]")[1:]
        inner = [_inside(factor[1:], definitions, fixed) if factor[0] == "*" else [] for factor in factors]
        sums = [i for i, each in enumerate(inner) if len(each) > 1 and _names(" ".join(each)) - fixed]
        products = [factors]
        if len(sums) == 1:
            products = [[*factors[: sums[0]], f"*{each}", *factors[sums[0] + 1 :]] for each in inner[sums[0]]]
        terms += [f"({sign}({''.join(product)[1:]}))" for product in products]
    return terms


def _inside(factor: str, definitions: dict[str, str], fixed: set[str]) -> list[str]:
    """Return the terms of a factor that is only a name or a bracket."""
    if factor in definitions:
        return _terms(definitions[factor], {name: text for name, text in definitions.items() if name != factor}, fixed)
    bracket = factor[0] == "(" and min(np.cumsum([(c == "(") - (c == ")") for c in factor[:-1]])) > 0
    return _terms(factor[1:-1], definitions, fixed) if bracket else []


class Carrier:
    """Moves all particles together, to see whether some Forces change."""

    def __init__(self, forces: Iterable[openmm.Force], record: Record) -> None:
        self._context = reading.on_reference(record.system([]), forces)
        for name, value in dict(self._context.getParameters()).items():
            self._context.setParameter(name, value or 0.5)  # A field may be off now, and perturbed about that.
        self._lattice = identity.probes(self._context, record)[0]

    def changes(self, where: Array, distances: Sequence[float] = _SHIFTS[:1]) -> bool | None:
        """Tell whether they do if the particles start at `where`. Return None if they do not act at all."""
        found = []
        for shift in np.outer([0, *distances], [1, 0.83, 0.61]):
            self._context.setPositions(where + shift)
            self._context.computeVirtualSites()
            found.append(Potential.of(self._context, -1))
        first = found[0]
        if any(other.finite != first.finite or (other.finite and first.difference(other, 1e-8)) for other in found):
            return True
        return False if first.finite and first.forces.any() else None

    def finds_field(self, met: Sequence[Array]) -> bool | None:
        """Tell whether they do from the positions `met`, or from a lattice. Return None if no trial shows anything."""
        if any(map(self.changes, met)):
            return True
        for scale in (1, 0.01):  # A bond may not stretch across the lattice, and a short range may not reach.
            if (found := self.changes(scale * self._lattice, [*_SHIFTS, *np.negative(_SHIFTS)])) is not None:
                return found
        return None
