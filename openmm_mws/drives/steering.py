"""What turns a swimmer. Each kind gives a field h, in 1/ps, and the direction follows ``dn = (1 - nn)·h dt``."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from openmm import unit

from .._arguments import BOLTZMANN, brief, finite_array, positive, unknown
from .._types import Array, Json, Value
from ..expressions.given import checked, per_dof
from .base import RATE
from .density import checked_periodic
from .program import XI, DriveProgram
from .sensors import HEADING, LENT, Sensor


class Steering(abc.ABC):
    """Its `_options` are fixed in the integrator. It may also have one `_number`, with a value for each particle."""

    _number: ClassVar[str | None] = None

    def __init__(self, values: Array | None, **options: Any) -> None:
        vars(self).update(options, _values=values, _options=options)
        if self._number is not None and values is not None:
            if values.ndim > 1 or values.size == 0:
                raise ValueError(f"{self._number} must be one value or one for each particle, not {values.shape}")
            vars(self)[self._number] = values if values.ndim else float(values)

    _values: Array | None
    _options: Json

    @abc.abstractmethod
    def _add_to(self, program: DriveProgram, label: str) -> tuple[str, str]:
        """Give a swimmer's program what h needs. Return expressions for h, and for how fast it turns the swimmer.

        `label` is that of its number, and begins the names of its variables.
        """

    def _describe(self) -> Json:
        return {"type": type(self).__name__, **self._options}

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed. Give setActivity a drive with another.")

    def __eq__(self, other: Any) -> bool:
        alike = isinstance(other, Steering) and self._describe() == other._describe()
        return alike and np.array_equal(self._values, other._values)  # type: ignore[arg-type]

    def __hash__(self) -> int:
        return hash(repr(self._describe()))

    def __repr__(self) -> str:
        number = {} if self._values is None else {self._number: self._values.tolist()}
        shown = (f"{name}={brief(value)}" for name, value in (number | self._options).items())
        return f"{type(self).__name__}({', '.join(shown)})"


class SteeringField(Steering):
    """For a swimmer's `steering`: a field h, as three expressions in x, y and z, in 1/ps.

    The direction turns towards it, as ``dn = (1 - nn)·h dt``. On a GPU it must have the period of a periodic box.

    >>> SteeringField("-1.5*sin(x)", "0", "0")
    SteeringField(hx='-1.5*sin(x)', hy='0', hz='0')
    """

    def __init__(self, hx: str, hy: str, hz: str) -> None:
        super().__init__(None, hx=checked(hx, "hx"), hy=checked(hy, "hy"), hz=checked(hz, "hz"))

    def _add_to(self, program: DriveProgram, label: str) -> tuple[str, str]:
        texts = list(self._options.values())[: program.frame.dimensions]
        program.fields += texts
        field = f"vector({', '.join(map(per_dof, [*texts, '0'][:3]))})"
        program.factors.append(field)
        return field, field


class SelfAlignment(Steering):
    """For a swimmer's `steering`: h is `strength`, in 1/nm, times its whole velocity over the last step.

    That velocity includes the noise. A negative strength turns the swimmer against its motion.
    """

    _number = "strength"

    def __init__(self, strength: Value) -> None:
        super().__init__(finite_array(strength, unit.nanometer**-1, "strength"))

    def _add_to(self, program: DriveProgram, label: str) -> tuple[str, str]:
        frame = program.frame
        # A GPU may move a particle by a box length between two steps, and never within one.
        before, velocity, strength = frame.name(f"{label}_before"), frame.name(f"{label}_velocity"), frame.number(label)
        program.sense.append((before, "x"))
        program.finish.append((velocity, f"(x - {before})/dt"))
        diffusion = f"{BOLTZMANN!r}*mws_temperature*mws_temperature_factor/{XI}"
        pace = f"abs({strength})*({frame.number('speed')} + abs({strength})*{diffusion})*vector(1, 0, 0)"
        program.paces.append(f"{strength}*f/{XI}")
        return f"{strength}*{velocity}", pace


class NeighborAlignment(Steering):
    """For a swimmer's `steering` in two dimensions: ``h = rate Σ n_j`` over the others within the `cutoff`.

    Every particle with a mass has a direction n_j, even at speed 0. A hidden Force joins the System when the Context is
    made.

    Parameters
    ----------
    rate
        In 1/ps. A negative one turns a swimmer away from its neighbours' directions.
    nematic
        With this, ``h = rate Σ (n·n_j) n_j``, which tells no head from tail.
    periodic
        As for `LocalDensity`.
    """

    _number = "rate"

    def __init__(self, rate: Value, cutoff: Value, *, nematic: bool = False, periodic: bool | None = None) -> None:
        reach, periodic = positive(cutoff, unit.nanometer, "cutoff"), checked_periodic(periodic)
        if reach < 1000 * LENT:
            raise ValueError(
                f"The cutoff of NeighborAlignment must be at least {1000 * LENT:.2g} nm, not {reach:g}, since "
                "directions are passed as small shifts along z. Use a smaller unit of length."
            )
        super().__init__(finite_array(rate, RATE, "rate"), cutoff=reach, nematic=bool(nematic), periodic=periodic)

    def _add_to(self, program: DriveProgram, label: str) -> tuple[str, str]:
        frame, n, options = program.frame, program.direction, self._options
        if frame.dimensions != 2:
            raise ValueError(
                "NeighborAlignment works only in two dimensions, since the neighbours' directions reach a swimmer "
                "through their z. Give the integrator dimensions=2."
            )
        total, lent = frame.name(f"{label}_sum"), HEADING
        field = pace = f"{frame.number(label)}*{total}"
        if options["nematic"]:
            # With (c, s) the sum of the neighbours' directions at twice their angles, the part of h across n is that of
            # half the matrix [[c, s], [s, -c]] times n.
            lent = f"vector(2*_x({lent})*_x({lent}) - step(m), 2*_x({lent})*_y({lent}), 0)"
            field = f"0.5*{frame.number(label)}*vector(dot({total}, {n}), _z(cross({n}, {total})), 0)"
        program.sensors.append(Sensor("NeighborAlignment", total, options["cutoff"], options["periodic"], lent=lent))
        return field, pace


_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (SteeringField, SelfAlignment, NeighborAlignment)}


def listed(steering: Any) -> list[Steering]:
    found = [] if steering is None else list(steering) if isinstance(steering, list | tuple) else [steering]
    if not all(type(each) in _KINDS.values() for each in found):
        raise TypeError(f"steering must be a {', '.join(_KINDS)} or a list of those, not {brief(steering)}")
    return found


def rebuilt(description: Mapping[str, Any], values: Any) -> Steering:
    """Undo `Steering._describe`, given the values of its number if it has one."""
    if description["type"] not in _KINDS:
        raise unknown("kind of steering", description["type"], _KINDS)
    options = {name: value for name, value in description.items() if name != "type"}
    return _KINDS[description["type"]](*([] if values is None else [values]), **options)
