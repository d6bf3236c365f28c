"""Prepare, equilibrate and measure one system, in a directory from which the run can be resumed."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import openmm
from openmm import app
from tqdm import tqdm

from .._arguments import bare
from .._types import Json
from ..compiled import accelerate_if_possible
from ..errors import blown_up
from ..integrators import InertialMalliavinIntegrator, MalliavinIntegrator
from ..reporters import MobilityReporter, result_so_far
from ..results import MobilityResult, Stored, write_table
from ..systems.fluid import YukawaFluid, bond_order
from . import platforms
from .settings import Settings
from .stopping import Stopped, deferred_signals
from .trajectory import Trajectory

#: Maps (density, seed) to anything with ``system``, ``topology`` and ``positions``.
Builder = Callable[[float, int], Any]

CSV, RESULT, CHECKPOINT = "mobility.csv", "mobility.npz", "checkpoint.npz"


def is_crystal(q6: float, particles: int) -> bool:
    """Tell whether a global Q6 is well above a fluid's, which falls with size as 1/√N."""
    return q6 > 0.08 + 1.5 / math.sqrt(particles)


def saved_settings(path: Path) -> Json:
    """Return the settings in a run's checkpoint or result. Release 0.1 had no stages."""
    notes = Stored.read(path).notes
    if "settings" not in notes:
        raise ValueError(f"{path} was written by a script's own reporter, and only that script can carry it on")
    return {"stages": 1} | notes["settings"]


def finished(settings: Settings, result: MobilityResult) -> bool:
    """Tell whether a result is all that `settings` ask for. Running on cannot help a fluid that has frozen."""
    if result.duration >= settings.time * (1 - 1e-6):
        return True
    if settings.targetError is None:
        return False
    if is_crystal(result.provenance[0]["notes"].get("q6End", 0), settings.particles):
        return True
    temperature = result.effectiveTemperature
    return result.checks["length"].passed and temperature.error <= settings.targetError * temperature.value


def make_simulation(settings: Settings, build: Builder | None = None, threads: int | None = None) -> app.Simulation:
    name, properties = platforms.choose(settings.platform, threads=threads)
    if build is None:
        model = YukawaFluid(settings.particles, settings.density, seed=settings.seed)
    else:
        model = build(settings.density, settings.seed)
    kind = InertialMalliavinIntegrator if settings.inertial else MalliavinIntegrator
    integrator = kind(
        settings.temperature,
        settings.frictionCoeff,
        settings.stepSize,
        settings.make_noise(),
        dimensions=settings.dimensions,
        stages=settings.stages,
    )
    integrator.setRandomNumberSeed(settings.seed)
    platform = openmm.Platform.getPlatformByName("CPU" if name == "compiled" else name)
    simulation = app.Simulation(model.topology, model.system, integrator, platform, properties)
    simulation.context.setPositions(model.positions)
    if name == "compiled":
        accelerate_if_possible(simulation)
    return simulation


class MobilityRun:
    """One run. If its directory has a checkpoint, it carries on from there."""

    def __init__(
        self,
        settings: Settings,
        directory: Path,
        *,
        build: Builder | None = None,
        threads: int | None = None,
        trajectory: bool = False,
    ) -> None:
        self.settings, self.directory, self._fluid = settings, directory, build is None
        directory.mkdir(parents=True, exist_ok=True)
        for draft in directory.glob(".*.????????.tmp"):  # Left by a job that was killed as it wrote.
            with contextlib.suppress(OSError):
                draft.unlink()
        self._start = settings.steps(settings.equilibration) + settings.interval
        self._reporter = MobilityReporter(directory / CSV, settings.interval, settings.maxLag, startStep=self._start)
        self.simulation = make_simulation(settings, build, threads)
        self.simulation.reporters.append(self._reporter)
        if (directory / CHECKPOINT).exists():
            refuse_other_settings(directory / CHECKPOINT, settings)
            self._reporter.loadCheckpoint(self.simulation, directory / CHECKPOINT)
        self._notes = self._reporter.notes
        self._notes["settings"] = dataclasses.asdict(settings)
        self._notes["wantsTrajectory"] = trajectory or self._notes.get("wantsTrajectory", False)
        self._trajectory: Trajectory | None = None

    def _bond_order(self) -> float:
        state = self.simulation.context.getState(positions=True)
        return bond_order(bare(state.getPositions(asNumpy=True)), bare(state.getPeriodicBoxVectors(asNumpy=True))[0, 0])

    def _result(self) -> MobilityResult | None:
        if self.simulation.currentStep <= self._start:
            return None
        if self._fluid:
            self._notes["q6End"] = self._bond_order()
        return result_so_far(self._reporter)

    def _save(self) -> MobilityResult | None:
        result = self._result()
        if self._trajectory is not None:
            self._notes["trajectory"] = self._trajectory.mark()
        self._reporter.saveCheckpoint(self.simulation, self.directory / CHECKPOINT)
        return result

    def _advance(self, steps: int) -> None:
        settings, step = self.settings, self.simulation.currentStep
        if step == self._start and self._fluid:
            self._notes["q6Start"] = self._bond_order()
        if self._notes["wantsTrajectory"] and self._trajectory is None and step >= self._start - settings.interval:
            self._trajectory = Trajectory(
                self.directory, self.simulation, settings.interval, self._notes.get("trajectory")
            )
        try:
            self.simulation.step(steps)
        except (openmm.OpenMMException, ValueError) as error:
            if "NaN" in str(error):
                raise blown_up(settings.stepSize, "a coordinate is NaN") from error
            raise

    def complete(self, *, progress: bool = False, checkpoint_seconds: float = 60) -> MobilityResult:
        """Run to the end and save the result. On Ctrl-C or SIGTERM, save what there is and raise `Stopped`."""
        settings, simulation = self.settings, self.simulation
        end = self._start + settings.steps(settings.time)
        # The error is looked at on fixed steps, so that where a run stops depends on neither speed nor restarts.
        look, first_look = settings.steps(settings.maxLag), self._start + settings.steps(settings.shortest)
        chunk, saved = settings.interval, -math.inf
        bar = tqdm(
            total=end, initial=simulation.currentStep, unit="step", unit_scale=True, disable=not progress, mininterval=1
        )
        with deferred_signals() as signals, bar:
            while (step := simulation.currentStep) < end and not signals:
                if settings.targetError is not None and step >= first_look and (step - first_look) % look == 0:
                    result = self._result()
                    if result is not None and finished(settings, result):
                        break
                if time.monotonic() - saved > checkpoint_seconds:
                    self._save()
                    saved = time.monotonic()
                marks = (self._start - settings.interval, self._start, step + look - (step - first_look) % look, end)
                steps = min(chunk, *(mark - step for mark in marks if mark > step))
                bar.set_description("equilibrating" if step < self._start else "measuring", refresh=False)
                began = time.monotonic()
                self._advance(steps)
                bar.update(steps)
                if steps == chunk and time.monotonic() - began < 0.7:
                    chunk *= 2
            result = self._save()
            if result is not None:
                result.save(self.directory / RESULT)
                write_table(result, self.directory / CSV)
        if signals:
            raise Stopped(signals[0])
        assert result is not None
        return result


def refuse_other_settings(path: Path, settings: Settings) -> None:
    saved = saved_settings(path)
    different = [
        f"{key} ({saved.get(key)} against {value})"
        for key, value in settings.physics().items()
        if saved.get(key) != value
    ]
    if different:
        raise ValueError(f"{path} is from a run that differs in {', '.join(different)}. Use another output directory.")
