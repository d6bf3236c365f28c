"""Tell whether two measurements are of the same thing, and whether they are independent."""

import collections
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import noise as noises
from .._arguments import brief
from .._types import Json
from ..contexts.reading import agree
from ..errors import ReliabilityWarning
from . import legacy
from .stored import Run

#: Entries that a file from release 0.1 lacks. Nothing is known of them there, so they match anything.
_NEWER = ("omittedForceGroups", "removedMobility")
#: Entries whose last digits depend on the platform or on NumPy.
_ROUNDED = ("freeMobility", "freeMobilities", "meanTemperature", "removedMobility")
_SYSTEM = ("systemDigest", "forceSignature", "editedDigest")
#: An energy above this may be finite on one platform and not on another, which works in single precision.
_OVERFLOW = 1e18
#: Likewise, a value far below this may be zero on one platform and not on another.
_UNDERFLOW = 1e-28


def differences(first: Json, second: Json) -> list[str]:
    """Name the parameters in which two measurements differ."""
    signatures = [each.get("observableSignature") for each in (first, second)]
    # An observable's name counts only where its values do not tell it from others.
    known = all(signatures) and not any(says_little(each) for each in signatures if isinstance(each, list))
    apart = (*_SYSTEM, "observableSignature", *["observable"] * known)
    keys = [key for key in first | second if key not in apart and not _same(key, first.get(key), second.get(key))]
    if not keys and any(signatures) and not _same_observable(*signatures):
        return [f"what the observable computes ({first['observable']} against {second['observable']})"]
    if not keys and first.get("drives") and first["noise"] != second["noise"]:
        keys = ["noise"]  # Beside drives, an open split cannot be narrowed to a fixed one.
    if not keys and "systemDigest" in first and not _same_system(first, second):
        return ["the System (its forces, their parameters, or its constraints)"]
    return [f"{key} ({brief(first.get(key))} against {brief(second.get(key))})" for key in keys]


def _same(key: str, first: Any, second: Any) -> bool:
    if first == second or first is None or second is None:
        return first == second or key in _NEWER
    if key == "noise":
        return noises.rebuild(first) == noises.rebuild(second)
    return key in _ROUNDED and np.shape(first) == np.shape(second) and np.allclose(first, second, rtol=1e-6, atol=0)


def says_little(signature: list[Any]) -> bool:
    """Tell whether an observable takes so few values in the fixed configurations that another may take the same."""
    return len({tuple(row) for row in signature if row}) < 4


def _same_observable(first: Any, second: Any) -> bool:
    """A signature is None if unknown, a description for the energy and the pressure, and else a list of rows."""
    if first is None or second is None:
        if isinstance(known := first or second, dict) and known["amended"]:
            _warn(
                "One of these measurements is from a release before 0.4, whose energy or pressure may be wrong for "
                "this System: it missed pairs in a tilted box, and kept some fields. Measure it again."
            )
        return True
    if isinstance(first, dict) or isinstance(second, dict):
        return isinstance(first, dict) and isinstance(second, dict) and first["meaning"] == second["meaning"]
    rows = list(zip(first, second, strict=False))
    # A value that is next to nothing is mostly rounding, so it is held to the scale of a typical configuration's.
    scale = 0.01 * np.median([row[0] for row in first if row] or 0)
    if all(agree(a, b, 1e-4, scale=scale) if a and b else a == b for a, b in rows):
        return True
    if says_little(first) or not all(a and b for a, b in rows):
        return False
    a, b = (np.diff(np.array(each)[:, 1:], axis=0) for each in zip(*rows, strict=True))
    if shifted := all(agree(*pair, 1e-4, scale=scale) for pair in zip(a, b, strict=True)):
        _warn("Two observables differ by a constant. Their response is the same, but their pooled mean is not theirs.")
    return shifted


def _warn(message: str) -> None:
    warnings.warn(message, ReliabilityWarning, stacklevel=5)


def _same_system(first: Json, second: Json) -> bool:
    """The digests decide where both are exact and of one version of OpenMM, and the signatures otherwise."""
    a, b = first["systemDigest"], second["systemDigest"]
    one_version = a["openmm"] == b["openmm"]
    if "forces" in a and "forces" in b:
        if len(a["forces"]) != len(b["forces"]):
            return False
        pairs = list(zip([a["frame"], *a["forces"]], [b["frame"], *b["forces"]], strict=True)) if one_version else []
        # One Python function can be pickled in several ways, and one pickle can read other global variables.
        unlike = [digest for pair in pairs if all(pair) and pair[0] != pair[1] for digest in pair]
        if not all(digest.startswith("python") for digest in unlike):
            return False
        if pairs and all(x and y and not x.startswith("python") for x, y in pairs):
            return True
        doubted = bool(unlike)
    else:
        # Releases up to 0.3 hashed the whole System, as the script had last edited it.
        known = [{each["systemDigest"]["sha256"], each.get("editedDigest")} - {None} for each in (first, second)]
        comparable, equal = one_version and all(known), bool(known[0] & known[1])
        doubted = comparable and not equal and "forceSignature" in first and "forceSignature" in second
        if not equal:
            first, second = legacy.with_signature(first), legacy.with_signature(second)
        if "forceSignature" not in first or "forceSignature" not in second:
            return equal or not comparable
        if comparable and not any(each["systemDigest"].get("python") for each in (first, second)):
            return equal
    same = _same_signature(first["forceSignature"], second["forceSignature"])
    if same is None or (same and doubted):
        cause = "they give no finite energy where they were tried" if same is None else "their Python functions differ"
        _warn(f"Two Systems are taken to be the same, but that is not certain: {cause}.")
    return same is not False


def _same_signature(first: Json, second: Json) -> bool | None:
    """Return None if there is nothing to compare."""
    if first["structure"] != second["structure"] or len(first["rows"]) != len(second["rows"]):
        return False
    # An energy that is next to nothing is mostly rounding, so it is held to the scale of the lattice's forces.
    same, least = None, 0.01 * np.abs((first["rows"][0] or [0, 0])[1:]).max()
    rows = [(a, b, least) for a, b in zip(first["rows"], second["rows"], strict=True)]
    far = zip(first.get("far", ()), second.get("far", ()), strict=False)
    for a, b, scale in rows + [(a, b, _UNDERFLOW) for a, b in far]:
        if a is None or b is None:
            if (a or b) and abs((a or b)[-1]) < _OVERFLOW:
                return False
        elif len(a) != len(b) or not agree(a[1:], b[1:], first["tolerance"], scale=scale):
            return False
        else:
            same = True
    return same


def refuse_other_protocols(runs: Sequence[Run]) -> None:
    """Raise ``ValueError`` unless all runs changed their conditions as the longest did, for as long as they lasted."""
    protocols = [run.provenance["protocol"] for run in runs if "protocol" in run.provenance]
    longest: Json = max(protocols, key=lambda protocol: protocol["reached"], default={})
    for protocol in protocols:
        own, expected = (
            {(step, d) for step, d in p["digests"] if step <= protocol["reached"]} for p in (protocol, longest)
        )
        if own != expected:
            raise ValueError(
                f"Cannot merge results that followed different protocols: within {min(own ^ expected)[0]} steps of "
                "startStep, they changed a parameter, a force, a drive or the temperature at other steps or to other "
                "values"
            )


def refuse_dependent(runs: Sequence[Run]) -> None:
    """Raise ``ValueError`` if any two runs may have drawn the same random numbers."""
    if len({run.provenance["fingerprint"] for run in runs}) < len(runs):
        raise ValueError("Cannot merge the same run twice: two of these results began with identical trajectories")
    seeds = collections.Counter(seed for run in runs for seed in set(run.provenance["seeds"]) if seed)
    for seed, count in seeds.most_common(1):
        if count > 1:
            raise ValueError(
                f"Cannot merge runs with the same seed ({seed}): they may share their noise, so they are not "
                "independent. Give each replica its own seed."
            )
    users = collections.defaultdict(list)
    for run in runs:
        for source, streams in _streams(run).items():
            users[source].append(streams)
    for first, second in (pair for streams in users.values() for pair in itertools.combinations(streams, 2)):
        # Contexts that take turns at one generator get different numbers. Two passes through its sequence may not.
        if {stream["visit"] for stream in first} != {stream["visit"] for stream in second}:
            raise ValueError(
                "Cannot merge runs that drew the same random numbers, whatever their seeds: they are not independent. "
                "A checkpoint brings its generator with it, a forked process inherits one, and on Reference and CPU "
                "each new Context reseeds the generator of the whole process. Start replicas with loadState, each "
                "with its own seed and its own Context."
            )
        if any(_overlap(a, b) for a, b in itertools.product(first, second)):
            raise ValueError(
                "Cannot merge the same run twice: two of these results cover the same steps of one Context"
            )


def _streams(run: Run) -> dict[int, list[Json]]:
    streams = collections.defaultdict(list)
    for stream in run.provenance.get("streams", ()):
        streams[stream["source"]].append(stream)
    if "streams" not in run.provenance:
        for seed in filter(None, run.provenance["seeds"]):
            streams[seed % 2**48].append({"visit": run.provenance["fingerprint"]})
    return streams


def _overlap(first: Json, second: Json) -> bool:
    (a, b), (c, d) = first["steps"], second["steps"]
    return first["context"] == second["context"] and max(a, c) < min(b, d)
