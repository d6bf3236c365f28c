"""What all results have in common."""

import abc
import contextlib
import contextvars
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from .._types import Array, Json, PathLike
from ..errors import ReliabilityWarning
from ..statistics.checks import Check
from ..statistics.estimate import Estimate
from . import archive, summary
from .drawing import axes_or_new
from .stored import Run as Run  # Pickles of release 0.1 look for it here.
from .stored import Stored, upgraded
from .tables import Tabular, components, with_errors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNSPOKEN = contextvars.ContextVar("checks unspoken", default=False)


class Result(Tabular):
    """What the results of all reporters have in common. Print one for its estimates and its checks.

    Attributes
    ----------
    time
        The lags in ps, from one report interval or minLag to maxLag. Beyond 32 reports they are about geometric.
    checks
        Maps "drift", "length" and "plateau" to a `Check`, and "weights", "isotropy", "flow", "probe" and "hold" if
        they fail. Each that failed is also issued as a `ReliabilityWarning`.
    parameters
        Every setting of the integrator, System and reporter that replicas must share, in OpenMM's units.
    provenance
        For each run that went in, its seeds, platform, versions and number of reports.
    duration
        The time in ps over which the runs together measured.
    """

    kind: ClassVar[str]
    #: The long-time estimates that it can have.
    fields: ClassVar[tuple[str, ...]]
    #: Whether it is of a steady state, and not of waiting times.
    steady: ClassVar[bool]
    _kinds: ClassVar[dict[tuple[str, bool], type["Result"]]] = {}
    time: Array
    duration: float
    checks: dict[str, Check]

    def __init_subclass__(cls) -> None:
        if hasattr(cls, "kind"):
            Result._kinds[cls.kind, cls.steady] = cls

    def __init__(self, parameters: Json, runs: Sequence[Run]) -> None:
        self.parameters = parameters
        self._runs = sorted(runs, key=lambda run: run.provenance["fingerprint"])
        self.provenance = [run.provenance for run in self._runs]
        self._evaluate()

    @abc.abstractmethod
    def _evaluate(self) -> None:
        """Set the time, the duration, the checks and the measured fields."""

    def __setstate__(self, state: Json) -> None:
        """One that an earlier release pickled gets what this one finds in the same sums."""
        vars(self).update(state)
        Result.__init__(self, self.parameters, upgraded(self.kind, self.parameters, self._runs))

    def _unsteady(self) -> set[str]:
        """Name the long-time estimates, as `estimates_of` does, that wander and so have no value to agree on."""
        return set()

    def _remarks(self) -> list[str]:
        """Return what a reader of a sound result might still take amiss."""
        return []

    def _of_whom(self) -> str:
        """Say which particles were measured, if not all were."""
        subset, count = self.parameters["atomSubset"], self.parameters["numParticles"]
        return f" of {len(subset)} of the {count} particles" if subset and len(subset) < count else ""

    def _sums_of(self, run: Run) -> Sequence[Array]:
        """Return a run's sums, in a form that can be added to the other runs'."""
        return run.sums

    @abc.abstractmethod
    def _summary(self) -> tuple[str, list[summary.Row]]:
        """Return what was measured, in a few words, and the long-time estimates."""

    @abc.abstractmethod
    def _curves(self) -> dict[str, Estimate]:
        """Return the columns of its table after the time."""

    def table(self) -> dict[str, Array]:
        """Return the columns of its CSV file, by name: the time, and each curve with its error."""
        return {"time": self.time, **with_errors(self._curves())}

    @abc.abstractmethod
    def _draw(self, ax: "Axes") -> None: ...

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the curves with bands of one standard error, and return the axes."""
        ax = axes_or_new(ax)
        self._draw(ax)
        return ax

    def save(self, path: PathLike) -> None:
        """Write everything to exactly `path`, atomically, for `load` to read. The format is a NumPy .npz."""
        to_stored(self).write(path)

    def _printed(self) -> tuple[str, list[summary.Row], dict[str, Check], list[str]]:
        subject, rows = self._summary()
        runs = f"{len(self._runs)} run{'s' * (len(self._runs) > 1)}"
        title = f"{subject}: {self.duration:g} ps in {runs}, lags up to {self.time[-1]:g} ps"
        return title, rows, self.checks, self._remarks()

    def __repr__(self) -> str:
        return summary.as_text(*self._printed())

    def _repr_html_(self) -> str:
        return summary.as_html(*self._printed())


def from_stored(stored: Stored) -> Any:
    return Result._kinds[stored.kind, stored.steady](stored.parameters, stored.runs)


def to_stored(result: Result) -> Stored:
    return Stored(result.kind, result.parameters, tuple(result._runs))


def unsteady_in(result: Result) -> set[str]:
    return result._unsteady()


def rows_of(result: Result) -> list[summary.Row]:
    """Return the long-time estimates that it prints."""
    return result._summary()[1]


def estimates_of(rows: Sequence[summary.Row]) -> dict[str, Estimate]:
    """Return each component of some long-time estimates, under a name that suits a column."""
    return {name: part for row in rows for name, part in components(row.name, row.estimate, axes=row.axes).items()}


def field_names(kind: str, *, steady: bool) -> tuple[str, ...]:
    return Result._kinds[kind, steady].fields


@contextlib.contextmanager
def checks_unspoken() -> Iterator[None]:
    """Keep failed checks from warning, for a caller that shows them in its own way. All other warnings go out."""
    token = _UNSPOKEN.set(True)
    try:
        yield
    finally:
        _UNSPOKEN.reset(token)


def warn_of_checks(result: Result) -> None:
    for check in result.checks.values():
        if not check.passed and not _UNSPOKEN.get():
            warnings.warn(check.message, ReliabilityWarning, stacklevel=3)


def warn_of_remarks(result: Result) -> None:
    for remark in result._remarks():
        warnings.warn(remark, stacklevel=3)


def load(path: PathLike) -> Any:
    """Return the result in a saved file, or the one so far in a checkpoint."""
    stored = Stored.read(path)
    if not stored.has_samples:
        raise ValueError(f"{path} is a checkpoint from before the first samples, so it holds no result yet")
    try:
        result = from_stored(stored)
    except (LookupError, TypeError, ValueError, ArithmeticError) as error:
        raise archive.damaged(path, f"its header does not fit its sums ({error!r})") from None
    warn_of_checks(result)
    return result
