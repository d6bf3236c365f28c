"""Keep, pool and judge measurements."""

import abc
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from .._files import write_csv
from .._types import Array, Json, PathLike
from ..errors import ReliabilityWarning
from ..statistics import checks
from ..statistics.checks import Check
from ..statistics.correlator import lags_up_to
from ..statistics.estimate import Average
from . import archive

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ARRAYS = ("sums", "counts", "monitor_sums", "monitor_counts")


@dataclass(frozen=True, eq=False)
class Run:
    """One trajectory's sums, by block of time, and where it came from."""

    provenance: Json
    sums: Array
    counts: Array
    monitor_sums: Array
    monitor_counts: Array


class Result(abc.ABC):
    """What `MobilityResult` and `ResponseResult` have in common.

    Attributes
    ----------
    time
        The lags in ps, from one report interval to maxLag. They are evenly spaced at first, then about geometrically.
    checks
        Maps "drift", "length" and "plateau" to a `Check`. Each that failed is also issued as a `ReliabilityWarning`.
    parameters
        Every setting of the integrator, System and reporter that replicas must share, in OpenMM's units.
    provenance
        For each run that went in, its seed, platform, versions and number of reports.
    duration
        The time in ps over which the runs together measured.
    """

    kind: ClassVar[str]
    _kinds: ClassVar[dict[str, type["Result"]]] = {}

    def __init_subclass__(cls) -> None:
        Result._kinds[cls.kind] = cls

    def __init__(self, parameters: Json, runs: Sequence[Run]) -> None:
        self.parameters = parameters
        self._runs = sorted(runs, key=lambda run: run.provenance["fingerprint"])
        self.provenance = [run.provenance for run in self._runs]
        sums = np.concatenate([self._sums_of(run) for run in self._runs])
        counts = np.concatenate([run.counts for run in self._runs])
        reached = np.count_nonzero(counts.sum(axis=0))
        interval = parameters["reportInterval"] * parameters["stepSize"]
        self.time: Array = lags_up_to(parameters["maxLagReports"])[:reached] * interval
        intervals = sum(run.provenance["reports"] - 1 for run in self._runs)
        self.duration: float = intervals * interval
        headline, plateau = self._analyse(Average.of(sums[:, :reached], counts[:, :reached]))
        self.checks: dict[str, Check] = {
            "drift": checks.drift([(run.monitor_sums, run.monitor_counts) for run in self._runs]),
            "length": checks.length(intervals / parameters["maxLagReports"], headline),
            "plateau": plateau,
        }

    def _sums_of(self, run: Run) -> Array:
        """Return a run's sums, in a form that can be added to the other runs'."""
        return run.sums

    @abc.abstractmethod
    def _analyse(self, means: Average) -> tuple[list[Average], Check]:
        """Set the measured fields. Return the scalars whose errors matter most, and the test for a plateau."""

    @abc.abstractmethod
    def _columns(self) -> dict[str, Array]:
        """Return the columns of the CSV file after the time."""

    @abc.abstractmethod
    def _draw(self, ax: "Axes") -> None: ...

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the curves with bands of one standard error, and return the axes."""
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        self._draw(ax)
        return ax

    def save(self, path: PathLike) -> None:
        """Write everything to exactly `path`, atomically, for `load` to read. The format is a NumPy .npz."""
        archive.write(path, *pack(self.kind, self.parameters, self._runs))

    def _write_csv(self, path: PathLike) -> None:
        columns = {"time": self.time, **self._columns()}
        write_csv(path, list(columns), zip(*columns.values(), strict=True))

    def _warn(self) -> None:
        for check in self.checks.values():
            if not check.passed:
                warnings.warn(check.message, ReliabilityWarning, stacklevel=3)


def pack(kind: str, parameters: Json, runs: Sequence[Run]) -> tuple[Json, dict[str, Any]]:
    """Return the header and arrays of an archive that holds these runs."""
    arrays = {f"run{i}_{name}": getattr(run, name) for i, run in enumerate(runs) for name in _ARRAYS}
    return {"kind": kind, "parameters": parameters, "runs": [run.provenance for run in runs]}, arrays


def unpack(header: Json, arrays: dict[str, Any]) -> list[Run]:
    return [Run(run, *(arrays[f"run{i}_{name}"] for name in _ARRAYS)) for i, run in enumerate(header["runs"])]


def load(path: PathLike) -> Any:
    """Return the `MobilityResult` or `ResponseResult` in a saved result, or the one so far in a checkpoint."""
    header, arrays = archive.read(path)
    runs = unpack(header, arrays)
    if not any(run.counts.any() for run in runs):
        raise ValueError(f"{path} is a checkpoint from before the first samples, so it holds no result yet")
    result = Result._kinds[header["kind"]](header["parameters"], runs)
    result._warn()
    return result


def differences(first: Json, second: Json) -> list[str]:
    """Name the parameters in which two measurements differ."""
    keys = [key for key in first | second if first.get(key) != second.get(key)]
    if "systemDigest" in keys:
        keys.remove("systemDigest")
        # The digest is of OpenMM's XML, which changes between its versions.
        if not keys and first["systemDigest"]["openmm"] == second["systemDigest"]["openmm"]:
            return ["the System (its forces, their parameters, or its constraints)"]

    def brief(value: Any) -> str:
        text = repr(value)
        return text if len(text) < 200 else text[:200] + "..."

    return [f"{key} ({brief(first.get(key))} against {brief(second.get(key))})" for key in keys]


def merge(results: Iterable[Result]) -> Any:
    """Pool independent replicas, as if one reporter had taken all their samples.

    Results that differ in any of their `parameters` are refused, and so are two that share a seed or a trajectory.
    """
    results = list(results)
    if not results:
        raise ValueError("There are no results to merge")
    first = results[0]
    for result in results:
        if not isinstance(result, Result):
            raise TypeError(f"merge takes results, as from reporter.result() or load(path), not {result!r}")
        if result.kind != first.kind:
            raise ValueError(f"Cannot merge a {first.kind} result with a {result.kind} result")
        different = differences(first.parameters, result.parameters)
        if different:
            raise ValueError(f"Cannot merge results that differ in {'; '.join(different)}")
    runs = [run for result in results for run in result._runs]
    if len({run.provenance["fingerprint"] for run in runs}) < len(runs):
        raise ValueError("Cannot merge the same run twice: two of these results began with identical trajectories")
    seeds = [seed for run in runs for seed in set(run.provenance["seeds"]) if seed]
    if len(set(seeds)) < len(seeds):
        raise ValueError(
            f"Cannot merge runs with the same seed ({max(seeds, key=seeds.count)}): they may share their noise, "
            "so they are not independent. Give each replica its own seed."
        )
    merged = type(first)(first.parameters, runs)
    merged._warn()
    return merged
