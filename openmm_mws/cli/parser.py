"""The command's verbs and options."""

import argparse
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .._version import __version__
from ..studies import paper
from ..studies.settings import NOISES, PLATFORMS

Action = Callable[[argparse.Namespace], int]

#: The options that the library's messages know by another name.
OPTIONS = {"persistenceTime": "--tau-p", "stepSize": "--dt", "maxLag": "--max-lag", "targetError": "--target-error"}


def make_parser(actions: Mapping[str, Action]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="openmm-mws",
        description="Linear response under colored noise, by Malliavin weight sampling. Numbers are in reduced units: "
        "the particles' diameter, their friction and kT are 1.",
        epilog="To begin: openmm-mws mobility --noise ou --tau-p 0.1 --output run",
    )
    parser.add_argument("--version", action="version", version=__version__)
    verbs = parser.add_subparsers(dest="verb", required=True)

    def verb(name: str) -> Any:
        sub = verbs.add_parser(name, help=actions[name].__doc__, description=actions[name].__doc__)
        sub.add_argument("--output", metavar="DIR", type=Path, required=True, help="the directory to write to")
        sub.set_defaults(action=actions[name])
        return sub.add_argument

    platform = f"one of {', '.join(PLATFORMS)} (default: auto, a GPU if there is one and otherwise compiled)"
    add = verb("mobility")
    add("--noise", type=str.lower, choices=NOISES, help="the spectrum of the noise; required unless a run is resumed")
    add("--tau-p", dest="persistenceTime", metavar="X", type=float, help="the persistence time; white noise ignores it")
    add("--particles", metavar="N", type=int, help="the number of particles (default: 1372)")
    add("--density", metavar="RHO", type=float, help="particles in a unit volume (default: 0.51)")
    add(
        "--time",
        metavar="T",
        type=float,
        help="how long to measure (default: 20 longest lags); with --target-error, a limit (default: 1000 of them)",
    )
    add(
        "--target-error",
        dest="targetError",
        metavar="E",
        type=float,
        help="stop when T_eff has this relative error, such as 0.02",
    )
    add("--dt", dest="stepSize", metavar="DT", type=float, help="the step size (default: chosen for noise and density)")
    add("--stages", metavar="S", type=int, help="force evaluations in a step (default: chosen too, or 1 with --dt)")
    add(
        "--max-lag",
        dest="maxLag",
        metavar="T",
        type=float,
        help="the longest lag (default: chosen for the noise, and at most a quarter of --time)",
    )
    add("--equilibration", metavar="T", type=float, help="how long to run first (default: chosen for the noise)")
    add("--platform", metavar="P", help=platform)
    add(
        "--seed", metavar="S", type=int, help="default, or 0: the resumed run's, or else a random one, which is printed"
    )
    add("--trajectory", action="store_true", help="also write trajectory.dcd and topology.pdb")
    add("--checkpoint-seconds", metavar="S", type=float, default=60, help="time between checkpoints (default: 60)")
    add("--resume", action="store_true", help="carry on from the checkpoint in DIR, or start if DIR holds no run")
    add("--overwrite", action="store_true", help="delete the run in DIR, and start again")

    add = verb("harmonic")
    add(
        "--time",
        metavar="T",
        type=float,
        default=paper.HARMONIC_TIME,
        help="how long to measure (default: %(default)g)",
    )
    add("--seed", metavar="S", type=int, default=1, help="a positive number (default: 1)")
    add("--overwrite", action="store_true", help="replace the results in DIR")

    add_sweep, add_paper = verb("sweep"), verb("paper")
    add_sweep("study", type=Path, help='a TOML file with lines such as noises = ["ou"] and persistenceTimes = [0.1, 1]')
    add_paper("--quick", action="store_true", help="a sketch with 150 particles and short runs")
    add_paper("--seed", metavar="S", type=int, default=1, help="a positive number (default: 1)")
    add_paper("--platform", metavar="P", default="auto", help=platform)
    for add in (add_sweep, add_paper):
        add("--workers", metavar="N", type=int, help="local processes (default: one a core, or one on a GPU)")
        add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler instead")

    verb("plot")(
        "results",
        metavar="RESULT",
        type=Path,
        nargs="+",
        help="a result or checkpoint (.npz), or a directory that another verb wrote",
    )
    return parser
