"""A Gaussian drive that each particle has for itself."""

import math
from collections.abc import Callable

import numpy as np
from openmm import unit

from .._arguments import BOLTZMANN, angular, bare, brief
from .._types import Array, Value
from ..noise import Noise, OUNoise, reached_share, sources_of
from ..noise.carriers import Carrier, FilteredCarrier
from ..noise.program import NoiseProgram
from ..noise.sampled import SampledNoise
from . import exponential
from .base import SPEED, Drive, strength
from .chiral import Chiral
from .program import XI, DriveProgram, Frame


def variance_of(noise: Noise) -> float:
    """Return the variance of a noise whose power at zero frequency is 1. It is infinite if any of it is white."""
    if not isinstance(noise, Noise):
        raise TypeError(f"noise must be a noise such as OUNoise(persistenceTime=1), not {brief(noise)}")
    return float(noise.correlation(0))


class ActiveNoise(Drive):
    """A Gaussian force with the spectrum of `noise`, independent for each particle and axis. It can carry weights.

    Give one of `speed`, the root mean square of |f|/ξ over the moving axes, and `temperature`, for a power of 2ξkT at
    zero frequency. An `OUNoise` may turn about z, from x towards y, at `angularVelocity`; `temperature` then is that of
    the noise before it turns.

    >>> ActiveNoise(OUNoise(persistenceTime=0.5), speed=[0, 3])
    ActiveNoise(OUNoise(persistenceTime=0.5), speed=[0.0, 3.0])
    """

    def __init__(
        self, noise: Noise, *, speed: Value = None, temperature: Value = None, angularVelocity: Value = 0
    ) -> None:
        self._variance, omega = variance_of(noise), angular(angularVelocity, "angularVelocity")
        if (speed is None) == (temperature is None):
            raise TypeError("ActiveNoise needs exactly one of speed and temperature")
        if speed is not None and self._variance == math.inf:
            raise ValueError(f"{noise} is white in part or whole, so it has no finite speed. Give its temperature.")
        if omega.any() and not isinstance(noise, OUNoise):
            raise ValueError(f"Only an OUNoise can have an angularVelocity, not {noise}")
        numbers = (
            {"temperature": strength(temperature, unit.kelvin, "temperature")}
            if speed is None
            else {"speed": strength(speed, SPEED, "speed")}
        )
        # One that does not turn has a cheaper program.
        super().__init__(numbers | ({"angularVelocity": omega} if omega.any() else {}), noise)

    def _amplitude(self, frame: Frame) -> tuple[str, Callable[[Array], Array]]:
        """Return the root of the power at zero frequency: as an expression, and as a function of ξ."""
        if "speed" in self._numbers:
            root = math.sqrt(1 / (frame.dimensions * self._variance))
            return f"{root!r}*{XI}*{frame.number('speed')}", lambda xi: root * xi * self._numbers["speed"]
        return (
            f"sqrt({2 * BOLTZMANN!r}*{XI}*{frame.number('temperature')})",
            lambda xi: np.sqrt(2 * BOLTZMANN * xi * self._numbers["temperature"]),
        )

    def program(self, frame: Frame) -> DriveProgram:
        if "angularVelocity" not in self._numbers:
            return _Filtered(frame, self.noise, self._variance, *self._amplitude(frame))
        tau = float(bare(self.noise.getPersistenceTime()))
        return Chiral(frame, tau, self._column("angularVelocity"), *self._amplitude(frame))

    def freeDiffusion(self, xi: Array, dimensions: int, start: float, end: float) -> tuple[Array, Array]:
        if "speed" in self._numbers:
            limit = self._numbers["speed"] ** 2 / (2 * dimensions * self._variance)
        else:
            limit = BOLTZMANN * self._numbers["temperature"] / xi
        if "angularVelocity" not in self._numbers:
            return limit * reached_share(self.noise, start, end), limit
        rate = 1 / bare(self.noise.getPersistenceTime())
        return exponential.diffusion(limit * rate, rate, self._numbers["angularVelocity"], dimensions, start, end)


class _Filtered(DriveProgram):
    def __init__(
        self, frame: Frame, noise: Noise, variance: float, scale: str, amplitude: Callable[[Array], Array]
    ) -> None:
        super().__init__(frame)
        sampled = SampledNoise(noise, frame.dt)
        self._steps = steps = NoiseProgram(sampled, keep_normals=frame.keep_normals, owner=f"a{frame.index}_")
        self.start, self.advance, self.normals = steps.start(), steps.advance(), steps.normals
        self._amplitude = amplitude
        self.order, self.rate = min(source.order for source in sources_of(noise)), sampled.fastest_rate
        self.sources = sources_of(noise)
        # A step's force is like a mean over the step, and so a little smaller than that of an instant.
        instant = math.sqrt(variance / sampled.variance if variance < math.inf else 1 / frame.dt)
        held, now = frame.name("held"), frame.name("now")
        self.coefficients = steps.coefficients | {held: 1 / math.sqrt(frame.dt), now: instant}
        self.held, self.force = (f"{factor}*{scale}*({steps.force})" for factor in (held, now))

    def impulse(self, xi: Array, time: float) -> Array:
        return self._amplitude(xi) * math.sqrt(time)

    def _carrier(self, xi: Array) -> Carrier:
        return FilteredCarrier(self._steps, self._amplitude(xi))
