"""What all compiled forces share: reading an energy with its parameters, and calling the code written for it."""

import abc
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import openmm
from numpy.typing import NDArray

from ..._limits import OPERATIONS
from ..._types import Array
from ...expressions import parse
from .. import lepton, printing
from ..kernels import caching, lists, loop, rows, team
from ..kernels.pairs import Indices, box_of
from ..lepton import Expression
from ..neighbours import Order
from ..printing import HEADER, Care, NotCompilable, Printer, indented
from ..tables import Tables


class Setting(NamedTuple):
    """The Context's `parameters` and its `count` of particles, and where a force stands in it."""

    parameters: list[str]
    count: int  # type: ignore[assignment]
    group: int
    #: That of the threads which share its work.
    board: team.Board
    #: The index of the parameter that multiplies it, if it is a ForcePerturbation's.
    switch: int | None = None


class Energy:
    """An `expression`, and a `table` with a row of parameters, the `columns`, for each particle, bond or angle.

    Each of `suffixes` gives the columns' names for one of the particles. A column that is the same in all rows joins
    the expression's numbers in `constants`. The code gets those as it runs, so a change of them needs no new code.
    Further columns may be `computed` from a row and the global parameters, by the code of `computing`.
    """

    def __init__(
        self,
        setting: Setting,
        text: str,
        columns: Sequence[str],
        table: Array,
        suffixes: Sequence[str] = ("",),
        *,
        tables: Tables | None = None,
        computed: Mapping[str, str] | None = None,
    ) -> None:
        self._functions, self._tabulated = (tables.functions, tables.data) if tables else ({}, np.empty(0))
        self.expression = self.read(text)
        self._constants: list[float] = []
        self._numbers: dict[str, printing.Term] = {}
        table, computed = table.reshape(len(table), len(columns)), computed or {}
        varying = [k for k in range(len(columns)) if (table[:, k].view(np.int64) != table[:1, k].view(np.int64)).any()]
        self.table: Array = np.zeros((len(table), len(varying) + len(computed)))
        self.table[:, : len(varying)] = table[:, varying]
        self._globals = {name: printing.Term(f"values[{i}]", False) for i, name in enumerate(setting.parameters)}
        #: For each parameter of a row, its column in `table`, or its term if it does not vary.
        self._own: dict[str, int | printing.Term] = {
            column: varying.index(k) if k in varying else self._constant(table[0, k] if len(table) else 1)
            for k, column in enumerate(columns)
        }
        places = {name: len(varying) + k for k, name in enumerate(computed)}
        self._computed = {places[name]: self.read(definition) for name, definition in computed.items()}
        #: The same for each name in the expression, with the particle that it belongs to.
        self._named = {
            name + suffix: (end, place)
            for name, place in (self._own | places).items()
            for end, suffix in enumerate(suffixes)
        }

    def read(self, text: str) -> Expression:
        arities = {name: function.arity for name, function in self._functions.items()}
        try:
            tree = parse(text, {"pow": 2, "periodicdistance": 6} | arities)
            OPERATIONS.check(tree.size, "its expression")
        except ValueError as error:
            raise NotCompilable(str(error)) from None
        return lepton.read(tree, self._functions)

    @property
    def constants(self) -> Array:
        """The tabulated functions, and then the single numbers, which the code counts from the end."""
        return np.concatenate([self._tabulated, self._constants[::-1]])

    def _constant(self, value: float) -> printing.Term:
        self._constants.append(float(value))
        return printing.Term(f"constants[-{len(self._constants)}]", False)

    def _number(self, value: float) -> printing.Term:
        if repr(value) not in self._numbers:
            self._numbers[repr(value)] = self._constant(value)
        return self._numbers[repr(value)]

    def _global(self, name: str) -> printing.Term:
        if name not in self._globals:
            raise NotCompilable(f"it uses {name!r}")
        return self._globals[name]

    def code(
        self,
        expressions: Sequence[Expression],
        variables: dict[str, str],
        column: Callable[[int, int], str],
        prefix: str = "t",
        looked_up: Callable[[Expression], printing.Term] | None = None,
    ) -> tuple[Printer, list[str]]:
        """Return the code for some expressions, and their names in it.

        `variables` has the code for the coordinates, and ``column(end, index)`` gives that for a parameter.
        """

        def lookup(name: str, _: int) -> printing.Term:
            if name in variables:
                return printing.Term(variables[name], True)
            end, place = self._named.get(name) or (0, self._global(name))
            return printing.Term(column(end, place), True) if isinstance(place, int) else place

        distance = "r" if "r" in variables else None
        printer = Printer(lookup, prefix, number=self._number, distance=distance, looked_up=looked_up)
        return printer, [printer(expression).code for expression in expressions]

    def computing(self) -> list[str]:
        """Return the code that brings the computed columns of `table` up to date."""

        def lookup(name: str, _: int) -> printing.Term:
            place = self._own[name] if name in self._own else self._global(name)
            return printing.Term(f"table[k, {place}]", True) if isinstance(place, int) else place

        # No shortcut is taken, since the energy may put a computed value through a step or a table.
        printer = Printer(lookup, "v", number=self._number)
        results = [f"table[k, {k}] = {printer(value, care=Care.JUMP).code}" for k, value in self._computed.items()]
        loop = ["for k in range(len(table)):", *indented([*printer.inside, *results])]
        return [*printer.before, *loop] if results else []


def custom_columns(force: openmm.Force, member: str) -> list[str]:
    """Return the names of a custom force's parameters for each `member`, such as a "Particle" or a "Bond"."""
    count, name = getattr(force, f"getNumPer{member}Parameters")(), getattr(force, f"getPer{member}ParameterName")
    return [name(i) for i in range(count)]


def rows_of(force: openmm.Force, member: str, size: int) -> tuple[NDArray[np.int64], Array]:
    """Return the `size` particles of each `member` of a force, such as a "Bond", and its parameters."""
    getter = getattr(force, f"get{member}Parameters")
    rows = [getter(i) for i in range(getattr(force, f"getNum{member}s")())]
    custom = type(force).__name__.startswith("Custom")
    values = [row[size] if custom else [getattr(value, "_value", value) for value in row[size:]] for row in rows]
    return np.array([row[:size] for row in rows], np.int64).reshape(len(rows), size), np.array(values, float)


#: What a term's code is given, besides the board. A `job` gets the same, after its part and the number of parts.
_ARGUMENTS = "points, forces, members, particles, table, constants, rooms, values, box, limit, factor"
#: The line by which a kernel has its job done.
WORK = f"team.each(board, work, ({_ARGUMENTS}))"


class Code(NamedTuple):
    """The lines of a `kernel`, and those of the `job` that it may share out by the line `WORK`."""

    kernel: list[str]
    job: Sequence[str] = ()

    def load(self) -> Any:
        def function(head: str, body: Sequence[str]) -> list[str]:
            return [head, *indented(["simd.prefer_wide_vectors()", *body])] if body else []

        work = function(f"@job\ndef work(part, parts, {_ARGUMENTS}):", self.job)
        kernel = function(f"@jit\ndef kernel(board, {_ARGUMENTS}):", [*self.kernel, "return 0.0"])
        return caching.load("\n".join([HEADER, *work, *kernel, ""]))


class Term(abc.ABC):
    """A compiled force. The code `pushing` adds it to ``forces``, times ``factor``, and `summing` gives its energy."""

    #: False if OpenMM adds a constant to its energy.
    whole_energy = True
    #: The square distance from which on pairs do not count.
    _limit = np.inf
    #: Memory for the code to work in, with a row for each thread.
    _rooms: Array

    def __init__(self, setting: Setting, energy: Energy, pushing: Code, summing: Code, periodic: bool) -> None:
        self.group, self._switch, self._periodic, self._board = setting.group, setting.switch, periodic, setting.board
        self._pushing, self._summing = pushing.load(), summing.load()
        self._table, self._constants = energy.table, energy.constants
        self._box, self._address = box_of(None), 0
        self._packed: tuple[loop.Call, NDArray[np.int64]] | None = None

    def set_box(self, box: Array) -> None:
        self._box = box_of(box if self._periodic else None)

    @abc.abstractmethod
    def _members(self, points: Array, order: Order, *, pushing: bool) -> tuple[Indices, Array]:
        """Return a row of slots for each pair, bond, angle or particle, and the table that goes with them."""

    @abc.abstractmethod
    def _listing(self, points: Array, order: Order) -> tuple[lists.Listing, Array]:
        """Return the members that push, without renewing them, and their table."""

    def call(self, points: Array, order: Order) -> NDArray[np.int64]:
        """Return its `loop.packed` call, which holds until it is next used."""
        listing, table = self._listing(points, order)
        own = table, self._constants, self._rooms
        if not self._address:
            first = self._board, points, points, listing.near, order.particles
            self._address = loop.address_of(self._pushing, *first, *own, self._constants, self._box, self._limit, 1.0)
        switch = -1 if self._switch is None else self._switch
        call = loop.Call(self._address, self.group, switch, listing, *own, self._box, self._limit)
        if self._packed is None or not all(map(operator.is_, call, self._packed[0])):
            self._packed = call, loop.packed(call)
        return self._packed[1]

    def add(self, points: Array, forces: Array | None, order: Order, values: Array) -> float:
        """Add to `forces`, or return the energy if there are none. `values` begins with the Context's parameters."""
        factor = 1.0 if self._switch is None else values[self._switch]
        if factor == 0:
            return 0.0
        members, table = self._members(points, order, pushing=forces is not None)
        kernel, forces = (self._summing, points) if forces is None else (self._pushing, forces)
        arrays = members, order.particles, table, self._constants, self._rooms, values
        return factor * kernel(self._board, points, forces, *arrays, self._box, self._limit, factor)


class ListedTerm(Term):
    """A force on fixed rows of `particles`, which are taken one by one, as ``members[k]``, in the Force's order.

    The code `reading` works out the `variables` of a row. `pushing` is filled in with the names of the `slopes`.
    """

    def __init__(
        self,
        setting: Setting,
        energy: Energy,
        particles: NDArray[np.int64],
        variables: dict[str, str],
        reading: list[str],
        slopes: list[Expression],
        pushing: list[str],
        periodic: bool,
    ) -> None:
        def loop(expressions: list[Expression], lines: list[str]) -> list[str]:
            printer, names = energy.code(expressions, variables, lambda _, index: f"table[k, {index}]")
            inside = [*reading, *printer.inside, *(line.format(*names) for line in lines)]
            return [*printer.before, "for k in range(len(members)):", *indented(inside)]

        summing = ["total = 0.0", *loop([energy.expression], ["total += {0}"]), "return total"]
        job = [
            "shared = forces",
            "forces, first_row, last_row = rows.take(part, parts, shared, rooms)",
            "members, table = members[first_row:last_row], table[first_row:last_row]",
            *loop(slopes, pushing),
            "rows.hand_back(part, parts, forces, shared)",
        ]
        super().__init__(setting, energy, Code([WORK], job), Code(summing), periodic)
        self._particles, parts = particles, len(setting.board)
        self._rooms = np.zeros((parts, rows.HEAD + 4 * setting.count * (parts > 1)))
        #: For an order of the particles: the rows as slots, and those of all parts one after another, with their table.
        self._slots: tuple[Order, Indices, lists.Listing, Array] | None = None

    def _in_order(self, points: Array, order: Order) -> tuple[Order, Indices, lists.Listing, Array]:
        if self._slots is None or self._slots[0] is not order:
            self._slots, slots, parts = None, order.slots[self._particles], len(self._rooms)
            owners = np.searchsorted(len(points) * np.arange(1, parts + 1) // parts, slots, "right")
            chosen = [np.flatnonzero((owners == part).any(axis=1)) for part in range(parts)]
            ends, every = np.cumsum([0, *map(len, chosen)]), np.concatenate(chosen)
            self._rooms[:, 0], self._rooms[:, 1] = ends[:-1], ends[1:]
            self._slots = order, slots, lists.fixed(slots[every], points), self._table[every]
        return self._slots

    def _members(self, points: Array, order: Order, *, pushing: bool) -> tuple[Indices, Array]:
        _, slots, listing, table = self._in_order(points, order)
        return (listing.near, table) if pushing else (slots, self._table)

    def _listing(self, points: Array, order: Order) -> tuple[lists.Listing, Array]:
        return self._in_order(points, order)[2:]
