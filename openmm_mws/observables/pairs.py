"""Make the Reference platform count every pair in a narrow box.

Its neighbour list misses pairs in a tilted box that is under four cutoffs wide. A CustomNonbondedForce with an
interaction group does without the list. So a pair force is added twice more: over a group of all particles, and with
the opposite sign over the list. The two cancel but for the pairs that the list misses.
"""

import copy
import math
import re
import warnings

import numpy as np
import openmm

from .._arguments import bare, positive
from .._types import Array, Value
from ..errors import ReliabilityWarning

#: 1/4πε₀ in kJ nm/mol/e², as OpenMM has it.
_COULOMB = 138.93545764438198


def count_every_pair(system: openmm.System, box: Array) -> None:
    """Add to `system` what its forces miss in this `box`."""
    for force in list(system.getForces()):
        if not misses_pairs(force, box):
            continue
        if isinstance(force, openmm.NonbondedForce):
            listed = _direct_part(force)
        elif isinstance(force, openmm.CustomNonbondedForce):
            listed = copy.deepcopy(force)
            listed.setUseLongRangeCorrection(False)
        else:
            warnings.warn(
                f"The box is tilted and under four cutoffs wide, where OpenMM's Reference platform may miss some pairs "
                f"of the {force.getName()}. Energy and pressure are computed there, so use a wider or an upright box.",
                ReliabilityWarning,
                stacklevel=2,
            )
            continue
        whole, everyone = copy.deepcopy(listed), range(system.getNumParticles())
        whole.addInteractionGroup(everyone, everyone)
        main, separator, definitions = listed.getEnergyFunction().partition(";")
        listed.setEnergyFunction(f"-({main}){separator}{definitions}")
        system.addForce(whole)
        system.addForce(listed)


def misses_pairs(force: openmm.Force, box: Array) -> bool:
    listed = (openmm.NonbondedForce, openmm.CustomNonbondedForce, openmm.CustomGBForce)
    if not (isinstance(force, listed) and force.usesPeriodicBoundaryConditions() and np.tril(box, -1).any()):
        return False
    if isinstance(force, openmm.CustomNonbondedForce) and force.getNumInteractionGroups():
        return False
    if isinstance(force, openmm.NonbondedForce) and not force.getIncludeDirectSpace():
        return False
    return bool(np.diag(box).min() < 4.001 * bare(force.getCutoffDistance()))


def _direct_part(force: openmm.NonbondedForce) -> openmm.CustomNonbondedForce:
    """Return the terms that a periodic NonbondedForce takes from the neighbour list, by OpenMM's user guide."""
    cutoff, count = float(bare(force.getCutoffDistance())), force.getNumParticles()
    default = math.sqrt(-math.log(2 * force.getEwaldErrorTolerance())) / cutoff
    method, dispersion = force.getNonbondedMethod(), "4*eps*(s6^2 - s6)"
    if force.getUseSwitchingFunction() and method != force.LJPME:
        start = float(bare(force.getSwitchingDistance()))
        dispersion += "*(1 - t^3*(10 - 15*t + 6*t^2))"
        definitions = [f"t = max(0, (r - {start!r})/{cutoff - start!r})"]
    else:
        definitions = []
    if method == force.CutoffPeriodic:
        dielectric = force.getReactionFieldDielectric()
        field = (dielectric - 1) / (2 * dielectric + 1) / cutoff**3
        screened = f"1/r + {field!r}*r^2 - {1 / cutoff + field * cutoff**2!r}"
    else:
        alpha = _rate(force.getPMEParameters()[0]) or default
        screened = f"erfc({alpha!r}*r)/r"
    if method == force.LJPME:
        # The grid holds a smooth part of the attraction, with geometric mixing. It is taken off, and the rest shifted.
        alpha = _rate(force.getLJPMEParameters()[0]) or default
        far = (alpha * cutoff) ** 2
        smooth = (1 - math.exp(-far) * (1 + far + far**2 / 2)) / cutoff**6
        dispersion += f" + 4*eps*((sa*sb)^3*((1 - exp(-u)*(1 + u + u^2/2))/r^6 - {smooth!r}) + c6 - c6^2)"
        definitions += [f"u = ({alpha!r}*r)^2", f"c6 = ((sa + sb)/{2 * cutoff!r})^6"]

    # Each particle has its charge, σ and ε, and then what each global parameter adds to them.
    names = [force.getGlobalParameterName(i) for i in range(force.getNumGlobalParameters())]
    rows = np.zeros((count, 1 + len(names), 3))
    rows[:, 0] = [[bare(value) for value in force.getParticleParameters(i)] for i in range(count)]
    for name, particle, *scales in map(force.getParticleParameterOffset, range(force.getNumParticleParameterOffsets())):
        rows[particle, 1 + names.index(name)] += scales
    definitions += ["s6 = ((sa + sb)/(2*r))^6", "eps = sqrt(ea*eb)"]
    own = "; ".join([f"{_COULOMB}*qa*qb*({screened}) + {dispersion}", *definitions])
    own, offsets = re.sub(r"\b([qse][ab]|eps|[sc]6|[tu])\b", r"mws_\1", own), []  # No parameter has such a name.
    for symbol in "qse":
        for side, index in (("a", 1), ("b", 2)):
            terms = (f"{name}*mws_{symbol}{i}_{index}" for i, name in enumerate(["1", *names]))
            offsets.append(f"mws_{symbol}{side} = {' + '.join(terms)}")

    direct = openmm.CustomNonbondedForce("; ".join([own, *offsets]))
    direct.setNonbondedMethod(direct.CutoffPeriodic)
    direct.setCutoffDistance(cutoff)
    direct.setForceGroup(force.getForceGroup())
    for i, name in enumerate(names):
        direct.addGlobalParameter(name, force.getGlobalParameterDefaultValue(i))
    for i in range(1 + len(names)):
        for symbol in "qse":
            direct.addPerParticleParameter(f"mws_{symbol}{i}_")
    for row in rows:
        direct.addParticle(row.ravel())
    for i in range(force.getNumExceptions()):
        direct.addExclusion(*force.getExceptionParameters(i)[:2])
    return direct


def _rate(alpha: Value) -> float:
    """OpenMM gives one of its two Ewald parameters with a unit, and the other without."""
    return positive(alpha, openmm.unit.nanometer**-1, "alpha", or_zero=True)
