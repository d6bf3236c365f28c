"""Do the further runs, within their budget."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import openmm
from openmm import unit
from tqdm import tqdm

from .._arguments import bare, brief, positive, whole
from .._limits import STEPS
from ..contexts import reading, validity
from ..contexts.binding import Binding
from ..contexts.streams import host
from ..drives import Probe
from ..dynamics import variables
from ..errors import ReliabilityWarning, blown_up
from ..recommend import longest_step
from ..reporters import WeightReporter, conditions, result_so_far, together
from ..reporters.recorder import Recorder
from ..reporters.sampling import Subject
from ..results import from_stored, rows_of
from ..results.comparing import differences
from ..results.probed import LARGEST_SHARE
from .copying import copy_of
from .evidence import Evidence, Fields
from .pulling import Pulling, Wandering
from .verdict import LEEWAY

#: All the further runs together take this many times the steps of the measurement. Setting them up takes a little more.
_BUDGET = 5.5
#: The most steps of a trial that finds the longest step, as in `recommendStep`, and the most trials.
_TRIAL, _TRIALS = 2000, 8
#: Going back to the start of a pair of runs costs about so many steps: of OpenMM's, and compiled ones.
_REWINDING = 10, 200
#: The fewest longest lags that the run at half the step must measure for.
_FEWEST_LAGS = 4
#: With fewer pairs of runs, one of the two strengths would have too few for an error.
_FEWEST_PAIRS = 12


def gather(source: Any, reporter: Any, *, steps: Any, strength: Any, progress: bool) -> tuple[Any, Evidence]:
    """Return the reporter's result and what the further runs give. The arguments are those of `verify`."""
    recorder = _recorder(reading.context_of(source), reporter)
    result = from_stored(recorder.stored({}))
    dt, interval = result.parameters["stepSize"], result.parameters["reportInterval"]
    lag = interval * result.parameters["maxLagReports"]
    length = round(result.duration / dt) if steps is None else whole(steps, "steps")
    STEPS.check(length, "steps")
    if min(length, round(result.duration / dt)) < _FEWEST_LAGS * lag:
        subject = f"steps is {length}" if steps is not None and length < _FEWEST_LAGS * lag else "The run is too short"
        raise ValueError(
            f"{subject}, and there is nothing to compare before {_FEWEST_LAGS} times maxLag, which is "
            f"{_FEWEST_LAGS * lag} steps. Measure for at least twenty times maxLag."
        )
    strength = None if strength is None else _strength(strength)

    def work() -> Evidence:
        with tqdm(total=round(_BUDGET * length), unit="step", unit_scale=True, disable=not progress) as bar:
            return _Runs(recorder, result, length, bar).evidence(strength)

    with warnings.catch_warnings():
        # The user's own run has had these warnings: of its precision, its weights, and forces that are not compiled.
        warnings.simplefilter("ignore", ReliabilityWarning)
        warnings.filterwarnings("ignore", ".* is left to OpenMM", RuntimeWarning)
        return result, host.aside(work)


def _recorder(context: openmm.Context, reporter: Any) -> Recorder:
    if not isinstance(reporter, WeightReporter):
        raise TypeError(f"verify needs the reporter that measured, such as a MobilityReporter, not {brief(reporter)}")
    together.refuse_to_verify(reporter)
    recorder = together.recorder_of(reporter)
    if recorder is None or recorder.measurement is None or recorder.measurement.progress.frames < 2:
        raise ValueError(
            "The reporter has no samples, so there is nothing to verify. Append it to the Simulation or attach it to "
            "the Context, and run for some twenty times its maxLag first."
        )
    if recorder.context is not context:
        raise ValueError("The reporter measured another Simulation or Context. Give verify that one.")
    return recorder


def _strength(given: Any) -> float:
    value = bare(given) if unit.is_quantity(given) else given
    if isinstance(value, int | float | np.number | np.ndarray) and np.size(value) == 1 and value == 0:
        raise ValueError("A real force with a strength of zero measures nothing. Leave strength out to have it chosen.")
    return positive(value, unit.dimensionless, "strength")


class _Runs:
    """The runs that verify a recorder's `result`. The one at half the step covers the time of `length` steps."""

    def __init__(self, recorder: Recorder, result: Any, length: int, bar: tqdm) -> None:
        self._recorder, self._result, self._length, self._bar = recorder, result, length, bar
        parameters = result.parameters
        self._dt, self._lag = parameters["stepSize"], parameters["reportInterval"] * parameters["maxLagReports"]
        self._left = round(_BUDGET * length)
        self._wandering: Wandering | None = None

    def evidence(self, strength: float | None) -> Evidence:
        recorder, probe = self._recorder, self._result.parameters.get("probe")
        context = copy_of(recorder.binding, "half step")
        self._refuse_changes(validity.binding_of(context))
        subject = Subject.of(recorder.binding, recorder.indices)
        if recorder.request.reads_context(subject):
            raise ValueError(
                "The observable reads the live Context or integrator, so it cannot follow the runs that verify makes. "
                "Compute it from its arguments, or use PotentialEnergy, Pressure or orientations=True."
            )
        experiment = recorder.request.experiment(subject)
        if experiment is None and strength is not None:
            raise ValueError("The reporter has no perturbation to apply, so leave strength out")
        weaker = None if probe is None else _weaker(subject.readers[0].activity[probe], strength)

        self._bar.set_description("half the step", refresh=False)
        context.getIntegrator().setStepSize(self._dt / 2)
        half_step = _fields(self._run(context, 2, 2 * self._length, watch=weaker is None and strength is None))
        longest = self._longest_step(validity.binding_of(context))
        del context
        self._bar.set_description("real force", refresh=False)
        if weaker is not None:
            found = self._probe(probe, weaker, Evidence(self._length, half_step, longest))
        elif experiment is not None:
            pulling = Pulling(recorder, experiment, self._result.time, self._advance)
            cost = 2 * self._lag + _REWINDING[recorder.binding.executor is not None]
            pairs, chosen = max(self._left // cost, _FEWEST_PAIRS), strength or self._default_strength()
            found = Evidence(
                self._length, half_step, longest, *pulling.measure(pairs, chosen, self._wandering), not strength
            )
        else:
            found = Evidence(self._length, half_step, longest)
        self._bar.total = self._bar.n
        return found

    def _longest_step(self, binding: Binding) -> float:
        """A trial that meets one hard collision gives a far shorter step than most, so it takes several to condemn."""
        steps = min(_TRIAL, self._length // 8)
        found = [longest_step(binding, steps)]
        while self._dt > LEEWAY * found[-1] > self._dt / 10 and len(found) < _TRIALS:
            found.append(min(longest_step(binding, steps), self._dt))
        self._spend(steps * len(found))
        return max(found)

    def _refuse_changes(self, binding: Binding) -> None:
        subject = Subject.of(binding, None)
        now = conditions.describe(binding, subject.integrator, subject.readers[0].recipe, subject.readers[0])
        then = self._result.parameters.copy()
        # A Force that was removed may have left its parameters in the user's Context.
        then["contextParameters"] = {name: then["contextParameters"].get(name) for name in now["contextParameters"]}
        if different := differences({key: then.get(key) for key in now}, now | {"noise": then["noise"]}):
            raise ValueError(
                f"The Simulation is no longer the one that was measured: it differs in {'; '.join(different)}. "
                "Call verify before changing it."
            )

    def _default_strength(self) -> float:
        assert self._wandering is not None
        if math.isnan(strength := self._wandering.strength(self._result)):
            raise ValueError(
                "No strength can be chosen for the real force, since the observable never changed or never responded. "
                "Give verify a strength."
            )
        return strength

    def _spend(self, steps: int) -> None:
        self._left -= steps
        self._bar.update(steps)

    def _advance(self, context: openmm.Context, steps: int) -> None:
        context.getIntegrator().step(steps)
        self._spend(steps)
        if not np.abs(reading.positions(context)).max() < 1e12:
            raise blown_up(self._dt, "a position is not finite")

    def _run(self, context: openmm.Context, refinement: int, steps: int, *, watch: bool = False) -> Any:
        """Let a Context settle for one longest lag, and return the result of so many further steps."""
        recorder, lag = self._recorder, refinement * self._lag
        self._advance(context, lag)
        experiment = recorder.request.experiment(Subject.of(validity.binding_of(context), recorder.indices))
        if watch and experiment is not None:
            self._wandering = Wandering(experiment)
        reporter = together.twin_of(recorder, refinement)
        reporter.attach(context)
        for done in range(0, steps, lag):
            self._advance(context, min(lag, steps - done))
            if watch and self._wandering is not None and steps - done >= lag:
                self._wandering.add()
        reporter.detach()
        return result_so_far(reporter)

    def _probe(self, index: int, weaker: Probe, so_far: Evidence) -> Evidence:
        """Add what the same reporter gets under a weaker Probe. Its mobility is that of the real force."""
        context = copy_of(self._recorder.binding, "weaker probe")
        activity = variables.get_activity(context.getIntegrator())
        context.getIntegrator().setActivity([*activity[:index], weaker, *activity[index + 1 :]])
        result = self._run(context, 1, max(self._left - self._lag, _FEWEST_LAGS * self._lag))
        found, force = _fields(result), float(np.max(weaker.force))
        real: Fields = {name: found[f"probeM{name[1:]}"] for name in ("mobility", "mobilityTensor") if name in found}
        real |= {name: each for name, each in found.items() if name.startswith(("probe", "diffusion"))}
        ratio, doubt = force / float(np.max(activity[index].force)), result.checks.get("probe")
        too_strong = doubt is not None and doubt.statistic > LARGEST_SHARE
        return replace(so_far, real_force=real, strength=force, ratio=ratio, too_strong=too_strong)


def _fields(result: Any) -> Fields:
    return {row.name: row.estimate for row in rows_of(result)}


def _weaker(probe: Any, strength: float | None) -> Probe:
    largest = float(np.max(probe.force))
    if strength is not None and strength > 0.75 * largest:
        raise ValueError(
            f"The Probe is tested with a clearly weaker one, so strength must be at most {0.75 * largest:g}, not "
            f"{strength:g}. Leave it out for half the Probe's force."
        )
    return Probe(probe.force * (0.5 if strength is None else strength / largest), probe.holdTime)
