"""Forces that are not gradients, and the sums over neighbours that swimmers sense."""

import numpy as np
import openmm

from ...drives.sensors import LENT, kernel_of
from ...forces import ActivePairForce, active_kind, definitions_of
from ...perturbations.hidden import SENSOR
from .. import lepton
from ..printing import NotCompilable, indented
from .base import WORK, Code, Energy, ListedTerm, Setting, Term, custom_columns
from .bonded import BOND
from .pairs import Fetched, PairTerm, batches, exclusions_of, in_bands, refuse_crowd

_NO_ENERGY = Code([])


def many_particles(force: openmm.CustomManyParticleForce, setting: Setting) -> Term:
    sensor = force.getName().startswith(SENSOR)
    if not sensor and active_kind(force) is not ActivePairForce:
        raise NotCompilable("a CustomManyParticleForce has no compiled form")
    filtered = (
        any(force.getTypeFilter(k) for k in range(2)) or force.getPermutationMode() != force.UniqueCentralParticle
    )
    if force.getNumTabulatedFunctions():
        raise NotCompilable("it has tabulated functions")
    if filtered:
        raise NotCompilable("it has type filters or another mode of permutation")
    refuse_crowd(force, setting)
    table = np.array([force.getParticleParameters(i)[0] for i in range(force.getNumParticles())], float)
    return _sensor(force, setting, table) if sensor else _pairs(force, setting, table)


def _pairs(force: openmm.CustomManyParticleForce, setting: Setting, table: np.ndarray) -> Term:
    definitions = definitions_of(force)
    energy = Energy(setting, f"mws_radial; {definitions}", custom_columns(force, "Particle"), table, ("1", "2"))
    scales, fetched = [energy.expression, energy.read(f"mws_transverse; {definitions}")], Fetched()
    first, (along, across) = energy.code(scales, {"r": "r"}, fetched.parameter)
    # With its ends swapped it is the force on the second. Without per-particle parameters, that is the same.
    second, (back, back_across) = energy.code(scales, {"r": "r"}, lambda end, k: fetched.parameter(1 - end, k), "u")
    inside = [*first.inside, *second.inside]
    if not fetched.cells:
        inside, back, back_across = first.inside, along, across
    results = [
        "per_r = factor / r if r != 0.0 else 0.0",  # As in OpenMM, particles that coincide do not push.
        f"a, b, c, d = per_r * {along}, per_r * {across}, -per_r * {back}, -per_r * {back_across}",
        "w, x, y, z = pairs.cells_of(k)",
        "new_scales[w], new_scales[x], new_scales[y], new_scales[z] = a, b, c, d",
        "new_sizes[k] = (abs(a) + abs(b) + (abs(c) + abs(d))) * r",
    ]
    job = [*first.before, *second.before, *batches(fetched, 4, [*inside, *results], ordered=True)]
    pushing = Code([WORK, *in_bands("directed")], job)
    return PairTerm(setting, force, exclusions_of(force), energy, pushing, _NO_ENERGY, width=4)


def _sensor(force: openmm.CustomManyParticleForce, setting: Setting, roles: np.ndarray) -> Term:
    """Its force group is its own, so all of the forces are its sums. Its switch is only on or off."""
    kernel, setting = kernel_of(force), Setting(*setting[:4], setting.parameters.index(force.getName()))
    energy = Energy(setting, kernel or "0", [], np.zeros((len(roles), 0)))
    # After the two rows of roles, four rows have room for what each point shows to its neighbours.
    energy.table = np.vstack([roles.T, np.zeros((4, len(roles)))]).copy(order="C")
    printer, (weight,) = energy.code([energy.expression], {"r": "r"}, lambda *_: "")
    varies, job = bool(printer.inside), []
    shown = "own[:, 0] = 1" if kernel else f"team.each(board, directed.decode, (points, {LENT!r}, own))"
    pushing = ["own = table[2:].reshape(-1, 4)", shown]
    pushing += [] if roles[:, 1].all() else ["directed.silence(own, table[1], particles)"]
    if varies:
        job = [*printer.before, *batches(Fetched(), 1, [*printer.inside, f"new_sizes[k] = {weight}"])]
        pushing += [WORK, "team.each(board, directed.add_weights, (rooms, own, pairs.largest_of(rooms)))"]
    else:
        pushing.append("team.each(board, directed.add_neighbours, (points, rooms, own, members, box, limit))")
    pushing.append("team.each(board, pairs.collect, (forces, rooms))")
    # Neighbours are counted, which is exact, and then weighted.
    pushing += [*printer.before, f"forces *= {weight}"] if kernel and not varies else []
    pushing += [] if roles[:, 0].all() else ["directed.silence(forces, table[0], particles)"]
    return PairTerm(setting, force, exclusions_of(force), energy, Code(pushing, job), _NO_ENERGY)


def active_bonds(force: openmm.CustomCompoundBondForce, setting: Setting) -> Term:
    rows, definitions = [force.getBondParameters(i) for i in range(force.getNumBonds())], definitions_of(force)
    particles, table = np.array([row[0] for row in rows], np.int64).reshape(-1, 2), np.array([row[1] for row in rows])
    energy = Energy(setting, f"mws_first; {definitions}", custom_columns(force, "Bond"), table)
    sizes, energy.expression = [energy.expression, energy.read(f"mws_second; {definitions}")], lepton.number(0.0)
    ends = [f"forces[members[k, {end}], axis] += factor * {{{end}}} / r * apart[axis]" for end in (0, 1)]
    pushing = ["for axis in range(3 if r != 0.0 else 0):", *indented(ends)]
    periodic = force.usesPeriodicBoundaryConditions()
    return ListedTerm(setting, energy, particles, {"r": "r"}, BOND, sizes, pushing, periodic)
