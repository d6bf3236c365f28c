"""What a Context must do for drives that sense."""

import functools
import gc
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import openmm

from .._interrupts import surely
from .._platforms import is_gpu
from .._types import Array
from ..drives.sensors import FIRST_GROUP, Sensor
from ..dynamics import variables
from ..dynamics.recipe import Recipe
from ..dynamics.sensing import HELD
from ..perturbations.field import refuse_aperiodic
from ..perturbations.hidden import SENSOR
from ..perturbations.parameter import refuse_reserved
from . import reading
from .internals import address

#: Marks a System to which sensors were added. A copy of it keeps its sensors, since a helper Context may need them.
_ADDED = "mws_has_sensors"


class Senses(NamedTuple):
    """All that an integrator's drives say of their sensing. See `DriveProgram`."""

    sensors: list[Sensor]
    fields: list[str]
    faults: dict[str, str]

    @classmethod
    def of(cls, integrator: openmm.CustomIntegrator) -> "Senses":
        return _senses(variables.recipe_of(integrator))

    @property
    def switches(self) -> list[str]:
        return [sensor.switch(place) for place, sensor in enumerate(self.sensors)]

    @property
    def groups(self) -> int:
        """The mask of the sensors' force groups."""
        return sum(1 << FIRST_GROUP - place for place in range(len(self.sensors)))

    def add_to(self, system: openmm.System, integrator: openmm.CustomIntegrator, *, bound: bool) -> None:
        """Give the System the sensors' Forces, and spare the integrator from evaluating them with the real ones."""
        for place, sensor in enumerate(self.sensors):
            sensor.add_to(system, place)
            vars(system)[_ADDED] = True
        if self.sensors and not bound:
            integrator.setIntegrationForceGroups(reading.mask(integrator.getIntegrationForceGroups() & ~self.groups))

    def holding(self, context: openmm.Context, masks: Sequence[int], work: Callable[[], None]) -> None:
        """Take steps by `work`, and spare them their switching if none of the `masks` of `f` has a sensor's group."""
        if not self.sensors or any(mask & self.groups for mask in masks):
            return work()

        def set_all(value: int) -> None:
            for switch in self.switches:
                context.setParameter(switch, value)

        def held() -> None:
            set_all(HELD)
            work()

        return surely(held, lambda: set_all(0))

    def check(self, context: openmm.Context) -> None:
        """Raise ``ValueError`` if the platform would get a field or the forces wrong."""
        refuse_aperiodic(self.fields, context)
        if is_gpu(context):  # There a parameter named f takes the place of the force.
            refuse_reserved(context)

    def refuse_faults(self, integrator: openmm.CustomIntegrator, values: Mapping[str, Array]) -> None:
        """Raise ``ValueError`` if a step has met a value that it could not use. The next steps try again."""
        for variable, message in self.faults.items():
            if len(found := np.flatnonzero(values[variable][:, 0] < 0)):
                integrator.setPerDofVariableByName(variable, np.maximum(values[variable], 0))
                raise ValueError(f"For particle {found[0]}, {message}. It has not swum since.")


@functools.lru_cache(maxsize=64)
def _senses(recipe: Recipe) -> Senses:
    drives = variables.drive_programs(recipe)
    faults = {variable: message for drive in drives for variable, message in drive.faults.items()}
    return Senses([s for d in drives for s in d.sensors], [text for d in drives for text in d.fields], faults)


#: The Contexts that were made from a System with sensors, and that System's address. They go on using its Forces.
_holders: "weakref.WeakKeyDictionary[openmm.Context, int]" = weakref.WeakKeyDictionary()


def _sensors_in(system: openmm.System) -> dict[int, str]:
    return {i: name for i, force in enumerate(system.getForces()) if (name := force.getName()).startswith(SENSOR)}


def note_made(context: openmm.Context) -> None:
    if _sensors_in(context.getSystem()):
        _holders[context] = address(context.getSystem())


def remove_unused(system: openmm.System, members: Sequence[openmm.CustomIntegrator]) -> None:
    """Take out the sensors that earlier Contexts left in a System, unless one of those still lives."""
    if not (members or _ADDED in vars(system)):
        return
    needed = {switch for member in members for switch in Senses.of(member).switches}
    unused = [index for index, name in _sensors_in(system).items() if name not in needed]
    if unused and address(system) in _holders.values():
        gc.collect()  # It may be in a Simulation that the script has dropped.
    for index in [] if address(system) in _holders.values() else reversed(unused):
        system.removeForce(index)
