"""The density that a swimmer senses around itself."""

import functools
import math
import warnings
from dataclasses import KW_ONLY, asdict, dataclass

import numpy as np
from openmm import unit
from scipy import integrate

from .._arguments import brief, positive
from .._types import Json, Value
from ..expressions import evaluate, parse
from ..expressions.given import checked
from .program import DriveProgram
from .sensors import Sensor


def checked_periodic(periodic: object) -> bool | None:
    if periodic is not None and not isinstance(periodic, bool | np.bool):
        raise TypeError(f"periodic must be True, False or None, not {brief(periodic)}")
    return None if periodic is None else bool(periodic)


@dataclass(frozen=True)
class LocalDensity:
    """For a swimmer's `sensing`. It gives the `density` in its `speedFactor`, in 1/nm² or 1/nm³.

    That is Σ kernel(r) over the other particles within the `cutoff`, over the integral of the kernel. Passive and fixed
    particles count, and virtual sites do not. A hidden Force joins the System when the Context is made.

    Parameters
    ----------
    kernel
        An expression in r.
    periodic
        Whether it sees across the faces of the box. By default it does if any force of the System is periodic.

    Examples
    --------
    >>> LocalDensity(1.5, "1.5 - r")
    LocalDensity(cutoff=1.5, kernel='1.5 - r', periodic=None)
    """

    cutoff: Value
    kernel: str = "1"
    _: KW_ONLY
    periodic: bool | None = None

    def __post_init__(self) -> None:
        vars(self).update(
            cutoff=positive(self.cutoff, unit.nanometer, "cutoff"),
            kernel=checked(self.kernel, "kernel", ("r",)),
            periodic=checked_periodic(self.periodic),
        )

    def _describe(self) -> Json:
        return asdict(self)

    def _add_to(self, program: DriveProgram) -> str:
        """Give a program its sensor, and return the expression for the density."""
        integral, scale = _integral(self.kernel, self.cutoff, program.frame.dimensions)
        total, per_sum = program.frame.name("crowd"), program.frame.name("per_crowd")
        program.sensors.append(Sensor("LocalDensity", total, self.cutoff, self.periodic, f"{scale!r}*({self.kernel})"))
        program.coefficients[per_sum] = 1 / (scale * integral)
        return f"({per_sum}*_x({total}))"


@functools.lru_cache(maxsize=64)
def _integral(kernel: str, cutoff: float, dimensions: int) -> tuple[float, float]:
    """Return the kernel's integral, and a power of two that brings it near 1, as a GPU's fixed-point forces need."""
    tree, shell = parse(kernel), 2 * (dimensions - 1) * math.pi
    places = np.linspace(0, cutoff, 65)[1:-1]

    def over_ball(size: bool) -> tuple[float, float]:
        def integrand(r: float) -> float:
            value = float(evaluate(tree, {"r": np.float64(r)}))
            return shell * r ** (dimensions - 1) * (abs(value) if size else value)

        return integrate.quad(integrand, 0, cutoff, points=places, limit=400, epsabs=0, epsrel=1e-10)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", integrate.IntegrationWarning)
        (integral, error), (size, _) = over_ball(size=False), over_ball(size=True)
    subject = (
        f"The kernel {brief(kernel)} cannot be normalised: its integral up to {cutoff:g} nm in {dimensions} dimensions"
    )
    if not (math.isfinite(size) and error <= 1e-6 * size):
        raise ValueError(f"{subject} is not finite")
    if not abs(integral) > 1e-6 * size:
        raise ValueError(f"{subject} is zero")
    return integral, 2.0 ** -round(math.log2(size * dimensions / (shell * cutoff**dimensions)))
