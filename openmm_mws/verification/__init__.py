"""Measure a reporter's long-time values twice more: at half the step, and with the perturbation really applied."""

import warnings
from typing import Any

from ..errors import ReliabilityWarning
from ..reporters import WeightReporter
from .evidence import Evidence
from .gathering import gather
from .verdict import Verification

__all__ = ["Evidence", "Verification", "gather", "verify"]


def verify(
    simulation: Any,
    reporter: WeightReporter[Any],
    *,
    steps: int | None = None,
    strength: Any = None,
    progress: bool = True,
) -> Verification:
    """Test whether half the step and a real force give what the reporter has measured. Print what it returns.

    Both start from the present state of the Simulation or Context, in Contexts of their own on the same platform. The
    Simulation and the reporter are left as they were. A check that fails is also issued as a `ReliabilityWarning`.

    Parameters
    ----------
    steps
        The length of the run at half the step, counted in steps of the present size. The default is that of the
        measurement so far. All together it takes under six times that many steps, most of them with the real force.
    strength
        The λ of the real force λF̂, as a number in OpenMM's units; for a mobility, the force on a particle. It is
        applied at that strength and at half, and the two must agree. By default it is chosen to move the observable by
        a fraction of what that moves anyway, and is lowered if it proves too strong. If the mobility has a `Probe`,
        that is the real force: it is run again at half its force, or at this one.
    progress
        Whether to show a progress bar.
    """
    found = Verification(*gather(simulation, reporter, steps=steps, strength=strength, progress=progress))
    for check in found.checks.values():
        if not check.passed:
            warnings.warn(check.message, ReliabilityWarning, stacklevel=2)
    return found
