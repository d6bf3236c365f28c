"""One integrator's compiled program at work, ahead of its Context."""

import functools
import operator

import numpy as np
import openmm

from ..contexts.binding import Binding
from ..contexts.internals import Need
from ..dynamics import variables
from ..errors import blown_up
from .forces import Forces
from .kernels import blocks, loop
from .neighbours import NotFinite
from .state import State
from .translation import DONE, Place, Program

#: The steps after which the particles are sorted again by where they are.
STEPS_PER_SORT = 4000
#: Compiled code goes back to Python, which alone sees Ctrl-C, after the forces on so many particles.
_PARTICLES_PER_CALL = 500_000


class Run:
    """It holds from when the Context is read until anyone may have changed that. `mask` has the integrated groups."""

    def __init__(
        self,
        binding: Binding,
        integrator: openmm.CustomIntegrator,
        program: Program,
        state: State,
        forces: Forces,
        mask: int,
    ) -> None:
        self._binding, self._program, self._forces, self._mask = binding, program, forces, mask
        self.integrator, self.state = integrator, state
        self._masks = np.array([program.groups(index, mask) for index in range(len(program.forces))], np.int64)
        #: All force groups that the program evaluates.
        self.groups = functools.reduce(operator.or_, self._masks.tolist(), 0)
        self._most = max(_PARTICLES_PER_CALL // len(state.points), 1)
        # Elsewhere OpenMM refuses to go on from NaN.
        self._bears_nan = binding.context.getPlatform().getName() == "Reference"
        #: How much of the Context is up to date.
        self.given = Need.ALL

    def ask(self, steps: int, patient: bool) -> None:
        """Take steps. If the caller is `patient`, they may wait until there are enough to be worth a call."""
        self.given = Need.NOTHING
        self.state.place[Place.STEPS_LEFT] += steps
        # A force that OpenMM computes may fail, and that must come out of the step in which it does.
        if not patient or self._forces.left or self.state.place[Place.STEPS_LEFT] >= min(self._most, STEPS_PER_SORT):
            self.give(Need.STEP_COUNT)

    def give(self, need: Need) -> None:
        """Bring so much of the Context up to date."""
        context = self._binding.context
        if self.given < Need.STEP_COUNT <= need:
            try:
                self._work()
            except BaseException:
                self.stop()
                raise
            self.state.store_clock(context)
            self.given = Need.STEP_COUNT
        if self.given < Need.MOTION <= need:
            self.state.store_motion(context)
            self.given = Need.MOTION
        if self.given < Need.ALL <= need:
            self.state.store_variables(self.integrator)
            self._binding.generator.serve(self.integrator, int(self.state.place[Place.TICK]))
            self.given = Need.ALL

    def stop(self) -> None:
        """Drop the steps that are waiting, and finish the one that has begun."""
        place = self.state.place
        place[Place.STEPS_LEFT] = bool(place[Place.STAGE])
        if place[Place.STAGE]:
            try:
                self._work()
            except Exception:
                # Its forces fail. As in OpenMM, the next step begins at the top, and it draws new numbers.
                place[Place.TICK] += 1
                place[Place.LAPS :] = place[: Place.STEP_COUNT] = 0

    def _work(self) -> None:
        if not self.state.place[Place.STEPS_LEFT]:
            return
        if not self.state.place[Place.STAGE] and self.state.age >= STEPS_PER_SORT:
            self.state = self.state.resorted()
        state, forces, masks, context = self.state, self._forces, self._masks, self._binding.context
        place, values, points, order = state.place, state.values, state.points, state.order
        arrays = forces.team.board, state.blocks, values, place, points, state.forces, state.lanes, order.slots

        def resume() -> int:
            forces.team.wake()
            if not len(calls := forces.calls(points, order)):
                return self._program.kernel(*arrays)
            address = self._program.address(arrays)
            return loop.run(address, arrays, order.particles, masks, calls, int(Place.ANSWERED), self._most)

        try:
            while (force := resume()) != DONE:
                if forces.left:
                    context.setStepCount(int(place[Place.STEP_COUNT]))  # For a Force that reads the clock.
                forces.compute(points, state.forces, order, values, int(masks[force]), context)
                place[Place.ANSWERED] = 1
            if not self._bears_nan and not blocks.is_finite(state.blocks, self._program.offset("x")):
                raise NotFinite
        except NotFinite:
            evidence = f"a position at step {place[Place.STEP_COUNT]} is not finite"
            raise blown_up(variables.step_size(self.integrator), evidence) from None

    def energy(self) -> float | None:
        if not self._forces.whole_energy:
            return None
        state = self.state
        blocks.to_points(0, 1, state.blocks, self._program.offset("x"), state.points)
        try:
            return self._forces.energy(state.points, state.order, state.values, self._mask)
        except NotFinite:
            return np.nan
