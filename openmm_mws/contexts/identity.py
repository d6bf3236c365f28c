"""Tell the forces of one Context from another's.

The record's XML is exact, but differs between versions of OpenMM and says nothing of what a PythonForce computes. So a
result also keeps the Context's forces in fixed configurations.
"""

import hashlib
import math

import numpy as np
import openmm

from .._platforms import is_gpu
from .._types import Array, Json
from ..perturbations import hidden
from . import reading
from .binding import Binding
from .reading import Potential
from .record import Record, sha256, xml_of
from .sensing import Senses

_PROJECTIONS = 6


def identify(binding: Binding, groups: int) -> Json:
    """Return the "systemDigest" and the "forceSignature" of a result's parameters. See docs/files.md."""
    record = binding.record
    # An earlier Context may have left other sensors in the System, which do nothing here.
    sensors = {switch for member in binding.members for switch in Senses.of(member).switches}
    digest = {
        "sha256": record.digest,
        "openmm": openmm.__version__,
        **({"python": True} if record.digest and any(force.opaque for force in record.forces) else {}),
        "forces": [
            force.digest(groups)
            for force in record.forces
            if not force.name.startswith(hidden.SENSOR) or force.name in sensors
        ],
        "frame": sha256(repr((record.constraints, record.outline["virtual sites"]))) if record.digest else None,
    }
    return {"systemDigest": digest, "forceSignature": binding.trial(lambda: signature(binding.context, record, groups))}


def as_edited(binding: Binding) -> Json:
    """Return the System's digest, if edits have changed that and nothing that counts. Release 0.3's files have it."""
    record, xml = binding.record, xml_of(binding.context.getSystem())
    if xml is None or sha256(xml) == record.digest:
        return {}
    now = Record.of(binding.context.getSystem())
    pairs = zip(record.forces, now.forces, strict=False)
    alike = (
        len(record.forces) == len(now.forces)
        and all(record.outline[name] == now.outline[name] for name in ("masses", "constraints", "virtual sites"))
        and all(old.digest(-1) in (None, new.digest(-1)) for old, new in pairs)
    )
    return {"editedDigest": sha256(xml)} if alike else {}


def is_made_from(binding: Binding, system: openmm.System) -> bool:
    """Tell whether a System, as it stands, would give a Context like this one."""
    record, now = binding.record, Record.of(system)
    both = zip(record.forces, now.forces, strict=False)
    alike = all(old.groups == new.groups and (old.unseen or old.substance == new.substance) for old, new in both)
    if record.outline != now.outline or not alike:
        return False
    return not record.unseen or binding.trial(lambda: _gives_the_same(system, binding))


def system_of(binding: Binding) -> openmm.System:
    """Return a System that gives the Context's forces. If some cannot be copied it is the user's, so leave it alone."""
    if not binding.record.unseen:
        return binding.record.system()
    if not is_made_from(binding, binding.context.getSystem()):
        name, reason = next((force.name, force.unseen) for force in binding.record.forces if force.unseen)
        raise ValueError(
            f"The System no longer gives the Context's forces, and only the Context knows its {name}: {reason}. "
            "Call context.reinitialize(preserveState=True) after changing a System."
        )
    return binding.context.getSystem()


def _gives_the_same(system: openmm.System, binding: Binding) -> bool:
    context = binding.context
    platform = openmm.Platform.getPlatformByName("Reference") if is_gpu(context) else context.getPlatform()
    twin = openmm.Context(system, openmm.VerletIntegrator(1), platform)
    reading.copy_state(context, twin)
    rounding, compared = 1e-4 if is_gpu(context) else reading.rounding(context), False
    for where in (reading.positions(context), *probes(context, binding.record)):
        real, expected = (_potential(each, where, -1) for each in (context, twin))
        if expected is not None and (not is_gpu(context) or np.abs(expected.forces).max() < 1e9):
            if real is None or expected.difference(real, rounding):
                return False
            compared = True
    return compared


def _potential(context: openmm.Context, where: Array, groups: int) -> Potential | None:
    try:
        reading.place(context, where)
        potential = Potential.of(context, groups)
    except openmm.OpenMMException:
        return None
    return potential if np.isfinite(potential.energy) else None


def scatter(count: int, column: int) -> Array:
    """Return (count, 3) numbers spread over (-1, 1), the same with any library on any machine."""
    return (
        2
        * (
            np.outer(np.arange(1, count + 1) ** 2 % 65521, np.sqrt([2 + column, 23 + column, 47 + column]) + math.pi)
            % 1
        )
        - 1
    )


def probes(context: openmm.Context, record: Record) -> list[Array]:
    """Return a shaken lattice, and the same with every other particle brought near its neighbour."""
    count = len(record.masses)
    layers = math.ceil(count ** (1 / 3) - 1e-9)
    rows = math.ceil(math.sqrt(count / layers) - 1e-9)
    sides = (-(-count // (rows * layers)), rows, layers)
    cell = reading.box(context) / np.array(sides)[:, None] if record.periodic else 0.77 * np.eye(3)
    lattice = np.transpose(np.unravel_index(np.arange(count), sides)) + 0.5 + 0.1 * scatter(count, 0)
    places = [lattice @ cell]
    for nearness in (0.4, 0.1):
        paired = lattice.copy()
        paired[1::2] = lattice[0:-1:2] + nearness * (0.6 + 0.1 * scatter(count // 2, 1))
        places.append(paired @ cell)
    return [where.astype(np.float32).astype(float) for where in places]  # The same numbers on every platform.


def signature(context: openmm.Context, record: Record, groups: int) -> Json:
    """Return energies and projections of the forces in fixed configurations. It leaves the Context in one of them.

    Each row is a scale, which only earlier releases read, and then some values. What cannot be computed is None.
    """
    places = probes(context, record)
    rows = [_row(context, where, groups, forces=where is places[0]) for where in places]
    far = []
    if record.unseen and not record.periodic and not is_gpu(context):
        # Without a box nothing gives the scale. Large particles overlap on that lattice, and a wall may lie beyond it.
        centred = places[0] - places[0].mean(axis=0)
        far = [_row(context, centred * size, groups, forces=True) for size in (8, 128, 16384)]
    if hidden.switch_on(context):
        rows += [_row(context, where, groups, forces=where is places[0]) for where in places]
    structure = repr((record.constraints, np.flatnonzero(record.sites).tolist(), len(record.forces)))
    # Platforms and versions choose their own grids for long-range sums, and otherwise differ by single precision.
    tolerance = (
        3e-3 if any(force.kind.startswith(("Nonbonded", "Amoeba", "Hippo")) for force in record.forces) else 1e-4
    )
    found = {"rows": rows, "tolerance": tolerance, "structure": hashlib.sha256(structure.encode()).hexdigest()[:16]}
    return found | ({"far": far} if far else {})


def _row(context: openmm.Context, where: Array, groups: int, *, forces: bool) -> list[float] | None:
    if (potential := _potential(context, where, groups)) is None:
        return None
    size = float(np.linalg.norm(potential.forces))
    # Forces overflow on a GPU long before energies do, and near pairs only count through the energy.
    if not forces or abs(potential.energy) > 1e7 * len(where) or not np.isfinite(size):
        return [abs(potential.energy) + 0.01 * len(where), potential.energy]
    projections = [float(np.sum(potential.forces * scatter(len(where), 2 + i))) for i in range(_PROJECTIONS)]
    return [size + 0.01, *projections, potential.energy * size / (size + abs(potential.energy) + 1e-300)]
