"""What the further runs have measured, in a form that can be stored and pooled over replicas."""

import dataclasses
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types import Json
from ..statistics.estimate import Estimate

Fields = dict[str, Estimate]
_MEASURED = ("half_step", "real_force", "bend")


@dataclasses.dataclass(frozen=True)
class Evidence:
    """The long-time values by their names, from runs that stand for so many `steps`."""

    steps: int
    half_step: Fields
    #: The step in ps that `recommendStep` allows.
    longest: float
    #: Empty if nothing is perturbed.
    real_force: Fields = dataclasses.field(default_factory=dict)
    #: The response at the `strength`, less that at half of it. Empty if a Probe was the real force.
    bend: Fields = dataclasses.field(default_factory=dict)
    strength: float | None = None
    #: Whether the strength was the default.
    chosen: bool = False
    #: With a Probe: the weaker force over the measurement's, and whether even its share of D is large.
    ratio: float = 0
    too_strong: bool = False

    def to_text(self) -> str:
        def plain(fields: Fields) -> Json:
            return {name: np.array([each.value, each.error]).tolist() for name, each in fields.items()}

        return json.dumps(vars(self) | {name: plain(getattr(self, name)) for name in _MEASURED})

    @classmethod
    def from_text(cls, text: str) -> "Evidence":
        found = json.loads(text)
        fields: Json = {part: {name: estimate(*pair) for name, pair in found[part].items()} for part in _MEASURED}
        strength = None if found["strength"] is None else float(found["strength"])
        fields |= {"ratio": float(found["ratio"]), **{name: bool(found[name]) for name in ("chosen", "too_strong")}}
        return cls(int(found["steps"]), longest=float(found["longest"]), strength=strength, **fields)

    @classmethod
    def pooled(cls, replicas: Sequence["Evidence"]) -> "Evidence":
        """Each replica counts by its length, as in `merge`."""
        steps = np.array([each.steps for each in replicas])

        def pool(part: str) -> Fields:
            each = [getattr(replica, part) for replica in replicas]
            return {name: combined(steps / steps.sum(), [fields[name] for fields in each]) for name in each[0]}

        strengths = [each.strength for each in replicas if each.strength is not None]
        longest = float(np.median([each.longest for each in replicas]))
        strength = math.fsum(strengths) / len(strengths) if strengths else None
        own: Json = {"ratio": replicas[0].ratio, "too_strong": 2 * sum(e.too_strong for e in replicas) > len(replicas)}
        own |= {part: pool(part) for part in _MEASURED}
        return cls(int(steps.sum()), longest=longest, strength=strength, chosen=replicas[0].chosen, **own)


def estimate(value: Any, error: Any) -> Estimate:
    value, error = np.array(value, float), np.array(error, float)
    return Estimate(value, error) if value.ndim else Estimate(float(value), float(error))


def combined(factors: Any, independent: Sequence[Estimate]) -> Estimate:
    """Return the sum of some estimates, each times its factor."""
    pairs = list(zip(factors, independent, strict=True))
    return estimate(sum(k * each.value for k, each in pairs), np.sqrt(sum((k * each.error) ** 2 for k, each in pairs)))
