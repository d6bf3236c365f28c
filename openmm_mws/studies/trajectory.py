"""The command's trajectories: a DCD file that MDTraj can read at any size of the box, or a GSD file."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app, unit
from openmm.app.internal.unitcell import computeLengthsAndAngles

from .._arguments import bare
from .._files import replacing
from .._types import Json
from ..reporters import GSDReporter

TRAJECTORY, TOPOLOGY = "trajectory.dcd", "topology.pdb"
#: The files of each format, of which the first is the trajectory.
FORMATS = {"dcd": (TRAJECTORY, TOPOLOGY), "gsd": ("trajectory.gsd",)}
#: The longest length, in nm, that fits the columns of a PDB file with its sign and its decimal point.
_LONGEST = 99_999
#: The bytes of a DCD header that say whether its frames have a cell.
_HAS_CELL = slice(48, 52)


class Trajectory(app.DCDReporter):
    """Writes ``trajectory.dcd`` from step `start` on, not wrapped into the box, and a ``topology.pdb`` for it."""

    def __init__(self, directory: Path, simulation: app.Simulation, interval: int, start: int) -> None:
        path = directory / TRAJECTORY
        begun = path.exists() and path.stat().st_size > 0
        super().__init__(str(path), interval, append=begun, enforcePeriodicBox=False)
        if begun:  # A frame has a cell if the Topology has a box, and the header says whether all frames do.
            with open(path, "rb") as file:
                has_cell = any(file.read(_HAS_CELL.stop)[_HAS_CELL])
            box = simulation.context.getState().getPeriodicBoxVectors()
            simulation.topology.setPeriodicBoxVectors(box if has_cell else None)
        self._start, self._pdb = start, directory / TOPOLOGY

    def describeNextReport(self, simulation: app.Simulation) -> dict[str, Any]:
        due = super().describeNextReport(simulation)
        return due | {"steps": max(due["steps"], self._start - simulation.currentStep)}

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        if not self._pdb.exists():
            periodic = simulation.topology.getPeriodicBoxVectors() is not None
            wrapped = simulation.context.getState(positions=True, enforcePeriodicBox=periodic)
            write_topology(self._pdb, simulation.topology, bare(wrapped.getPositions(asNumpy=True)))
        super().report(simulation, state)


class GSDTrajectory(GSDReporter):
    """Writes ``trajectory.gsd`` from step `start` on."""

    def __init__(self, directory: Path, interval: int, start: int) -> None:
        super().__init__(directory / FORMATS["gsd"][0], interval, append=True)
        self._start = start

    def describeNextReport(self, simulation: app.Simulation) -> dict[str, Any]:
        due = super().describeNextReport(simulation)
        return due | {"steps": max(due["steps"], self._start - simulation.currentStep)}


def formats_in(notes: Json) -> list[str]:
    """Return the formats in which a run writes its trajectory."""
    return ["dcd"] * bool(notes.get("wantsTrajectory")) + ["gsd"] * bool(notes.get("wantsGSD"))


def write_topology(path: Path, topology: app.Topology, positions: Any) -> None:
    """A length that is too long for its columns is cut to the longest that fits. The trajectory has the true ones."""
    text, box = io.StringIO(), topology.getPeriodicBoxVectors()
    if box is not None:  # OpenMM's own line runs over its columns.
        cell = computeLengthsAndAngles([openmm.Vec3(*bare(vector)) for vector in box])
        lengths = "".join(f"{10 * min(length, _LONGEST):9.3f}"[:9] for length in cell[:3])
        text.write(f"CRYST1{lengths}{''.join(f'{angle:7.2f}' for angle in np.degrees(cell[3:]))} P 1           1\n")
    app.PDBFile.writeModel(topology, np.clip(positions, -_LONGEST, _LONGEST) * unit.nanometer, text)
    app.PDBFile.writeFooter(topology, text)
    with replacing(path) as stream:
        stream.write(text.getvalue().encode())
