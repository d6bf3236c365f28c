"""A drive that is correlated between particles."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from openmm import unit

from .._arguments import finite_array
from .._limits import MODES
from .._types import Array, Json, Value
from ..noise import Noise, reached_share, sources_of
from ..noise.program import NoiseProgram, Step, Sum
from ..noise.sampled import SampledNoise
from .base import Drive
from .gaussian import variance_of
from .program import DriveProgram, Frame


class SharedNoise(Drive):
    """Particle i feels the force ``Σ_k loadings[i, k] η_k(t)``, in kJ/mol/nm. It carries no weight.

    The η_k have the spectrum of `noise` and unit variance, are independent for each axis, and are shared by all
    particles. So along each axis the forces have the covariance ``loadings @ loadings.T``. `loadings` is (particles,
    modes), or (particles,) for one mode. Each mode costs a sum over all particles for each axis, so keep them few.
    """

    def __init__(self, noise: Noise, loadings: Value) -> None:
        if variance_of(noise) == math.inf:
            raise ValueError(
                f"{noise} is white in part or whole, so it cannot have unit variance. Use a colored noise."
            )
        values = finite_array(loadings, unit.kilojoule_per_mole / unit.nanometer, "loadings")
        if values.ndim > 2 or values.size == 0:
            raise ValueError(f"loadings must have the shape (particles, modes), not {values.shape}")
        columns = list(values.T) if values.ndim == 2 else [values]
        MODES.check(len(columns), "SharedNoise")
        super().__init__({f"loading{k}": column for k, column in enumerate(columns)}, noise)

    @classmethod
    def _rebuilt(cls, numbers: Mapping[str, Any], noise: Noise | None, options: Json) -> Drive:
        assert noise is not None
        return cls(noise, np.column_stack(np.broadcast_arrays(*numbers.values())))

    def _arguments(self) -> Json:
        return {"loadings": np.column_stack(list(self._numbers.values()))}

    def program(self, frame: Frame) -> DriveProgram:
        return _Shared(frame, self.noise, self.loadings)

    def freeDiffusion(self, xi: Array, dimensions: int, start: float, end: float) -> tuple[Array, Array]:
        limit = np.sum(self.loadings**2, axis=1) / (2 * variance_of(self.noise) * xi**2)
        return limit * reached_share(self.noise, start, end), limit


class _Shared(DriveProgram):
    """Every particle holds its own copy of each mode, and all copies get the same normals.

    A normal is the sum of one from each coordinate. ``gaussian`` in a global step would be cheaper, but on a GPU it
    comes from a generator that no checkpoint holds and that any new Context may reseed.
    """

    def __init__(self, frame: Frame, noise: Noise, loadings: Array) -> None:
        super().__init__(frame)
        sampled, variance = SampledNoise(noise, frame.dt), variance_of(noise)
        modes = [NoiseProgram(sampled, owner=f"a{frame.index}_", copy=f"_{k}") for k in range(loadings.shape[1])]
        self._size = np.linalg.norm(loadings, axis=1) / math.sqrt(variance)
        self.order, self.rate = min(source.order for source in sources_of(noise)), sampled.fastest_rate
        self.sources = sources_of(noise)
        self._count, mixed = frame.name("count"), frame.name("mixed")
        self._axes = {
            frame.name(f"normal{a}"): self.array(f"axis{a}", np.eye(3)[None, a]) for a in range(frame.dimensions)
        }

        terms = [f"{frame.number(f'loading{k}')}*({mode.force})" for k, mode in enumerate(modes)]
        # A few terms at a time, since the time that OpenMM takes to read a sum grows as the cube of its length.
        mix = [(mixed, " + ".join([mixed] * (k > 0) + terms[k : k + 4])) for k in range(0, len(terms), 4)]
        self.start = [*self._together([step for mode in modes for step in mode.start()]), *mix]
        self.advance = [*self._together([step for mode in modes for step in mode.advance()]), *mix]
        held, now = frame.name("held"), frame.name("now")
        scales = {held: 1 / math.sqrt(frame.dt * variance), now: 1 / math.sqrt(sampled.variance)}
        self.coefficients = modes[0].coefficients | scales | dict.fromkeys([self._count, *self._axes], 0.0)
        self.held, self.force = f"{held}*{mixed}", f"{now}*{mixed}"

    def _together(self, steps: list[Step]) -> Iterator[Step]:
        yield Sum(self._count, "step(m)")
        shared = " + ".join(f"{normal}*{axis}" for normal, axis in self._axes.items())
        for variable, expression in steps:
            if "gaussian" in expression:
                yield from (Sum(normal, f"gaussian/sqrt({self._count})") for normal in self._axes)
            yield variable, expression.replace("gaussian", f"({shared})")

    def impulse(self, xi: Array, time: float) -> Array:
        return self._size * math.sqrt(time)
