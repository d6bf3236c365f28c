"""The bath and the drives of an integrator, together."""

import itertools
from collections.abc import Sequence

import numpy as np

from .._limits import SENSORS
from ..drives import Drive, Frame
from ..drives.checking import draws, program_of
from ..noise.program import NoiseProgram, Step
from ..noise.sampled import SampledNoise
from ..noise.source import Source
from .recipe import Recipe


class Forcing:
    """The programs of the `bath` and of the `drives`, at one step size."""

    def __init__(self, recipe: Recipe, activity: Sequence[Drive], dt: float) -> None:
        weighted = bool(recipe.perturbations)
        self.dimensions = recipe.dimensions
        self.bath = NoiseProgram(SampledNoise(recipe.noise, dt), keep_normals=weighted)
        steered = any(each.steers for each in recipe.perturbations)
        frames = (Frame(i, recipe.dimensions, dt, weighted, steered) for i in itertools.count())
        self.drives = list(map(program_of, activity, frames))
        if not recipe.inertial and any("v" in drive.motion for drive in self.drives):
            raise ValueError(
                "A drive reads v, which an integrator without inertia never sets. Keep x in a sense step, and take its "
                "change over dt in a finish step."
            )
        self.sensors = [sensor for drive in self.drives for sensor in drive.sensors]
        SENSORS.check(len(self.sensors), "The integrator")
        swimmers = [drive for drive in self.drives if drive.direction] * any(sensor.lent for sensor in self.sensors)
        #: If neighbours align, the expression for each particle's direction: that of the first drive that moves it.
        self.heading = swimmers[0].direction if swimmers else None
        for drive in swimmers[::-1] if len(swimmers) > 1 else ():
            moves = drive.array("moves", drive.impulse(np.ones(1), 1) > 0)
            self.heading = f"select({moves}, {drive.direction}, {self.heading})"
        #: Each normal that may carry a weight, and the highest difference that it meets.
        self.normals = [*self.bath.normals, *(normal for drive in self.drives for normal in drive.normals)]
        self.order = max(order for _, order in self.normals)
        self.coefficients = self.bath.coefficients | {k: v for d in self.drives for k, v in d.coefficients.items()}
        self.arrays = {name: values for drive in self.drives for name, values in drive.arrays.items()}

    def fastest_rate(self, *, bath: bool = True) -> float:
        """Return the fastest rate at which any of the forces changes, with or without that of the `bath`."""
        return max([self.bath.noise.fastest_rate if bath else 0, *(drive.rate for drive in self.drives)])

    def sources(self, *, bath: bool) -> list[Source]:
        """Return the Gaussian noises of the drives, with or without those of the `bath`."""
        own = [each.source for each in self.bath.noise.sources] * bath
        return own + [source for drive in self.drives for source in drive.sources]

    def start(self) -> list[Step]:
        return _draws_first([self.bath.start(), *(drive.start for drive in self.drives)])

    def advance(self) -> list[Step]:
        return _draws_first([self.bath.advance(), *(drive.advance for drive in self.drives)])


def _draws_first(programs: Sequence[list[Step]]) -> list[Step]:
    """Merge independent programs. On GPU platforms a step between two draws makes the second reuse a number."""
    return [
        *(step for steps in programs for step in itertools.takewhile(draws, steps)),
        *(step for steps in programs for step in itertools.dropwhile(draws, steps)),
    ]
