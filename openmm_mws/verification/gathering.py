"""Do the further runs, within their budget."""

import math
import warnings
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
from ..reporters import WeightReporter, conditions, result_so_far, together
from ..reporters.recorder import Recorder
from ..reporters.sampling import Subject
from ..results import from_stored, rows_of
from ..results.comparing import differences
from .copying import copy_of
from .evidence import Evidence, Fields
from .pulling import Pulling, Wandering

#: All the further runs together take this many times the steps of the measurement. Setting them up takes a little more.
_BUDGET = 5.5
#: The most steps of the trial that finds the longest step, as in `recommendStep`.
_TRIAL = 2000
#: The fewest longest lags that the run at half the step must measure for.
_FEWEST_LAGS = 4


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
                "The observable reads the live Context or integrator, so it cannot follow the runs that verify makes in others. "
                "Compute it from its argument; for the energy or the pressure, use PotentialEnergy or Pressure."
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
            found = Evidence(
                self._length, half_step, longest, self._probe(probe, weaker), {}, float(np.max(weaker.force))
            )
        elif experiment is not None:
            pulling = Pulling(recorder, experiment, self._result.time, self._advance)
            pairs, chosen = max(self._left // (2 * self._lag), 3), strength or self._default_strength()
            found = Evidence(self._length, half_step, longest, *pulling.measure(pairs, chosen, self._wandering))
        else:
            found = Evidence(self._length, half_step, longest)
        self._bar.total = self._bar.n
        return found

    def _refuse_changes(self, binding: Binding) -> None:
        subject = Subject.of(binding, None)
        now = conditions.describe(binding, subject.integrator, subject.readers[0].recipe, subject.readers[0])
        then = self._result.parameters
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
        reporter = together.twin_of(recorder, refinement, 0)
        reporter.attach(context)
        for done in range(0, steps, lag):
            self._advance(context, min(lag, steps - done))
            if watch and self._wandering is not None and steps - done >= lag:
                self._wandering.add()
        reporter.detach()
        return result_so_far(reporter)

    def _measure(self, context: openmm.Context, refinement: int, steps: int, *, watch: bool) -> Fields:
        return {row.name: row.estimate for row in rows_of(self._run(context, refinement, steps, watch=watch))}

    def _probe(self, index: int, weaker: Probe) -> Fields:
        """Return what the same reporter gets under a weaker Probe. Its mobility is that of the real force."""
        context = copy_of(self._recorder.binding, "weaker probe")
        activity = variables.get_activity(context.getIntegrator())
        context.getIntegrator().setActivity([*activity[:index], weaker, *activity[index + 1 :]])
        found = self._measure(context, 1, max(self._left - self._lag, _FEWEST_LAGS * self._lag), watch=False)
        real = {"mobility": found["probeMobility"], "mobilityTensor": found.get("probeMobilityTensor")}
        kept = ("probeMobility", "probeMobilityTensor", "diffusion", "diffusionTensor")
        return {name: value for name, value in real.items() if value} | {n: found[n] for n in kept if n in found}


def _weaker(probe: Any, strength: float | None) -> Probe:
    largest = float(np.max(probe.force))
    if strength is not None and strength > 0.75 * largest:
        raise ValueError(
            f"The Probe is tested with a clearly weaker one, so strength must be at most {0.75 * largest:g}, not "
            f"{strength:g}. Leave it out for half the Probe's force."
        )
    return Probe(probe.force * (0.5 if strength is None else strength / largest), probe.holdTime)
