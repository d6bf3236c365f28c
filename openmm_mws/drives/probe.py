"""A small real force, whose effect gives the mobility."""

import numpy as np
from openmm import unit
from scipy import special

from .._arguments import positive
from .._types import Value
from .base import Drive, strength
from .program import DriveProgram, Frame


class Probe(Drive):
    """±`force` on every moving coordinate, with independent signs that are drawn afresh at the rate 1/`holdTime`.

    A `MobilityReporter` then also gives `probeMobility`, from how far the particles follow it, and takes the probe's
    own share out of the MSD and D. Where there is no weight, as for swimmers at 0 K, μ and T_eff come from it too.

    It is a real force, so it has a bias that grows as its square. `verify` tests for that.

    Parameters
    ----------
    force
        In kJ/mol/nm: one value, or one for each particle. Those with zero are not probed.
    holdTime
        Begin with twice the reporter's maxLag. A mobility far below the free one needs more, which a check then
        says. The run must last eight times as long.

    Examples
    --------
    >>> Probe(force=0.15, holdTime=60)
    Probe(force=0.15, holdTime=60.0)
    """

    def __init__(self, force: Value, holdTime: Value) -> None:
        forces = strength(force, unit.kilojoule_per_mole / unit.nanometer, "force")
        if forces.size and not forces.any():
            raise ValueError(
                "A Probe with a force of zero measures nothing. Give it one that is small beside the other forces, "
                "such as a twentieth of friction × speed, and test it with verify()."
            )
        super().__init__({"force": forces, "holdTime": np.array(positive(holdTime, unit.picosecond, "holdTime"))})

    def program(self, frame: Frame) -> DriveProgram:
        sign, limit, drawn = frame.name("sign"), frame.name("limit"), "2*step(gaussian) - 1"
        program = DriveProgram(frame, f"{frame.number('force')}*{sign}", size=self.force, rate=1 / self.holdTime)
        # A normal beyond the limit renews the sign with its own. The tails keep their odds in single precision.
        program.coefficients[limit] = float(-special.ndtri(-np.expm1(-frame.dt / self.holdTime) / 2))
        program.start = [(sign, drawn)]
        program.advance = [(sign, f"select(step(abs(gaussian) - {limit}), {drawn}, {sign})")]
        return program
