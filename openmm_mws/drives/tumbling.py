"""Run-and-tumble particles."""

import numpy as np
from scipy import special

from .._types import Array, Value
from . import exponential
from .base import RATE, SPEED, Drive, DriveProgram, Frame, strength
from .swimming import Swimming, unit_vector


class RunAndTumble(Drive):
    """``f = ξ speed n``, for a unit vector n that is drawn afresh, uniformly, at `tumbleRate`.

    Then ⟨n(t)·n(0)⟩ = exp(-tumbleRate t), at any step. The drive is not Gaussian, so the weights come from the bath or
    from an `ActiveNoise` beside it.
    """

    def __init__(self, speed: Value, tumbleRate: Value) -> None:
        super().__init__(
            {"speed": strength(speed, SPEED, "speed"), "tumbleRate": strength(tumbleRate, RATE, "tumbleRate")}
        )

    def _program(self, frame: Frame) -> DriveProgram:
        rate = self._column("tumbleRate")
        program = Swimming(frame, self._column("speed"), rate, np.zeros((1, 1)))
        # The length of a Gaussian vector decides, and its direction, which is independent of that, is the new one.
        # `uniform` would be plainer, but a GPU's checkpoint does not hold its generator.
        chance = -np.expm1(-np.minimum(rate * frame.dt, 30))
        limit, n = program.array("limit", 2 * special.gammaincinv(frame.dimensions / 2, chance)), program.direction
        program.advance = [(n, f"select(step(dot(mws_g, mws_g) - {limit}), {n}, {unit_vector('mws_g')}){program.draw}")]
        return program

    def _free_diffusion(self, xi: Array, dimensions: int, start: float, end: float) -> tuple[Array, Array]:
        speed, rate = self._numbers.values()
        return exponential.diffusion(speed**2 / dimensions, rate, np.zeros(1), dimensions, start, end)
