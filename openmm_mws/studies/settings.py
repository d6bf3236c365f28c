"""What one mobility run is, and the defaults that suit the paper's fluid."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from openmm import unit

from .._arguments import BOLTZMANN, positive, unknown, whole
from .._limits import PARTICLES, STAGES, STEPS
from ..noise import Noise, OUNoise, PSD1Noise, PSD2Noise, WhiteNoise, sources_of
from ..statistics.checks import MIN_LAGS_PER_RUN

NOISES: dict[str, Callable[..., Noise]] = {
    "white": lambda persistenceTime: WhiteNoise(),
    "ou": OUNoise,
    "psd1": PSD1Noise,
    "psd2": PSD2Noise,
}
PLATFORMS = ("auto", "compiled", "CUDA", "HIP", "OpenCL", "CPU", "Reference")


def choice(value: Any, what: str, valid: Any) -> str:
    """Return the entry of `valid` that `value` spells, in any case."""
    for name in valid:
        if isinstance(value, str) and value.strip().lower() == name.lower():
            return name
    raise unknown(what, value, valid)


def check_target(targetError: Any) -> None:
    if targetError is not None and positive(targetError, unit.dimensionless, "targetError") >= 1:
        raise ValueError(f"targetError is a fraction, such as 0.02 for 2%, not {targetError}")


#: From each persistence time on, the fluid's step for 1, 2 or 3 stages, with a bias near or under 1%. The last is the
#: cheapest. docs/choosing.md has the evidence.
_STEPS = {1: (5e-4, 1.25e-3, 5e-3), 0.1: (5e-4, 1.25e-3, 2.5e-3), 0.03: (2.5e-4, 1e-3), 0.01: (2e-4, 1e-3), 0: (2e-4,)}
#: χ is 2% high at a lag of ten long steps, so stages are chosen only if the longest lag is this many.
_STEPS_PER_LAG = 200


def fluid_step(tau: float, density: float, lag: float, stages: int | None) -> tuple[float, int]:
    """Return a stable step for the Yukawa fluid, and its stages: those given, or else the cheapest."""
    first, *longer = next(steps for shortest, steps in _STEPS.items() if tau >= shortest)
    steps = [first, *(step for step in longer if stages or _STEPS_PER_LAG * step <= lag)]
    # Beyond the paper's density the particles are pressed together, and the stiffness grows as exp(κ × the squeeze).
    halvings = max(0, math.ceil(40 * (0.51 ** (-1 / 3) - density ** (-1 / 3)) - 1e-9))
    return steps[:stages][-1] / 2**halvings, stages or len(steps)


@dataclasses.dataclass(frozen=True)
class Settings:
    """One run. What is left as None gets a default that suits the Yukawa fluid."""

    noise: str
    persistenceTime: Any = None
    particles: int = 1372
    density: Any = 0.51
    time: Any = None
    targetError: Any = None
    stepSize: Any = None
    maxLag: Any = None
    equilibration: Any = None
    seed: int = 1
    platform: str = "auto"
    temperature: Any = 1 / BOLTZMANN
    frictionCoeff: Any = 1.0
    dimensions: int = 3
    inertial: bool = False
    stages: Any = None

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        put("noise", choice(self.noise, "noise", NOISES))
        put("platform", choice(self.platform, "platform", PLATFORMS))
        put("particles", whole(self.particles, "particles"))
        PARTICLES.check(self.particles, "The run")
        put("seed", whole(self.seed, "seed"))
        if self.seed >= 2**31:
            raise ValueError(f"seed must be below 2**31, not {self.seed}")
        if self.dimensions not in (2, 3) or not isinstance(self.inertial, bool):
            raise ValueError(
                f"dimensions must be 2 or 3 and inertial a bool, not {self.dimensions!r} and {self.inertial!r}"
            )
        if self.noise == "white":
            put("persistenceTime", 0.0)
        elif self.persistenceTime is None:
            raise ValueError(f"The noise {self.noise!r} needs a persistence time")
        else:
            put("persistenceTime", positive(self.persistenceTime, unit.picosecond, "persistenceTime"))
        units = dict.fromkeys(("time", "stepSize", "maxLag", "equilibration"), unit.picosecond) | {
            "density": unit.dimensionless,
            "targetError": unit.dimensionless,
            "temperature": unit.kelvin,
            "frictionCoeff": unit.picosecond**-1,
        }
        for name, expected in units.items():
            if getattr(self, name) is not None:
                put(name, positive(getattr(self, name), expected, name, or_zero=name == "equilibration"))

        # The slopes settle once the cages have relaxed, which takes about 1, and the noise has forgotten itself.
        memory = 1 / sources_of(self.make_noise())[0].rates.min()
        plateau = round(1 + min(7 * memory, 10 * self.persistenceTime), 1)
        if self.maxLag is None:
            put("maxLag", plateau if self.time is None else min(plateau, self.time / 4))
        if self.stages is not None:
            put("stages", whole(self.stages, "stages"))
            STAGES.check(self.stages, "The run")
        if self.stepSize is None:
            step, stages = fluid_step(self.persistenceTime, self.density, self.maxLag, self.stages)
            put("stepSize", step)
            put("stages", stages)
        put("stages", self.stages or 1)
        if self.equilibration is None:
            put("equilibration", 2 * plateau)
        if self.time is None:
            put("time", (20 if self.targetError is None else 1000) * self.maxLag)
        for name in ("time", "maxLag", "equilibration"):
            STEPS.check(getattr(self, name) / self.stepSize, name)
        if self.maxLag < 2 * self.stepSize:
            raise ValueError(f"maxLag ({self.maxLag:g}) must be at least two steps of {self.stepSize:g}")
        if self.time < self.maxLag:
            raise ValueError(f"time ({self.time:g}) must be at least maxLag ({self.maxLag:g})")

    def make_noise(self) -> Noise:
        return NOISES[self.noise](persistenceTime=self.persistenceTime)

    def physics(self) -> dict[str, Any]:
        """Return what defines the trajectory and its sampling, as against where it runs and when it stops."""
        return {k: v for k, v in dataclasses.asdict(self).items() if k not in ("time", "targetError", "platform")}

    @property
    def interval(self) -> int:
        """The steps between reports: enough that reporting costs little, but leaving some 16 lags."""
        choices = (5, 10, 20, 50, 100, 200) if self.stages == 1 else (5, 10, 20, 30, 40, 60, 100, 200)
        return max((n for n in choices if 16 * n * self.stepSize <= self.maxLag), default=2)

    def steps(self, time: float) -> int:
        """Return `time` in steps, rounded up to whole reports."""
        return math.ceil(time / (self.stepSize * self.interval) - 1e-6) * self.interval

    @property
    def shortest(self) -> float:
        """The time before which an error bar is not believed, and so cannot end a run."""
        return MIN_LAGS_PER_RUN * self.maxLag
