"""A System's energy at any positions and strain, in double precision."""

import copy

import numpy as np
import openmm

from .._arguments import bare
from .._types import Array
from ..contexts import identity, reading
from ..contexts.binding import Binding
from ..contexts.record import ForceRecord, Record
from ..dynamics import variables
from ..forces import ActiveBondForce, ActivePairForce, active_kind, kinds_in
from ..perturbations.hidden import SWITCH
from . import fields, pairs


class Twin:
    """A System, with or without its `external` fields, in a Context that has the box and parameters of another.

    `dimensions` are those of our integrator, and None without one. A twin that is to be `sheared` has PME for an Ewald
    sum, which OpenMM has only for an upright box.
    """

    def __init__(
        self, source: openmm.System | openmm.Context, groups: int | None, *, external: bool, sheared: bool = False
    ) -> None:
        context = source if isinstance(source, openmm.Context) else None
        binding = None if context is None else Binding.of(context)
        system = identity.system_of(binding) if binding else source if context is None else context.getSystem()
        self.box = reading.box(context) if context else np.array([*map(bare, system.getDefaultPeriodicBoxVectors())])
        self.dimensions = variables.recipe_of(binding.members[0]).dimensions if binding else None
        self.periodic, self.constrained = system.usesPeriodicBoundaryConditions(), system.getNumConstraints() > 0
        self._groups = groups if groups is not None else -1
        if groups is None and context is not None:
            self._groups = context.getIntegrator().getIntegrationForceGroups()

        for force in () if external else system.getForces():
            counts = self._groups >> force.getForceGroup() & 1 and not force.getName().startswith(SWITCH)
            if counts and kinds_in(force) & {ActivePairForce, ActiveBondForce}:
                raise ValueError(
                    f"The pressure is taken from the energy, and the System's {force.getName()} has none; one that is "
                    "not reciprocal has no virial either. For the pressure of the other forces, give that one a force "
                    "group of its own, and give Pressure the other groups."
                )

        def needs_editing(force: openmm.Force) -> bool:
            field = not external and fields.may_hold_field(force)
            silent = force.getName().startswith(SWITCH) or active_kind(force) is not None
            return field or silent or is_ewald(force) or pairs.misses_pairs(force, self.box)

        def is_ewald(force: openmm.Force) -> bool:
            return sheared and isinstance(force, openmm.NonbondedForce) and force.getNonbondedMethod() == force.Ewald

        own = [ForceRecord.groups_of(force) for force in system.getForces() if not force.getName().startswith(SWITCH)]
        #: For each Force, whether none, some or all of it counts: 0, 1 or 2.
        self.counted = [bool(mask & self._groups) + (mask & self._groups == mask) for mask in own]
        #: Whether release 0.3, which took the System as it is, may have computed something else.
        self.amended = any(is_ewald(force) or pairs.misses_pairs(force, self.box) for force in system.getForces())
        if any(map(needs_editing, system.getForces())):
            system = _copy(system)
            for index, force in reversed(list(enumerate(system.getForces()))):
                if force.getName().startswith(SWITCH) or active_kind(force):
                    system.removeForce(index)
                elif is_ewald(force):
                    force.setNonbondedMethod(force.PME)
                    force.setEwaldErrorTolerance(min(force.getEwaldErrorTolerance(), 1e-5))
            pairs.count_every_pair(system, self.box)
        #: Tries the Forces that are left and could still hold a field.
        self._suspects: fields.Carrier | None = None
        self._make(system, context, None if external else [])

    def _make(self, system: openmm.System, like: openmm.Context | None, met: list[Array] | None) -> None:
        """Make the Context, with the parameters of another. Fields are taken out unless `met` is None."""
        if met is not None and any(map(fields.may_hold_field, system.getForces())):
            self.amended |= fields.remove_fields(system, met)
            left = list(filter(fields.may_hold_field, system.getForces()))
            self._suspects = fields.Carrier(left, Record.of(system)) if left else None
        self.context = reading.on_reference(system)
        if like is not None:
            for name in self.context.getParameters():
                self.context.setParameter(name, like.getParameter(name))

    def meet(self, positions: Array) -> None:
        """Take out any field that acts at these positions and did at none before, as a small obstacle may."""
        if self._suspects is not None and self._suspects.changes(positions):
            self._make(_copy(self.context.getSystem()), self.context, [positions])

    def energy(self, positions: Array, strain: Array | None = None) -> float:
        """Return the energy, once each row x of the positions and of the box has become ``x + x @ strain``."""
        stretch = np.eye(3) if strain is None else np.eye(3) + strain
        a, b, c = self.box @ stretch
        c = _reduced(c, b, 1)
        self.context.setPeriodicBoxVectors(a, _reduced(b, a, 0), _reduced(c, a, 0))
        self.context.setPositions(positions @ stretch)
        self.context.computeVirtualSites()
        return float(bare(self.context.getState(energy=True, groups=self._groups).getPotentialEnergy()))


def _reduced(edge: Array, other: Array, axis: int) -> Array:
    """Return an edge of the box with a tilt of at most half the `other`, as OpenMM demands.

    A tilt of just one half stays on its side whatever the rounding, since the other side has another PME grid.
    """
    edge = edge - other * round(edge[axis] / other[axis] * (1 - 1e-12))
    edge[axis] = np.clip(edge[axis], -other[axis] / 2, other[axis] / 2)
    return edge


def _copy(system: openmm.System) -> openmm.System:
    try:
        return copy.deepcopy(system)
    except openmm.OpenMMException as error:
        raise ValueError(
            f"This observable needs a copy of the System, and one of its forces cannot be copied: {error}. A "
            "PythonForce needs a function that can be pickled, such as one at the top level of a module."
        ) from None
