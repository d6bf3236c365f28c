"""Set a result beside what half the step and a real force gave, and judge."""

import html
import re
from typing import Any, NamedTuple

import numpy as np

from ..results import estimates_of, rows_of, unsteady_in
from ..results.summary import Row
from ..statistics.checks import Check, threshold_among
from ..statistics.estimate import Estimate
from .evidence import Evidence, Fields

#: Two values differ if they are this many standard errors apart, or more among many, and by this share.
SIGMAS, TOLERANCE = 3, 0.01
#: A comparison that could not have detected this share means nothing.
COARSEST = 0.25
#: The response may differ by this share between two strengths: while the default is being lowered, for a strength that
#: was given, and in the end for the default. What extrapolating may leave is in the error.
WARY, _GIVEN, _CHOSEN = 0.05, 0.1, 0.3
#: If a Probe fails the result's own check, D must be confirmed to this share.
_DOUBTED = 0.1
#: `recommendStep` scatters between trials, so a step may be longer than one trial's by this factor.
LEEWAY = 1.3
_MOST_ROWS = 30


def is_curved(response: Estimate, bend: Estimate, share: float) -> bool:
    """Tell whether any component clearly depends on the strength, by that `share` of the largest."""
    noise = (threshold_among(np.size(bend.value), SIGMAS) - 0.5 * (share == WARY)) * np.asarray(bend.error)
    return bool(np.any(np.abs(bend.value) > np.maximum(noise, share * np.abs(response.value).max())))


class _Pair(NamedTuple):
    """One number as the reporter and as a further run have it."""

    measured: Estimate
    other: Estimate
    threshold: float
    #: A difference below this is rounding.
    least: float
    #: The share of a bias that shows as the difference.
    shown: float

    @property
    def size(self) -> float:
        return abs(min(self.measured, self.other, key=lambda each: each.error).value)

    @property
    def error(self) -> float:
        return float(np.hypot(self.measured.error, self.other.error))

    @property
    def sigmas(self) -> float:
        return abs(self.measured.value - self.other.value) / max(self.error, 1e-300)

    @property
    def detectable(self) -> float:
        """The smallest difference that fails."""
        noise = np.inf if np.isnan(self.error) else self.threshold * self.error / self.shown
        return max(noise, TOLERANCE * self.size, self.least)

    @property
    def resolution(self) -> float:
        return self.detectable / self.size if self.size else np.inf

    @property
    def differs(self) -> bool:
        return abs(self.measured.value - self.other.value) / self.shown > self.detectable


class Verification:
    """What `verify` found. Print it for a table of the three measurements, with the verdict.

    Attributes
    ----------
    measured, halfStep, realForce
        Each maps the names of long-time fields, such as "mobility" or "limit", to an `Estimate`: the reporter's own,
        those at half the step, and those from the real force.
    checks
        Maps "step" and "force" to a `Check`; without a perturbation there is only the first. One fails if two values
        differ by three standard errors and by 1%, or if it could not have detected 25%. "step" also fails if the step
        is clearly longer than `recommendStep`'s, and "force" if the real force is not in the linear range.
    passed
        Whether all the checks did. That is also its truth value.
    detectable
        For each check, the smallest difference that it could have detected in each number, under its column's name.
        For a Probe that is the bias of its whole force.
    strength
        The larger of the two strengths of the real force, or the force of the weaker Probe.
    """

    def __init__(self, result: Any, evidence: Evidence) -> None:
        self._rows, self._result = rows_of(result), result
        self.measured: Fields = {row.name: row.estimate for row in self._rows}
        self.halfStep, self.realForce, self.strength = evidence.half_step, evidence.real_force, evidence.strength
        #: A word for each check that failed.
        self.flags: list[str] = []
        self._pairs = {
            "step": self._paired(self.halfStep, 1),
            "force": self._paired(self.realForce, 1 - evidence.ratio**2),
        }
        self.checks = {"step": self._step(evidence.longest)}
        if self.realForce:
            self.checks["force"] = self._force(evidence)
        self.passed = all(check.passed for check in self.checks.values())
        self.detectable = {k: {name: pair.detectable for name, pair in self._pairs[k].items()} for k in self.checks}

    def _columns(self, fields: Fields) -> Fields:
        return estimates_of(
            [Row(row.name, fields[row.name], row.unit, row.axes) for row in self._rows if row.name in fields]
        )

    def columns(self) -> Fields:
        """Return each number of the further runs under the name that it has in a scan's summary."""
        runs = {"halfStep": self.halfStep, "realForce": self.realForce}
        return {f"{name}_{run}": each for run, fields in runs.items() for name, each in self._columns(fields).items()}

    def __bool__(self) -> bool:
        return self.passed

    def _paired(self, fields: Fields, shown: float) -> dict[str, _Pair]:
        ours, theirs, left_out = self._columns(self.measured), self._columns(fields), unsteady_in(self._result)
        names = [n for n in theirs if n not in left_out and np.isfinite([ours[n].value, theirs[n].value]).all()]
        least = {n: 1e-9 * np.abs(row.estimate.value).max() for row in self._rows for n in estimates_of([row])}
        threshold = threshold_among(len(names), SIGMAS)
        return {name: _Pair(ours[name], theirs[name], threshold, least[name], shown) for name in names}

    def _failed(self, flag: str, statistic: float, message: str) -> Check:
        self.flags += [flag] * (flag not in self.flags)
        return Check(False, statistic, message)

    def _compared(self, check: str, subject: str, flag: str, advice: str) -> Check:
        """Fail if any number differs, or if the first field, which is the answer, is too noisy to tell."""
        pairs = self._pairs[check]
        sigmas = float(np.nanmax([0, *(pair.sigmas for pair in pairs.values())]))
        if different := {name: pair for name, pair in pairs.items() if pair.differs}:
            name, pair = max(different.items(), key=lambda item: item[1].sigmas)
            found = f"{subject} gives {pair.other} for the {name}, and not {pair.measured}"
            return self._failed(flag, pair.sigmas, f"{found}: {pair.sigmas:.1f} standard errors away. {advice}")
        field = next((row for row in self._rows if estimates_of([row]).keys() & pairs.keys()), self._rows[0])
        answers = [pairs[name] for name in estimates_of([field]) if name in pairs]
        shares = [pair.resolution for pair in answers]
        if not (finest := min(shares, default=np.inf)) <= COARSEST:
            reach = f"only a difference of {finest:.1%}" if finest < 10 else "no difference"
            return self._failed(
                "too noisy to verify",
                sigmas,
                f"{subject} cannot confirm the {field.name}: the comparison is so noisy that it could have detected "
                f"{reach}, and it must reach {COARSEST:.0%}. Measure for longer, unless the {field.name} is zero.",
            )
        where = f"the {field.name}"
        if len(shares) > 1:
            resolved = sum(share <= COARSEST for share in shares)
            where = f"the best component of {where}, and {COARSEST:.0%} in {resolved} of its {len(shares)}"
        return Check(True, sigmas, f"{subject} gives the same. It could have detected {finest:.1%} in {where}.")

    def _step(self, longest: float) -> Check:
        dt, flag = self._result.parameters["stepSize"], "step too long"
        if dt <= LEEWAY * longest:
            return self._compared("step", "Half the step", flag, "Use a shorter step.")
        different = [name for name, pair in self._pairs["step"].items() if pair.differs]
        halving = (
            f"Half the step gives another {different[0]}" if different else "Halving such a step can miss its bias"
        )
        message = f"The step of {dt:g} ps is beyond the {longest:.2g} ps that recommendStep allows. {halving}."
        return self._failed(flag, dt / longest, f"{message} Use a shorter step.")

    def _force(self, evidence: Evidence) -> Check:
        name, bend, probed = next(iter(self.realForce)), evidence.bend, evidence.ratio > 0
        # Where the force seems to contradict the weights, less curvature is enough to blame it.
        differs = any(pair.differs for pair in self._pairs["force"].values())
        allowed = WARY if differs else _CHOSEN if evidence.chosen else _GIVEN
        if not probed and is_curved(self.realForce[name], bend[name], allowed):
            return self._failed(
                "force too strong",
                float(np.max(np.abs(bend[name].value) / np.maximum(bend[name].error, 1e-300))),
                f"The real force is not in the linear range: its strength of {self.strength:.3g} and half of that give "
                f"different values of the {name}. Give verify a smaller strength.",
            )
        if not self._pairs["force"]:
            return self._failed(
                "no weight",
                np.nan,
                f"The reporter has no {name} to compare with the real force's {self.realForce[name]}, for want of a "
                "weight. Add a Probe to the activity.",
            )
        if probed:
            return self._probe(evidence)
        advice = "Do not trust it. See whether the perturbation and the observable keep to the manual's rules."
        return self._compared("force", "A real force", "force differs", advice)

    def _probe(self, evidence: Evidence) -> Check:
        subject, advice = f"A weaker Probe, of {self.strength:.3g},", "The Probe is too strong; use a smaller force."
        if evidence.too_strong:  # Two forces that both sweep the particles along would agree.
            return self._failed("force too strong", np.nan, f"{subject} still outweighs their own diffusion. {advice}")
        if hold := self._result.checks.get("hold"):  # The weaker one has the same.
            return self._failed("hold too short", hold.statistic, hold.message)
        if not self._result.parameters["weightless"]:
            advice += " If only the weights' mobility is off, do not trust that."
        check = self._compared("force", subject, "force differs", advice)
        if not check.passed and "force differs" not in self.flags and "probe" not in self._result.checks:
            hint = "A larger force on the Probe is less noisy."
            hint += " The weights alone are verified best without one." * (not self._result.parameters["weightless"])
            return Check(False, check.statistic, f"{check.message} {hint}")
        diagonal = (
            pair for name, pair in self._pairs["force"].items() if re.fullmatch(r"diffusion(Tensor_(.)\2)?", name)
        )
        if (
            check.passed
            and "probe" in self._result.checks
            and not all(pair.resolution <= _DOUBTED for pair in diagonal)
        ):
            message = f"{subject} cannot confirm the diffusion to {_DOUBTED:.0%}, and the result's own check doubts it."
            return self._failed("too noisy to verify", check.statistic, f"{message} Measure for longer.")
        return check

    def __repr__(self) -> str:
        titles = {"step": "half the step", "force": "real force"}
        others = {"step": self._columns(self.halfStep), "force": self._columns(self.realForce)}
        table = [["", "measured", *(title for check in self.checks for title in (titles[check], "could detect"))]]
        for name, measured in list(self._columns(self.measured).items())[:_MOST_ROWS]:
            table.append([name, _shown(measured)])
            for check in self.checks:
                least = self.detectable[check].get(name)
                table[-1] += [_shown(others[check].get(name)), "" if least is None else f"{least:.2g}"]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        if (more := len(self._columns(self.measured)) - _MOST_ROWS) > 0:
            lines.append(f"... and {more} more")
        lines += [f"{k} check: {'ok' if c.passed else 'FAILED'}. {c.message}" for k, c in self.checks.items()]
        own = [
            name
            for name, check in self._result.checks.items()
            if not (check.passed or (name == "probe" and self.passed))
        ]
        lines += [f"note: the result fails its own {' and '.join(own)} check, which these do not replace."] * bool(own)
        return "\n".join(["Verified" if self.passed else "NOT verified", *(f"  {line}" for line in lines)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _shown(estimate: Estimate | None) -> str:
    if estimate is None:
        return ""
    return str(estimate) if 0 < estimate.error < np.inf else f"{estimate:.6g}"
