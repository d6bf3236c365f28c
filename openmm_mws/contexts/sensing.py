"""What a Context must do for drives that sense."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import openmm

from .._interrupts import surely
from .._types import Array
from ..drives.sensors import FIRST_GROUP, Sensor
from ..dynamics import variables
from ..dynamics.recipe import Recipe
from ..dynamics.sensing import HELD
from ..perturbations.field import refuse_aperiodic
from . import reading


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
        refuse_aperiodic(self.fields, context)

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
