"""A sum of independent noises."""

import math
from collections.abc import Sequence

from openmm import unit

from .._arguments import brief, positive, unknown
from .._limits import NESTING, NOISE_VARIABLES
from .._types import Json
from .base import Noise, describe, rebuild
from .source import Source

SPLITS = ("all", "roughest")


class MixedNoise(Noise):
    """Independent noises that share the temperature, such as a heat bath plus activity.

    `parts` is a list of ``(share, noise)``. Only the ratios of the shares matter.

    `split` says which parts carry a perturbation; it changes the error bars and the terms, never the response.
    With "all", the constant-force weight has the least variance, t/2ξkT. The smooth parts then need time derivatives
    of a path that the rough parts make jagged, which is noisy when the step is far below their correlation time.
    "roughest" avoids that, for a weight whose variance is larger by one over the rough parts' share.

    Which is better depends on the system, so by default a reporter keeps both, and each estimate is the blend of the
    two that has the least variance. Such a noise equals one with either split, and ``getWeights`` gives those of "all".

    >>> from openmm_mws import OUNoise, WhiteNoise
    >>> noise = MixedNoise([(1, WhiteNoise()), (3, OUNoise(persistenceTime=1))])
    >>> float(noise.spectrum(1e9).round(12))
    0.25
    """

    def __init__(self, parts: Sequence[tuple[float, Noise]], *, split: str | None = None) -> None:
        if not parts or not all(isinstance(p, tuple | list) and len(p) == 2 and isinstance(p[1], Noise) for p in parts):
            raise TypeError(f"MixedNoise needs a list of one or more (share, noise), not {brief(parts)}")
        if split is not None and split not in SPLITS:
            raise unknown("split", split, SPLITS)
        self._split = split
        self._parts = [(positive(share, unit.dimensionless, "share", or_zero=True), noise) for share, noise in parts]
        NESTING.check(self._depth(), "The noise")
        NOISE_VARIABLES.check(self._leaves(), "The noise")
        present = [(share, source) for share, noise in self._parts if share for source in noise._sources]
        if not present:
            raise ValueError("Every share is zero, so the noise has no power at zero frequency")
        roughest = min(source.order for _, source in present)
        super().__init__(
            Source(source.polynomial, math.sqrt(share) * source.output, split != "roughest" or source.order == roughest)
            for share, source in present
        )

    def _depth(self) -> int:
        return 1 + max(noise._depth() if isinstance(noise, MixedNoise) else 0 for _, noise in self._parts)

    def _leaves(self) -> int:
        return sum(noise._leaves() if isinstance(noise, MixedNoise) else 1 for _, noise in self._parts)

    def _arguments(self) -> Json:
        return {"parts": [[share, describe(noise)] for share, noise in self._parts], "split": self._split}

    @classmethod
    def _from_arguments(cls, arguments: Json, depth: int) -> "MixedNoise":
        parts = [(share, rebuild(noise, depth + 1)) for share, noise in arguments["parts"]]
        return cls(parts, split=arguments["split"])

    def _variants(self) -> tuple[Noise, ...]:
        if self._split is not None:
            return (self,)
        alike = len({source.order for source in self._sources}) == 1
        return tuple(MixedNoise(self._parts, split=split) for split in SPLITS[: 1 if alike else 2])

    def _equals(self, other: "MixedNoise") -> bool:
        splits = {self._split, other._split} - {None}
        return self._parts == other._parts and len(splits) <= 1
