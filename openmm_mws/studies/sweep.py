"""Run a study as a scan, and sum it up."""

import dataclasses
import functools
import re
from pathlib import Path
from typing import Any

from .._files import write_csv
from .._types import Json, PathLike
from ..results import MobilityResult, Stored
from ..statistics.estimate import Estimate
from ..verification import Verification
from . import grid, platforms, run, values, verifying
from .executors import Executor
from .files import Files
from .run import LABEL, RESULT, Builder
from .runner import CHECKPOINT
from .scan_results import flags_of
from .settings import DRIVE_SETTINGS, LAGS_TO_EQUILIBRATE, Settings
from .study import AXES, Study
from .task import Task


@dataclasses.dataclass(frozen=True)
class Point:
    """One point of a study: its `noise`, `persistenceTime` and `density`, and what came of it.

    `result` merges the replicas that finished, and is None if none did. `failures` says what stopped the others.
    `activity` has the point's "drive" and that drive's settings, such as "speed", if it has one. A run from a user's
    files has no `density`. A sweep with `verify` gives it a `verification`, unless that could not be done.
    """

    noise: str
    persistenceTime: float
    density: Any
    result: MobilityResult | None
    failures: tuple[str, ...] = ()
    activity: Json = dataclasses.field(default_factory=dict, hash=False)
    verification: Verification | None = None
    #: What a sweep with `verify` adds to the `flags`.
    _verdict: tuple[str, ...] = ()

    def __setstate__(self, state: Json) -> None:
        """One that was pickled by release 0.1 has no activity."""
        vars(self).update({"activity": {}} | state)

    def _q6(self, key: str) -> float | None:
        runs = self.result.provenance if self.result else []
        return max((run["notes"][key] for run in runs if key in run["notes"]), default=None)

    @property
    def temperatureRatio(self) -> Estimate:
        """T_eff/T, where T is the bath's. It is NaN if that is zero."""
        if self.result is None:
            raise ValueError(f"This point has no result: {'; '.join(self.failures)}")
        return self.result.effectiveTemperature / (self.result.parameters["meanTemperature"] or float("nan"))

    @property
    def flags(self) -> list[str]:
        """Whichever of "failed" and "crystallised" apply, and a word for each check that did not pass."""
        frozen = ["crystallised"] if self.result is not None and run.is_crystal({LABEL: self.result}) else []
        checks = flags_of([self.result] if self.result else [], ())
        return list(dict.fromkeys([*flags_of([], self.failures), *frozen, *checks, *self._verdict]))

    def _row(self) -> dict[str, Any]:
        row: dict[str, Any] = dict.fromkeys(_COLUMNS, "")
        row |= {"noise": self.noise, "tau_p": self.persistenceTime, "density": self.density, "replicas": 0}
        row |= {"status": "; ".join(self.flags) or "ok", "failure": "; ".join(self.failures)}
        if (result := self.result) is not None:
            row |= {"particles": result.parameters["numParticles"], "replicas": len(result.provenance)}
            row |= {"dt": result.parameters["stepSize"], "max_lag": float(result.time[-1]), "run_time": result.duration}
            row |= {"q6_start": self._q6("q6Start"), "q6_end": self._q6("q6End")}
            measured = {"mobility": result.mobility, "diffusion": result.diffusion, "teff_ratio": self.temperatureRatio}
            measured |= {name: getattr(result, name) for name in _PROBED if "probe" in result.parameters}
            further = {} if self.verification is None else self.verification.columns()
            measured |= {name: further[name] for name in _VERIFIED if name in further}
            for name, estimate in measured.items():
                row |= {name: estimate.value, f"{name}_error": estimate.error}
        return row | self.activity


def point_of(result: Any) -> Point:
    """Return the point that a result of the command or of a sweep stands for."""
    notes = result.provenance[0]["notes"]
    return _point(notes["settings"], result, (), files="files" in notes)


def _point(settings: Json, result: MobilityResult | None, failures: tuple[str, ...], *, files: bool) -> Point:
    activity = {name: settings[name] for name in DRIVE_SETTINGS if settings.get(name) is not None}
    density = None if files else settings["density"]
    return Point(settings["noise"], settings["persistenceTime"], density, result, failures, activity)


_COLUMNS = (
    *("noise", "tau_p", "density", "particles", "replicas", "dt", "max_lag", "run_time"),
    *("mobility", "mobility_error", "diffusion", "diffusion_error", "teff_ratio", "teff_ratio_error"),
    *("q6_start", "q6_end", "status", "failure"),
)

_PROBED = ("probeMobility", "effectiveTemperature")
_VERIFIED = ("mobility_halfStep", "mobility_realForce", "diffusion_halfStep")


def saved_file(*directories: Path) -> Path | None:
    """Return a file that holds the settings of the first of these runs that has begun."""
    return next(filter(Path.exists, (d / name for d in directories for name in (RESULT, CHECKPOINT))), None)


def _task(directory: Path, settings: Settings, seconds: float, *, own: bool, verify: bool) -> Task:
    """How far a run is follows from its result, since the mobility verb may have carried it on."""
    saved, step = saved_file(directory), 0
    if saved is not None:
        run.refuse_other_settings(saved, settings)
    if saved is not None and saved.name == RESULT:
        stored = Stored.read(saved)
        if own == ("q6End" in stored.notes):
            kind = "a ready fluid" if own else "a System of your own"
            raise ValueError(f"{saved} is from a sweep of {kind}. Use another output directory.")
        step = settings.start + settings.interval * (stored.runs[0].provenance["reports"] - 1)
    return Task(
        directory,
        functools.partial(dict, settings=settings),
        settings.seed,
        run.goal_of(settings),
        seconds,
        known={"labels": [LABEL], "step": step},
        doubted=own,  # The settings say all about a ready fluid.
        saves_at_once=True,  # From then on the folder knows its settings.
        cost=settings.maxLag / settings.stepSize * settings.stages,
        verifies=verify,
    )


def _with_digits_of_folders(study: Study, root: Path) -> Study:
    """Give each value the very digits that it began with, if the summary shows no difference."""
    names, axes = " ".join(path.name for path in root.glob(f"{grid.RUNS}/*")), {}
    for name, axis in AXES.items():
        written = set(
            map(float, re.findall(f"_{'tau' if name == 'persistenceTime' else name}({values.NUMBER})", names))
        )
        asked = getattr(study, axis)
        if others := {values.rounded(value): value for value in written - set(asked)}:
            axes[axis] = [value if value in written else others.pop(values.rounded(value), value) for value in asked]
    return dataclasses.replace(study, **axes) if axes else study  # type: ignore[arg-type]


def _as_begun(study: Study, replicas: list[Settings], directories: list[Path]) -> list[Settings]:
    """A point that an earlier release began keeps that release's default step and lags, and so do its new replicas."""
    begun = saved_file(*directories)
    if begun is None:
        return replicas
    saved = run.saved_settings(begun)
    kept: Json = {"minLag": None} if saved.get("minLag") is None and study.minLag == 0 else {}
    if study.stepSize is None and study.stages is None:
        kept |= {"stepSize": saved.get("stepSize"), "stages": saved["stages"]}
    return [dataclasses.replace(each, **kept) for each in replicas]


def sweep(
    study: Study,
    output: PathLike,
    *,
    build: Builder | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
    checkpointSeconds: float = 60,
    verify: bool = False,
) -> list[Point]:
    """Run every point of a study in separate processes, and return a `Point` for each.

    Runs that `output` already holds are kept, and unfinished ones go on from their checkpoints. A run that fails does
    not stop the others. `output` gets ``summary.csv``, merged results in ``results/`` and single runs in ``runs/``.

    Parameters
    ----------
    build
        For a System of your own: ``build(density, seed)`` returns anything with ``system``, ``topology`` and
        ``positions``. If it is a function of a script, the call of `sweep` must be under
        ``if __name__ == "__main__":``. The default is the study's model. `scan` takes any Simulation.
    workers
        The number of local processes; by default one for each core, or one in all on a GPU.
    scheduler
        The address of a Dask scheduler, a cluster or a Client, to use instead. Its workers must see `output` at the
        same path.
    verify
        As for `scan`.
    """
    study._check_model(fluid=build is None)

    def on_gpu() -> bool:
        return platforms.choose(study.platform)[0] in platforms.GPU_PLATFORMS

    if build is not None and study.equilibration is None:
        study = dataclasses.replace(study, equilibration=LAGS_TO_EQUILIBRATE * study.maxLag)
    files, root = isinstance(build, Files), Path(output).resolve()
    executor = Executor(workers, scheduler, on_gpu, by_name=build is not None and not files)
    places, tasks = {}, {}
    for name, replicas in _with_digits_of_folders(study, root)._points().items():
        directories = [grid.run_directory(root, name, i) for i in range(len(replicas))]
        pairs = zip(directories, _as_begun(study, replicas, directories), strict=True)
        tasks[name] = [_task(*pair, checkpointSeconds, own=build is not None, verify=bool(verify)) for pair in pairs]
        places[name] = dataclasses.asdict(replicas[0])
    found = grid.complete(places, tasks, root, functools.partial(run.build, build), executor, progress=progress)
    points = [_point(point.parameters, point.result, point.failures, files=files) for point in found]
    for i, verifications in enumerate(point.verifications for point in found):
        verdict = tuple(verifying.flags_of(verifications.values()))
        points[i] = dataclasses.replace(points[i], verification=verifications.get(LABEL), _verdict=verdict)
    driven = [name for name in DRIVE_SETTINGS if any(name in point.activity for point in points)]
    added = [*_PROBED * bool(study.probe), *_VERIFIED * bool(verify)]
    columns = [*_COLUMNS[:3], *driven, *_COLUMNS[3:], *(name + end for name in added for end in ("", "_error"))]
    write_csv(root / grid.SUMMARY, columns, ([point._row().get(name, "") for name in columns] for point in points))
    return points
