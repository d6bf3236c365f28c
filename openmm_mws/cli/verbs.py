"""What each verb of the command does."""

import argparse
import dataclasses
import secrets
from collections.abc import Iterable
from pathlib import Path

from openmm import unit

from .._arguments import positive, whole
from .._limits import STEPS
from ..results import Result, Stored, load
from ..studies import figures, paper, platforms, run
from ..studies.settings import Settings, check_target
from ..studies.study import Study
from ..studies.sweep import RESULTS, RUNS, SUMMARY, Point, point_of, sweep
from ..systems.fluid import box_length

_FIGURE = "mobility.png"
_RUN_FILES = (run.CHECKPOINT, run.RESULT, run.CSV, _FIGURE, "trajectory.dcd", "topology.pdb")


def _refuse_to_overwrite(paths: Iterable[Path], advice: str) -> None:
    for path in paths:
        if path.exists():
            raise ValueError(f"{path} exists. {advice}")


def _settings(args: argparse.Namespace) -> Settings:
    """Take the settings from the command line, and what that leaves open from the checkpoint being resumed."""
    names = {field.name for field in dataclasses.fields(Settings)}
    given = {name: value for name, value in vars(args).items() if name in names and value is not None}
    if given.get("seed") == 0:
        del given["seed"]
    check_target(given.get("targetError"))
    if args.resume and (args.output / run.CHECKPOINT).exists():
        saved = run.saved_settings(args.output / run.CHECKPOINT)
        if "time" in given or "targetError" in given:
            saved |= {"time": None, "targetError": None}
        return Settings(**({name: value for name, value in saved.items() if name in names} | given))
    if "noise" not in given:
        raise ValueError(
            "--noise is required" + (f": {args.output} has no checkpoint to resume" if args.resume else "")
        )
    if given["noise"] != "white" and "persistenceTime" not in given:
        raise ValueError(f"--noise {given['noise']} needs --tau-p")
    given.setdefault("seed", secrets.randbelow(2**31 - 1) + 1)
    return Settings(**given)


def _mobility(args: argparse.Namespace) -> int:
    """Measure the mobility and effective temperature of the Yukawa fluid."""
    if args.resume and args.overwrite:
        raise ValueError("Give --resume or --overwrite, not both")
    if args.resume and (args.output / RUNS).is_dir() and not (args.output / run.CHECKPOINT).exists():
        raise ValueError(
            f"{args.output} holds a sweep. To carry it on, repeat the sweep or paper command that began it."
        )
    settings = _settings(args)
    seconds = positive(args.checkpoint_seconds, unit.second, "--checkpoint-seconds", or_zero=True)
    box_length(settings.particles, settings.density)
    platform = platforms.choose(settings.platform)[0]
    files = [args.output / name for name in _RUN_FILES]
    if args.overwrite:
        for path in files:
            path.unlink(missing_ok=True)
    elif not files[0].exists():
        _refuse_to_overwrite(files, "There is no checkpoint to resume; use --overwrite to start again, or another DIR.")
    elif args.resume:
        run.refuse_other_settings(files[0], settings)
    else:
        _refuse_to_overwrite(files, "Use --resume to carry on from it, --overwrite to start again, or another DIR.")

    noise = settings.make_noise()
    step = f"dt {settings.stepSize:g}" + f" in {settings.stages} stages" * (settings.stages > 1)
    print(
        f"{settings.particles} particles, {noise}, {step}, seed {settings.seed}, platform {platform}",
        flush=True,
    )
    job = run.MobilityRun(settings, args.output, trajectory=args.trajectory)
    result = job.complete(progress=True, checkpoint_seconds=seconds)
    figures.single(result, args.output / _FIGURE)
    point, notes = point_of(result), result.provenance[0]["notes"]
    print(f"mobility   μ       = {result.mobility}")
    print(f"diffusion  D       = {result.diffusion}")
    print(f"           T_eff/T = {point.temperatureRatio}")
    frozen = "  WARNING: the fluid has crystallised" if "crystallised" in point.flags else ""
    print(f"order      Q6      = {notes['q6Start']:.3f} at the start, {notes['q6End']:.3f} at the end{frozen}")
    for name, check in result.checks.items():
        print(f"{name + ' test':<13}{'ok' if check.passed else 'WARNING'}: {check.message}")
    print(f"Wrote {run.CSV}, {_FIGURE} and {run.RESULT} to {args.output}")
    return 0


def _seed(args: argparse.Namespace) -> int:
    """The harmonic runs take this seed and the next two."""
    if whole(args.seed, "--seed") >= 2**31 - 2:
        raise ValueError(f"--seed must be below {2**31 - 2}, not {args.seed}")
    return args.seed


def _harmonic(args: argparse.Namespace) -> int:
    """Draw the paper's first three figures: the spectra, and both indices in a harmonic well."""
    if positive(args.time, unit.picosecond, "--time") < 10:
        raise ValueError(f"--time must be at least 10, to go beyond the longest lag, not {args.time:g}")
    STEPS.check(100 * args.time, "--time")
    seed = _seed(args)
    if not args.overwrite:
        _refuse_to_overwrite(args.output.glob("harmonic_*.npz"), "Use --overwrite to replace it, or another DIR.")
    args.output.mkdir(parents=True, exist_ok=True)
    paper.draw_harmonic(args.output, args.time, seed)
    print(f"Wrote {', '.join(paper.HARMONIC_FIGURES)} and their data to {args.output}")
    return 0


def _run_study(study: Study, args: argparse.Namespace, curves: str, temperatures: str) -> int:
    points = sweep(study, args.output, workers=args.workers, scheduler=args.scheduler, progress=True)
    paper.draw_fluid(points, args.output / curves, args.output / temperatures)
    print(f"{'noise':<7}{'tau_p':<8}{'density':<9}{'mobility':<22}{'diffusion':<22}{'T_eff/T':<18}status")
    for point in points:
        measured = (
            (point.result.mobility, point.result.diffusion, point.temperatureRatio) if point.result else ("-",) * 3
        )
        cells = "".join(f"{value!s:<{width}} " for value, width in zip(measured, (21, 21, 17), strict=True))
        status = "; ".join([*point.flags, *point.failures]) or "ok"
        print(f"{point.noise:<7}{point.persistenceTime:<7g} {point.density:<8g} {cells}{status}")
    more = ", the results and their figures" if any(point.result for point in points) else ""
    print(f"Wrote {SUMMARY}{more} to {args.output}")
    return int(any(point.failures for point in points))


def _sweep(args: argparse.Namespace) -> int:
    """Run a grid of noises, persistence times, densities and replicas. Run it again to carry on."""
    return _run_study(Study.read(args.study), args, "curves.png", "temperature.png")


def _paper(args: argparse.Namespace) -> int:
    """Reproduce all five of the paper's figures. Run it again to carry on."""
    study = paper.study(quick=args.quick, seed=_seed(args), platform=args.platform)
    status = _run_study(study, args, "figure4_chi_msd.png", "figure5_temperature.png")
    if not all((args.output / name).exists() for name in paper.HARMONIC_FIGURES):
        paper.draw_harmonic(args.output, paper.HARMONIC_TIME / (4 if args.quick else 1), args.seed)
    return status


def _drawable(source: Path) -> list[Path]:
    """Return the saved results that a path stands for."""
    if not source.exists():
        raise ValueError(f"{source} does not exist")
    if not source.is_dir():
        if source.suffix.lower() in (".csv", ".png", ".toml", ".dcd", ".pdb"):
            raise ValueError(f"{source} is not a saved result. Give an .npz file, or the directory that a run wrote.")
        return [source]
    for pattern in (f"{RESULTS}/*.npz", run.RESULT, run.CHECKPOINT, "*.npz"):
        if found := sorted(source.glob(pattern)):
            return found
    unfinished = " Its sweep has not finished a point yet." if (source / RUNS).is_dir() else ""
    raise ValueError(f"{source} holds no results.{unfinished}")


def _plot(args: argparse.Namespace) -> int:
    """Draw saved results."""
    points: list[Point] = []
    singles: dict[str, Result] = {}
    for source in args.results:
        for path in _drawable(source):
            if path.parent != source and source.is_dir() and "settings" in Stored.read(path).notes:
                points.append(point_of(load(path)))
                continue
            name = path.stem
            while name in singles:  # Every run's result has the same file name.
                name += f"_{len(singles) + 1}"
            singles[name] = load(path)
    args.output.mkdir(parents=True, exist_ok=True)
    for name, result in singles.items():
        figures.single(result, args.output / f"{name}.png")
    paper.draw_fluid(points, args.output / "curves.png", args.output / "temperature.png")
    print(f"Wrote {len(singles) + 2 * bool(points)} figure(s) to {args.output}")
    return 0


ACTIONS = {"mobility": _mobility, "harmonic": _harmonic, "sweep": _sweep, "paper": _paper, "plot": _plot}
