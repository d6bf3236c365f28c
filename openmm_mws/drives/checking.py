"""Hold a drive's program to the rules on which the weights and the platforms rely, and find whether it senses."""

import functools
import itertools

import numpy as np

from ..expressions import VECTOR_FUNCTIONS, parse
from ..noise.program import Step, Sum
from .base import Drive, StoredDrive
from .program import DriveProgram, Frame

#: What any expression of a drive may use besides its own names, and what makes it depend on the particles' motion.
_CONSTANTS = frozenset({"m", "dt", "mws_in_plane", "mws_friction", "mws_friction_factor"})
_MOTION = frozenset({"x", "v"})


def program_of(drive: Drive, frame: Frame) -> DriveProgram:
    program, kind = drive.program(frame), type(drive).__name__
    if not isinstance(program, DriveProgram):
        raise TypeError(f"{kind}.program must return a DriveProgram, not {type(program).__name__}")
    try:
        if program.force is None or (program.size is None and type(program).impulse is DriveProgram.impulse):
            raise ValueError("it needs a force and a size")
        if ";" in program.force:
            raise ValueError(
                "its force must be one expression with no ';'. A step may have definitions, so put them there"
            )
        program.held = program.held or program.force
        known = [*program.coefficients, *program.arrays, *(sensor.target for sensor in program.sensors)]
        known += [name for label in drive._numbers for name in (frame.name(label), f"{frame.name(label)}_factor")]
        phases = (program.start, program.advance, program.sense, program.finish)
        steps = tuple(tuple((*step, isinstance(step, Sum)) for step in phase) for phase in phases)
        program.motion = _motion(frame.name(""), tuple(known), steps, (program.force, program.held))
    except ValueError as error:
        raise ValueError(f"The program of {kind} cannot be used: {error}") from None
    return program


def refuse_unfaithful(drive: Drive, dimensions: int) -> None:
    """An integrator keeps only a drive's arguments, and one program for all its numbers and steps. That must do."""
    stored, frame = StoredDrive.of(drive), Frame(0, dimensions, 0.37, False)
    if stored.built_in and type(drive).__module__.startswith(f"{__package__}."):
        return
    kind = type(drive).__name__
    try:
        again, blank = stored.rebuild(drive._numbers), stored.rebuild(dict.fromkeys(stored.numbers, 1.0))
    except TypeError as error:
        raise TypeError(f"{kind} must take its numbers and options as keywords, and need no others: {error}") from None
    own, copied = program_of(drive, frame), program_of(again, frame)
    values = ([*each.arrays.values(), *each.coefficients.values(), each.size, each.rate] for each in (own, copied))
    if own.text != copied.text or again != drive or not all(map(np.array_equal, *values)):
        raise ValueError(
            f"{kind} is not the same when it is made again from {drive!r}. It must pass all its arguments on to "
            "Drive.__init__, as numbers or options, and unchanged. A subclass that acts otherwise needs a program "
            "method and a name of its own."
        )
    if "x" in own.motion and not stored.built_in and not own.rate and np.any(own.size):
        raise ValueError(
            f"{kind} reads x, so its DriveProgram needs a rate, or no step would be too long for it. Give the largest "
            "change of its force with the position, over the friction."
        )
    if own.text != program_of(blank, Frame(0, dimensions, 1.0, False)).text:
        raise ValueError(
            f"The steps or the force of {kind} have one of its numbers, or the step size, in their text. Write "
            "frame.number(name) and dt there, or keep a coefficient with program.array."
        )


def draws(step: Step) -> bool:
    return "gaussian" in step[1] and not isinstance(step, Sum)


@functools.lru_cache(maxsize=256)
def _motion(
    prefix: str, known: tuple[str, ...], phases: tuple[tuple[tuple[str, str, bool], ...], ...], forces: tuple[str, str]
) -> frozenset[str]:
    """Return which of x and v are used, or raise ``ValueError`` if a rule is broken.

    The first two `phases` may draw. Each step says whether it is a sum.
    """
    written = {variable for steps in phases for variable, _, is_sum in steps if not is_sum}
    for name in (*written, *known):
        if not name.startswith(prefix) or not name.isidentifier():
            raise ValueError(f"{name!r} is not a name from frame.name(), and a drive may set no other")
    for name in {f"{prefix}impulse", f"{prefix}moves"}.intersection([*written, *known]):
        raise ValueError(f"the label {name.removeprefix(prefix)!r} is taken")
    for name in written.intersection(known):
        raise ValueError(f"a step sets {name!r}, which holds one of its numbers or coefficients")
    has_sums = any(is_sum for steps in phases for *_, is_sum in steps)  # A sum ends a GPU's kernel.
    for steps in () if has_sums else phases[:2]:
        if any(draws(step[:2]) for step in itertools.dropwhile(lambda step: draws(step[:2]), steps)):
            raise ValueError("the steps that use gaussian must come first, or a GPU gives two of them the same numbers")
    allowed, used = {*written, *known, *_CONSTANTS, *_MOTION}, set()
    texts = [(text, number < 2) for number, steps in enumerate(phases) for _, text, _ in steps]
    for text, may_draw in [*texts, *((force, False) for force in forces)]:
        names = parse(text, VECTOR_FUNCTIONS, checked=False).names()
        for name in sorted(names - allowed - ({"gaussian"} if may_draw else set())):
            raise ValueError(f"it uses {name!r}, {_REASONS.get(name, 'which it does not define')}")
        used |= names
    return _MOTION & used


_REASONS = {
    "gaussian": "which only its start and advance steps may draw",
    "uniform": "whose generator a GPU's checkpoint does not hold; derive it from gaussian",
    "f": "but the weights are wrong for a drive that feels the forces and not the bath; use the change of x",
}
