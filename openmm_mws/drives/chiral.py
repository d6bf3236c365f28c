"""Ornstein–Uhlenbeck noise that turns about z.

With x and y as one complex number, its state of unit variance follows ``z ← λ z + s g``, where λ = exp((iΩ - 1/τ) dt)
and s² = 1 - |λ|². Along z, Ω is zero.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from .._types import Array
from ..noise.carriers import Carrier
from . import exponential
from .program import DriveProgram, Frame


class Chiral(DriveProgram):
    """`scale` is the expression for the root of the power that it would have if it did not turn."""

    def __init__(self, frame: Frame, tau: float, omega: Array, scale: str, amplitude: Callable[[Array], Array]) -> None:
        super().__init__(frame)
        self._amplitude, self.rate = amplitude, float(np.hypot(1 / tau, omega).max())
        decay, angle = np.array([[frame.dt / tau]]), omega * frame.dt
        self.state, self.total = z, total = frame.name("z"), frame.name("sum")
        #: 1 - λ, s, and the held force over the state and the amplitude.
        self.loss = -np.expm1(1j * angle * exponential.IN_PLANE - decay)
        self.noise = math.sqrt(-math.expm1(-2 * frame.dt / tau))
        self.gain = exponential.hold(decay, angle) / math.sqrt(2 * tau)

        # The imaginary part of a coefficient pairs F̂ with the normal turned by a right angle.
        normal, across = frame.name("g"), frame.name("across")
        self.normals = [(normal, 1), (across, 1)]
        self.coefficients = {frame.name("kick"): self.noise}
        push = f"{frame.name('kick')}*{normal if frame.keep_normals else 'gaussian'}"
        self.start = [(z, "gaussian")]
        self.advance = [(z, f"{z} + ({exponential.change(self, z, decay, angle)} + {push})"), (total, f"{total} + {z}")]
        if frame.keep_normals:
            self.advance = [(normal, "gaussian"), (across, f"cross({normal}, vector(0, 0, 1))"), *self.advance]
        self.force = f"{1 / math.sqrt(2 * tau)!r}*{scale}*{z}"
        self.held = f"{self.array('gain', self.gain)}*{scale}*{z}"

    def impulse(self, xi: Array, time: float) -> Array:
        return self._amplitude(xi) * math.sqrt(time)

    def _carrier(self, xi: Array) -> Carrier:
        return _ChiralCarrier(self, self._amplitude(xi))


def _across(vectors: Array) -> Array:
    """Return ``vectors × ẑ``, which is -i times them."""
    turned = np.zeros_like(vectors)
    turned[:, 0], turned[:, 1] = vectors[:, 1], -vectors[:, 0]
    return turned


class _ChiralCarrier(Carrier):
    def __init__(self, program: Chiral, amplitude: Array) -> None:
        self._program, self.amplitude, self.normals = program, amplitude, program.normals
        dt, axes = program.frame.dt, program.frame.dimensions
        self._loss, self._gain = program.loss[:, :axes], program.gain[:, :axes]
        # As in SampledSource, filter[0] f + filter[1] Df = g/√dt.
        filters = np.array([self._loss, (1 - self._loss) * dt]) / (self._gain * program.noise * math.sqrt(dt))
        power = 1 / np.abs(filters[0]) ** 2
        self.power = np.array([power, 0 * power])
        self.pull = np.stack([filters.real, filters.imag], axis=1) * power

    def wiener(self, variables: Mapping[str, Array]) -> Array:
        program = self._program
        state = variables[program.state]
        earlier = variables[program.total] - state
        summed = state + self._loss.real * earlier - self._loss.imag * _across(earlier)  # s Σ g
        return np.array([summed, _across(summed)]) * (math.sqrt(program.frame.dt) / program.noise)

    def impulse(self, variables: Mapping[str, Array]) -> Array:
        program = self._program
        return self._gain * np.array([program.frame.dt * variables[program.total], variables[program.state]])
