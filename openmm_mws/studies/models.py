"""The ready fluids, noises and drives that a study can name, and the defaults that suit each fluid."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .._types import Array, Json
from ..drives import ActiveBrownian, ActiveNoise, Drive, RunAndTumble
from ..noise import Noise, OUNoise, PSD1Noise, PSD2Noise, WhiteNoise
from ..systems import discs, fluid

NOISES: dict[str, Callable[..., Noise]] = {
    "white": lambda persistenceTime: WhiteNoise(),
    "ou": OUNoise,
    "psd1": PSD1Noise,
    "psd2": PSD2Noise,
}


class DriveKind(NamedTuple):
    """`make` takes the speed, the value of the setting that is its `pace`, and the angular velocity if it `turns`."""

    pace: str
    turns: bool
    make: Callable[[float, float, float], Drive]


def _gaussian(name: str) -> DriveKind:
    def make(speed: float, time: float, omega: float) -> Drive:
        return ActiveNoise(NOISES[name](persistenceTime=time), speed=speed, angularVelocity=omega)

    return DriveKind("driveTime", name == "ou", make)


DRIVES = {
    "brownian": DriveKind("rotationalDiffusion", True, lambda v, rate, w: ActiveBrownian(v, rate, angularVelocity=w)),
    "tumbling": DriveKind("tumbleRate", False, lambda v, rate, _: RunAndTumble(v, rate)),
    **{name: _gaussian(name) for name in ("ou", "psd1", "psd2")},
}

#: From each persistence time on, the fluid's step for 1, 2 or 3 stages, with a bias near or under 1%. The last is the
#: cheapest. docs/choosing.md has the evidence.
_STEPS = {1: (5e-4, 1.25e-3, 5e-3), 0.1: (5e-4, 1.25e-3, 2.5e-3), 0.03: (2.5e-4, 1e-3), 0.01: (2e-4, 1e-3), 0: (2e-4,)}
#: χ is 2% high at a lag of ten long steps, so stages are chosen only if the longest lag is this many.
_STEPS_PER_LAG = 200


def _halvings(speed: float, free: float) -> int:
    """Particles that swim faster than `free` press into each other, and the stiffness grows about as the speed."""
    return math.ceil(math.log2(max(speed / free, 1)) - 1e-9)


def yukawa_step(tau: float, density: float, speed: float, lag: float, stages: int | None) -> tuple[float, int]:
    """Return a stable step, and its stages: those given, or else the cheapest."""
    first, *longer = next(steps for shortest, steps in _STEPS.items() if tau * (not speed) >= shortest)
    steps = [first, *(step for step in longer if stages or _STEPS_PER_LAG * step <= lag)]
    # Beyond the paper's density the particles are pressed together, and the stiffness grows as exp(κ × the squeeze).
    halvings = max(0, math.ceil(40 * (0.51 ** (-1 / 3) - density ** (-1 / 3)) - 1e-9)) + _halvings(speed, 8)
    return steps[:stages][-1] / 2**halvings, stages or len(steps)


def calibrated_step(settings: Json) -> float:
    """Return the step that a ready fluid is known to bear, where that is longer than a trial allows; or else zero."""
    if settings.get("model", "yukawa") != "yukawa" or settings.get("drive") or settings["density"] > 0.51:
        return 0.0
    tau, stages = settings["persistenceTime"] or 0, settings.get("stages", 1)
    return yukawa_step(tau, settings["density"], 0, settings["maxLag"], stages)[0]


def disc_step(tau: float, density: float, speed: float, lag: float, stages: int | None) -> tuple[float, int]:
    return 1e-4 / 2 ** (_halvings(speed, 16) + (density > 0.8)), stages or 1


class Model(NamedTuple):
    """A fluid in reduced units, with its default size and step, and its measure of crystalline order."""

    title: str
    make: Callable[..., Any]
    box_length: Callable[[int, float], float]
    dimensions: int
    particles: int
    density: float
    step: Callable[[float, float, float, float, int | None], tuple[float, int]]
    #: The most steps between reports. A cheap step needs more, for reporting to cost little.
    interval: int
    order_name: str
    order: Callable[[Array, float], float]
    #: A fluid's order falls with size as 1/√N. Above ``a + b/√N`` it is a crystal.
    crystal: tuple[float, float]

    def is_crystal(self, order: float, particles: int) -> bool:
        return order > self.crystal[0] + self.crystal[1] / math.sqrt(particles)


MODELS = {
    "yukawa": Model(
        title="the Yukawa fluid",
        make=fluid.YukawaFluid,
        box_length=fluid.box_length,
        dimensions=3,
        particles=1372,
        density=0.51,
        step=yukawa_step,
        interval=200,
        order_name="Q6",
        order=fluid.bond_order,
        crystal=(0.08, 1.5),
    ),
    "discs": Model(
        title="the discs",
        make=discs.WCADiscs,
        box_length=discs.box_length,
        dimensions=2,
        particles=400,
        density=0.5,
        step=disc_step,
        interval=2000,
        order_name="ψ6",
        order=discs.bond_order,
        crystal=(0.35, 2.5),
    ),
}
