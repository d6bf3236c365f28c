"""Notice when the integration has blown up."""

import numpy as np
import openmm

from .._arguments import BOLTZMANN
from .._platforms import is_gpu
from .._types import Array
from ..contexts import identity, reading
from ..contexts.binding import Binding
from ..contexts.weights import WeightReader
from ..errors import blown_up

#: A particle that outruns a free one by this factor between two reports has been thrown by an instability.
BLOW_UP_FACTOR = 50
#: The largest force, in kJ/mol/nm, that a GPU platform can hold.
FIXED_POINT_LIMIT = 2.0**31


class Stability:
    """Looking for NaN is not enough: GPU forces are fixed-point numbers, and overflow to finite nonsense."""

    def __init__(self, binding: Binding, reader: WeightReader, interval: int, groups: int) -> None:
        self._binding, self._context = binding, binding.context
        self._dt, self._interval, self._groups = reader.dt, interval, groups
        self._plausible_energy = 1e6 + 100 * len(reader.masses) if is_gpu(self._context) else np.inf
        self._reach = 0.0
        self.allow_for(reader)

    def allow_for(self, reader: WeightReader) -> None:
        """Let particles go as far as they may under a reader's temperature and drives, if that is further."""
        moving, time = reader.masses > 0, self._interval * reader.dt
        impulse = np.sqrt(2 * reader.xi * BOLTZMANN * reader.temperature * time)
        driven = [drive.impulse(reader.xi, time) for drive in reader.forcing.drives]
        # If nothing but a Probe stirs the particles, it is the forces that move them, and no distance is too far.
        if not impulse.any() and not any(each.any() for i, each in enumerate(driven) if i != reader.recipe.probe):
            self._reach = np.finfo(float).max if reader.recipe.probe is not None else self._reach
        impulse += sum(driven)
        self._reach = (BLOW_UP_FACTOR * impulse[moving] / reader.xi[moving]).max(initial=self._reach)

    def allow_relaxing(self, positions: Array) -> None:
        """After a deep quench it is the forces that move the particles, so let them go as far as they are apart."""
        sides = np.ptp(positions, axis=0)
        if (sides := sides[sides > 1e-3 * sides.max()]).size:
            self._reach = max(self._reach, (sides.prod() / len(positions)) ** (1 / len(sides)))

    def check_motion(self, before: Array, after: Array) -> None:
        """Raise `BlowUpError` unless the motion over at most one report interval is plausible."""
        jump = np.abs(after - before).max()
        if not jump <= self._reach:
            raise blown_up(
                self._dt,
                f"by step {self._context.getStepCount()} a particle had moved {jump:.3g} nm in {self._interval} steps, "
                f"over {BLOW_UP_FACTOR} times as far as a free particle goes (if a strong pull explains that, report "
                "more often)",
            )

    def checked_energy(self) -> float:
        """Return the potential energy, having made sure that the forces behind it have not overflowed.

        An overflow can also make a force vanish, and then nothing jumps. Energies are floating-point everywhere, so
        when one is huge, the forces are computed again on the processor.
        """
        context, step, executor = self._context, self._context.getStepCount(), self._binding.executor
        compiled = None if executor is None else executor.energy()
        energy = reading.energy(context, self._groups) if compiled is None else compiled
        if not np.isfinite(energy):
            raise blown_up(self._dt, f"the potential energy at step {step} is {energy}")
        if compiled is None and abs(energy) > self._plausible_energy:
            platform = openmm.Platform.getPlatformByName("Reference")
            twin = openmm.Context(identity.system_of(self._binding), openmm.VerletIntegrator(1), platform)
            reading.copy_state(context, twin)
            largest = np.abs(reading.Potential.of(twin, self._groups).forces).max()
            if not largest < FIXED_POINT_LIMIT:
                raise blown_up(self._dt, f"a force of {largest:.3g} at step {step} overflows this platform")
            self._plausible_energy = 2 * abs(energy)
        return energy
