"""The energy of external fields that pull particles along for ever.

It falls without end in a perfectly steady flow, so the test for drift must leave it out.
"""

import numpy as np
import openmm

from .._arguments import bare
from .._types import Array
from ..contexts import reading
from ..contexts.binding import Binding
from ..contexts.streams import host
from ..observables import fields

#: A distance in nm at which only the part of an energy that grows with distance is left.
_FAR = 1e7


class Pull:
    """The external fields in the force `groups` of a Context, if together they have no lowest energy."""

    def __init__(self, binding: Binding, groups: int) -> None:
        record, self._context = binding.record, None
        copied = (f for f in record.forces if f.kind in fields.KINDS and f.groups & groups and f.xml and not f.hidden)
        found = [force for force in copied if not force.opaque and fields.is_field(force.copy(), record)]
        if not found:
            return
        platform, system = openmm.Platform.getPlatformByName("Reference"), record.system(found)
        self._context = host.sparing(lambda: openmm.Context(system, openmm.VerletIntegrator(1), platform))
        self._context.setState(binding.context.getState())
        for name in self._context.getParameters():
            self._context.setParameter(name, binding.context.getParameter(name))
        if not self._is_endless(reading.positions(binding.context)):
            self._context = None

    def _is_endless(self, start: Array) -> bool:
        # Pulls on two species may cancel if all particles are carried together, so each also goes its own way.
        for signs in (np.ones(len(start)), np.random.default_rng(0).uniform(-1, 1, len(start))):
            for axis in (*np.eye(3), *-np.eye(3)):
                here, far, further = (self.energy(start + np.outer(signs, axis) * _FAR * n) for n in (0, 1, 10))
                if further - here < 5 * (far - here) < 0:
                    return True
        return False

    def energy(self, positions: Array) -> float:
        """Return that energy, or zero if there is no such pull."""
        if self._context is None:
            return 0.0
        self._context.setPositions(positions)
        return float(bare(self._context.getState(energy=True).getPotentialEnergy()))
