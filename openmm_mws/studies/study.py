"""A grid of runs, and the file that describes one."""

import codecs
import dataclasses
import hashlib
import itertools
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from openmm import unit

from .._arguments import BOLTZMANN, positive, unknown, whole
from .._limits import NESTING, RUNS, STUDY_BYTES
from .._types import PathLike
from ..systems.fluid import box_length
from .settings import NOISES, Settings, check_target, choice

#: Settings that only a System of the user's own can differ in; the fluid's reduced units fix them.
_MODEL_KEYS = ("temperature", "frictionCoeff", "dimensions", "inertial")


@dataclasses.dataclass(frozen=True)
class Study:
    """A grid of noises × persistence times × densities × replicas, of at most 10,000 runs.

    Parameters
    ----------
    noises
        Names among "white", "ou", "psd1" and "psd2". White noise is run once for all persistence times.
    persistenceTimes, densities
        The values of τp and of the density.
    replicas
        Independent runs of each point, which are merged.
    particles
        The size of the Yukawa fluid.
    time
        How long each replica measures; the default is 20 maxLag. With `targetError` it is an upper limit, by default
        1000 maxLag.
    targetError
        Stop when the merged T_eff would have this relative error.
    stepSize, maxLag, equilibration
        The defaults suit the Yukawa fluid. For a System of your own, give all three.
    seed
        Each run's seed is derived from this and from its place in the grid, so it survives an extension of the grid.
    platform
        "auto", "compiled", or one of OpenMM's.
    temperature, frictionCoeff, dimensions, inertial
        The integrator, for a System of your own. The defaults are kT = 1 kJ/mol, 1/ps, 3 and False.
    stages
        The integrator's. The default is chosen with the step, and is 1 if `stepSize` is given.
    """

    noises: Sequence[str]
    persistenceTimes: Sequence[Any] = ()
    densities: Sequence[float] = (0.51,)
    replicas: int = 1
    particles: int = 1372
    time: Any = None
    targetError: float | None = None
    stepSize: Any = None
    maxLag: Any = None
    equilibration: Any = None
    seed: int = 1
    platform: str = "auto"
    temperature: Any = 1 / BOLTZMANN
    frictionCoeff: Any = 1.0
    dimensions: int = 3
    inertial: bool = False
    stages: int | None = None

    def __post_init__(self) -> None:
        axes: dict[str, list[Any]] = {
            "noises": [choice(name, "noise", NOISES) for name in _listed(self.noises)],
            "persistenceTimes": [
                positive(t, unit.picosecond, "persistenceTimes") for t in _listed(self.persistenceTimes)
            ],
            "densities": [positive(density, unit.dimensionless, "densities") for density in _listed(self.densities)],
        }
        for name, values in axes.items():
            if not values and (name != "persistenceTimes" or axes["noises"] != ["white"]):
                raise ValueError(f"{name} must have at least one value")
            if len(set(values)) < len(values):
                raise ValueError(f"{name} has a value twice: {values}")
            object.__setattr__(self, name, tuple(values))
        for name, minimum in (("replicas", 1), ("particles", 1), ("seed", 0)):
            object.__setattr__(self, name, whole(getattr(self, name), name, minimum))
        check_target(self.targetError)
        spectra = sum(1 if name == "white" else len(self.persistenceTimes) for name in self.noises)
        runs = spectra * len(self.densities) * self.replicas
        if runs > RUNS.most:
            raise ValueError(f"The grid has {runs} runs, and the limit is {RUNS.most}. Split it into several studies.")
        self._points()  # Each run checks its own settings.

    def _points(self) -> dict[str, list[Settings]]:
        """Return the replicas of each point, by the point's name."""
        shared = ("particles", "time", "stepSize", "maxLag", "equilibration", "platform", "stages", *_MODEL_KEYS)
        common = {name: getattr(self, name) for name in shared}
        common["targetError"] = self.targetError and self.targetError * self.replicas**0.5
        points = {}
        for noise, density in itertools.product(self.noises, self.densities):
            for tau in (0.0,) if noise == "white" else self.persistenceTimes:
                name = f"{noise}_tau{tau!r}_density{density!r}"
                seeds = [_seed(f"{self.seed} {name} {replica}") for replica in range(self.replicas)]
                points[name] = [Settings(noise, tau, density=density, seed=seed, **common) for seed in seeds]
        return points

    def _check_model(self, *, fluid: bool) -> None:
        if not fluid:
            missing = [name for name in ("stepSize", "maxLag", "equilibration") if getattr(self, name) is None]
            if missing:
                raise ValueError(
                    f"The defaults suit only the Yukawa fluid. For your own System, give {', '.join(missing)}."
                )
            return
        for name in _MODEL_KEYS:
            if getattr(self, name) != getattr(Study, name):
                raise ValueError(
                    f"{name} is fixed for the Yukawa fluid; it is for a System of your own, through build="
                )
        for density in self.densities:
            box_length(self.particles, density)

    @classmethod
    def read(cls, path: PathLike) -> "Study":
        """Read a TOML file whose keys are the arguments above, in UTF-8, UTF-16 or UTF-32."""
        try:
            table = _table(Path(path))
            keys = [field.name for field in dataclasses.fields(cls)]
            arguments = {}
            for key, value in table.items():
                if isinstance(value, dict):
                    raise ValueError(f"a study file has no sections; take out the line [{key}]")
                name = next(
                    (name for name in keys if name.lower() == key.replace("_", "").replace("-", "").lower()), None
                )
                if name is None:
                    raise unknown("key", key, keys)
                if name in arguments:
                    raise ValueError(f"{name} is given twice")
                arguments[name] = value
            if "noises" not in arguments:
                raise ValueError('noises is missing; add a line such as noises = ["ou", "psd2"]')
            return cls(**arguments)
        except (ValueError, TypeError, RecursionError) as error:
            raise ValueError(f"{path}: {error}") from None


def _table(path: Path) -> dict[str, Any]:
    example = 'a study file is TOML text, with lines such as noises = ["ou", "psd2"]'
    if path.is_dir():
        raise ValueError(f"that is a directory; {example}")
    with open(path, "rb") as stream:
        data = stream.read(STUDY_BYTES.most + 1)
    if data.startswith((b"PK\x03\x04", b"\x89PNG", b"time,", b"noise,")):
        raise ValueError(f"that is a result, a table or a figure; {example}")
    STUDY_BYTES.check(len(data) if len(data) <= STUDY_BYTES.most else max(len(data), path.stat().st_size), "it")
    text = _decoded(data)
    # The parser recurses into brackets, and takes a time that grows as the square of a dotted key's length.
    bare = re.sub(r"#.*", "", text)
    depths = itertools.accumulate(1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    dots = (key.count(".") for key in re.findall(r"^(?:[^=\n]*=|\s*\[[^]\n]*\])", bare, re.MULTILINE))
    NESTING.check(max([0, *depths, *dots]), "it")
    return tomllib.loads(text)


def _listed(values: Any) -> list[Any]:
    bare = values._value if unit.is_quantity(values) else values
    if not isinstance(bare, list | tuple | range | np.ndarray):
        return [values]
    RUNS.check(len(bare[: RUNS.most + 1]), "One axis of the grid alone")
    return list(values)


def _seed(label: str) -> int:
    return int.from_bytes(hashlib.sha256(label.encode()).digest()[:8]) % (2**31 - 1) + 1


def _decoded(data: bytes) -> str:
    """Decode text as editors save it. Keys and values are ASCII, so a legacy code page can touch only comments."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    text = data.decode(encoding, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
