"""What a script changes between its steps: a digest by which replicas are compared, and the cycle that must repeat."""

import bisect
import collections
import functools
import hashlib
import re
from typing import NamedTuple

import numpy as np

from .._types import Array, Json
from ..contexts import identity
from ..contexts.binding import Binding
from ..contexts.record import ForceRecord
from ..perturbations.hidden import SENSOR
from .watch import unfollowed

_PRIME = 2**89 - 1
#: Cycles may differ by this share of the largest value that a number has in the first, since a script's clock rounds.
_TOLERANCE = 1e-6
_NUMBER = re.compile(r' (\w+)="(-?\.?\d[-+.\de]*)"')


def _hashed(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:11])


def _uneven_mean(values: Array) -> float:
    """Unlike a plain mean, this tells which particle or bond has which value."""
    return float(np.average(values.ravel(), weights=1.5 + identity.scatter(values.size, 0)[:, 0]))


@functools.lru_cache(maxsize=64)
def _read(force: ForceRecord) -> tuple[dict[str, float], int]:
    """Return a mean of each kind of number in a Force's XML, and a hash of all else."""
    columns, text = collections.defaultdict(list), force.substance[0]
    for name, number in _NUMBER.findall(text):
        columns[name].append(number)
    means = {name: _uneven_mean(np.array(numbers, float)) for name, numbers in columns.items()}
    return means, _hashed(_NUMBER.sub("", text))


class Conditions(NamedTuple):
    """The parameters, the settings and the forces' numbers by name, and a hash of the rest of the `forces`."""

    numbers: dict[str, float]
    forces: int

    @classmethod
    def of(cls, binding: Binding, settings: dict[str, Array], groups: int) -> "Conditions":
        given, rest = binding.context.getParameters(), 0
        numbers = {f"parameter {name!r}": given[name] for name in sorted(given) if not name.startswith(SENSOR)}
        for name, values in settings.items():
            # A GPU may hold an array in single precision.
            numbers[name] = _uneven_mean(values.astype(np.float32).astype(float) if values.ndim else values)
        acting = (force for force in binding.record.forces if force.groups & groups or force.hidden)
        for i, force in enumerate(each for each in acting if not each.name.startswith(SENSOR)):
            means, other = _read(force)
            numbers |= {f"mean {name} of the {force.kind} (force {i})": mean for name, mean in means.items()}
            rest = (rest + other) % _PRIME
        return cls(numbers, rest)

    def difference(self, other: "Conditions", tolerances: dict[str, float]) -> str | None:
        if self.forces != other.forces or self.numbers.keys() != other.numbers.keys():
            return "the forces were others"
        off = (name for name, value in self.numbers.items() if abs(value - other.numbers[name]) > tolerances[name])
        return next(
            (f"the {name} was {self.numbers[name]:.9g} and not {other.numbers[name]:.9g}" for name in off), None
        )

    def hashed(self) -> int:
        """It is a sum, so that its change in a protocol depends only on what has changed."""
        return sum(_hashed(f"{name} {value + 0:.9g}") for name, value in self.numbers.items()) + self.forces


class _Stretch(NamedTuple):
    """The conditions that hold `now`, and the `digest` of all changes so far."""

    now: Conditions
    digest: int


class Protocol:
    """Steps are counted from the start of the measurement.

    The digest adds up, over the changes, the change in the hash of the conditions times a hash of the step. So changes
    that cancel at one step leave no trace. With a `period` it is that of the first cycle.
    """

    def __init__(self, first: Conditions, period: int | None) -> None:
        self._period, self._stretch = period, _Stretch(first, 0)
        #: With a period, the steps of the first cycle from which other conditions held, and those conditions.
        self._cycle = [(0, first)]
        self._checked = 0

    @property
    def digest(self) -> str:
        return f"{self._stretch.digest:x}"

    def change(self, step: int, new: Conditions) -> None:
        """Take note of the conditions for the steps from this one on. It may be called again for the same step."""
        self.check(step)
        old, digest = self._stretch
        if new == old:
            return
        if self._period is None or step < self._period:
            digest = (digest + (new.hashed() - old.hashed()) * _hashed(str(step))) % _PRIME
        if self._period is not None and step < self._period:
            self._cycle[bisect.bisect_left(self._cycle, step, key=lambda entry: entry[0]) :] = [(step, new)]
        self._stretch = _Stretch(new, digest)

    @functools.cached_property
    def _table(self) -> tuple[Array, dict[str, float]]:
        """The steps of the first cycle's changes, and by how much each number may be off."""
        tolerances: dict[str, float] = collections.defaultdict(float)
        for name, value in (item for _, conditions in self._cycle for item in conditions.numbers.items()):
            tolerances[name] = max(tolerances[name], _TOLERANCE * abs(value))
        return np.array([step for step, _ in self._cycle]), tolerances

    def check(self, step: int) -> None:
        """Raise `ConditionsChangedError` unless the steps up to this one have repeated the first cycle."""
        period, now = self._period, self._stretch.now
        if period is None or step <= (first := max(self._checked, period)):
            return
        steps, tolerances = self._table
        taken = np.arange(first, min(step, first + period))
        entries, places = np.unique(steps.searchsorted(taken % period, "right") - 1, return_index=True)
        for place, entry in sorted(zip(places, entries, strict=True)):
            if what := now.difference(self._cycle[entry][1], tolerances):
                cycle, phase = divmod(taken[place], period)
                raise unfollowed(
                    f"cycle {cycle + 1} differs from the first: {phase} steps into it, {what}",
                    f"With a period, the script must make the same changes every {period} steps from startStep on.",
                )
        self._checked = step

    def to_json(self) -> Json:
        """A cycle may have very many changes, so each lists only the numbers that differ from those before it."""
        earlier = [{}, *(each.numbers for _, each in self._cycle)]
        cycle = [
            [step, {name: value for name, value in each.numbers.items() if before.get(name) != value}, each.forces]
            for (step, each), before in zip(self._cycle, earlier, strict=False)
        ]
        return {"stretch": list(self._stretch), "cycle": cycle, "checked": self._checked}

    @classmethod
    def from_json(cls, stored: Json, period: int | None) -> "Protocol":
        now, digest = stored["stretch"]
        made, numbers = cls(Conditions(*now), period), dict[str, float]()
        made._stretch, made._checked, made._cycle = _Stretch(Conditions(*now), digest), stored["checked"], []
        for step, changed, forces in stored["cycle"]:
            numbers = numbers | changed
            made._cycle.append((step, Conditions(numbers, forces)))
        return made
