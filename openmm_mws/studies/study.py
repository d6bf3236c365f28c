"""A grid of runs, and the file that describes one."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .._arguments import unknown, whole
from .._limits import RUNS
from .._types import Json, PathLike
from .grid import seed_of
from .models import MODELS
from .settings import (
    DRIVE_SETTINGS,
    OWN_SYSTEM,
    Common,
    Place,
    Settings,
    check_target,
    choice,
    options,
    settings_of_drive,
)
from .study_file import read_table
from .values import listed

#: The study's list for each of a point's settings.
AXES = {name: str(option.axis) for name, option in options(Place).items()}


@dataclasses.dataclass(frozen=True)
class _First:
    """The arguments that come before those of `Common`."""

    noises: Sequence[str] = ()
    persistenceTimes: Sequence[Any] = ()
    densities: Any = None
    replicas: int = 1


@dataclasses.dataclass(frozen=True)
class Study(Common, _First):
    """A grid of baths × densities × drives × replicas of a ready fluid, of at most 10,000 runs.

    Parameters
    ----------
    noises
        Names among "white", "ou", "psd1" and "psd2". White noise is run once for all persistence times, and is the
        default if there are drives.
    persistenceTimes, densities
        The values of τp and of the density, which is 0.51 by default, or 0.5 for discs.
    replicas
        Independent runs of each point, which are merged.
    particles
        The size of the fluid: by default 1372, or 400 discs.
    time
        How long each replica measures; the default is 20 maxLag. With `targetError` it is an upper limit, by default
        1000 maxLag.
    targetError
        Stop when the merged T_eff would have this relative error.
    stepSize, maxLag, equilibration
        The defaults suit the ready fluids. For a System of your own, give the first two; it equilibrates for 2 maxLag.
    seed
        Each run's seed is derived from this and from its place in the grid, so it survives an extension of the grid.
    platform
        "auto", "compiled", or one of OpenMM's.
    temperature, frictionCoeff, dimensions, inertial
        The integrator, for a System of your own. The defaults are kT = 1 kJ/mol, 1/ps, 3 and False.
    stages
        The integrator's. The default is chosen with the step, and is 1 if `stepSize` is given.
    model
        "yukawa" for `YukawaFluid`, or "discs" for `WCADiscs`.
    minLag, atomSubset, tensor, removeDrift, groups
        The reporter's. A `minLag` of under three steps is taken as three, and `atomSubset` is an MDTraj selection.
    probe, probeTime
        The force of a `Probe`, and its holdTime, which is twice maxLag by default.
    drives, speeds
        Names among "brownian", "tumbling", "ou", "psd1" and "psd2", and the speeds at which each is run.
    rotationalDiffusions, tumbleRates, driveTimes, angularVelocities
        Each drive is run with those that it has: "brownian" the first, "tumbling" the second, and the Gaussian ones the
        third, which is their τp. "brownian" and "ou" may turn.
    """

    _: dataclasses.KW_ONLY
    drives: Sequence[str] = ()
    speeds: Sequence[Any] = ()
    rotationalDiffusions: Sequence[Any] = ()
    tumbleRates: Sequence[Any] = ()
    driveTimes: Sequence[Any] = ()
    angularVelocities: Sequence[Any] = ()

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        put("model", choice(self.model, "model", MODELS))
        fluid = MODELS[self.model]
        for name, value in (
            ("densities", fluid.density),
            ("particles", fluid.particles),
            ("dimensions", fluid.dimensions),
        ):
            put(name, value if getattr(self, name) is None else getattr(self, name))
        for name, axis in AXES.items():
            values = tuple(options(Place)[name].checked(value, axis) for value in listed(getattr(self, axis)))
            if len(set(values)) < len(values):
                raise ValueError(f"{axis} has a value twice: {list(values)}")
            put(axis, values)
        put("noises", self.noises or ("white",) * bool(self.drives))
        self._check_axes()
        for name, minimum in (("replicas", 1), ("particles", 1), ("seed", 0)):
            put(name, whole(getattr(self, name), name, minimum))
        put("groups", None if self.groups is None else options(Common)["groups"].checked(self.groups, "groups"))
        check_target(self.targetError)
        runs = self.replicas * sum(math.prod(map(len, block.values())) for block in self._blocks())
        if runs > RUNS.most:
            raise ValueError(f"The grid has {runs} runs, and the limit is {RUNS.most}. Split it into several studies.")
        self._points()  # Each run checks its own settings.

    def _check_axes(self) -> None:
        needed = {"noise", "density", *(name for drive in self.drives for name in settings_of_drive(drive)[:2])}
        needed |= {"persistenceTime"} if set(self.noises) - {"white"} else set()
        taken = {name for drive in self.drives for name in settings_of_drive(drive)}
        for name, axis in AXES.items():
            if name in needed and not getattr(self, axis):
                raise ValueError(f"{axis} must have at least one value")
            if name in DRIVE_SETTINGS[1:] and name not in taken and getattr(self, axis):
                raise ValueError(f"{axis} is given, but none of the drives {list(self.drives)} has a {name}")

    def _blocks(self) -> Iterator[dict[str, Sequence[Any]]]:
        """Yield, for each bath and drive, the values of the settings that it has."""
        for noise, drive in itertools.product(self.noises, self.drives or [""]):
            taus = (0.0,) if noise == "white" else self.persistenceTimes
            block = {"noise": [noise], "density": self.densities, "persistenceTime": taus}
            own = {name: getattr(self, AXES[name]) or (0.0,) for name in settings_of_drive(drive)}
            yield block | ({"drive": [drive]} if drive else {}) | own

    def _points(self) -> dict[str, list[Settings]]:
        """Return the replicas of each point, by the point's name."""
        common: Json = {name: getattr(self, name) for name in options(Common) if name != "seed"}
        common["targetError"] = self.targetError and self.targetError * self.replicas**0.5
        points = {}
        for block in self._blocks():
            for values in itertools.product(*block.values()):
                place: Json = dict(zip(block, values, strict=True))
                seeds = [seed_of(f"{self.seed} {_name(place)} {replica}") for replica in range(self.replicas)]
                points[_name(place)] = [Settings(**common, **place, seed=seed) for seed in seeds]
        return points

    def _check_model(self, *, fluid: bool) -> None:
        if not fluid:
            missing = [name for name in ("stepSize", "maxLag") if getattr(self, name) is None]
            if missing:
                raise ValueError(
                    f"The defaults suit only the ready fluids. For your own System, give {', '.join(missing)}."
                )
            return
        model, plain = MODELS[self.model], Settings(model=self.model)
        for name in OWN_SYSTEM:
            if getattr(self, name) != getattr(plain, name) and (name, getattr(self, name)) != ("temperature", 0):
                raise ValueError(f"{name} is fixed for {model.title}; it is for a System of your own")
        for density in self.densities:
            model.box_length(self.particles, density)

    @classmethod
    def read(cls, path: PathLike) -> "Study":
        """Read a TOML file whose keys are the arguments above, in UTF-8, UTF-16 or UTF-32."""
        return study_from(path, read_arguments(path))


def first_run(study: Study) -> Settings:
    return next(iter(study._points().values()))[0]


def study_from(path: PathLike, arguments: Json) -> Study:
    """Return the study of a file's arguments, or name the file and what is wrong."""
    try:
        if "noises" not in arguments and "drives" not in arguments:
            raise ValueError('noises is missing; add a line such as noises = ["ou", "psd2"]')
        return Study(**arguments)
    except (ValueError, TypeError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None


def read_arguments(path: PathLike) -> Json:
    """Return what a study file gives, under the names of `Study`'s arguments."""
    keys, arguments = [field.name for field in dataclasses.fields(Study)], {}
    try:
        for key, value in read_table(Path(path)).items():
            if isinstance(value, dict):
                raise ValueError(f"a study file has no sections; take out the line [{key}]")
            name = next((name for name in keys if name.lower() == key.replace("_", "").replace("-", "").lower()), None)
            if name is None:
                raise unknown("key", key, keys)
            if name in arguments:
                raise ValueError(f"{name} is given twice")
            arguments[name] = value
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None
    return arguments


def _name(place: Json) -> str:
    """A point's name is that of its folder, and seeds it, so it must not change."""
    drive = (place[key] if key == "drive" else f"{key}{place[key]!r}" for key in DRIVE_SETTINGS if key in place)
    return "_".join([f"{place['noise']}_tau{place['persistenceTime']!r}_density{place['density']!r}", *drive])
