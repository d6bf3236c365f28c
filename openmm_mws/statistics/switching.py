"""The weight of a force that is switched on at one step, out of a steady state. docs/method.md derives it.

Three running sums are known after each step. The "whole" weight is p_00 + p_10. The "opening" is p_11 over dt: its
growth in one step is the further term that switches a force on at that step, under a noise of first order. The
"jumps" are what changes of that noise's strength have added for forces that were on already. The weight since an
origin is the present whole weight plus the jumps, less a `base` that is made of all three from the first few steps.
"""

import numpy as np
from numpy.polynomial import polynomial

from .._types import Array

WHOLE, OPENING, JUMPS = range(3)


def _shares(delay: float, memory: float, first: int) -> Array:
    """Return the share of a force that starts on each step after the origin, if the `first` is the earliest possible.

    A scheme lets a force be felt `delay` steps late. Two starts on consecutive steps are extrapolated to undo that.
    Where the scheme's `memory` filters F̂, that filter rings after any jump of F̂. A blend of two starts cancels that.
    """
    late = first + delay + (1 - memory if memory else 0)
    shares = polynomial.polymul([1 + late, -late], [memory, 1 - memory] if memory else [1])
    return np.append(np.zeros(first), shares)


def base_coefficients(delay: float, memory: float, *, undrawn: bool) -> Array:
    """Return what multiplies each running sum in a base, (2, steps since the origin, 3).

    The second entry along the first axis is for an origin at which the noise is `undrawn`, as in a new Context.
    The opening is taken from single steps. A mean over several would be less noisy, but just after a quench the
    response can change so fast with the waiting time that a mean over a quarter of the lag is 16% off.
    """
    both = [_shares(delay, memory, first) for first in (0, int(undrawn))]
    coefficients = np.zeros((2, 1 + max(map(len, both)), 3))
    for rows, shares in zip(coefficients, both, strict=True):
        rows[: len(shares)] += np.outer(shares, [1, 1, 0])
        rows[1 : len(shares) + 1] += np.outer(shares, [0, -1, 1])
    return coefficients
