"""The forces in a Context's record, compiled where they can be and asked of OpenMM where not."""

import functools
import operator
from collections.abc import Sequence

import numpy as np
import openmm
from numpy.typing import NDArray

from .._platforms import properties_of
from .._types import Array
from ..contexts import reading
from ..contexts.record import LIVE, ForceRecord, Record
from .neighbours import Order
from .printing import NotCompilable
from .team import Team
from .terms import Term, compile_force


def _helper_for(record: Record, forces: Sequence[ForceRecord], context: openmm.Context) -> openmm.Context:
    platform, properties = context.getPlatform(), properties_of(context)
    return openmm.Context(record.system(forces), openmm.VerletIntegrator(1), platform, properties)


class Forces:
    """Each force of a `record` is computed in the first of three ways that can be sure of it.

    It is compiled; or a helper Context has a copy of it; or its whole force group is asked of the Context itself.
    `earlier` are those of the same Context before an update, of which all that has not changed is used again.
    """

    def __init__(self, record: Record, context: openmm.Context, team: Team, earlier: "Forces | None" = None) -> None:
        self.record, self.parameters, self.team = record, sorted(context.getParameters()), team
        # The others act, if at all, between steps.
        forces = [each for each in record.forces if each.kind != "CMMotionRemover" and "Barostat" not in each.kind]
        # Some may be moved to any group at any time.
        masks = (-1 if force.kind in LIVE else force.groups for force in forces if force.unseen)
        self._asked = functools.reduce(operator.or_, masks, 0)
        self._made: dict[ForceRecord, list[Term]] = {}
        #: Why each force that is not compiled is left to OpenMM.
        self.left: dict[ForceRecord, str] = {}
        for force in forces:
            try:
                if force.groups & self._asked:
                    shared = "it shares a force group with one that only the Context knows; give it another group"
                    raise NotCompilable(force.unseen or shared)
                made = earlier and earlier._made.get(force)
                self._made[force] = made or compile_force(force.copy(), self.parameters, len(record.masses), team.board)
            except NotCompilable as reason:
                self.left[force] = str(reason)
        self._copied = [force for force in self.left if force.groups & ~self._asked]
        self._helper: openmm.Context | None = None
        if self._copied:
            same = earlier is not None and earlier._copied == self._copied
            self._helper = earlier._helper if earlier and same else _helper_for(record, self._copied, context)
        self._names = set(self._helper.getParameters()) if self._helper else set()
        self._terms, self._box = [term for terms in self._made.values() for term in terms], b""
        #: Whether `energy` gives what the Context would.
        self.whole_energy = not self.left and all(term.whole_energy for term in self._terms)

    @property
    def compiled(self) -> list[ForceRecord]:
        return list(self._made)

    def set_box(self, box: Array) -> None:
        if self._box != box.tobytes():
            self._box = b""  # An interrupt leaves the work to be done again.
            for term in self._terms:
                term.set_box(box)
            if self._helper is not None:
                self._helper.setPeriodicBoxVectors(*box)
            self._box = box.tobytes()

    def compute(
        self, points: Array, forces: Array, order: Order, values: Array, groups: int, context: openmm.Context
    ) -> None:
        """Set `forces`. `values` begins with the `parameters` and ends with the time."""
        forces.fill(0)
        for term in self._terms:
            if groups >> term.group & 1:
                term.add(points, forces, order, values)
        for source, mask in ((self._helper, groups & ~self._asked), (context, groups & self._asked)):
            if source is not None and mask:
                for name, value in zip(self.parameters, values.tolist(), strict=False):
                    if source is context or name in self._names:
                        source.setParameter(name, value)
                source.setTime(values[-1])
                source.setPositions(np.ascontiguousarray(points[order.slots, :3]))
                state = source.getState(forces=True, groups=reading.mask(mask))
                forces[order.slots, :3] += state.getForces(asNumpy=True)._value

    def energy(self, points: Array, order: Order, values: Array, groups: int) -> float:
        """Return the energy of the compiled forces."""
        return sum(term.add(points, None, order, values) for term in self._terms if groups >> term.group & 1)

    def calls(self, points: Array, order: Order) -> NDArray[np.int64]:
        """Return what `loop.run` needs to do the work of `compute`, or nothing if it cannot."""
        return np.array([] if self.left else [term.call(points, order) for term in self._terms], np.int64)
