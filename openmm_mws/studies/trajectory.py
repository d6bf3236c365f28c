"""A DCD trajectory that can be taken back to a checkpoint."""

import struct
from pathlib import Path

from openmm import app

from .._types import Json


class Trajectory:
    """Writes ``trajectory.dcd``, not wrapped into the box, and the ``topology.pdb`` that MDTraj needs to read it."""

    def __init__(self, directory: Path, simulation: app.Simulation, interval: int, mark: Json | None) -> None:
        self._path = directory / "trajectory.dcd"
        if mark is None:
            positions = simulation.context.getState(positions=True, enforcePeriodicBox=True).getPositions()
            app.PDBFile.writeFile(simulation.topology, positions, str(directory / "topology.pdb"))
        else:
            self._rewind(mark)
        simulation.reporters.append(
            app.DCDReporter(str(self._path), interval, append=mark is not None, enforcePeriodicBox=False)
        )

    def mark(self) -> Json | None:
        """Return where the file ends now, or None if it has no frames."""
        with open(self._path, "rb") as stream:
            header = stream.read(12)
            size = stream.seek(0, 2)
        return {"bytes": size, "frames": struct.unpack("<i", header[8:])[0]} if size else None

    def _rewind(self, mark: Json) -> None:
        """Drop the frames that were written after the checkpoint, since they are about to be written again."""
        if not self._path.exists() or self._path.stat().st_size < mark["bytes"]:
            raise ValueError(f"{self._path} is missing or ends before the checkpoint, so it cannot be continued")
        with open(self._path, "r+b") as stream:
            stream.truncate(mark["bytes"])
            stream.seek(8)
            stream.write(struct.pack("<i", mark["frames"]))
