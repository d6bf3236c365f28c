"""The command's verbs and options."""

import argparse
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from openmm import unit

from .._version import __version__
from ..studies import paper
from ..studies.settings import OWN_SYSTEM, PLATFORM_HELP, READY_FLUID, REQUIRED_WITH_FILES, Option, Settings, options
from ..studies.trajectory import FORMATS

Action = Callable[[argparse.Namespace], int]

_OPTIONS = options(Settings)
_TRAJECTORY = "also write trajectory.dcd and topology.pdb, or with gsd trajectory.gsd, which has the orientations"
_VERIFY = "measure again at half the step and with a real force, which takes up to six times as long"
_REQUIRED = {
    "mobility": "Required: --output, and --noise or --drive for a ready fluid, or else --system, --structure, "
    f"{', '.join(_OPTIONS[name].flag for name in REQUIRED_WITH_FILES)} for your own files. A colored --noise requires "
    "--tau-p, and a --drive requires --speed and its own rate or time. --resume takes all these from the run in DIR.",
    "sweep": "Required: --output, and in the study file noises or drives for a ready fluid, or else "
    f"{', '.join(REQUIRED_WITH_FILES)} for your own --system and --structure. Colored noises require persistenceTimes, "
    "and drives require speeds and their own rates or times.",
}


def _reading(option: Option) -> dict[str, Any]:
    """Return how argparse is to read a setting. One that is not given is None."""
    if option.kind is bool:
        return {"action": "store_true", "default": None}
    if isinstance(option.kind, dict):
        return {"type": str.lower, "choices": option.kind}
    kind = int if option.kind is int else float if isinstance(option.kind, unit.Unit) else str
    return {"type": kind, "metavar": {int: "N", float: "X", str: "TEXT"}[kind]}


def _add_files(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    add = parser.add_argument_group(
        "your own files", "All numbers are in nm, ps, dalton and K. Any file may be gzipped."
    ).add_argument
    add("--system", metavar="XML", type=Path, help="a System, as XmlSerializer writes it")
    add("--structure", metavar="FILE", type=Path, help="where it starts: a PDB, mmCIF, .gro or State file (required)")
    add("--topology", metavar="FILE", type=Path, help="a PDB, mmCIF or .gro file with the names that a State lacks")
    return add


def make_parser(actions: Mapping[str, Action]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="openmm-mws",
        description="Linear response under colored noise, by Malliavin weight sampling. For the ready fluids, "
        "numbers are in reduced units: the particles' diameter, their friction and kT are 1.",
        epilog="To begin: openmm-mws mobility --noise ou --tau-p 0.1 --output run",
    )
    parser.add_argument("--version", action="version", version=__version__)
    verbs = parser.add_subparsers(dest="verb", required=True)

    def verb(name: str) -> Any:
        description = f"{actions[name].__doc__} {_REQUIRED.get(name, '')}"
        sub = verbs.add_parser(name, help=actions[name].__doc__, description=description)
        sub.add_argument(
            "--output", metavar="DIR", type=Path, required=True, help="the directory to write to (required)"
        )
        sub.set_defaults(action=actions[name])
        return sub.add_argument

    add, mobility = verb("mobility"), verbs.choices["mobility"]
    groups = dict.fromkeys(READY_FLUID, mobility.add_argument_group("the ready fluids").add_argument)
    groups |= dict.fromkeys(OWN_SYSTEM, _add_files(mobility))
    for name, option in _OPTIONS.items():
        text = option.help.replace("%", "%%") + "; required with --system" * (name in REQUIRED_WITH_FILES)
        groups.get(name, add)(option.flag, dest=name, help=text, **_reading(option))
    # These abbreviations were unambiguous before there were --tensor and --remove-drift.
    add("--te", dest="temperature", type=float, help=argparse.SUPPRESS)
    add("--re", dest="resume", action="store_true", help=argparse.SUPPRESS)
    add("--trajectory", nargs="?", const="dcd", type=str.lower, choices=FORMATS, help=_TRAJECTORY)
    add("--verify", action="store_true", help=_VERIFY)
    add("--threads", metavar="N", type=int, help="threads for compiled steps (default: 1), or for the CPU platform")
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
    add("--seed", metavar="S", type=int, default=1, help="a whole number (default: 1)")
    add("--overwrite", action="store_true", help="replace the results in DIR")

    add_sweep, add_paper = verb("sweep"), verb("paper")
    add_sweep("study", type=Path, help='a TOML file with lines such as noises = ["ou"] and persistenceTimes = [0.1, 1]')
    _add_files(verbs.choices["sweep"])
    add_sweep("--verify", action="store_true", help=_VERIFY)
    add_paper("--quick", action="store_true", help="a sketch with 150 particles and short runs")
    add_paper("--seed", metavar="S", type=int, default=1, help="a whole number (default: 1)")
    add_paper("--platform", metavar="P", default="auto", help=PLATFORM_HELP)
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
