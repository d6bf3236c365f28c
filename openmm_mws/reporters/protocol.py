"""What a script changes between its steps: a digest by which replicas are compared, and the cycle that must repeat."""

import bisect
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


def _hashed(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:11])


@functools.lru_cache(maxsize=64)
def _rounded(force: ForceRecord) -> int:
    """Return a hash of a Force, whose numbers count to nine digits."""
    return _hashed(re.sub(r"\d*\.\d{9,}(e[-+]?\d+)?", lambda number: f"{float(number[0]):.9g}", force.substance[0]))


class Conditions(NamedTuple):
    """The parameters and settings as `numbers` by name, and a hash of the `forces`."""

    numbers: dict[str, float]
    forces: int

    @classmethod
    def of(cls, binding: Binding, settings: dict[str, Array], groups: int) -> "Conditions":
        given = binding.context.getParameters()
        numbers = {f"parameter {name!r}": given[name] for name in sorted(given) if not name.startswith(SENSOR)}
        for name, values in settings.items():
            # A GPU may hold an array in single precision. Its uneven mean tells which particle has which value.
            values = values.astype(np.float32).astype(float) if values.ndim else values
            numbers[name] = float(np.average(values.ravel(), weights=1.5 + identity.scatter(values.size, 0)[:, 0]))
        forces = (force for force in binding.record.forces if force.groups & groups or force.hidden)
        return cls(numbers, sum(_rounded(f) for f in forces if not f.name.startswith(SENSOR)) % _PRIME)

    def hashed(self) -> int:
        return _hashed(" ".join(f"{value + 0:.9g}" for value in self.numbers.values())) + self.forces


class _Stretch(NamedTuple):
    """The conditions that hold `now`, `since` which step they have, and the `digest` of all changes until then."""

    now: Conditions
    since: int
    digest: int


class Protocol:
    """Steps are counted from the start of the measurement.

    The digest adds up, over the changes, the change in the hash of the conditions times a hash of the step. So changes
    that cancel at one step leave no trace. With a `period` it is that of the first cycle.
    """

    def __init__(self, first: Conditions, period: int | None) -> None:
        self._period, self._stretch = period, _Stretch(first, 0, 0)
        #: With a period, the steps of the first cycle from which other conditions held, and those conditions.
        self._cycle = [(0, first)]
        self._checked = 0

    @property
    def digest(self) -> str:
        return f"{self._stretch.digest:x}"

    @property
    def changed(self) -> int:
        """The last step at which anything changed."""
        return self._stretch.since

    def change(self, step: int, new: Conditions) -> None:
        """Take note of the conditions for the steps from this one on. It may be called again for the same step."""
        self.check(step)
        old, _, digest = self._stretch
        if new == old:
            return
        if self._period is None or step < self._period:
            digest = (digest + (new.hashed() - old.hashed()) * _hashed(str(step))) % _PRIME
        if self._period is not None and step < self._period:
            self._cycle[bisect.bisect_left(self._cycle, step, key=lambda entry: entry[0]) :] = [(step, new)]
        self._stretch = _Stretch(new, step, digest)

    @functools.cached_property
    def _table(self) -> tuple[Array, Array, Array]:
        """The steps and the numbers of the whole first cycle, and by how much each number may be off."""
        numbers = np.array([list(conditions.numbers.values()) for _, conditions in self._cycle])
        return np.array([step for step, _ in self._cycle]), numbers, _TOLERANCE * np.abs(numbers).max(axis=0)

    def check(self, step: int) -> None:
        """Raise `ConditionsChangedError` unless the steps up to this one have repeated the first cycle."""
        period, now = self._period, self._stretch.now
        if period is None or step <= (first := max(self._checked, period)):
            return
        steps, numbers, tolerance = self._table
        taken = np.arange(first, min(step, first + period))
        entries, places = np.unique(steps.searchsorted(taken % period, "right") - 1, return_index=True)
        for place, entry in sorted(zip(places, entries, strict=True)):
            then, off = self._cycle[entry][1], np.abs(numbers[entry] - list(now.numbers.values())) > tolerance
            if off.any() or then.forces != now.forces:
                name = list(now.numbers)[off.argmax()]
                what = f"the {name} was {now.numbers[name]:.9g} and not {then.numbers[name]:.9g}"
                cycle, phase = divmod(taken[place], period)
                raise unfollowed(
                    f"cycle {cycle + 1} differs from the first: {phase} steps into it, "
                    + (what if off.any() else "the forces were others"),
                    f"With a period, the script must make the same changes every {period} steps from startStep on.",
                )
        self._checked = step

    def to_json(self) -> Json:
        cycle = [[step, list(each.numbers.values()), each.forces] for step, each in self._cycle]
        return {"stretch": list(self._stretch), "cycle": cycle, "checked": self._checked}

    @classmethod
    def from_json(cls, stored: Json, period: int | None) -> "Protocol":
        now, since, digest = stored["stretch"]
        made = cls(Conditions(*now), period)
        made._stretch, made._checked = _Stretch(Conditions(*now), since, digest), stored["checked"]
        made._cycle = [
            (step, Conditions(dict(zip(now[0], numbers, strict=True)), forces))
            for step, numbers, forces in stored["cycle"]
        ]
        return made
