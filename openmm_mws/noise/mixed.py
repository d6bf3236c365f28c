"""A sum of independent noises."""

import math
from collections.abc import Sequence

from openmm import unit

from .._arguments import positive, unknown
from .._types import Json
from .base import Noise
from .source import Source


class MixedNoise(Noise):
    """Independent noises that share the temperature, such as a heat bath plus activity.

    `parts` is a list of ``(share, noise)``. Only the ratios of the shares matter.

    `split` says which parts carry a perturbation; it changes the error bars and the terms, never the response.
    With "all", the constant-force weight has the least variance, t/2ξkT. The smooth parts then need time derivatives
    of a path that the rough parts make jagged, which is noisy when the step is far below their correlation time.
    "roughest" avoids that, for a weight whose variance is larger by one over the rough parts' share.

    >>> from openmm_mws import OUNoise, WhiteNoise
    >>> noise = MixedNoise([(1, WhiteNoise()), (3, OUNoise(persistenceTime=1))])
    >>> float(noise.spectrum(1e9).round(12))
    0.25
    """

    def __init__(self, parts: Sequence[tuple[float, Noise]], *, split: str = "all") -> None:
        if not parts or not all(isinstance(p, tuple | list) and len(p) == 2 and isinstance(p[1], Noise) for p in parts):
            raise TypeError(f"MixedNoise needs a list of one or more (share, noise), not {parts!r}")
        if split not in ("all", "roughest"):
            raise unknown("split", split, ["all", "roughest"])
        self._split = split
        self._parts = [(positive(share, unit.dimensionless, "share", or_zero=True), noise) for share, noise in parts]
        present = [(share, source) for share, noise in self._parts if share for source in noise._sources]
        if not present:
            raise ValueError("Every share is zero, so the noise has no power at zero frequency")
        roughest = min(source.order for _, source in present)
        super().__init__(
            Source(source.polynomial, math.sqrt(share) * source.output, split == "all" or source.order == roughest)
            for share, source in present
        )

    def _arguments(self) -> Json:
        return {"parts": [[share, noise._describe()] for share, noise in self._parts], "split": self._split}

    @classmethod
    def _from_arguments(cls, arguments: Json) -> "MixedNoise":
        parts = [(share, Noise._from_description(noise)) for share, noise in arguments["parts"]]
        return cls(parts, split=arguments["split"])
