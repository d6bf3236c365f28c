"""What one mobility run of the command or of a study is. Each setting is declared here, once, with its option."""

import dataclasses
import json
import math
from typing import Any, NamedTuple

from openmm import unit

from .._arguments import BOLTZMANN, brief, finite_array, positive, unknown, whole
from .._limits import PARTICLES, STAGES, STEPS
from ..drives import Drive, Probe
from ..noise import Noise, sources_of
from ..reporters.bodies import checked_groups
from .models import DRIVES, MODELS, NOISES, Model

PLATFORMS = ("auto", "compiled", "CUDA", "HIP", "OpenCL", "CPU", "Reference")
PLATFORM_HELP = f"one of {', '.join(PLATFORMS)} (default: auto, a GPU if there is one and otherwise compiled)"
_TIME, _RATE, _FORCE = unit.picosecond, unit.picosecond**-1, unit.kilojoule_per_mole / unit.nanometer


class Option(NamedTuple):
    """A setting's `flag`, `help` and `kind`: int, bool, str, list for groups, the names that it may be, or a unit."""

    flag: str
    kind: Any
    help: str
    #: Whether a number may be zero, and whether it may be negative.
    zero: bool = False
    signed: bool = False
    #: What a study calls its list of these, if it has one.
    axis: str | None = None

    def checked(self, value: Any, name: str) -> Any:
        if self.kind is int:
            return whole(value, name, 1 - self.zero)
        if self.kind is list:
            return _groups(value)
        if self.kind is bool or self.kind is str:
            if not isinstance(value, self.kind):
                raise ValueError(f"{name} must be {'text' if self.kind is str else 'true or false'}, not {value!r}")
            return value
        if not isinstance(self.kind, unit.Unit):
            return choice(value, name.removesuffix("s"), self.kind)
        sign = -1 if self.signed and (finite_array(value, self.kind, name) < 0).all() else 1
        return sign * positive(value if sign > 0 else -value, self.kind, name, or_zero=self.zero or self.signed)


def _groups(value: Any) -> str:
    """Return "molecules", or lists of indices as JSON text, which is the same after it has been stored."""
    if isinstance(value, str) and value.strip().lower() == "molecules":
        return "molecules"
    try:
        return json.dumps(checked_groups(json.loads(value) if isinstance(value, str) else value))
    except (TypeError, json.JSONDecodeError, RecursionError):
        example = "lists of indices such as [[0, 1], [2, 3]]"
        raise ValueError(f"groups must be 'molecules' or {example}, not {brief(value)}") from None


def _setting(default: Any, *arguments: Any, **more: Any) -> Any:
    return dataclasses.field(default=default, metadata={"option": Option(*arguments, **more)})


def options(kind: type) -> dict[str, Option]:
    return {field.name: field.metadata["option"] for field in dataclasses.fields(kind) if field.metadata}


def choice(value: Any, what: str, valid: Any) -> str:
    """Return the entry of `valid` that `value` spells, in any case."""
    for name in valid:
        if isinstance(value, str) and value.strip().lower() == name.lower():
            return name
    raise unknown(what, value, valid)


def check_target(targetError: Any) -> None:
    if targetError is not None and positive(targetError, unit.dimensionless, "targetError") >= 1:
        raise ValueError(f"targetError is a fraction, such as 0.02 for 2%, not {targetError}")


@dataclasses.dataclass(frozen=True)
class Common:
    """The settings that all runs of a study share. Their order is that of `Study`'s arguments."""

    particles: Any = _setting(None, "--particles", int, "the number of particles (default: 1372, or 400 discs)")
    time: Any = _setting(
        None, "--time", _TIME, "how long to measure (default: 20 longest lags); with --target-error, a limit (1000)"
    )
    targetError: Any = _setting(
        None, "--target-error", unit.dimensionless, "stop when T_eff has this relative error, such as 0.02"
    )
    stepSize: Any = _setting(None, "--dt", _TIME, "the step size (default: chosen for the noise, drive and density)")
    maxLag: Any = _setting(
        None, "--max-lag", _TIME, "the longest lag (default: chosen for noise and drive, at most a quarter of --time)"
    )
    equilibration: Any = _setting(
        None,
        "--equilibration",
        _TIME,
        "how long to run first (default: chosen, or 2 longest lags with --system)",
        zero=True,
    )
    seed: int = _setting(1, "--seed", int, "default, or 0: the resumed run's, or else a random one, which is printed")
    platform: str = _setting("auto", "--platform", PLATFORMS, PLATFORM_HELP)
    temperature: Any = _setting(
        1 / BOLTZMANN, "--temperature", unit.kelvin, "the bath's, in K; a ready fluid takes only 0", zero=True
    )
    frictionCoeff: Any = _setting(1.0, "--friction", _RATE, "the friction coefficient, in 1/ps (default: 1)")
    dimensions: Any = _setting(None, "--dimensions", int, "2 or 3 (default: 3)")
    inertial: bool = _setting(False, "--inertial", bool, "Langevin dynamics in place of overdamped")
    stages: Any = _setting(None, "--stages", int, "force evaluations in a step (default: chosen too, or 1 with --dt)")
    model: str = _setting("yukawa", "--model", MODELS, "the paper's fluid in 3D (the default), or WCA discs in 2D")
    minLag: Any = _setting(None, "--min-lag", _TIME, "add lags down to this, or to 3 steps, between reports", zero=True)
    atomSubset: Any = _setting(None, "--select", str, "an MDTraj selection of the atoms to measure, such as 'name O'")
    tensor: bool = _setting(False, "--tensor", bool, "measure μ and D as matrices too")
    removeDrift: bool = _setting(False, "--remove-drift", bool, "take the MSD about a steady drift")
    groups: Any = _setting(None, "--groups", list, "measure centres: 'molecules', or indices such as '[[0,1],[2,3]]'")
    probe: Any = _setting(None, "--probe", _FORCE, "also measure μ with a real force of this size; it needs no bath")
    probeTime: Any = _setting(
        None, "--probe-time", _TIME, "how long that force keeps its sign (default: 2 longest lags)"
    )


#: Those of `Common` that only a System of the user's own can differ in; the ready fluids' reduced units fix them.
OWN_SYSTEM = ("temperature", "frictionCoeff", "dimensions", "inertial")
#: Those that only a ready fluid has, and those for which a user's files get no default.
READY_FLUID, REQUIRED_WITH_FILES = ("model", "particles", "density"), ("temperature", "stepSize", "maxLag")
#: A System of the user's own is equilibrated for this many of its longest lags, by default.
LAGS_TO_EQUILIBRATE = 2
#: A Probe keeps its signs for this many of them.
_LAGS_TO_HOLD = 2


@dataclasses.dataclass(frozen=True)
class Place:
    """The settings that differ between the points of a study."""

    noise: str = _setting("white", "--noise", NOISES, "the bath's spectrum; white if there is a drive", axis="noises")
    persistenceTime: Any = _setting(
        None, "--tau-p", _TIME, "the bath's persistence time; white noise ignores it", axis="persistenceTimes"
    )
    density: Any = _setting(
        None, "--density", unit.dimensionless, "the number density (default: 0.51, or 0.5 for discs)", axis="densities"
    )
    drive: Any = _setting(None, "--drive", DRIVES, "an active force on top of the bath", axis="drives")
    speed: Any = _setting(None, "--speed", unit.nanometer / _TIME, "the drive's speed", zero=True, axis="speeds")
    rotationalDiffusion: Any = _setting(
        None, "--rotational-diffusion", _RATE, "D_r, for --drive brownian", zero=True, axis="rotationalDiffusions"
    )
    tumbleRate: Any = _setting(None, "--tumble-rate", _RATE, "for --drive tumbling", zero=True, axis="tumbleRates")
    driveTime: Any = _setting(None, "--drive-time", _TIME, "τp, for --drive ou, psd1 or psd2", axis="driveTimes")
    angularVelocity: Any = _setting(
        None, "--angular-velocity", _RATE, "for --drive brownian or ou", signed=True, axis="angularVelocities"
    )


DRIVE_SETTINGS = tuple(options(Place))[3:]


def settings_of_drive(drive: str | None) -> tuple[str, ...]:
    """Name the settings that a drive takes. It needs all but the angular velocity."""
    return () if not drive else ("speed", DRIVES[drive].pace, *["angularVelocity"] * DRIVES[drive].turns)


@dataclasses.dataclass(frozen=True)
class Settings(Common, Place):
    """One run. What is left as None gets a default that suits the model."""

    def _put(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _default(self, name: str, value: Any) -> None:
        self._put(name, value if getattr(self, name) is None else getattr(self, name))

    def __post_init__(self) -> None:
        if choice(self.noise, "noise", NOISES) == "white":
            self._put("persistenceTime", None)
        elif self.persistenceTime is None:
            raise ValueError(f"The noise {self.noise!r} needs a persistence time")
        if isinstance(self.probe, int | float) and self.probe == 0:
            Probe(0, 1)  # For its advice.
        for name, option in options(Settings).items():
            if getattr(self, name) is not None or getattr(Settings, name) is not None:
                self._put(name, option.checked(getattr(self, name), name))
        self._default("persistenceTime", 0.0)
        for name in ("particles", "density", "dimensions"):
            self._default(name, getattr(self.fluid, name))
        PARTICLES.check(self.particles, "The run")
        STAGES.check(self.stages or 1, "The run")
        if self.seed >= 2**31:
            raise ValueError(f"seed must be below 2**31, not {self.seed}")
        if self.dimensions not in (2, 3):
            raise ValueError(f"dimensions must be 2 or 3, not {self.dimensions}")
        self._check_drive()
        self._choose_times()
        if self.probe is not None:
            self._default("probeTime", _LAGS_TO_HOLD * self.maxLag)
        elif self.probeTime is not None:
            raise ValueError("probeTime needs a probe, which is the size of the force")

    def _check_drive(self) -> None:
        taken = settings_of_drive(self.drive)
        for name in DRIVE_SETTINGS[1:]:
            if name not in taken and getattr(self, name) is not None:
                raise ValueError(f"{name} " + (f"is not for the drive {self.drive!r}" if taken else "needs a drive"))
            if name in taken[:2] and getattr(self, name) is None:
                raise ValueError(f"The drive {self.drive!r} needs a {name}")
        if "angularVelocity" in taken:
            self._default("angularVelocity", 0.0)
        if not self.temperature and self.drive is None:
            raise ValueError("temperature must be positive unless there is a drive, or nothing would move")

    def _choose_times(self) -> None:
        # The slopes settle once the cages have relaxed, which takes about 1, and the forces have forgotten themselves.
        memory = min(7 / sources_of(self.make_noise())[0].rates.min(), 10 * self.persistenceTime)
        if self.drive is not None:
            forgetting = self.tumbleRate or (self.rotationalDiffusion or 0) * (self.dimensions - 1)
            memory = max(memory, 7 / forgetting if forgetting else 10 * (self.driveTime or 0))
        plateau = round(1 + memory, 1)
        self._default("maxLag", plateau if self.time is None else min(plateau, self.time / 4))
        if self.stepSize is None:
            step, stages = self.fluid.step(
                self.persistenceTime, self.density, self.speed or 0, self.maxLag, self.stages
            )
            self._put("stepSize", step)
            self._put("stages", stages)
        self._default("stages", 1)
        self._default("equilibration", 2 * plateau)
        self._default("time", (20 if self.targetError is None else 1000) * self.maxLag)
        for name in ("time", "maxLag", "equilibration"):
            STEPS.check(getattr(self, name) / self.stepSize, name)
        if self.maxLag < 2 * self.stepSize:
            raise ValueError(f"maxLag ({self.maxLag:g}) must be at least two steps of {self.stepSize:g}")
        if self.time < self.maxLag:
            raise ValueError(f"time ({self.time:g}) must be at least maxLag ({self.maxLag:g})")

    @property
    def fluid(self) -> Model:
        return MODELS[self.model]

    def make_noise(self) -> Noise:
        return NOISES[self.noise](persistenceTime=self.persistenceTime)

    def make_activity(self) -> list[Drive]:
        kind = DRIVES.get(self.drive)
        drives = [] if kind is None else [kind.make(self.speed, getattr(self, kind.pace), self.angularVelocity)]
        return drives + ([] if self.probe is None else [Probe(self.probe, self.probeTime)])

    def physics(self) -> dict[str, Any]:
        """Return what defines the trajectory and its sampling, as against where it runs and when it stops."""
        return {k: v for k, v in dataclasses.asdict(self).items() if k not in ("time", "targetError", "platform")}

    @property
    def interval(self) -> int:
        """The steps between reports: enough that reporting costs little, but leaving some 16 lags."""
        choices = (5, 10, 20, 50, 100, 200, 500, 1000, 2000) if self.stages == 1 else (5, 10, 20, 30, 40, 60, 100, 200)
        return max(
            (n for n in choices if n <= self.fluid.interval and 16 * n * self.stepSize <= self.maxLag), default=2
        )

    def steps(self, time: float) -> int:
        """Return `time` in steps, rounded up to whole reports."""
        return math.ceil(time / (self.stepSize * self.interval) - 1e-6) * self.interval

    @property
    def start(self) -> int:
        """The step at which measuring begins."""
        return self.steps(self.equilibration) + self.interval
