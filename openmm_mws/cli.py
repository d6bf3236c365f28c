"""The ``openmm-mws`` command."""

import argparse
import dataclasses
import secrets
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import openmm
from openmm import unit

from ._arguments import positive, whole
from ._files import writable
from ._version import __version__
from .errors import BlowUpError, ConditionsChangedError, ReliabilityWarning
from .results import Result, load
from .studies import figures, paper, platforms, run
from .studies.settings import NOISES, PLATFORMS, Settings
from .studies.stopping import Stopped
from .studies.study import Study
from .studies.sweep import RESULTS, SUMMARY, Point, sweep
from .systems.fluid import box_length

_FIGURE = "mobility.png"
_RUN_FILES = (run.CHECKPOINT, run.RESULT, run.CSV, _FIGURE, "trajectory.dcd", "topology.pdb")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="openmm-mws", description="Malliavin weight sampling, in reduced units.")
    parser.add_argument("--version", action="version", version=__version__)
    verbs = parser.add_subparsers(dest="verb", required=True)

    def verb(name: str, action: Any) -> Any:
        sub = verbs.add_parser(name, help=action.__doc__, description=action.__doc__)
        sub.add_argument("--output", metavar="DIR", type=Path, required=True, help="the directory to write to")
        sub.set_defaults(action=action)
        return sub.add_argument

    platform = f"one of {', '.join(PLATFORMS)} (default: auto, the fastest)"
    add = verb("mobility", _mobility)
    add("--noise", type=str.lower, choices=NOISES, help="the spectrum of the noise")
    add("--tau-p", dest="persistenceTime", metavar="X", type=float, help="the persistence time; not needed for white")
    add("--particles", metavar="N", type=int, help="default: 1372")
    add("--density", metavar="RHO", type=float, help="default: 0.51")
    add("--time", metavar="T", type=float, help="how long to measure (default: 20 times the longest lag)")
    add("--target-error", dest="targetError", metavar="E", type=float, help="stop when T_eff has this relative error")
    add("--dt", dest="stepSize", metavar="DT", type=float, help="the step size (default: chosen for the noise)")
    add("--max-lag", dest="maxLag", metavar="T", type=float, help="the longest lag (default: chosen for the noise)")
    add("--equilibration", metavar="T", type=float, help="how long to run first (default: chosen for the noise)")
    add("--platform", metavar="P", help=platform)
    add("--seed", metavar="S", type=int, help="default, or 0: a random one, which is printed")
    add("--trajectory", action="store_true", help="also write trajectory.dcd and topology.pdb")
    add("--checkpoint-seconds", metavar="S", type=float, default=60, help="time between checkpoints (default: 60)")
    add("--resume", action="store_true", help="carry on from the checkpoint in DIR, if there is one")
    add("--overwrite", action="store_true", help="replace the run in DIR")

    add = verb("harmonic", _harmonic)
    add(
        "--time",
        metavar="T",
        type=float,
        default=paper.HARMONIC_TIME,
        help="how long to measure (default: %(default)s)",
    )
    add("--seed", metavar="S", type=int, default=1, help="default: 1")
    add("--overwrite", action="store_true", help="replace the results in DIR")

    add_sweep, add_paper = verb("sweep", _sweep), verb("paper", _paper)
    add_sweep("study", type=Path, help="a TOML file")
    add_paper("--quick", action="store_true", help="a sketch with 150 particles, in a few minutes")
    add_paper("--seed", metavar="S", type=int, default=1, help="default: 1")
    add_paper("--platform", metavar="P", default="auto", help=platform)
    for add in (add_sweep, add_paper):
        add("--workers", metavar="N", type=int, help="local processes (default: one a core, or one on a GPU)")
        add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler instead")

    verb("plot", _plot)(
        "results", metavar="RESULT", type=Path, nargs="+", help="a saved result, or an output directory"
    )
    return parser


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
    if args.resume and (args.output / run.CHECKPOINT).exists():
        saved = run.saved_notes(args.output / run.CHECKPOINT)["settings"]
        if "time" in given or "targetError" in given:
            saved |= {"time": None, "targetError": None}
        return Settings(**(saved | given))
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
    settings = _settings(args)
    seconds = positive(args.checkpoint_seconds, unit.second, "--checkpoint-seconds", or_zero=True)
    box_length(settings.particles, settings.density)
    platform = platforms.choose(settings.platform, fluid=True)[0]
    files = [args.output / name for name in _RUN_FILES]
    if args.overwrite:
        for path in files:
            path.unlink(missing_ok=True)
    elif not (args.resume and files[0].exists()):
        _refuse_to_overwrite(
            files, "Use --resume to carry on from a checkpoint, --overwrite to start again, or another DIR."
        )

    noise = settings.make_noise()
    print(
        f"{settings.particles} particles, {noise}, dt {settings.stepSize:g}, seed {settings.seed}, platform {platform}",
        flush=True,
    )
    job = run.MobilityRun(settings, args.output, trajectory=args.trajectory)
    result = job.complete(progress=True, checkpoint_seconds=seconds)
    figures.single(result, args.output / _FIGURE)
    point, notes = Point._of(result), result.provenance[0]["notes"]
    print(f"mobility   μ       = {result.mobility}")
    print(f"diffusion  D       = {result.diffusion}")
    print(f"           T_eff/T = {point.temperatureRatio}")
    frozen = "  WARNING: the fluid has crystallised" if "crystallised" in point.flags else ""
    print(f"order      Q6      = {notes['q6Start']:.3f} at the start, {notes['q6End']:.3f} at the end{frozen}")
    for name, check in result.checks.items():
        print(f"{name + ' test':<13}{'ok' if check.passed else 'WARNING'}: {check.message}")
    print(f"Wrote {run.CSV}, {_FIGURE} and {run.RESULT} to {args.output}")
    return 0


def _harmonic(args: argparse.Namespace) -> int:
    """Draw the paper's first three figures: the spectra, and both indices in a harmonic well."""
    if positive(args.time, unit.picosecond, "--time") < 10:
        raise ValueError(f"--time must be at least 10, to go beyond the longest lag, not {args.time:g}")
    seed = whole(args.seed, "--seed")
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
    print(f"Wrote {SUMMARY}, the results and their figures to {args.output}")
    return int(any(point.failures for point in points))


def _sweep(args: argparse.Namespace) -> int:
    """Run a grid of noises, persistence times, densities and replicas. Run it again to carry on."""
    return _run_study(Study.read(args.study), args, "curves.png", "temperature.png")


def _paper(args: argparse.Namespace) -> int:
    """Reproduce all five of the paper's figures. Run it again to carry on."""
    study = paper.study(quick=args.quick, seed=whole(args.seed, "--seed"), platform=args.platform)
    status = _run_study(study, args, "figure4_chi_msd.png", "figure5_temperature.png")
    if not all((args.output / name).exists() for name in paper.HARMONIC_FIGURES):
        paper.draw_harmonic(args.output, paper.HARMONIC_TIME / (4 if args.quick else 1), args.seed)
    return status


def _plot(args: argparse.Namespace) -> int:
    """Draw saved results."""
    args.output.mkdir(parents=True, exist_ok=True)
    points: list[Point] = []
    singles: dict[str, Result] = {}
    for source in args.results:
        if (source / RESULTS).is_dir():
            points += [Point._of(load(path)) for path in sorted((source / RESULTS).glob("*.npz"))]
            continue
        path = source / run.RESULT if source.is_dir() else source
        name = path.stem
        while name in singles:  # Every run's result has the same file name.
            name += f"_{len(singles) + 1}"
        singles[name] = load(path)
    if not points and not singles:
        raise ValueError("There are no finished results to draw")
    for name, result in singles.items():
        figures.single(result, writable(args.output / f"{name}.png", "the figure"))
    paper.draw_fluid(points, args.output / "curves.png", args.output / "temperature.png")
    print(f"Wrote {len(singles) + 2 * bool(points)} figure(s) to {args.output}")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Its status is 0, 1 if a run failed, 2 for bad input, or 128 plus the signal that stopped it."""
    args = _parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # A batch job's locale may have no Greek.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", ReliabilityWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            return args.action(args)
    except Stopped as stop:
        again = "Add --resume" if args.verb == "mobility" else "Run the same command"
        print(
            f"Stopped. A checkpoint and the results so far are in {args.output}. {again} to carry on.", file=sys.stderr
        )
        return 128 + stop.number
    except KeyboardInterrupt:
        return 130
    except (BlowUpError, ConditionsChangedError, openmm.OpenMMException) as error:
        advice = " The option is --dt; add --overwrite." if isinstance(error, BlowUpError) else ""
        print(f"error: {error}{advice}", file=sys.stderr)
        return 1
    except (ValueError, OSError, ImportError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
