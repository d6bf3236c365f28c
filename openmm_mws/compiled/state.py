"""A Context's numbers, laid out for a compiled program."""

import copy

import numpy as np
import openmm

from .._arguments import bare
from .._types import Array
from ..contexts.binding import Binding
from ..dynamics import variables
from .kernels import blocks
from .kernels.blocks import LANES, WIDTH
from .kernels.pairs import points_for
from .neighbours import Grid, Order
from .translation import Place, Program

#: Particles are kept in the order of cells that hold about this many, so that neighbours are near in memory too.
_PER_CELL = 16


class State:
    """The `blocks` of per-DOF variables, the scalar `values`, and the `place` in the program.

    If the particles are where an `earlier` state left them, they keep its order, and with that their neighbour lists.
    """

    order: Order

    def __init__(
        self,
        program: Program,
        binding: Binding,
        integrator: openmm.CustomIntegrator,
        arrays: dict[str, Array],
        tick: int,
        earlier: "State | None",
    ) -> None:
        context, masses = binding.context, binding.record.masses
        now = context.getState(positions=True, velocities=True)
        scalars = dict(context.getParameters()) | variables.global_values(integrator)
        scalars |= {"dt": variables.step_size(integrator), "time()": float(bare(now.getTime()))}
        self._program = program
        #: The per-DOF variables that no step changes. All who ask for one get the same array.
        self._constant = {name: np.array(values) for name, values in arrays.items() if name not in program.written}
        for values in self._constant.values():
            values.flags.writeable = False
        self.values = np.array([scalars[name] for name in program.scalars], float)
        self.place = np.zeros(Place.VALID + len(program.forces), np.int64)
        self.place[Place.STEP_COUNT] = now.getStepCount()
        self.place[Place.KEY], self.place[Place.TICK] = binding.generator.key, tick
        self.box, self._periodic = bare(now.getPeriodicBoxVectors(asNumpy=True)), binding.record.periodic
        self.points, self.forces = points_for(len(masses)), points_for(len(masses))
        given = {"x": bare(now.getPositions(asNumpy=True)), "v": bare(now.getVelocities(asNumpy=True))}
        if earlier is not None and np.array_equal(given["x"], earlier.read("x")):
            self.order, self._sorted_at = earlier.order, tick - earlier.age
        else:
            self._sort(given["x"])
        self._lay_out(arrays | given | {"m": np.repeat(masses[:, None], 3, axis=1)})

    def _sort(self, positions: Array) -> None:
        points, box = np.pad(positions, ((0, 0), (0, 1))), self.box if self._periodic else None
        particles = np.arange(len(points), dtype=np.uint32)
        if np.abs(points).max() < 1e100:
            extent = np.ptp(positions, axis=0)
            size = (extent if box is None else np.diag(box))[extent > 1e-100]
            width = (size.prod() * _PER_CELL / len(points)) ** (1 / len(size)) if len(size) else 1.0
            particles = Grid.of(points, box, width).sort(points)[2]
        self.order = Order(particles)
        self._sorted_at = int(self.place[Place.TICK])

    @property
    def age(self) -> int:
        """The steps since the particles were sorted."""
        return int(self.place[Place.TICK]) - self._sorted_at

    def _lay_out(self, arrays: dict[str, Array]) -> None:
        # The last block is filled with copies of a particle, on which every step is as well behaved as on that one.
        particles = self.order.particles
        self.lanes = np.concatenate([particles, particles[-1:].repeat(-len(particles) % LANES)]).reshape(-1, LANES)
        self.blocks = np.zeros((len(self.lanes), len(self._program.rows) * WIDTH))
        for name, values in arrays.items():
            blocks.write(self.blocks, self._program.offset(name), self.lanes, np.array(values))
        self.place[Place.VALID :] = 0

    def read(self, name: str) -> Array:
        return blocks.read(self.blocks, self._program.offset(name), self.order.slots)

    def variables(self) -> dict[str, Array]:
        """Return the integrator's per-DOF variables."""
        return {
            name: self._constant[name] if name in self._constant else self.read(name)
            for name in self._program.variables
            if name not in ("x", "v")
        }

    def resorted(self) -> "State":
        """Return the same state with the particles in the order of where they are now."""
        state = copy.copy(self)
        state.place = self.place.copy()
        state._sort(self.read("x"))
        state._lay_out({name: self.read(name) for name in (*self._program.variables, "m")})
        return state

    def _scalar(self, name: str) -> float:
        return float(self.values[self._program.scalars.index(name)])

    def store_clock(self, context: openmm.Context) -> None:
        context.setStepCount(int(self.place[Place.STEP_COUNT]))
        context.setTime(self._scalar("time()"))

    def store_motion(self, context: openmm.Context) -> None:
        """Write all else that the program can change of the Context itself."""
        context.setPositions(self.read("x"))
        if "v" in self._program.written:
            context.setVelocities(self.read("v"))
        for name in self._program.assigned_parameters:
            context.setParameter(name, self._scalar(name))

    def store_variables(self, integrator: openmm.CustomIntegrator) -> None:
        for name in self._program.written:
            if name not in ("x", "v"):
                integrator.setPerDofVariableByName(name, self.read(name))
        for name in self._program.assigned:
            integrator.setGlobalVariableByName(name, self._scalar(name))
