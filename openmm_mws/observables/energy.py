"""Observables that are made of the System's own energy.

They are evaluated in a second Context, since a reporter needs them at earlier positions too, and in double precision,
since it takes their differences over single steps.
"""

import abc
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import openmm

from .._arguments import brief, finite_array, indices, positive, unknown, whole
from .._types import Array, Json, Value
from ..contexts import reading
from ..errors import ReliabilityWarning
from .twin import Twin

_SHEARS = ("xy", "xz", "yz")
_COMPONENTS = tuple(a + b for a in "xyz" for b in "xyz")
#: The strains at which the energy is taken, in units of a width. None compresses the box, which may be just two cutoffs
#: wide. They are uneven, so that equal jumps between them do not look like a smooth curve.
_NODES = np.array([0, 0.7, 1.27, 2])
#: Each attempt's dilation of the whole System, and its width. Rounding costs 1e-16 of the energy over the width.
_ATTEMPTS = ((0, 1e-7), (0, 1e-8), (0, 1e-9), (3e-8, 1e-8), (1e-6, 1e-7))


class SystemObservable(abc.ABC):
    """The base of `PotentialEnergy` and `Pressure`."""

    def __init__(self, source: Any, groups: Iterable[int] | None, arguments: list[str]) -> None:
        self._source = getattr(source, "context", source)
        if not isinstance(self._source, openmm.System | openmm.Context | None):
            raise TypeError(f"source must be a System, a Simulation or a Context, not {brief(source)}")
        chosen = None if groups is None else sorted(set(indices(groups, "groups")))
        if chosen is not None and not (chosen and chosen[-1] < 32):
            raise ValueError(f"groups must be one or more force groups from 0 to 31, not {chosen}")
        self._groups = None if chosen is None else reading.mask(sum(1 << group for group in chosen))
        arguments += [f"groups={chosen}"] * (chosen is not None)
        self.__name__ = type(self).__name__ + f"({', '.join(arguments)})" * bool(arguments)

    @abc.abstractmethod
    def _twin(self, source: openmm.System | openmm.Context) -> Twin: ...

    def _meaning(self, twin: Twin) -> Json:
        """Return all that decides what is computed of a System, however the arguments said it."""
        return {"forces": twin.counted}

    @abc.abstractmethod
    def _measure(self, twin: Twin, positions: Array) -> float: ...

    def __call__(self, positions: Value) -> float:
        """Return its value for the (N, 3) positions, outside a reporter. That needs a `source`."""
        if self._source is None:
            raise ValueError(f"Outside a reporter, {self.__name__} must be given a System, a Simulation or a Context")
        twin, where = self._twin(self._source), finite_array(positions, openmm.unit.nanometer, "positions")
        if where.shape != (count := twin.context.getSystem().getNumParticles(), 3):
            raise ValueError(f"positions must have the shape ({count}, 3), not {where.shape}")
        return self._measure(twin, where)


class Bound:
    """One of these observables in a Context, with its box, and with the parameters that it last had to `follow`."""

    def __init__(self, observable: SystemObservable, context: openmm.Context) -> None:
        self._observable, self._twin = observable, observable._twin(context)
        self.signature = {"meaning": observable._meaning(self._twin), "amended": self._twin.amended}

    def __call__(self, positions: Array) -> float:
        return self._observable._measure(self._twin, positions)

    def follow(self, context: openmm.Context, *, anew: bool) -> None:
        """Take over the Context's global parameters, and its forces too if they are to be copied `anew`."""
        if anew:
            self._twin = self._observable._twin(context)
        for name in self._twin.context.getParameters():
            self._twin.context.setParameter(name, context.getParameter(name))

    def derivative(self, positions: Array, name: str, delta: float) -> float:
        """Return its derivative by a global parameter, at fixed positions."""
        self._twin.meet(positions)
        context, ends = self._twin.context, []
        if name not in context.getParameters():
            return 0.0
        value = context.getParameter(name)
        try:
            for shift in (delta, -delta):
                context.setParameter(name, value + shift)
                ends.append(self(positions))
        finally:
            context.setParameter(name, value)
        return (ends[0] - ends[1]) / (2 * delta)


class PotentialEnergy(SystemObservable):
    """The potential energy in kJ/mol, of the force `groups` that move the particles or of those that are listed.

    Under a `ParameterPerturbation` the response includes the explicit term ⟨∂U/∂θ⟩. The energy of a `ForcePerturbation`
    is not counted, and an active force has none. A reporter takes the forces, parameters and box from its own Context,
    so a `source` is needed only to call this yourself. It is computed on the Reference platform, a few times for each
    report.
    """

    def __init__(self, source: Any = None, *, groups: Iterable[int] | None = None) -> None:
        super().__init__(source, groups, [])

    def _twin(self, source: openmm.System | openmm.Context) -> Twin:
        return Twin(source, self._groups, external=True)

    def _measure(self, twin: Twin, positions: Array) -> float:
        return twin.energy(positions)


class Pressure(SystemObservable):
    """The interaction virial ``Σ r·F / dV`` in kJ/mol/nm³, or per area in two dimensions. Multiply by 16.605 for bar.

    It is -∂U/∂V as the positions and the box are scaled together. It leaves out the ideal term NkT/V, the swim
    pressure, the impulse of an energy that jumps at its cutoff, and every external field: any Force, or term of its
    sum, that changes when all particles are moved together. Massless particles count like the others. A pair within
    1e-9 of its cutoff is outside. A System with constraints is refused, since their forces do not follow from the
    positions. So is an `ActivePairForce` or `ActiveBondForce` in the `groups`, which has no energy. The rest is
    as for `PotentialEnergy`.

    Parameters
    ----------
    component
        "xx", "xy" and so on give instead the stress ``-Σ r_a F_b / V``. Its trace is -d times the pressure, and "xy" is
        positive along a flow v_x ∝ y. It is taken to be symmetric, as it is unless the energy depends on orientation.
    shear
        The same as `component`, for "xy", "xz" and "yz".
    volume
        V, or the area in two dimensions. The default is that of the periodic box, and without one there is a warning.
    dimensions
        2 or 3. The default is the integrator's, or else 3, with a warning if all particles have the same z.
    """

    def __init__(
        self,
        source: Any = None,
        *,
        shear: str | None = None,
        groups: Iterable[int] | None = None,
        volume: Value = None,
        dimensions: int | None = None,
        component: str | None = None,
    ) -> None:
        for name, value, valid in (("shear", shear, _SHEARS), ("component", component, _COMPONENTS)):
            if value is not None and value not in valid:
                raise unknown(name, value, valid)
        if shear and component:
            raise TypeError("Give Pressure a shear or a component, not both")
        if dimensions is not None and whole(dimensions, "dimensions") not in (2, 3):
            raise ValueError(f"dimensions must be 2 or 3, not {dimensions}")
        self._component = "".join(sorted(shear or component or ""))
        self._dimensions, self._volume = dimensions and int(dimensions), volume
        area = openmm.unit.is_quantity(volume) and volume.unit.is_compatible(openmm.unit.nanometer**2)
        named = {
            "shear" if self._component in _SHEARS else "component": self._component or None,
            "volume": None if volume is None else positive(volume, openmm.unit.nanometer ** (3 - area), "volume"),
            "dimensions": self._dimensions,
        }
        super().__init__(source, groups, [f"{name}={value!r}" for name, value in named.items() if value is not None])

    def _twin(self, source: openmm.System | openmm.Context) -> Twin:
        twin = Twin(source, self._groups, external=False, sheared=self._component in _SHEARS)
        twin.dimensions = self._dimensions or twin.dimensions
        if twin.constrained:
            raise ValueError(
                "The System has constraints, whose part of the pressure does not follow from the positions"
            )
        if twin.dimensions == 2 and "z" in self._component:
            raise ValueError(f"In two dimensions the stress has no component {self._component!r}")
        if self._volume is None and not twin.periodic:
            warnings.warn(
                f"The System is not periodic, so the pressure is divided by a volume, {self._size(twin):.4g}, that "
                "means nothing: that of its default box. Give Pressure the volume= that the particles fill.",
                ReliabilityWarning,
                stacklevel=4,
            )
        return twin

    def _meaning(self, twin: Twin) -> Json:
        volume = float(f"{self._size(twin):.6g}")
        return super()._meaning(twin) | {"stress": self._component, "dimensions": twin.dimensions, "volume": volume}

    def _size(self, twin: Twin) -> float:
        axes = twin.dimensions or 3
        if self._volume is None:
            return float(np.diag(twin.box)[:axes].prod())
        return positive(self._volume, openmm.unit.nanometer**axes, f"In {axes} dimensions, volume")

    def _measure(self, twin: Twin, positions: Array) -> float:
        if twin.dimensions is None and len(positions) > 1 and not np.ptp(positions[:, 2]):
            warnings.warn(
                "All particles have the same z, and the pressure is that of three dimensions. For the one per area, "
                "give Pressure dimensions=2; dimensions=3 says that this is meant.",
                ReliabilityWarning,
                stacklevel=3,
            )
        twin.meet(positions)
        moving = np.diag(np.arange(3) < (twin.dimensions or 3)).astype(float)
        strain = moving / np.trace(moving)
        if self._component:
            strain = np.outer(*(np.eye(3)["xyz".index(axis)] for axis in self._component[::-1]))
        slope = _slope(lambda dilation, size: twin.energy(positions, dilation * moving + size * strain))
        return (slope if self._component else -slope) / self._size(twin)


def _slope(energy: Callable[[float, float], float]) -> float:
    """Return the derivative of ``energy(0, size)`` at zero, between any jumps.

    A pair that crosses a cutoff spoils the fit of a parabola. The strains are then made smaller. If a pair is right on
    its cutoff, that cannot help, and the first argument dilates everything a little. The strains then also leave out
    zero, where a box with a tilt of one half changes its PME grid.
    """
    found = []
    for dilation, width in _ATTEMPTS:
        nodes = _NODES + 0.1 * bool(dilation)
        energies = np.array([energy(dilation, width * node) for node in nodes])
        if not np.isfinite(energies).all():
            return np.nan
        changes = (energies - energies[0]) / width
        fit = np.polynomial.polynomial.polyfit(nodes, changes, 2)
        found.append((np.abs(np.polynomial.polynomial.polyval(nodes, fit) - changes).max(), float(fit[1])))
        if found[-1][0] <= 1e-7 * (abs(energies[0]) + abs(fit[1])):
            return found[-1][1]
    misfit, slope = min(found)
    if misfit > 1e-4 * (abs(energies[0]) + abs(slope)):
        warnings.warn(
            "The energy jumps under every strain that was tried, so the pressure of this configuration is unreliable.",
            ReliabilityWarning,
            stacklevel=4,
        )
    return slope
