"""Pool independent replicas."""

import itertools
from collections.abc import Iterable
from typing import Any

from .. import noise as noises
from .._arguments import brief
from .._types import Json
from .base import Result, from_stored, to_stored, warn_of_checks
from .comparing import differences, refuse_dependent, refuse_other_protocols
from .stored import Stored


def merge(results: Iterable[Result]) -> Any:
    """Pool independent replicas, as if one reporter had taken all their samples.

    Results that differ in any of their `parameters` or in their protocol are refused, and so are two that may share
    their random numbers.
    """
    parts = []
    for result in results:
        if not isinstance(result, Result):
            raise TypeError(f"merge takes results, as from reporter.result() or load(path), not {brief(result)}")
        parts.append(to_stored(result))
        if result.kind != parts[0].kind:
            raise ValueError(f"Cannot merge a {parts[0].kind} result with a {result.kind} result")
    if not parts:
        raise ValueError("There are no results to merge")
    parts = _with_one_split(parts)
    distinct: list[Stored] = []
    for part in parts:
        # Replicas on a GPU differ in the last digits of their signatures, so one of each digest speaks for the rest.
        alike = [p.parameters for p in distinct if p.parameters["systemDigest"] == part.parameters["systemDigest"]]
        for other in distinct:
            if different := differences(_compared(other), _compared(part)):
                raise ValueError(f"Cannot merge results that differ in {'; '.join(different)}")
        if not any(p.keys() == part.parameters.keys() for p in alike):
            distinct.append(part)
    runs = tuple(itertools.chain.from_iterable(part.runs for part in parts))
    refuse_other_protocols(runs)
    refuse_dependent(runs)
    best_known = max(
        (p.parameters for p in distinct),
        key=lambda p: (len(p), len(p["systemDigest"]), bool(p["systemDigest"]["sha256"])),
    )
    merged = from_stored(Stored(parts[0].kind, best_known, runs))
    warn_of_checks(merged)
    return merged


def _compared(part: Stored) -> Json:
    edited = (run.provenance["editedDigest"] for run in part.runs if "editedDigest" in run.provenance)
    return part.parameters | {"editedDigest": next(edited, None)}


def _with_one_split(parts: list[Stored]) -> list[Stored]:
    """Where some fix the split of a MixedNoise and others leave it open, all take the fixed one."""
    if len({len(part.runs[0].sums) for part in parts}) == 1:
        return parts
    fixed = noises.rebuild(min(parts, key=lambda part: len(part.runs[0].sums)).parameters["noise"])
    return [part.narrowed(fixed) if noises.rebuild(part.parameters["noise"]) == fixed else part for part in parts]
