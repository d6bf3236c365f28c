"""Active Brownian particles."""

import math
from typing import Any

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from .._arguments import angular
from .._types import Array, Value
from . import exponential
from .base import RATE, SPEED, strength
from .density import LocalDensity
from .program import DriveProgram, Frame, Kick
from .swimming import Swimmer, Swimming, unit_vector


class ActiveBrownian(Swimmer):
    """``f = ξ speed n``, for a unit vector n that diffuses: ⟨n(t)·n(0)⟩ = exp(-(d - 1) D_r t) in d dimensions.

    With an `angularVelocity` it also turns about z, from x towards y. That correlation is exact at any step. The drive
    is not Gaussian, so the weights come from the bath or from an `ActiveNoise` beside it.

    Parameters
    ----------
    speedFactor
        An expression in x, y, z and ``density`` that multiplies the speed. It must never be negative.
    sensing
        The `LocalDensity` that gives ``density``.
    steering
        A `SteeringField`, `SelfAlignment` or `NeighborAlignment`, or a list of them, which turn the direction.

    Examples
    --------
    >>> ActiveBrownian(speed=12, rotationalDiffusion=3)
    ActiveBrownian(speed=12.0, rotationalDiffusion=3.0, angularVelocity=0.0)
    """

    def __init__(
        self,
        speed: Value,
        rotationalDiffusion: Value,
        *,
        angularVelocity: Value = 0,
        speedFactor: str | None = None,
        sensing: LocalDensity | None = None,
        steering: Any = None,
    ) -> None:
        super().__init__(
            {
                "speed": strength(speed, SPEED, "speed"),
                "rotationalDiffusion": strength(rotationalDiffusion, RATE, "rotationalDiffusion"),
                "angularVelocity": angular(angularVelocity, "angularVelocity"),
            },
            speedFactor,
            sensing,
            steering,
        )

    def program(self, frame: Frame) -> DriveProgram:
        rate, omega = (frame.dimensions - 1) * self._column("rotationalDiffusion"), self._column("angularVelocity")
        program, size = Swimming(frame, self, rate, omega), _kick(rate * frame.dt, frame.dimensions) * frame.axes
        n, kick, normal = program.direction, program.array("kick", size), "gaussian"
        turned = exponential.change(program, n, np.zeros((1, 1)), omega * frame.dt)
        if frame.steered:  # An added h is a shift of the normal by h dt/kick, which gives its weight.
            normal, scale = frame.name("g"), np.divide(frame.dt, size, out=np.zeros_like(size), where=size > 0)
            program.kick, program.advance = Kick(normal, program.array("shift", scale)), [(normal, "gaussian")]
        moved = f"{n} + ({turned} + {kick}*{normal}{program.steer})"
        program.advance.append((n, f"{unit_vector('mws_u')}; mws_u = {moved}{program.definitions}"))
        return program

    def freeDiffusion(self, xi: Array, dimensions: int, start: float, end: float) -> tuple[Array, Array]:
        rate, omega = (dimensions - 1) * self._numbers["rotationalDiffusion"], self._numbers["angularVelocity"]
        return self._diffusion(rate, omega, dimensions, start, end)


def _mean_cosine(kick: Array, dimensions: int) -> Array:
    """Return ⟨n'·n⟩, where n' is the direction of ``n + kick × gaussian``."""
    k = 1 / kick
    if dimensions == 2:
        return math.sqrt(math.pi / 8) * k * (special.i0e(k * k / 4) + special.i1e(k * k / 4))
    return (1 - kick**2) * special.erf(k / math.sqrt(2)) + math.sqrt(2 / math.pi) * kick * np.exp(-k * k / 2)


def _kick(decay: Array, dimensions: int) -> Array:
    """Return the kick that makes ⟨n'·n⟩ = exp(-`decay`). Beyond a decay of 12, n' is as good as uniform."""
    values, places = np.unique(np.minimum(decay, 12), return_inverse=True)
    kicks, long = np.sqrt(2 * values / (dimensions - 1)), values > 1e-7
    if long.any():
        found = elementwise.find_root(
            lambda log, wanted: _mean_cosine(np.exp(log), dimensions) - wanted, (-9, 12), args=(np.exp(-values[long]),)
        )
        kicks[long] = np.exp(found.x)
    return kicks[places].reshape(decay.shape)
