"""A vector that forgets itself at a constant rate, and turns about z as it does."""

import numpy as np
from scipy import special

from .._types import Array
from .program import DriveProgram

#: Turning acts on x and y alone.
IN_PLANE = np.array([1.0, 1.0, 0.0])


def hold(decay: Array, angle: Array) -> Array:
    """Return the factor by which a force that is held over each step keeps the exact power at zero frequency.

    The force decays by exp(-`decay`) and turns by `angle` in a step. Without decay this makes an arc into its chord.
    The result has a column for each axis.
    """
    decay, angle = np.broadcast_arrays(decay, angle * IN_PLANE)
    apart = np.expm1(-decay) ** 2 + 4 * np.exp(-decay) * np.sin(angle / 2) ** 2
    size = decay**2 + angle**2
    return np.sqrt(np.divide(apart, size, out=np.ones_like(size), where=size > 1e-200) / special.exprel(-2 * decay))


def change(program: DriveProgram, vector: str, decay: Array, angle: Array) -> str:
    """Return the expression for what a step adds to `vector`. As an increment it survives single precision."""
    shrink = np.expm1(-decay) - 2 * np.exp(-decay) * np.sin(angle * IN_PLANE / 2) ** 2
    spin = np.exp(-decay) * np.sin(angle) * (1 - IN_PLANE)
    return f"{program.array('shrink', shrink)}*{vector} + cross({program.array('spin', spin)}, {vector})"


def diffusion(
    square: Array, rate: Array, omega: Array, dimensions: int, start: float, end: float
) -> tuple[Array, Array]:
    """Return D as read between two lags, and in the long run, for a velocity with the mean `square` along each axis."""
    # A direction that is never forgotten has an infinite D, for which a huge one stands.
    rates = np.maximum(rate, 1e-6 / end)[..., None] + 1j * omega[..., None] * IN_PLANE[:dimensions]
    left = (np.expm1(-rates * start) - np.expm1(-rates * end)) / (rates * (end - start))
    return square * np.mean((1 - left) / rates, axis=-1).real, square * np.mean(1 / rates, axis=-1).real
