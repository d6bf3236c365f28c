"""Run-and-tumble particles."""

from typing import Any

import numpy as np
from scipy import special

from .._types import Array, Value
from .base import RATE, SPEED, strength
from .density import LocalDensity
from .program import DriveProgram, Frame
from .swimming import Swimmer, Swimming, unit_vector


class RunAndTumble(Swimmer):
    """``f = ξ speed n``, for a unit vector n that is drawn afresh, uniformly, at `tumbleRate`.

    Then ⟨n(t)·n(0)⟩ = exp(-tumbleRate t), at any step. The drive is not Gaussian, so the weights come from the bath or
    from an `ActiveNoise` beside it. The last three arguments are those of `ActiveBrownian`.
    """

    def __init__(
        self,
        speed: Value,
        tumbleRate: Value,
        *,
        speedFactor: str | None = None,
        sensing: LocalDensity | None = None,
        steering: Any = None,
    ) -> None:
        super().__init__(
            {"speed": strength(speed, SPEED, "speed"), "tumbleRate": strength(tumbleRate, RATE, "tumbleRate")},
            speedFactor,
            sensing,
            steering,
        )

    def program(self, frame: Frame) -> DriveProgram:
        rate = self._column("tumbleRate")
        program = Swimming(frame, self, rate, np.zeros((1, 1)))
        # The length of a Gaussian vector decides, and its direction, which is independent of that, is the new one.
        # `uniform` would be plainer, but a GPU's checkpoint does not hold its generator.
        chance = -np.expm1(-np.minimum(rate * frame.dt, 30))
        limit, n = program.array("limit", 2 * special.gammaincinv(frame.dimensions / 2, chance)), program.direction
        run = unit_vector("mws_u") if program.steer else n
        steered = f"; mws_u = {n}{program.steer}{program.definitions}" if program.steer else ""
        choice = f"select(step(dot(mws_g, mws_g) - {limit}), {run}, {unit_vector('mws_g')})"
        program.advance = [(n, f"{choice}{program.draw}{steered}")]
        return program

    def freeDiffusion(self, xi: Array, dimensions: int, start: float, end: float) -> tuple[Array, Array]:
        return self._diffusion(self._numbers["tumbleRate"], np.zeros(1), dimensions, start, end)
