"""The weight of a force that is switched on at one step, out of a steady state. docs/method.md derives it.

Three running sums are known after each step. The "whole" weight is p_00 + p_10. The "opening" is p_11 over dt: its
growth in one step is the further term that switches a force on at that step, under a noise of first order. The
"jumps" are what changes of that noise's strength have added for forces that were on already. The weight since an
origin is the present whole weight plus the jumps, less a `base` that is made of all three from the first few steps.
"""

import collections
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial

from .._types import Array

WHOLE, OPENING, JUMPS = range(3)
#: The coefficient of each running sum, by the number of steps since the origin.
Base = dict[int, Array]

#: A window is at most this share of a lag, which keeps its bias under 1% for any exponential relaxation.
_WINDOW_OF_LAG = 1 / 4
#: A window of n steps leaves 5/n of the variance that the opening has in a single step.
_SHORTEST_WINDOW = 8


def _empty() -> Base:
    return collections.defaultdict(lambda: np.zeros(3))


def at_once(delay: float, memory: float, first: int) -> Base:
    """Return the base from single steps, of which the `first` after the origin is the earliest that can be used.

    A scheme lets a force be felt `delay` steps late. Two starts on consecutive steps are extrapolated to undo that.
    Where the scheme's `memory` filters F̂, that filter rings after any jump of F̂. A blend of two starts cancels that.
    """
    late = first + delay + (1 - memory if memory else 0)
    shares = polynomial.polymul([1 + late, -late], [memory, 1 - memory] if memory else [1])
    base = _empty()
    for step, share in enumerate(shares, first):
        base[step] += share * np.array([1, 1, 0])
        base[step + 1] += share * np.array([0, -1, 1])
    return base


def over_window(delay: float, steps: int) -> Base:
    """Return the base for a constant force, with the opening extrapolated from the two halves of a window.

    The window begins one step after the origin, since a new Context draws its noise only in its first step.
    """
    half, base = steps // 2, _empty()
    base[1] += [2 + delay, 0, 1]
    base[2] += [-1 - delay, 0, 0]
    beyond = (delay + (half + 1) / 2) / half  # From the middle of the first half back to the origin, in halves.
    for start, share in ((1, 1 + beyond), (1 + half, -beyond)):
        base[start][OPENING] += share / half
        base[start + half][OPENING] -= share / half
    return base


class Switch:
    """The bases that some `lags` need, in steps: the one from single steps, and then any from windows.

    Attributes
    ----------
    ages
        The steps since an origin at which the running sums go into a base.
    coefficients
        (2, ages, bases, 3). The second entry along the first axis is for an origin at which the noise is `undrawn`.
    complete
        The age at which each base is complete.
    chosen
        The base for each lag.
    """

    def __init__(self, lags: Sequence[int], delay: float, memory: float, widest: int, *, undrawn: bool) -> None:
        fitting = [2 ** int(np.log2(max(min(_WINDOW_OF_LAG * lag, widest), 1))) for lag in lags]
        windows = sorted({steps for steps in fitting if steps >= _SHORTEST_WINDOW})
        self.chosen = np.searchsorted(windows, fitting, "right")
        others = [over_window(delay, steps) for steps in windows]
        both = [[at_once(delay, memory, first), *others] for first in (0, int(undrawn))]
        self.complete = np.array([max(*usual, *fresh) for usual, fresh in zip(*both, strict=True)])
        self.ages = np.array(sorted({0, *(age for bases in both for base in bases for age in base)}))
        self.coefficients = np.array([[[base[age] for base in bases] for age in self.ages] for bases in both])
