"""Active Brownian particles."""

import math

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from .._arguments import angular
from .._types import Array, Value
from . import exponential
from .base import RATE, SPEED, Drive, DriveProgram, Frame, strength
from .swimming import Swimming, unit_vector


class ActiveBrownian(Drive):
    """``f = ξ speed n``, for a unit vector n that diffuses: ⟨n(t)·n(0)⟩ = exp(-(d - 1) D_r t) in d dimensions.

    With an `angularVelocity` it also turns about z, from x towards y. That correlation is exact at any step. The drive
    is not Gaussian, so the weights come from the bath or from an `ActiveNoise` beside it.

    >>> ActiveBrownian(speed=12, rotationalDiffusion=3)
    ActiveBrownian(speed=12.0, rotationalDiffusion=3.0, angularVelocity=0.0)
    """

    def __init__(self, speed: Value, rotationalDiffusion: Value, *, angularVelocity: Value = 0) -> None:
        super().__init__(
            {
                "speed": strength(speed, SPEED, "speed"),
                "rotationalDiffusion": strength(rotationalDiffusion, RATE, "rotationalDiffusion"),
                "angularVelocity": angular(angularVelocity, "angularVelocity"),
            }
        )

    def _program(self, frame: Frame) -> DriveProgram:
        rate, omega = (frame.dimensions - 1) * self._column("rotationalDiffusion"), self._column("angularVelocity")
        program = Swimming(frame, self._column("speed"), rate, omega)
        n, kick = program.direction, program.array("kick", _kick(rate * frame.dt, frame.dimensions) * frame.axes)
        turned = exponential.change(program, n, np.zeros((1, 1)), omega * frame.dt)
        program.advance = [(n, f"{unit_vector('mws_u')}; mws_u = {n} + ({turned} + {kick}*gaussian)")]
        return program

    def _free_diffusion(self, xi: Array, dimensions: int, start: float, end: float) -> tuple[Array, Array]:
        speed, rate, omega = self._numbers.values()
        return exponential.diffusion(speed**2 / dimensions, (dimensions - 1) * rate, omega, dimensions, start, end)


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
