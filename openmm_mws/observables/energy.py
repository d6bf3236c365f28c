"""Observables that are made of the System's own energy.

They are evaluated in a second Context, since a reporter needs them at earlier positions too, and in double precision,
since it takes their differences over single steps.
"""

import abc
import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
import openmm

from .._arguments import bare, brief, finite_array, indices, unknown
from .._types import Array, Value
from ..contexts import identity, reading
from ..contexts.binding import Binding
from ..dynamics import variables
from ..perturbations.hidden import SWITCH

#: The strain over which the energy is differenced. Rounding then costs about 1e-9 of the energy.
_STRAIN = 1e-7
_SHEARS = ("xy", "xz", "yz")


class Twin:
    """A System, with or without its `external` forces, in a Context that has the box and parameters of another."""

    def __init__(self, source: openmm.System | openmm.Context, groups: int | None, *, external: bool) -> None:
        context = source if isinstance(source, openmm.Context) else None
        binding = None if context is None else Binding.of(context)
        system = identity.system_of(binding) if binding else source if context is None else context.getSystem()
        unwanted = [
            i
            for i, force in enumerate(system.getForces())
            if force.getName().startswith(SWITCH) or (not external and isinstance(force, openmm.CustomExternalForce))
        ]
        self.system = copy.deepcopy(system) if unwanted else system
        for index in reversed(unwanted):
            self.system.removeForce(index)
        platform = openmm.Platform.getPlatformByName("Reference")
        self.context = openmm.Context(self.system, openmm.VerletIntegrator(1), platform)
        self.box, self.dimensions = reading.box(context or self.context), 3
        self._groups = -1 if groups is None else groups
        if context is not None:
            self._groups = context.getIntegrator().getIntegrationForceGroups() if groups is None else groups
            self.dimensions = variables.recipe_of(binding.members[0]).dimensions if binding else 3
            for name in self.context.getParameters():
                self.context.setParameter(name, context.getParameter(name))

    def energy(self, positions: Array, strain: Array | None = None) -> float:
        """Return the energy, once each row x of the positions and of the box has become ``x + x @ strain``."""
        stretch = np.eye(3) if strain is None else np.eye(3) + strain
        a, b, c = self.box @ stretch
        c = c - b * round(c[1] / b[1])  # OpenMM takes a box only in this form.
        self.context.setPeriodicBoxVectors(a, b - a * round(b[0] / a[0]), c - a * round(c[0] / a[0]))
        self.context.setPositions(positions @ stretch)
        self.context.computeVirtualSites()
        return float(bare(self.context.getState(energy=True, groups=self._groups).getPotentialEnergy()))


class SystemObservable(abc.ABC):
    """The base of `PotentialEnergy` and `Pressure`."""

    _external: bool

    def __init__(self, source: Any, groups: Iterable[int] | None, arguments: list[str]) -> None:
        self._source = getattr(source, "context", source)
        if not isinstance(self._source, openmm.System | openmm.Context | None):
            raise TypeError(f"source must be a System, a Simulation or a Context, not {brief(source)}")
        chosen = None if groups is None else sorted(set(indices(groups, "groups")))
        if chosen is not None and not (chosen and chosen[-1] < 32):
            raise ValueError(f"groups must be one or more force groups from 0 to 31, not {chosen}")
        self._groups = None if chosen is None else int(np.uint32(sum(1 << group for group in chosen)).astype(np.int32))
        arguments += [f"groups={chosen}"] * (chosen is not None)
        self.__name__ = type(self).__name__ + f"({', '.join(arguments)})" * bool(arguments)

    def _twin(self, source: openmm.System | openmm.Context) -> Twin:
        return Twin(source, self._groups, external=self._external)

    @abc.abstractmethod
    def _measure(self, twin: Twin, positions: Array) -> float: ...

    def __call__(self, positions: Value) -> float:
        """Return its value for the (N, 3) positions, outside a reporter. That needs a `source`."""
        if self._source is None:
            raise ValueError(f"Outside a reporter, {self.__name__} must be given a System, a Simulation or a Context")
        return self._measure(self._twin(self._source), finite_array(positions, openmm.unit.nanometer, "positions"))


class Bound:
    """One of these observables in a Context, for as long as its box and parameters stay as they are."""

    def __init__(self, observable: SystemObservable, context: openmm.Context) -> None:
        self._observable, self._twin = observable, observable._twin(context)

    def __call__(self, positions: Array) -> float:
        return self._observable._measure(self._twin, positions)

    def derivative(self, positions: Array, name: str, delta: float) -> float:
        """Return its derivative by a global parameter, at fixed positions."""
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
    is not counted. A reporter takes the forces, parameters and box from its own Context, so a `source` is needed only
    to call this yourself. It is computed on the Reference platform, a few times for each report.
    """

    _external = True

    def __init__(self, source: Any = None, *, groups: Iterable[int] | None = None) -> None:
        super().__init__(source, groups, [])

    def _measure(self, twin: Twin, positions: Array) -> float:
        return twin.energy(positions)


class Pressure(SystemObservable):
    """The interaction virial ``Σ r·F / dV`` in kJ/mol/nm³, or per area in two dimensions. Multiply by 16.605 for bar.

    It is -∂U/∂V as the positions and the box are scaled together. It leaves out the ideal term NkT/V, the swim
    pressure, any `CustomExternalForce`, and the impulse of an energy that jumps at its cutoff. A System with
    constraints is refused, since their forces do not follow from the positions. The rest is as for `PotentialEnergy`.

    Parameters
    ----------
    shear
        "xy", "xz" or "yz" gives instead the shear stress ``-Σ r_a F_b / V``, which is positive along a flow v_a ∝ x_b.
    """

    _external = False

    def __init__(self, source: Any = None, *, shear: str | None = None, groups: Iterable[int] | None = None) -> None:
        if shear is not None and shear not in _SHEARS:
            raise unknown("shear", shear, _SHEARS)
        self._shear = shear
        super().__init__(source, groups, [f"shear={shear!r}"] * (shear is not None))

    def _twin(self, source: openmm.System | openmm.Context) -> Twin:
        twin = super()._twin(source)
        if twin.system.getNumConstraints():
            raise ValueError(
                "The System has constraints, whose part of the pressure does not follow from the positions"
            )
        if twin.dimensions == 2 and self._shear not in (None, "xy"):
            raise ValueError(f"In two dimensions the only shear is 'xy', not {self._shear!r}")
        return twin

    def _measure(self, twin: Twin, positions: Array) -> float:
        moving = np.arange(3) < twin.dimensions
        strain = np.diag(moving) / -twin.dimensions
        if self._shear is not None:
            strain = np.outer(*(np.eye(3)["xyz".index(axis)] for axis in self._shear[::-1]))

        def energies(*steps: int) -> list[float]:
            return [twin.energy(positions, step * _STRAIN * strain) for step in steps]

        # A pair that crosses a cutoff between two strains would add its jump over 1e-7. Others then outvote that slope.
        found = energies(-1, 0, 1)
        slopes = np.diff(found)
        if abs(slopes[1] - slopes[0]) > 1e-4 * abs(slopes[0]) + 1e-13 * abs(found[1]):
            slopes = np.diff([*energies(-3, -2), *found, *energies(2, 3)])
        return float(np.median(slopes) / _STRAIN / np.diag(twin.box)[moving].prod())
