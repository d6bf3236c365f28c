"""The mobility run of the command and of a study: a ready fluid or a user's System, made from `Settings`."""

import dataclasses
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import openmm
from openmm import app

from .._types import Json
from ..compiled import accelerate_if_possible
from ..contexts import reading
from ..integrators import InertialMalliavinIntegrator, MalliavinIntegrator
from ..reporters import MobilityReporter
from ..results import MobilityResult, Stored
from ..verification import Verification
from . import continuing, platforms, verifying
from .files import Files, Loaded
from .models import DRIVES, MODELS
from .runner import CHECKPOINT, Annotator, Goal, Results, Runner
from .settings import Settings
from .task import Run
from .trajectory import FORMATS, GSDTrajectory, Trajectory, formats_in

#: Maps (density, seed) to anything with ``system``, ``topology`` and ``positions``.
Builder = Callable[[float, int], Any]

LABEL = "mobility"
CSV, RESULT = f"{LABEL}.csv", f"{LABEL}.npz"
#: A shorter lag would show the steps more than the motion.
_FEWEST_STEPS = 3
#: What the runs of earlier releases had, in place of the settings that they did not store.
_UNSTORED = {"stages": 1, "model": "yukawa", "tensor": False, "removeDrift": False}


def is_crystal(results: Results) -> bool:
    """Tell whether any run of a ready fluid ended with the order of a crystal."""
    count = results[LABEL].parameters["numParticles"]
    notes = (run["notes"] for run in results[LABEL].provenance if "q6End" in run["notes"])
    return any(MODELS[(_UNSTORED | n["settings"])["model"]].is_crystal(n["q6End"], count) for n in notes)


def saved_settings(path: Path) -> Json:
    """Return the settings in a run's checkpoint or result."""
    notes = Stored.read(path).notes
    if "settings" not in notes:
        raise ValueError(f"{path} was written by a script's own reporter, and only that script can carry it on")
    return _UNSTORED | notes["settings"]


def refuse_other_settings(path: Path, settings: Settings) -> None:
    saved = saved_settings(path)
    different = [
        f"{key} ({saved.get(key)} against {value})"
        for key, value in settings.physics().items()
        if saved.get(key) != value
    ]
    if different:
        raise ValueError(f"{path} is from a run that differs in {', '.join(different)}. Use another output directory.")


def goal_of(settings: Settings) -> Goal:
    """Swimmers at 0 K have no μ without a Probe, so the target is for D. Running on cannot help a frozen fluid."""
    weightless = not settings.temperature and (not settings.speed or DRIVES[settings.drive].pace != "driveTime")
    targets = {"diffusion" if weightless and not settings.probe else "effectiveTemperature": settings.targetError}
    return Goal(settings.start + settings.steps(settings.time), targets if settings.targetError else {}, is_crystal)


def is_compilable(system: openmm.System) -> bool:
    return not system.getNumConstraints() and not any(map(system.isVirtualSite, range(system.getNumParticles())))


def make_simulation(settings: Settings, build: Builder | None = None, threads: int | None = None) -> app.Simulation:
    if build is None:
        model = settings.fluid.make(settings.particles, settings.density, seed=settings.seed)
    else:
        model = build(settings.density, settings.seed)
    name, properties = platforms.choose(settings.platform, threads=threads, compilable=is_compilable(model.system))
    kind = InertialMalliavinIntegrator if settings.inertial else MalliavinIntegrator
    integrator = kind(
        settings.temperature,
        settings.frictionCoeff,
        settings.stepSize,
        settings.make_noise(),
        dimensions=settings.dimensions,
        stages=settings.stages,
        activity=settings.make_activity(),
    )
    integrator.setRandomNumberSeed(settings.seed)
    platform = openmm.Platform.getPlatformByName("CPU" if name == "compiled" else name)
    simulation = app.Simulation(model.topology, model.system, integrator, platform, properties)
    simulation.context.setPositions(model.positions)
    if isinstance(model, Loaded):
        model.apply_to(simulation.context)
    if name == "compiled":
        accelerate_if_possible(simulation, threads)
    return simulation


def make_reporter(settings: Settings, file: Path | None, start: int) -> MobilityReporter:
    shortest = None if settings.minLag is None else max(settings.minLag, _FEWEST_STEPS * settings.stepSize)
    return MobilityReporter(
        file,
        settings.interval,
        settings.maxLag,
        startStep=start,
        atomSubset=settings.atomSubset,
        minLag=shortest if shortest and shortest < settings.interval * settings.stepSize else None,
        tensor=settings.tensor,
        removeDrift=settings.removeDrift,
        groups=settings.groups if settings.groups in (None, "molecules") else json.loads(settings.groups),
    )


class _Notes(Annotator):
    """Keeps the settings with the result, and a ready fluid's bond order at the start and at the end."""

    def __init__(self, reporter: MobilityReporter, settings: Settings, own: Builder | None) -> None:
        self._reporter, self._start = reporter, settings.start
        self._order = settings.fluid.order if own is None else None
        self._fixed = {"settings": dataclasses.asdict(settings)} | (
            {"files": own.paths()} if isinstance(own, Files) else {}
        )

    def describeNextReport(self, simulation: app.Simulation) -> Json:
        steps = self._start - simulation.currentStep
        return {"steps": steps if steps > 0 else 2**31, "periodic": False, "include": []}

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        self.annotate(simulation)

    def annotate(self, simulation: app.Simulation) -> None:
        notes, context = self._reporter.notes, simulation.context
        notes |= self._fixed
        if self._order is not None and simulation.currentStep >= self._start:
            notes["q6End"] = self._order(reading.positions(context), reading.box(context)[0, 0])
            notes.setdefault("q6Start", notes["q6End"])


def build(own: Builder | None, seed: int, settings: Settings, *, run: Run, threads: int | None = 1) -> app.Simulation:
    """Given its first argument, this is the `build` of a scan. The seed is that of the settings."""
    simulation = make_simulation(settings, own, threads)
    run.folder.mkdir(parents=True, exist_ok=True)
    reporter = make_reporter(settings, run.folder / CSV, settings.start)
    simulation.reporters += [reporter, _Notes(reporter, settings, own)]
    return simulation


class MobilityRun:
    """One run in this process. If its directory has a checkpoint, it carries on from there."""

    def __init__(
        self,
        settings: Settings,
        directory: Path,
        *,
        own: Builder | None = None,
        trajectory: str | None = None,
        threads: int | None = None,
    ) -> None:
        run = Run(directory, (directory / CHECKPOINT).exists())
        if run.resuming:
            refuse_other_settings(directory / CHECKPOINT, settings)
        simulation = build(own, settings.seed, settings, run=run, threads=threads)
        reporter = simulation.reporters[0]
        self._runner = Runner(simulation, {LABEL: reporter}, directory, goal_of(settings))
        notes = reporter.notes
        notes["wantsTrajectory"] = trajectory == "dcd" or notes.get("wantsTrajectory", False)
        if notes["wantsTrajectory"]:
            simulation.reporters.append(Trajectory(directory, simulation, settings.interval, settings.start))
        if trajectory == "gsd" or notes.get("wantsGSD"):
            notes["wantsGSD"] = True
            simulation.reporters.append(GSDTrajectory(directory, settings.interval, settings.start))
        # Earlier releases kept the trajectory's mark in the notes.
        marks = {FORMATS[name][0]: notes.pop("trajectory", None) or {"bytes": 0} for name in formats_in(notes)}
        continuing.go_on(simulation, marks | (self._runner.marks or {}), None, lambda _: True)

    def complete(self, *, progress: bool = False, checkpoint_seconds: float = 60) -> MobilityResult:
        self._runner.save()  # From here on the directory knows its settings.
        return self._runner.run(checkpoint_seconds, progress=progress)[LABEL]

    def verify(self, result: MobilityResult, *, progress: bool = False) -> Verification | None:
        """Return the verdict on the `result` of `complete`. What was measured for it before is used again."""
        runner = self._runner
        verifying.ensure(runner.simulation, runner.reporters[LABEL], runner.directory / RESULT, progress=progress)
        return verifying.verdict(result, [runner.directory / RESULT])
