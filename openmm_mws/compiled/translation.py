"""Turn the steps of a CustomIntegrator into one function for Numba.

The function is a loop over numbered stages. When it needs forces it returns, and on the next call goes on from the same
stage, so Python is in between for forces that only OpenMM has, and for Ctrl-C.
"""

import enum
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm

from .._types import Array
from ..dynamics import variables
from ..dynamics.program import only_moving_axes
from ..expressions import VECTOR_FUNCTIONS, parse
from ..perturbations.hidden import SENSOR
from . import lepton
from .kernels import caching, loop
from .kernels.blocks import LANES, WIDTH
from .lepton import Expression
from .printing import HEADER, Care, NotCompilable, Printer, Term, indented

_FORCE = re.compile(r"f(\d*)")
_DRAWS = ("gaussian", "uniform")
#: What the function returns when it has taken all its steps. Otherwise it returns the index of a force.
DONE = -1


class Place(enum.IntEnum):
    """The entries of the integer array that says how far the function has come."""

    STAGE = 0
    STEPS_LEFT = 1
    STEP_COUNT = 2
    KEY = 3
    #: The number of steps that the generator has served, and of passes through while blocks in this one.
    TICK = 4
    LAPS = 5
    #: Whether the forces that were asked for are in their array.
    ANSWERED = 6
    #: From here on, whether each force is up to date.
    VALID = 7


@dataclass(frozen=True)
class _Step:
    kind: int
    target: str
    #: One expression, or the two sides of a condition with their `comparison`.
    trees: tuple[Expression, ...]
    comparison: str
    names: set[str]
    #: Whether it has functions of whole vectors.
    mixes_axes: bool


def _read_step(integrator: openmm.CustomIntegrator, index: int) -> _Step:
    kind, target, text = integrator.getComputationStep(index)
    comparison, sides = "", [text] if text else []
    if kind in (integrator.IfBlockStart, integrator.WhileBlockStart):
        left, comparison, right = re.split(r"(<=|>=|!=|=|<|>)", text, maxsplit=1)
        comparison, sides = "==" if comparison == "=" else comparison, [left, right]
    try:
        trees = tuple(lepton.read(parse(side, VECTOR_FUNCTIONS | {"pow": 2}, checked=False)) for side in sides)
    except ValueError as error:
        raise NotCompilable(f"its step {index} cannot be read: {error}") from None
    parts: list[Expression] = []
    for tree in trees:
        tree.map(lambda part, _: parts.append(part))
    names, mixes = (
        {p.value for p in parts if p.operation == "name"},
        any(p.operation in VECTOR_FUNCTIONS for p in parts),
    )
    return _Step(kind, target, trees, comparison, names, mixes)


#: For each constant that all particles share, the number of leading axes along which it is the same too.
Uniform = tuple[tuple[str, int], ...]


def uniform(constants: Mapping[str, Array]) -> Uniform:
    """Find the per-DOF constants that can leave the loops, together with the roots and quotients made of them."""
    shared = {name: values[0] for name, values in constants.items() if (values == values[0]).all()}
    return tuple((name, int(np.cumprod(row == row[0]).sum())) for name, row in shared.items())


class Program:
    """The compiled steps of an integrator in a Context with these `parameters`.

    ``values`` holds the `scalars`, and each block the `rows`. `removers` are the frequencies of CMMotionRemovers.
    `uniform` is from the function of that name.
    """

    def __init__(
        self,
        integrator: openmm.CustomIntegrator,
        parameters: list[str],
        removers: list[int],
        massless: bool,
        uniform: Uniform,
    ):
        recipe, self._uniform = variables.recipe_of(integrator), dict(uniform)
        # A user's drive may keep anything in the z of its variables.
        self._planar = recipe.dimensions == 2 and all(drive.built_in for drive in recipe.drives)
        self._steps = [_read_step(integrator, i) for i in range(integrator.getNumComputations())]
        self._parameters, self._removers, self._massless = parameters, removers, massless
        self.scalars = [*parameters, *variables.global_values(integrator), "dt", "time()"]
        used = {name for step in self._steps for name in step.names}
        self.forces = sorted(name for name in used if _FORCE.fullmatch(name))
        self.variables = ["x", "v", *variables.per_dof_names(integrator)]
        self.rows = [*self.variables, "m", *self.forces, *(name for name in _DRAWS if name in used)]
        if any(step.kind == integrator.ComputeSum for step in self._steps):
            self.rows.append("")
        #: The variables that a step can change.
        self.written = [
            v for v in self.variables if any(step.target == v for step in self._steps) or (v == "v" and removers)
        ]
        targets = {step.target for step in self._steps}
        self.assigned = [name for name in variables.global_values(integrator) if name in targets]
        # A step leaves a sensor's switch as it found it.
        self.assigned_parameters = [name for name in parameters if name in targets and not name.startswith(SENSOR)]
        if "dt" in targets:
            raise NotCompilable("a step changes dt")
        for step in self._steps:
            if step.kind == integrator.ComputePerDof and step.target not in self.variables:
                raise NotCompilable(f"a step writes {step.target!r}, which is no per-DOF variable")
        self._stages: list[list[str]] = []
        #: The functions that each take a stretch of the blocks through a run of per-DOF steps.
        self._passes: list[str] = []
        self.source = self._write()
        self.kernel, self._address = caching.load(self.source), 0

    def address(self, arguments: tuple[Any, ...]) -> int:
        self._address = self._address or loop.address_of(self.kernel, *arguments)
        return self._address

    def offset(self, name: str) -> int:
        return self.rows.index(name) * WIDTH

    def groups(self, force: int, integrated: int) -> int:
        """Return the mask of the force that the function asks for."""
        group = self.forces[force][1:]
        return 1 << int(group) if group else integrated

    def _write(self) -> str:
        self._stages.append([f"if place[{Place.STEPS_LEFT:d}] == 0:", f"    return {DONE}"])
        self._block(0)
        time, dt = (self._scalar(name).code for name in ("time()", "dt"))
        counters = [
            f"place[{entry:d}] += {n}" for entry, n in ((Place.STEPS_LEFT, -1), (Place.STEP_COUNT, 1), (Place.TICK, 1))
        ]
        self._stages.append([f"{time} += {dt}", *counters, f"place[{Place.LAPS:d}] = 0", *self._jump(0)])
        lines = []
        for number, stage in enumerate(self._stages):
            lines += [f"if place[0] == {number}:", *indented([*stage, f"place[0] = {number + 1}"])]
        head = "def kernel(board, state, values, place, points, forces, particles, slots):"
        return "\n".join([HEADER, *self._passes, "@jit", head, "    while True:", *indented(lines, 2), ""])

    def _jump(self, stage: int) -> list[str]:
        return [f"place[0] = {stage}", "continue"]

    def _block(self, index: int) -> int:
        """Write the steps from `index` to the end of their block. Return the index after that."""
        kinds = openmm.CustomIntegrator
        while index < len(self._steps):
            step, index = self._steps[index], index + 1
            if step.kind == kinds.BlockEnd:
                break
            if step.kind in (kinds.IfBlockStart, kinds.WhileBlockStart):
                index = self._conditional(step, index)
            elif step.kind in (kinds.ComputePerDof, kinds.ComputeSum):
                index = self._per_dof(index - 1)
            elif step.kind == kinds.ComputeGlobal:
                lines, (value,) = self._globals(step)
                self._stages.append([*lines, *self._store(step.target, value)])
            elif step.kind == kinds.UpdateContextState:
                removal = f"    blocks.remove_motion(state, {self.offset('v')}, {self.offset('m')}, slots)"
                for frequency in self._removers:
                    self._stages.append([f"if place[{Place.STEP_COUNT:d}] % {frequency} == 0:", removal])
        return index

    def _conditional(self, step: _Step, index: int) -> int:
        lines, (left, right) = self._globals(step)
        start = len(self._stages)
        self._stages.append(lines)
        index = self._block(index)
        if step.kind == openmm.CustomIntegrator.WhileBlockStart:
            self._stages.append([f"place[{Place.LAPS:d}] += 1", *self._jump(start)])
        lines += [f"if not {left} {step.comparison} {right}:", *indented(self._jump(len(self._stages)))]
        return index

    def _scalar(self, name: str) -> Term:
        if name not in self.scalars:
            raise NotCompilable(f"a step uses {name!r} where only its per-DOF or global variables can be compiled")
        return Term(f"values[{self.scalars.index(name)}]", False)

    def _globals(self, step: _Step) -> tuple[list[str], list[str]]:
        printer = Printer(lambda name, _: self._scalar(name), f"s{len(self._stages)}_")
        codes = [printer(tree, care=Care.JUMP).code for tree in step.trees]
        return printer.before, codes

    def _invalidate(self) -> list[str]:
        return [f"place[{Place.VALID + i}] = 0" for i in range(len(self.forces))]

    def _store(self, name: str, value: str) -> list[str]:
        return [f"{self._scalar(name).code} = {value}", *(self._invalidate() if name in self._parameters else [])]

    def _per_dof(self, index: int) -> int:
        """Write the longest run of per-DOF steps that one pass over the blocks can take."""
        kinds, run, moved = openmm.CustomIntegrator, [index], False
        while self._steps[run[-1]].kind == kinds.ComputePerDof and run[-1] + 1 < len(self._steps):
            moved |= self._steps[run[-1]].target == "x"
            following = self._steps[run[-1] + 1]
            if following.kind not in (kinds.ComputePerDof, kinds.ComputeSum) or (
                moved and following.names & set(self.forces)
            ):
                break
            run.append(run[-1] + 1)
        steps = [self._steps[i] for i in run]
        for name in self.forces:
            if any(name in step.names for step in steps):
                self._stages.append(self._fetch(name))
        before: list[str] = []
        inside = ["block = state[b]"]
        for i in run:
            outer, inner = self._statement(i)
            before, inside = before + outer, inside + inner
        after = self._invalidate() if any(step.target == "x" for step in steps) else []
        if steps[-1].kind == kinds.ComputeSum:
            sums = (
                f"blocks.weighted_sum(state, {self.offset('')}, {a}, {self.offset('m')}, False, slots)"
                for a in range(3)
            )
            after += self._store(steps[-1].target, " + ".join(sums))
        name, given = f"pass{len(self._passes)}", "state, values, place, particles"
        body = ["simd.prefer_wide_vectors()", *before, "for b in range(*team.stretch(len(state), part, parts)):"]
        head = ["@job", f"def {name}(part, parts, {given}):"]
        self._passes.append("\n".join([*head, *indented([*body, *indented(inside)]), ""]))
        self._stages.append([f"team.each(board, {name}, ({given}))", *after])
        return run[-1] + 1

    def _fetch(self, name: str) -> list[str]:
        index = self.forces.index(name)
        valid, answered = f"place[{Place.VALID + index}]", f"place[{Place.ANSWERED:d}]"
        ask = [f"team.each(board, blocks.to_points, (state, np.int64({self.offset('x')}), points))", f"return {index}"]
        take = [
            f"team.each(board, blocks.from_points, (state, np.int64({self.offset(name)}), forces))",
            f"{valid}, {answered} = 1, 0",
        ]
        return [f"if not {valid}:", *indented([f"if not {answered}:", *indented(ask), *take])]

    def _statement(self, index: int) -> tuple[list[str], list[str]]:
        """Return the code of one per-DOF step: what comes before the loop over blocks, and what goes in it."""
        step = self._steps[index]
        (tree,), target = step.trees, step.target if step.kind == openmm.CustomIntegrator.ComputePerDof else ""
        # A step that treats the axes alike runs through all three as one row.
        axes = 3 if step.mixes_axes else 1
        planar = self._planar and only_moving_axes(target, step.names)
        span = 1 if axes > 1 else 2 if planar else 3

        def cell(name: str, axis: int) -> str:
            return f"block[{self.offset(name) + axis * LANES} + k]"

        def lookup(name: str, axis: int) -> Term:
            if self._uniform.get(name, 0) >= span and name not in self.written:
                return Term(f"state[0, {self.offset(name) + axis * LANES}]", False)
            return Term(cell(name, axis), True) if name in self.rows else self._scalar(name)

        printer, lines = Printer(lookup, f"t{index}_", interpreted=step.mixes_axes), []
        for number, name in enumerate(_DRAWS):
            if name in step.names:
                rows = ", ".join(f"block[{self.offset(name) + axis * LANES}:]" for axis in range(3))
                channel = f"{2 * index + number} + (place[{Place.LAPS:d}] << 16)"
                fill = "plane" if planar and name == "gaussian" else name
                lines.append(
                    f"random.fill_{fill}({rows}, particles[b], {channel}, place[{Place.TICK:d}], place[{Place.KEY:d}])"
                )
        results = [printer(tree, axis).code for axis in range(axes)]
        if self._massless:
            results = [f"{code} if {cell('m', a)} != 0.0 else {cell(target, a)}" for a, code in enumerate(results)]
        stores = [f"{cell(target, axis)} = {code}" for axis, code in enumerate(results)]
        return printer.before, [*lines, f"for k in range({span * LANES}):", *indented(printer.inside + stores)]
