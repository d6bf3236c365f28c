"""A force between all pairs of particles that are within a cutoff."""

import math

import numpy as np
import openmm
from numpy.typing import NDArray

from ..._types import Array
from ...expressions import parse
from .. import lepton, printing
from ..derivatives import derivative
from ..groups import Groups
from ..kernels.lists import Listing
from ..kernels.pairs import BATCH, Indices, rooms_for
from ..lepton import Expression
from ..neighbours import Neighbours, Order
from ..printing import NotCompilable, indented
from ..tables import Tables
from .base import WORK, Code, Energy, Setting, Term, custom_columns

#: Without a cutoff every pair is listed. Beyond this many particles that takes too much memory.
_MOST_WITHOUT_CUTOFF = 6000
#: OpenMM's switching function, applied to an `energy` and to its `slope`. It begins at `start`, and is `width` wide.
_BEYOND = "; s = 1 + t*t*t*(-10 + t*(15 - t*6)); t = (r - start)/width"
_SWITCHED = (
    "select(step(start - r), energy, energy*s)" + _BEYOND,
    "select(step(start - r), slope, s*slope + energy*(t*t*(-30 + t*(60 - t*30))/width))" + _BEYOND,
)


class Fetched:
    """The numbers that a scalar loop fetches for each pair, after the code `lines`, for the vector loop to read.

    An expression need not give the same bits with its ends swapped, so the lower particle's parameters are the first,
    unless the list of pairs is `oriented`.
    """

    def __init__(self, oriented: bool = False) -> None:
        self.lines = ["row0, row1 = i, j" if oriented else "row0, row1 = min(i, j), max(i, j)"]
        self.cells: dict[str, str] = {}

    def cell(self, code: str) -> str:
        """Return where the vector loop finds the value of some code.

        All are in one array at fixed offsets, after the square distances, so the compiler sees no overlap.
        """
        return self.cells.setdefault(code, f"work[{(1 + len(self.cells)) * (BATCH + 8)} + k]")

    def parameter(self, end: int, column: int) -> str:
        return self.cell(_in_table(end, column))


def _in_table(end: int, column: int) -> str:
    return f"table[row{end}, {column}]"


def batches(fetched: Fetched, width: int, inside: list[str], *, ordered: bool = False) -> list[str]:
    """Return a job that picks its pairs within the cutoff, fetches their parameters, and runs `inside` in vectors.

    That code writes to ``new_sizes``, and `width` numbers for each pair to ``new_scales``. If the pairs are to be
    `ordered`, the lower particle's slot is put first.
    """
    fetch = [
        "i, j = particles[kept[k, 0]], particles[kept[k, 1]]",
        *["kept[k, 0], kept[k, 1] = kept[k, np.intp(i > j)], kept[k, np.intp(i < j)]"] * ordered,
        *fetched.lines,
        *(f"{cell} = {code}" for code, cell in fetched.cells.items()),
    ]
    loop = [
        f"kept, new_scales, new_sizes = near[total:], scales[{width} * total:], sizes[total:]",
        f"count = pairs.gather(points, members[start : min(start + {BATCH}, last_pair)], box, limit, work, kept)",
        # Whole vectors go faster than a remainder, and short loops let the processor work on several at once.
        *["for k in range((count + 7) & -8):", "    work[k] = math.sqrt(work[k])"],
        *(["for k in range(count):", *indented(fetch)] if fetched.cells else []),
        "for k in range((count + 7) & -8):",
        *indented(["r = work[k]", *inside]),
        "total += count",
    ]
    return [
        f"_, near, sizes, scales = pairs.shares_of(rooms[part], len(points), {width})",
        "first_pair, last_pair = team.stretch(len(members), part, parts)",
        f"work, total = np.ones({(1 + len(fetched.cells)) * (BATCH + 8)}), 0",
        f"for start in range(first_pair, last_pair, {BATCH}):",
        *indented(loop),
        "pairs.note_kept(rooms[part], parts, len(points), near, sizes[:total])",
    ]


def in_bands(module: str) -> list[str]:
    """Return the code that adds the pairs' forces, from the largest down, by the ``push_band`` of a module."""
    return [
        "largest = pairs.largest_of(rooms)",
        "while largest != 0:",
        f"    team.each(board, {module}.push_band, (points, rooms, box, largest))",
        "    team.each(board, pairs.collect, (forces, rooms))",
        "    largest = pairs.largest_of(rooms)",
    ]


def _body(energy: Energy, expression: Expression, results: list[str], oriented: bool) -> list[str]:
    """Return the job that evaluates an expression for the pairs within the cutoff, and keeps the `results`."""
    fetched, (scalar, _) = Fetched(oriented), energy.code([], {"r": "work[k]"}, _in_table, prefix="s")

    def looked_up(table: Expression) -> printing.Term:
        """Tables are read in the scalar loop, since a loop that reads them is not vectorized."""
        term = scalar(table)
        return printing.Term(fetched.cell(term.code), True) if term.varies else term

    printer, (value,) = energy.code([expression], {"r": "r"}, fetched.parameter, looked_up=looked_up)
    fetched.lines += scalar.inside
    return [
        *scalar.before,
        *printer.before,
        *batches(fetched, 1, [*printer.inside, *(line.format(value) for line in results)]),
    ]


def _square_limit(cutoff: float) -> float:
    """Return the least square whose root is not below `cutoff`. OpenMM compares the root."""
    limit = cutoff * cutoff
    while math.sqrt(lower := math.nextafter(limit, 0)) >= cutoff > 0:
        limit = lower
    return limit


def switched(force: openmm.Force, value: Expression) -> tuple[Expression, Expression]:
    """Return an energy and its derivative by r, under the force's switching function if it has one."""
    slope, start, cutoff = derivative(value, "r"), force.getSwitchingDistance()._value, cutoff_of(force)
    if cutoff == np.inf or not force.getUseSwitchingFunction():
        return value, slope
    meanings = {"energy": value, "slope": slope, "start": lepton.number(start), "width": lepton.number(cutoff - start)}

    def filled(part: Expression, arguments: list[Expression]) -> Expression:
        known = meanings.get(part.value) if part.operation == "name" else None
        return known or Expression(part.operation, *arguments, value=part.value)

    value, slope = (lepton.read(parse(text)).map(filled) for text in _SWITCHED)
    return value, slope


def cutoff_of(force: openmm.Force) -> float:
    return force.getCutoffDistance()._value if force.getNonbondedMethod() != force.NoCutoff else np.inf


class PairTerm(Term):
    """A term with a neighbour list, for a `force`'s cutoff. Its code keeps `width` scales for each pair.

    A pair counts if its distance is below the cutoff, or else if its square distance is below a given `limit`.
    """

    def __init__(
        self,
        setting: Setting,
        force: openmm.Force,
        exclusions: NDArray[np.int64],
        energy: Energy,
        pushing: Code,
        summing: Code,
        width: int = 1,
        groups: Groups | None = None,
        limit: float | None = None,
    ) -> None:
        super().__init__(setting, energy, pushing, summing, force.usesPeriodicBoundaryConditions())
        self._cutoff, self._count, self._width = cutoff_of(force), setting.count, width
        self._limit = limit or (_square_limit(self._cutoff) if self._cutoff < np.inf else np.inf)
        self._exclusions, self._groups = exclusions, groups
        self._make_room(0)

    def _make_room(self, pairs: int) -> None:
        self._rooms, self._most = rooms_for(len(self._board), self._count, pairs, self._width), pairs

    def set_box(self, box: Array) -> None:
        frame = box if self._periodic else None
        self._neighbours = Neighbours(self._board, self._cutoff, frame, self._exclusions, self._count, self._groups)
        super().set_box(box)

    def _members(self, points: Array, order: Order, *, pushing: bool) -> tuple[Indices, Array]:
        pairs = self._neighbours.pairs(points, order)
        return pairs, self._listing(points, order)[1]

    def _listing(self, points: Array, order: Order) -> tuple[Listing, Array]:
        listing = self._neighbours.listing(order)
        if len(listing.wide) > self._most:  # Compiled code may pick any number of near pairs from the wide list.
            self._make_room(len(listing.wide) * 5 // 4)
        return listing, self._table


def refuse_crowd(force: openmm.Force, setting: Setting) -> None:
    if cutoff_of(force) == np.inf and setting.count > _MOST_WITHOUT_CUTOFF:
        raise NotCompilable(f"it has no cutoff, and over {_MOST_WITHOUT_CUTOFF} particles")


def exclusions_of(force: openmm.Force) -> NDArray[np.int64]:
    return np.array([force.getExclusionParticles(i) for i in range(force.getNumExclusions())], np.int64).reshape(-1, 2)


def central_code(
    energy: Energy, value: Expression, slope: Expression, groups: Groups | None = None
) -> tuple[Code, Code]:
    """Return the code that pushes, and the code that sums, for a pair energy with that `value` and `slope` in r."""
    # The sizes set the grid that forces are rounded to, which must leave room for a pair that counts several times.
    repeats = f" * {int(groups.repeats)}" if groups and groups.repeats > 1 else ""
    results = ["new_scales[k] = scale = -factor * {0}", "new_sizes[k] = abs(scale * r)" + repeats]
    pushing = _body(energy, Expression("/", slope, lepton.name("r")), results, groups is not None)
    summing = _body(energy, value, ["new_sizes[k] = {0}"], groups is not None)
    first = [*energy.computing(), WORK]
    return (
        Code([*first, *in_bands("pairs")], pushing),
        Code([*first, "return pairs.exact_sum(rooms, len(points))"], summing),
    )


def custom_nonbonded(force: openmm.CustomNonbondedForce, setting: Setting) -> Term:
    groups = Groups(force) if force.getNumInteractionGroups() else None
    if groups is None or groups.few is None:
        refuse_crowd(force, setting)
    table = np.array([force.getParticleParameters(i) for i in range(force.getNumParticles())], float)
    computed = dict(force.getComputedValueParameters(i) for i in range(force.getNumComputedValues()))
    text, columns = force.getEnergyFunction(), custom_columns(force, "Particle")
    energy = Energy(setting, text, columns, table, ("1", "2"), tables=Tables(force), computed=computed)
    code = central_code(energy, *switched(force, energy.expression), groups)
    term = PairTerm(setting, force, exclusions_of(force), energy, *code, groups=groups)
    term.whole_energy = not force.getUseLongRangeCorrection()
    return term
