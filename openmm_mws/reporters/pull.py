"""The constant forces that pull particles along for ever.

Their energy falls without end in a perfectly steady flow, so the test for drift follows the work that they do instead.
"""

import itertools
from collections.abc import Callable, Iterable

import numpy as np
import openmm

from .._types import Array
from ..contexts import identity, reading
from ..contexts.binding import Binding
from ..forces import active_kind
from ..observables import fields

#: Distances in nm, beyond any wall. A periodic potential resists at some of them, and a wall or a trap at all.
_FAR = np.geomspace(1e4, 1e6, 24)


def steady_pull(binding: Binding, groups: int) -> Array | None:
    """Return the constant part (N, 3) of the external forces in `groups`, on the particles that nothing holds back."""
    copied = (f for f in binding.record.forces if f.kind in fields.KINDS and f.groups & groups and not f.hidden)
    # An active force has no energy that would fall.
    forces = (f.copy() for f in copied if f.xml and not f.opaque)
    found = [force for force in forces if fields.may_hold_field(force) and not active_kind(force)]
    if not found:
        return None
    start = reading.positions(binding.context)
    places, pull = [start + size * identity.scatter(len(start), 1) for size in (0, 1, *_FAR[::8])], np.zeros_like(start)
    for term in itertools.chain.from_iterable(map(fields.terms_of, found)):
        here, *elsewhere = map(_forces_of([term], binding), places)
        pull += here * all(reading.agree(here, there, 1e-9) for there in elsewhere) if np.isfinite(here).all() else 0
    pull[binding.record.masses == 0] = 0
    if not pull.any():
        return None
    forces_at, runs = _forces_of(found, binding), np.zeros(len(start), bool)
    directions, normal = [_unit(pull)], np.zeros_like(pull)
    for _ in range(2):  # Walls may turn the pull along a slit, and then along a channel.
        resistance = _unit(forces_at(start + _FAR[0] * directions[-1]) - pull)
        normal = _across(resistance, normal)
        directions.append(_across(directions[-1], normal))
    for direction in (*directions, *map(np.array, itertools.product((1, 0, -1), repeat=3))):
        downhill = np.vecdot(pull, direction) > 0
        for distance in _FAR:
            if not (downhill & ~runs).any():
                break
            runs |= downhill & (np.vecdot(forces_at(start + distance * direction), direction) > 0)
    return pull * runs[:, None] if runs.any() else None


def _unit(vectors: Array) -> Array:
    """Return each row with the length 1, or zeros if it has no direction."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(vectors / np.linalg.norm(vectors, axis=1, keepdims=True), posinf=0, neginf=0)


def _across(vectors: Array, normals: Array) -> Array:
    """Return the direction of what is left of each unit vector, without its part along a unit normal."""
    left = vectors - np.vecdot(vectors, normals)[:, None] * normals
    return _unit(left) * (np.linalg.norm(left, axis=1, keepdims=True) > 1e-6)


def _forces_of(forces: Iterable[openmm.Force], binding: Binding) -> Callable[[Array], Array]:
    """Return what gives the forces of some Forces alone, with the Context's box and parameters."""
    context = reading.on_reference(binding.record.system([]), forces)
    context.setState(binding.context.getState())
    for name in context.getParameters():
        context.setParameter(name, binding.context.getParameter(name))

    def at(where: Array) -> Array:
        context.setPositions(where)
        context.computeVirtualSites()
        return reading.forces(context)

    return at
