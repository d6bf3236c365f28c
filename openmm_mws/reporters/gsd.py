"""A trajectory with the swimmers' orientations, in the format of HOOMD-blue."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import openmm
from openmm import app

from .._arguments import bare, brief, whole
from .._files import writable
from .._types import Array, PathLike
from ..contexts import orientations
from ..contexts.binding import Binding
from ..drives.sensors import was_set
from ..dynamics import variables


def hoomd() -> Any:
    try:
        from gsd import hoomd as module
    except ImportError as error:
        raise ImportError(f"GSD trajectories need the gsd package, which the 'gsd' extra installs: {error}") from error
    return module


class GSDReporter:
    """Writes a GSD trajectory, which OVITO, freud and AMEP read. It needs the "gsd" extra, and takes any integrator.

    A frame has the step, the box, the positions and their images, the types, masses and bonds, and under ``log`` the
    ``time``. Swimmers also get orientations: the quaternion that turns x into the direction. Units are OpenMM's.

    GSD's box is centred on the origin, so a position plus its image times the box is OpenMM's. A System that is not
    periodic and was given no box gets, in each frame, one that holds all its particles.

    Parameters
    ----------
    file
        As with OpenMM's reporters, it is emptied at once unless `append` is given. Each frame is complete on disk as
        soon as it is reported.
    types
        A name for each particle. The default is the atoms' names in the Topology, or else "A".
    """

    def __init__(
        self, file: PathLike, reportInterval: int, *, append: bool = False, types: Sequence[str] | None = None
    ) -> None:
        self._interval, self.path = whole(reportInterval, "reportInterval"), writable(file, "file")
        if types is not None and (isinstance(types, str) or not all(isinstance(name, str) for name in types)):
            raise TypeError(f"types must be a list with a name for each particle, not {brief(types)}")
        self._types = None if types is None else list(types)
        self._fixed: tuple[Any, dict[str, Any], dict[str, Any]] | None = None
        hoomd()
        self.path.open("ab" if append else "wb").close()
        self._open().close()  # This gives an empty file its header, and refuses one that is no trajectory.

    def _open(self) -> Any:
        try:
            return hoomd().open(self.path, "r+" if self.path.stat().st_size else "w")
        except RuntimeError as error:
            raise ValueError(f"{self.path} is not a GSD trajectory that can be added to: {error}") from None

    def frames(self) -> int:
        """Return the number of frames in the file."""
        if not self.path.stat().st_size:
            return 0
        with self._open() as trajectory:
            return len(trajectory)

    def describeNextReport(self, simulation: app.Simulation) -> dict[str, Any]:
        """Tell the Simulation when to call `report`."""
        steps = self._interval - simulation.currentStep % self._interval
        return {"steps": steps, "periodic": False, "include": ["positions", "velocities"]}

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        """Add a frame."""
        frame, binding = hoomd().Frame(), Binding.of(simulation.context)
        ours = binding and (binding.active() or binding.members[0])
        recipe = variables.recipe_of(ours) if ours else None
        dimensions = recipe.dimensions if recipe else 3
        positions, box = bare(state.getPositions(asNumpy=True)), bare(state.getPeriodicBoxVectors(asNumpy=True))
        if not np.isfinite(positions).all():
            raise ValueError(f"A position at step {state.getStepCount()} is not finite, so no frame is written")
        periodic = binding.record.periodic if binding else simulation.system.usesPeriodicBoundaryConditions()
        if not periodic and not was_set(box):
            box = np.diag(2.5 * np.abs(positions).max(axis=0) + 1)
        particles, bonds = self._unchanging(simulation)
        for part, values in ((frame.particles, particles), (frame.bonds, bonds)):
            vars(part).update(values)
        frame.configuration.step, frame.configuration.dimensions = state.getStepCount(), dimensions
        frame.configuration.box, frame.particles.position, frame.particles.image = _wrapped(positions, box, dimensions)
        # Whatever a frame leaves out, a reader takes from the first.
        frame.particles.velocity = bare(state.getVelocities(asNumpy=True)) * (recipe is None or recipe.inertial)
        swims = ours and recipe and variables.direction_variables(recipe)
        frame.particles.orientation = _quaternions(orientations.get(ours) if swims else np.zeros_like(positions))
        frame.log["time"] = np.array([bare(state.getTime())], float)
        with self._open() as trajectory:
            trajectory.append(frame)

    def _unchanging(self, simulation: app.Simulation) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return what every frame of a Simulation has, for its particles and for its bonds."""
        if self._fixed is None or self._fixed[0] is not simulation.system:
            system, topology = simulation.system, simulation.topology
            count, atoms = system.getNumParticles(), list(topology.atoms()) if topology else []
            names = [atom.name or "A" for atom in atoms] if len(atoms) == count else ["A"] * count
            if self._types is not None and len(self._types) != count:
                raise ValueError(f"types has {len(self._types)} names, but there are {count} particles")
            kinds = {name: number for number, name in enumerate(dict.fromkeys(self._types or names))}
            # The gsd package reads names as UTF-8, but would write them as ASCII.
            particles = {"N": count, "types": [name.encode() for name in kinds]}
            particles["typeid"] = [kinds[name] for name in self._types or names]
            particles["mass"] = [system.getParticleMass(i)._value for i in range(count)]
            pairs = [(a.index, b.index) for a, b in topology.bonds()] if len(atoms) == count else []
            bonds = {"N": len(pairs), "types": ["bond"], "typeid": [0] * len(pairs), "group": pairs} if pairs else {}
            self._fixed = system, particles, bonds
        return self._fixed[1:]


def _wrapped(positions: Array, box: Array, dimensions: int) -> tuple[list[float], Array, Array]:
    """Return GSD's lengths and tilts for OpenMM's box vectors, the positions within that box, and their images."""
    if dimensions == 2:
        positions, box = positions * [1, 1, 0], np.vstack([box[:2], [0, 0, 1]])
    (ax, _, _), (bx, by, _), (cx, cy, cz) = box.tolist()
    fractions = positions @ np.linalg.inv(box)
    images = np.floor(fractions + 0.5)
    # In single precision a particle must still be inside.
    inside = np.clip(fractions - images, -0.5 + 2e-7, 0.5 - 2e-7) @ box
    return [ax, by, cz * (dimensions == 3), bx / by, cx / cz, cy / cz], inside, images.astype(np.int32)


def _quaternions(directions: Array) -> Array:
    """Return (w, x, y, z) for a turn about y and then one about z, which together take x to each direction."""
    x, y, z = directions.T
    yaw, pitch = np.arctan2(y, x) / 2, np.arctan2(z, np.hypot(x, y)) / 2
    parts = np.cos(yaw) * np.cos(pitch), np.sin(yaw) * np.sin(pitch), -np.cos(yaw) * np.sin(pitch)
    return np.column_stack([*parts, np.sin(yaw) * np.cos(pitch)])
