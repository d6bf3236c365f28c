"""What the mobility and sweep verbs are to run: their settings, and a user's files, checked before the first step."""

import argparse
import dataclasses
import gc
import secrets
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import openmm

from .._arguments import bare, brief
from .._types import Json
from ..results import Stored
from ..studies import platforms, run, selections
from ..studies.files import Files, Loaded
from ..studies.grid import RUNS
from ..studies.settings import (
    LAGS_TO_EQUILIBRATE,
    OWN_SYSTEM,
    READY_FLUID,
    REQUIRED_WITH_FILES,
    Settings,
    check_target,
    options,
)
from ..studies.study import AXES, Study, first_run, read_arguments, study_from
from ..studies.sweep import saved_file

_OPTIONS = options(Settings)
_STRAY = "is for the ready fluids; with --system, your files say that"


def _files(args: argparse.Namespace, selection: str | None, saved: Json | None = None) -> Files | None:
    """Return the user's own files: those on the command line, or else those of the run that is resumed."""
    paths = {name: getattr(args, name) or (saved or {}).get(name) for name in ("system", "structure", "topology")}
    if not any(paths.values()):
        return None
    if not (paths["system"] and paths["structure"]):
        raise ValueError("--system and --structure go together, and --topology needs both")
    return Files(**{name: Path(path).resolve() for name, path in paths.items() if path}, selection=selection)


def _for_files(given: Json, called: Callable[[str], str]) -> Json:
    """Add the defaults for a user's files, or ask for what has none."""
    if missing := [called(name) for name in REQUIRED_WITH_FILES if name not in given]:
        raise ValueError(f"The defaults suit only the ready fluids. With --system, give {', '.join(missing)}.")
    return {"equilibration": LAGS_TO_EQUILIBRATE * _OPTIONS["maxLag"].checked(given["maxLag"], "maxLag")} | given


def settings_of(args: argparse.Namespace) -> tuple[Settings, Files | None]:
    """Take the settings from the command line, and what that leaves open from the checkpoint being resumed."""
    given = {name: value for name, value in vars(args).items() if name in _OPTIONS and value is not None}
    if given.get("seed") == 0:
        del given["seed"]
    check_target(given.get("targetError"))
    if args.resume and (checkpoint := args.output / run.CHECKPOINT).exists():
        saved = run.saved_settings(checkpoint)
        if "time" in given or "targetError" in given:
            saved |= {"time": None, "targetError": None}
        settings = Settings(**({name: value for name, value in saved.items() if name in _OPTIONS} | given))
        run.refuse_other_settings(checkpoint, settings)
        return settings, _files(args, settings.atomSubset, Stored.read(checkpoint).notes.get("files"))
    files = _files(args, given.get("atomSubset"))
    if files is None and not given.keys() & {"noise", "drive"}:
        resumed = f": {args.output} has no checkpoint to resume" if args.resume else ""
        raise ValueError(f"--noise is required, unless there is a --drive or a --system{resumed}")
    if given.get("noise", "white") != "white" and "persistenceTime" not in given:
        raise ValueError(f"--noise {given['noise']} needs --tau-p")
    if "noise" not in given and given.get("persistenceTime"):
        warnings.warn("--tau-p is ignored, since without --noise the bath is white", RuntimeWarning, stacklevel=1)
    for name in given.keys() & (READY_FLUID if files else OWN_SYSTEM):
        if (name, given[name]) == ("temperature", 0):  # That is the same in any units.
            continue
        reason = _STRAY if files else "is for a --system of your own; the ready fluids' reduced units fix it"
        raise ValueError(f"{_OPTIONS[name].flag} {reason}")
    given = _for_files(given, lambda name: _OPTIONS[name].flag) if files else given
    given.setdefault("seed", secrets.randbelow(2**31 - 1) + 1)
    return Settings(**given), files


def study_of(args: argparse.Namespace) -> tuple[Study, Files | None]:
    """Read the study file. What a user's files require and it leaves out is taken from the runs that have begun."""
    given = read_arguments(args.study)
    files = _files(args, given.get("atomSubset"))
    if files is None:
        study = study_from(args.study, given)
        check_fluid(first_run(study))
        return study, None
    if begun := saved_file(*sorted(args.output.glob(f"{RUNS}/*"))):
        saved = run.saved_settings(begun)
        if "temperature" not in given:
            message = (
                f"{args.study} gives no temperature. The runs keep the {saved['temperature']:g} K that they began with."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        given = {name: saved[name] for name in (*REQUIRED_WITH_FILES, "equilibration")} | given
    try:
        given = _for_files(
            given if given.keys() & {"drives", "persistenceTimes"} else {"noises": ["white"]} | given, str
        )
    except (ValueError, TypeError) as error:
        raise ValueError(f"{args.study}: {error}") from None
    study = study_from(args.study, given)
    if len(study.densities) > 1:
        raise ValueError(f"{args.study}: densities {_STRAY}")
    for key in given.keys() & {AXES.get(name, name) for name in READY_FLUID}:
        warnings.warn(f"{args.study}: {key} {_STRAY}", RuntimeWarning, stacklevel=1)
    checked(first_run(study), files, begun=begun is not None)
    return study, files


def checked(settings: Settings, files: Files, *, begun: bool) -> Loaded:
    """Read the files, and try them in a Context of their own with a measurement that begins at once."""
    loaded = files()
    if not loaded.named and selections.needs_names(settings.atomSubset):
        message = (
            f"{files.structure} is a State, which has no names, elements or residues for the selection "
            f"{brief(settings.atomSubset)}. Give a PDB, mmCIF or .gro file as --topology, or select by index"
        )
        if not begun:
            raise ValueError(f"{message}.")
        message += ", in a new run. This one goes on as it began, which takes every atom for argon."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    if loaded.named and (doubt := selections.doubt(settings.atomSubset, loaded.topology, loaded.system)):
        warnings.warn(f"{files.topology or files.structure}: {doubt}", RuntimeWarning, stacklevel=1)
    try:
        _try(settings, lambda *_: loaded)
    except (ValueError, openmm.OpenMMException) as error:
        names = list(dict.fromkeys(atom.name for atom in loaded.topology.atoms()))
        hint = f". The atoms' names are {brief(names)}." if "selects no atoms" in str(error) and loaded.named else ""
        raise ValueError(f"{' with '.join(files.paths().values())}: {error}{hint}") from None
    return loaded


def check_fluid(settings: Settings) -> None:
    """Refuse a selection or groups that do not suit a ready fluid."""
    if settings.atomSubset is not None or settings.groups is not None:
        _try(settings, None)


def _try(settings: Settings, build: run.Builder | None) -> None:
    platform = platforms.choose(settings.platform, compilable=False)[0]
    other_seed = settings.seed % 1000 + 1
    trial = dataclasses.replace(settings, platform="CPU" if platform == "compiled" else platform, seed=other_seed)
    simulation = run.make_simulation(trial, build)
    state = simulation.context.getState(energy=True, forces=True)
    if not np.isfinite([bare(state.getPotentialEnergy()), bare(state.getForces(asNumpy=True)).sum()]).all():
        raise ValueError("The energy or a force is not finite at the start. Atoms may overlap, or the box be wrong.")
    run.make_reporter(trial, None, 0).describeNextReport(simulation)
    del simulation
    if platform in platforms.GPU_PLATFORMS:
        gc.collect()  # The run needs the device that this Context holds.
