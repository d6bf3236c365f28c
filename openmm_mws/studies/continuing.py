"""Take the files of a Simulation's other reporters back to a checkpoint, and have the reporters go on in them.

That works for OpenMM's DCD, XTC and PDB reporters, our GSD reporter, and any that holds an open text file. OpenMM has
no public way to make a reporter append once it is made, so this sets their attributes.
"""

import io
import itertools
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from openmm import app

from .._types import Json
from ..reporters import GSDReporter
from . import gsd_files
from .keeping import CHANGING_HEAD, Keeper, digest_before

#: The bytes of a DCD header that hold the number of frames.
_DCD_COUNT = slice(8, 12)


class Stream(NamedTuple):
    """A file that a `reporter` adds to. It has no `handle` if the reporter opens it for each frame."""

    reporter: Any
    path: Path
    handle: Any

    @property
    def is_log(self) -> bool:
        return isinstance(self.handle, io.TextIOWrapper) and not isinstance(self.reporter, app.PDBReporter)

    def mark(self) -> Json:
        """Return where the file ends now, and what tells it from another run's."""
        if isinstance(self.reporter, GSDReporter):
            return {"bytes": self.path.stat().st_size, **gsd_files.mark(self.path)}
        if self.handle is not None:
            self.handle.flush()
        size = self.path.stat().st_size
        mark = {"bytes": size, "digest": digest_before(self.path, size)}
        if isinstance(self.reporter, app.DCDReporter):
            with open(self.path, "rb") as file:
                mark["frames"] = int.from_bytes(file.read(CHANGING_HEAD)[_DCD_COUNT], "little")
        return mark | ({"models": self.reporter._nextModel} if hasattr(self.reporter, "_nextModel") else {})

    def fits(self, mark: Json, file: Path) -> bool:
        """Tell whether a file still begins as this one did at the mark."""
        if isinstance(self.reporter, GSDReporter):
            return gsd_files.begins_as(file, mark)
        return file.stat().st_size >= mark["bytes"] and mark.get("digest") in (None, digest_before(file, mark["bytes"]))

    def go_on(self, mark: Json, keeper: Keeper | None, topology: app.Topology) -> None:
        """Drop what was written after the mark, since that is about to be written again."""
        reporter, handle, is_dcd = self.reporter, self.handle, isinstance(self.reporter, app.DCDReporter)
        if handle is not None:
            handle.flush()
        emptied = keeper is not None and self.path in keeper.parts
        if keeper is not None and emptied:
            if handle is not None:  # Windows replaces no file that is open.
                _point(handle, os.devnull)
            keeper.put_back(self.path)
        if isinstance(reporter, GSDReporter):
            gsd_files.cut(self.path, mark)
            return
        with open(self.path, "r+b") as file:
            file.truncate(mark["bytes"])
            if mark.get("frames"):
                file.seek(_DCD_COUNT.start)
                file.write(mark["frames"].to_bytes(4, "little"))
        if is_dcd:
            handle.close()
            reporter._out = self.path.open("r+b")
        elif handle is not None:
            if emptied:
                _point(handle, self.path)
            handle.seek(0, os.SEEK_END)
        state = {"_append": mark["bytes"] > 0, "_dcd": None, "_xtc": None, "_nextModel": mark.get("models")}
        if isinstance(reporter, app.DCDReporter | app.XTCReporter | app.PDBReporter | app.StateDataReporter):
            vars(reporter).update({name: value for name, value in state.items() if hasattr(reporter, name)})
        if isinstance(reporter, app.PDBReporter) and mark.get("models"):  # It ends its file with this Topology's bonds.
            if getattr(reporter, "_atomSubset", None) is not None:
                reporter._createSubsetTopology(topology)
            reporter._topology = getattr(reporter, "_subsetTopology", None) or topology


def _point(handle: Any, path: Path | str) -> None:
    """Make a file object write to another file, since a reporter may have handed the object on, as to csv.writer."""
    with open(path, "r+b") as other:
        os.dup2(other.fileno(), handle.fileno(), inheritable=False)


def streams_of(simulation: app.Simulation) -> list[Stream]:
    found = {}
    for reporter in simulation.reporters:
        held = getattr(reporter, "__dict__", {})
        kind = io.BufferedIOBase if isinstance(reporter, app.DCDReporter) else io.TextIOWrapper
        files: list[tuple[Any, Any]] = [
            (getattr(each, "name", None), each) for each in held.values() if isinstance(each, kind)
        ]
        if isinstance(reporter, app.XTCReporter | GSDReporter):
            files = [(held.get("_fileName") or held.get("path"), None)]
        for name, handle in files:
            plain = handle is None or isinstance(
                getattr(handle, "buffer", handle), io.BufferedWriter | io.BufferedRandom
            )
            if plain and isinstance(name, str | os.PathLike) and os.path.isfile(name):
                found[Path(name).resolve()] = reporter, handle
    return [
        Stream(reporter, path, handle) for path, (reporter, handle) in found.items() if not (handle and handle.closed)
    ]


def _named(simulation: app.Simulation) -> dict[str, Stream]:
    """Name each stream by as little of its path as tells it from the others, since the run's folder may be moved."""
    streams, named = streams_of(simulation), {}
    for stream in streams:
        parts, others = stream.path.parts, [other.path.parts for other in streams if other is not stream]
        count = next(n for n in itertools.count(1) if all(parts[-n:] != other[-n:] for other in others))
        named["/".join(parts[-count:])] = stream
    return named


def marks_of(simulation: app.Simulation) -> Json:
    return {name: stream.mark() for name, stream in _named(simulation).items()}


def go_on(
    simulation: app.Simulation, marks: Json | None, keeper: Keeper | None, is_private: Callable[[Path], bool]
) -> None:
    """Continue each file that is as it was at the checkpoint. Without `marks`, the files end at the checkpoint.

    `keeper` has those that were emptied. Unless `is_private` says otherwise, other runs may write to the same path.
    """
    for name, stream in _named(simulation).items():
        earlier = keeper.parts.get(stream.path, stream.path) if keeper else stream.path
        size, private = earlier.stat().st_size, is_private(stream.path)
        if marks is None:
            mark = {"bytes": size} if private and not isinstance(stream.reporter, app.PDBReporter) else None
        else:
            mark = marks.get(name)
        if mark is None or not (private or (mark["bytes"] and not (stream.is_log and earlier == stream.path))):
            if mark is not None and earlier == stream.path and size > mark["bytes"]:
                warnings.warn(
                    "A log has grown since its run's checkpoint. Other runs may write to it, so nothing is cut from "
                    "it. If the run was killed, some rows are there twice. A log in run.folder is continued exactly.",
                    RuntimeWarning,
                    stacklevel=1,
                )
            continue
        if stream.fits(mark, earlier):
            stream.go_on(mark, keeper, simulation.topology)
        elif earlier == stream.path:
            message = f"{stream.path} is missing or is not as it was at the checkpoint, so it lacks part of the run."
            warnings.warn(message, RuntimeWarning, stacklevel=1)
