"""A NonbondedForce without a sum over the periodic images: one term for its pairs, and one for its exceptions."""

import math
from collections.abc import Sequence

import numpy as np
import openmm

from ..._types import Array
from ..derivatives import derivative
from ..lepton import Expression
from ..printing import NotCompilable
from .base import Energy, ListedTerm, Setting, Term, rows_of
from .bonded import BOND
from .pairs import PairTerm, central_code, cutoff_of, refuse_crowd, switched

#: 1/4πε₀ in kJ nm/mol/e², as OpenMM has it.
_COULOMB = 138.93545764438198
_LENNARD_JONES = "depth*(sixth - 1)*sixth; sixth = (size/r)^6"
_COLUMNS = ("q", "sigma", "epsilon")


def nonbonded(force: openmm.NonbondedForce, setting: Setting) -> list[Term]:
    if force.getNonbondedMethod() not in (force.NoCutoff, force.CutoffNonPeriodic, force.CutoffPeriodic):
        raise NotCompilable("it uses Ewald summation or PME")
    if not force.getIncludeDirectSpace():
        raise NotCompilable("it leaves out its direct space")
    refuse_crowd(force, setting)
    particle_offsets, exception_offsets = (_offsets(force, member, setting) for member in ("Particle", "Exception"))
    # The global parameters are called g0, g1 and so on here, so that none can be taken for one of our names.
    setting = Setting([f"g{i}" for i in range(len(setting.parameters))], *setting[1:])
    excepted, table = rows_of(force, "Exception", 2)
    table, columns, values = _with_offsets(table, exception_offsets)
    terms = [_pairs(force, setting, excepted, particle_offsets)]
    # The others are mere exclusions.
    acting = (table[:, 0] != 0) | (table[:, 2] != 0) | table[:, 3:].any(axis=1)
    if acting.any():
        text = f"{_COULOMB!r}*({values[0]})/r + {_LENNARD_JONES}; size = {values[1]}; depth = 4*({values[2]})"
        energy = Energy(setting, text, columns, table[acting])
        # They have no cutoff, reaction field or switch. As in OpenMM, the force is NaN where r is 0.
        pushing = ["geometry.pull(forces, members[k, 0], members[k, 1], apart, factor * {0} / r)"]
        periodic = force.usesPeriodicBoundaryConditions() and force.getExceptionsUsePeriodicBoundaryConditions()
        slopes = [derivative(energy.expression, "r")]
        # OpenMM measures them from the second particle, which decides the image at exactly half a box.
        particles = np.ascontiguousarray(excepted[acting, ::-1])
        terms.append(ListedTerm(setting, energy, particles, {"r": "r"}, BOND, slopes, pushing, periodic))
    return terms


#: For the index of a global parameter and a row, what a unit of that parameter adds to the row's charge, σ and ε.
Offsets = dict[tuple[int, int], Sequence[float]]


def _offsets(force: openmm.NonbondedForce, member: str, setting: Setting) -> Offsets:
    count, getter = getattr(force, f"getNum{member}ParameterOffsets")(), getattr(force, f"get{member}ParameterOffset")
    offsets = {(setting.parameters.index(name), row): scales for name, row, *scales in map(getter, range(count))}
    if len(offsets) < count:
        raise NotCompilable(f"one {member.lower()} has two offsets by one parameter, which only some platforms add up")
    return offsets


def _with_offsets(table: Array, offsets: Offsets) -> tuple[Array, list[str], list[str]]:
    """Return the table with columns for the offsets, the names of all columns, and expressions for charge, σ and ε."""
    columns, values = dict(zip(_COLUMNS, table.reshape(-1, 3).T, strict=True)), list(_COLUMNS)
    for (parameter, row), scales in sorted(offsets.items()):
        for k in np.flatnonzero(scales).tolist():
            if (name := f"{_COLUMNS[k]}_per_g{parameter}_") not in columns:
                columns[name] = np.zeros(len(table))
                values[k] += f" + g{parameter}*{name}"
            columns[name][row] = scales[k]
    return np.column_stack(list(columns.values())), list(columns), values


def _pairs(force: openmm.NonbondedForce, setting: Setting, exclusions: np.ndarray, offsets: Offsets) -> Term:
    table, columns, values = _with_offsets(rows_of(force, "Particle", 0)[1], offsets)
    # Lorentz–Berthelot mixing is a sum of each particle's σ/2, and a product of its 2√ε.
    computed = {"charge": values[0], "half": f"({values[1]})/2", "root": f"2*sqrt({values[2]})"}
    if not offsets:
        with np.errstate(invalid="ignore"):
            table = np.column_stack([table[:, 0], table[:, 1] / 2, 2 * np.sqrt(table[:, 2])])
        columns, computed = list(computed), {}
    text = f"{_LENNARD_JONES}; size = half1 + half2; depth = root1*root2"
    energy, cutoff = Energy(setting, text, columns, table, ("1", "2"), computed=computed), cutoff_of(force)
    screened = "1/r"
    if cutoff < np.inf:  # The reaction field of a uniform dielectric beyond the cutoff.
        dielectric = force.getReactionFieldDielectric()
        with np.errstate(all="ignore"):
            field = float(np.float64(dielectric - 1) / (2 * dielectric + 1) / cutoff**3)
        screened += f" + {field!r}*r^2 - {1 / cutoff + field * cutoff**2!r}"
    coulomb = energy.read(f"{_COULOMB!r}*(charge1*charge2)*({screened})")
    value, slope = switched(force, energy.expression)  # The switch leaves the charges alone.
    code = central_code(energy, Expression("+", value, coulomb), Expression("+", slope, derivative(coulomb, "r")))
    # Unlike a custom force, it counts a pair that is exactly at the cutoff.
    term = PairTerm(setting, force, exclusions, energy, *code, limit=math.nextafter(cutoff * cutoff, np.inf))
    term.whole_energy = not (force.usesPeriodicBoundaryConditions() and force.getUseDispersionCorrection())
    return term
