"""What the results of all reporters have in common in a steady state."""

import abc
from collections.abc import Sequence

import numpy as np

from .._types import Value
from ..statistics import checks
from ..statistics.checks import Check
from ..statistics.correlator import lags_up_to
from ..statistics.estimate import Average
from .base import Result
from .frequency import Field, Frequencies, FrequencyResult
from .persistence import unreached_share


class SteadyResult(Result):
    """Its curves are averages over all time origins, and its errors come from blocks of time."""

    steady = True

    def _evaluate(self) -> None:
        parameters = self.parameters
        variants = [np.concatenate(sums) for sums in zip(*map(self._sums_of, self._runs), strict=True)]
        counts = np.concatenate([run.counts for run in self._runs])
        reached, short = np.count_nonzero(counts.sum(axis=0)), np.array(parameters.get("shortLags", []))
        self._interval, self._short = parameters["reportInterval"] * parameters["stepSize"], len(short)
        reports = lags_up_to(parameters["maxLagReports"])
        self.time = np.concatenate([short * parameters["stepSize"], reports * self._interval])[:reached]
        intervals = sum(run.provenance["reports"] - 1 for run in self._runs)
        self.duration = intervals * self._interval
        headline, own = self._analyse([Average.of(s[:, :reached], counts[:, :reached], len(short)) for s in variants])
        self.checks = {
            "drift": checks.drift([(run.monitor_sums, run.monitor_counts) for run in self._runs]),
            "length": self._held() or checks.length(intervals / parameters["maxLagReports"], headline),
            **own,
        }

    @abc.abstractmethod
    def _analyse(self, variants: Sequence[Average]) -> tuple[list[Average], dict[str, Check]]:
        """Set the measured fields, from the means for each variant of the noise.

        Return the scalars whose errors matter most, and the checks that are its own.
        """

    def _held(self) -> Check | None:
        """Fail if a Probe's signs have changed too seldom for the blocks of time to show what they do."""
        holds = (drive["holdTime"] for drive in self.parameters.get("activity", ()) if drive["type"] == "Probe")
        return checks.held(self.duration / next(holds, 1e-300))

    def _frequencies(self, omega: Value) -> Frequencies:
        return Frequencies(omega, self.time, self._interval)

    def _by_frequency(self, frequencies: Frequencies, fields: dict[str, Field]) -> FrequencyResult:
        return FrequencyResult(frequencies.omega, fields, self.checks | {"plateau": self._settled})

    def _plateau(self, halves: dict[str, tuple[Average, Average]]) -> Check:
        """Test whether the curves have settled by maxLag, from their values over its last two quarters."""
        persistence = checks.persistence(unreached_share(self.parameters, self.time[-1] / 2, self.time[-1]))
        self._settled = persistence or checks.plateau(halves, len(self.time) - self._short)
        return self._settled
