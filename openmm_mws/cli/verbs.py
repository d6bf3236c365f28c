"""What each verb of the command does."""

import argparse
import contextlib
from collections.abc import Iterable
from pathlib import Path

from openmm import unit

from .._arguments import positive, whole
from .._limits import STEPS, THREADS
from ..reporters.gsd import hoomd
from ..results import Result, Stored, load
from ..studies import figures, paper, platforms, run, verifying
from ..studies.files import Files
from ..studies.grid import RESULTS, RUNS, SUMMARY
from ..studies.study import Study
from ..studies.sweep import Point, point_of, sweep
from ..studies.trajectory import FORMATS, formats_in
from . import inputs, printing

_FIGURE = "mobility.png"


def _refuse_to_overwrite(paths: Iterable[Path], advice: str) -> None:
    for path in paths:
        if path.exists():
            raise ValueError(f"{path} exists. {advice}")


def _run_files(directory: Path, *, trajectory: str | None) -> list[Path]:
    """Return the files of the run that is there, or is to be. A trajectory that no run wrote may be the user's own."""
    formats = [trajectory] if trajectory else []
    with contextlib.suppress(OSError, ValueError):
        formats += formats_in(Stored.read(directory / run.CHECKPOINT).notes)
    names = run.CHECKPOINT, run.RESULT, run.CSV, _FIGURE, *(name for each in formats for name in FORMATS[each])
    return [*(directory / name for name in names), verifying.path_for(directory / run.RESULT)]


def _mobility(args: argparse.Namespace) -> int:
    """Measure the mobility and effective temperature of a ready fluid, or of your own System."""
    if args.resume and args.overwrite:
        raise ValueError("Give --resume or --overwrite, not both")
    if args.resume and (args.output / RUNS).is_dir() and not (args.output / run.CHECKPOINT).exists():
        raise ValueError(
            f"{args.output} holds a sweep. To carry it on, repeat the sweep or paper command that began it."
        )
    settings, own = inputs.settings_of(args)
    seconds = positive(args.checkpoint_seconds, unit.second, "--checkpoint-seconds", or_zero=True)
    resuming = args.resume and (args.output / run.CHECKPOINT).exists()
    loaded = None if own is None else inputs.checked(settings, own, begun=resuming)
    if loaded is None:
        settings.fluid.box_length(settings.particles, settings.density)
        inputs.check_fluid(settings)
    platform = platforms.choose(settings.platform, compilable=loaded is None or run.is_compilable(loaded.system))[0]
    if args.threads is not None:
        THREADS.check(whole(args.threads, "--threads"), "--threads")
        if platform not in ("compiled", "CPU"):
            raise ValueError(f"--threads is for the platforms compiled and CPU, and this run would be on {platform}")
    files = _run_files(args.output, trajectory=args.trajectory)
    if args.trajectory == "gsd":
        hoomd()  # Without it, nothing is deleted.
    for path in {path.resolve() for path in files} & set(map(Path, own.paths().values() if own else ())):
        raise ValueError(f"{path} is an input, and the run would write a file of that name. Use another --output.")
    if args.overwrite:
        for path in files:
            path.unlink(missing_ok=True)
    elif not files[0].exists():
        _refuse_to_overwrite(files, "There is no checkpoint to resume; use --overwrite to start again, or another DIR.")
    elif not resuming:
        _refuse_to_overwrite(files, "Use --resume to carry on from it, --overwrite to start again, or another DIR.")
    else:
        added = set(files) - set(_run_files(args.output, trajectory=None))
        theirs = sorted(path for path in added if path.exists() and path.stat().st_size)
        _refuse_to_overwrite(theirs, "It is not from this run. Move it away, or leave out --trajectory.")

    count = settings.particles if loaded is None else loaded.system.getNumParticles()
    forces = ", ".join(map(str, [settings.make_noise(), *settings.make_activity()]))
    step = f"dt {settings.stepSize:g}" + f" in {settings.stages} stages" * (settings.stages > 1)
    print(f"{count} particles, {forces}, {step}, seed {settings.seed}, platform {platform}", flush=True)
    job = run.MobilityRun(settings, args.output, own=own, trajectory=args.trajectory, threads=args.threads)
    result = job.complete(progress=True, checkpoint_seconds=seconds)
    figures.single(result, args.output / _FIGURE)
    printing.print_result(result, settings, args.voice, own=own is not None)
    if args.verify and (verification := job.verify(result, progress=True)) is not None:
        print(args.voice.worded(str(verification)))
    print(f"Wrote {run.CSV}, {_FIGURE} and {run.RESULT} to {args.output}")
    return 0


def _seed(args: argparse.Namespace) -> int:
    """The harmonic runs take this seed and the next two."""
    if whole(args.seed, "--seed", 0) >= 2**31 - 2:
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


def _run_study(study: Study, args: argparse.Namespace, curves: str, temperatures: str, own: Files | None = None) -> int:
    where = {"workers": args.workers, "scheduler": args.scheduler}
    points = sweep(study, args.output, build=own, progress=True, verify=getattr(args, "verify", False), **where)
    paper.draw_fluid(points, args.output / curves, args.output / temperatures)
    printing.print_points(points, args.voice, own=own is not None)
    more = ", the results and their figures" if any(point.result for point in points) else ""
    print(f"Wrote {SUMMARY}{more} to {args.output}")
    return int(any(point.failures for point in points))


def _sweep(args: argparse.Namespace) -> int:
    """Run a grid of noises, densities, drives and replicas. Run it again to carry on."""
    study, own = inputs.study_of(args)
    return _run_study(study, args, "curves.png", "temperature.png", own)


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
        if source.suffix.lower() in (".csv", ".png", ".toml", ".dcd", ".gsd", ".pdb"):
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
