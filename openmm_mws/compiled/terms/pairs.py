"""A force between all pairs of particles that are within a cutoff."""

import math
from typing import Any

import numpy as np
import openmm

from ..._types import Array
from ...expressions import parse
from .. import lepton
from ..derivatives import derivative
from ..kernels.pairs import BATCH, Indices, room_for
from ..lepton import Expression
from ..neighbours import Neighbours, Order
from ..printing import NotCompilable, indented
from .base import Energy, Setting, Term, custom_columns

#: Without a cutoff every pair is listed. Beyond this many particles that takes too much memory.
_MOST_WITHOUT_CUTOFF = 6000
#: OpenMM's switching function, applied to an `energy` and to its `slope`. It begins at `start`, and is `width` wide.
_BEYOND = "; s = 1 + t*t*t*(-10 + t*(15 - t*6)); t = (r - start)/width"
_SWITCHED = (
    "select(step(start - r), energy, energy*s)" + _BEYOND,
    "select(step(start - r), slope, s*slope + energy*(t*t*(-30 + t*(60 - t*30))/width))" + _BEYOND,
)


def cell_of(width: int, end: int, column: int) -> str:
    """Return the code for one of `width` parameters of one end of a pair.

    All are in one array at fixed offsets, after the square distances, so the compiler sees no overlap.
    """
    return f"work[{(1 + end * width + column) * (BATCH + 8)} + k]"


def batches(width: int, scales: str, inside: list[str], *, ordered: bool = False) -> list[str]:
    """Pick the pairs within the cutoff, fetch their parameters, and run the code `inside` in a vector loop.

    That code writes to ``new_sizes`` and to ``new_scales``, which is `scales` from the batch's first pair on. An
    expression need not give the same bits with its ends swapped, so the lower particle's parameters are always the
    first. If the pairs are to be `ordered`, so is its slot.
    """
    fetch = [
        "i, j = particles[kept[k, 0]], particles[kept[k, 1]]",
        "row0, row1 = min(i, j), max(i, j)",
        *["kept[k, 0], kept[k, 1] = kept[k, np.intp(i > j)], kept[k, np.intp(i < j)]"] * ordered,
        *(f"{cell_of(width, end, column)} = table[row{end}, {column}]" for end in (0, 1) for column in range(width)),
    ]
    loop = [
        f"kept, new_scales, new_sizes = near[total:], {scales}, sizes[total:]",
        f"count = pairs.gather(points, members[start : start + {BATCH}], box, limit, work, kept)",
        *(["for k in range(count):", *indented(fetch)] if width else []),
        # Whole vectors go faster than a remainder, and short loops let the processor work on several at once.
        *["for k in range((count + 7) & -8):", "    work[k] = math.sqrt(work[k])"],
        "for k in range((count + 7) & -8):",
        *indented(["r = work[k]", *inside]),
        "total += count",
    ]
    work = f"work = np.ones({(1 + 2 * width) * (BATCH + 8)})"
    return [work, "total = 0", f"for start in range(0, len(members), {BATCH}):", *indented(loop)]


def _body(energy: Energy, expression: Expression, results: list[str]) -> list[str]:
    """Evaluate an expression for all pairs within the cutoff, and keep the `results`."""
    width = energy.table.shape[1]
    printer, (value,) = energy.code([expression], {"r": "r"}, lambda end, column: cell_of(width, end, column))
    return [
        "sums, near, scales, sizes = pairs.shares_of(room, len(points), len(members), 1)",
        *printer.before,
        *batches(width, "scales[total:]", [*printer.inside, *(line.format(value) for line in results)]),
    ]


def _square_limit(cutoff: float) -> float:
    """Return the least square whose root is not below `cutoff`. OpenMM compares the root."""
    limit = cutoff * cutoff
    while math.sqrt(lower := math.nextafter(limit, 0)) >= cutoff > 0:
        limit = lower
    return limit


def _switched(value: Expression, slope: Expression, start: float, cutoff: float) -> list[Expression]:
    meanings = {"energy": value, "slope": slope, "start": lepton.number(start), "width": lepton.number(cutoff - start)}

    def filled(part: Expression, arguments: list[Expression]) -> Expression:
        known = meanings.get(part.value) if part.operation == "name" else None
        return known or Expression(part.operation, *arguments, value=part.value)

    return [lepton.read(parse(text)).map(filled) for text in _SWITCHED]


def _cutoff(force: openmm.Force) -> float:
    return force.getCutoffDistance()._value if force.getNonbondedMethod() != force.NoCutoff else np.inf


class PairTerm(Term):
    """A term with a neighbour list, for a `force`'s cutoff and exclusions. Its code keeps `per_pair` numbers."""

    def __init__(
        self,
        setting: Setting,
        force: openmm.Force,
        energy: Energy,
        pushing: list[str],
        summing: list[str],
        per_pair: int = 3,
    ) -> None:
        super().__init__(setting, energy, pushing, summing, force.usesPeriodicBoundaryConditions())
        self._cutoff, self._count, self._per_pair = _cutoff(force), setting.count, per_pair
        self._limit = _square_limit(self._cutoff) if self._cutoff < np.inf else np.inf
        exclusions = [force.getExclusionParticles(i) for i in range(force.getNumExclusions())]
        self._exclusions = np.array(exclusions, np.int64).reshape(-1, 2)
        self._room = room_for(self._needed(0))

    def _needed(self, pairs: int) -> int:
        return 4 * self._count + self._per_pair * (pairs + 8)

    def set_box(self, box: Array) -> None:
        self._neighbours = Neighbours(self._cutoff, box if self._periodic else None, self._exclusions, self._count)
        super().set_box(box)

    def _members(self, points: Array, order: Order) -> Indices:
        pairs = self._neighbours.pairs(points, order)
        if len(self._room) < self._needed(len(pairs)):
            self._room = room_for(self._needed(len(pairs) * 5 // 4))
        return pairs

    def _listing(self, points: Array, order: Order) -> tuple[Indices, Array, float]:
        last = self._neighbours.last(order)
        fits = last is not None and len(self._room) >= self._needed(len(last[0]))
        return last if last is not None and fits else (np.zeros((0, 2), np.uint32), points, -1.0)

    def used(self, times: int) -> None:
        self._neighbours.used(times)


def refuse_features(force: openmm.Force, setting: Setting, others: list[tuple[Any, str]]) -> None:
    """Raise `NotCompilable` for what no pair force can have, and for any of the `others` that is found."""
    crowded = _cutoff(force) == np.inf and setting.count > _MOST_WITHOUT_CUTOFF
    for found, what in (
        (force.getNumTabulatedFunctions(), "tabulated functions"),
        *others,
        (crowded, f"no cutoff, and over {_MOST_WITHOUT_CUTOFF} particles"),
    ):
        if found:
            raise NotCompilable(f"it has {what}")


def nonbonded(force: openmm.CustomNonbondedForce, setting: Setting) -> Term:
    others = [
        (force.getNumInteractionGroups(), "interaction groups"),
        (force.getNumComputedValues(), "computed values"),
    ]
    refuse_features(force, setting, others)
    table = np.array([force.getParticleParameters(i) for i in range(force.getNumParticles())], float)
    energy = Energy(setting, force.getEnergyFunction(), custom_columns(force, "Particle"), table, ("1", "2"))
    value, slope = energy.expression, derivative(energy.expression, "r")
    if _cutoff(force) < np.inf and force.getUseSwitchingFunction():
        value, slope = _switched(value, slope, force.getSwitchingDistance()._value, _cutoff(force))
    results = ["new_scales[k] = scale = -factor * {0}", "new_sizes[k] = abs(scale * r)"]
    pushing = _body(energy, Expression("/", slope, lepton.name("r")), results)
    pushing.append("pairs.scatter(points, forces, sums, box, near, scales, sizes[:total])")
    summing = [*_body(energy, value, ["new_sizes[k] = {0}"]), "return pairs.exact_sum(sizes[:total])"]
    term = PairTerm(setting, force, energy, pushing, summing)
    term.whole_energy = not force.getUseLongRangeCorrection()
    return term
