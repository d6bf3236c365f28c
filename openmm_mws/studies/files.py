"""A user's own System and starting structure."""

import collections
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import openmm
from openmm import app, unit

from .._arguments import bare
from .._types import Array
from ..systems.packing import bead_topology
from .structures import Structure, read_structure, read_system

#: The box of a System that was never given one, in nm.
_UNSET = 2 * np.eye(3)


class Loaded(NamedTuple):
    system: openmm.System
    topology: app.Topology
    positions: Any
    #: Those of a State, if it has any.
    velocities: Any = None
    parameters: Any = None
    #: Whether the topology is the user's, and not just a bead for each particle.
    named: bool = True

    def apply_to(self, context: openmm.Context) -> None:
        """Give a Context that has the positions the rest of the start."""
        if self.velocities is not None:
            context.setVelocities(self.velocities)
        for name, value in (self.parameters or {}).items():
            if name in context.getParameters():
                context.setParameter(name, value)
        context.applyConstraints(1e-8)  # A PDB file rounds the positions. This also places the virtual sites.


def _made_whole(positions: Array, system: openmm.System) -> Array:
    """Bring together the molecules that a file has cut at the faces of the box, as GROMACS does."""
    box = np.array([bare(vector) for vector in system.getDefaultPeriodicBoxVectors()])
    bonds = [system.getConstraintParameters(i) for i in range(system.getNumConstraints())]
    for force in system.getForces():
        if isinstance(force, openmm.HarmonicBondForce) and not force.usesPeriodicBoundaryConditions():
            bonds += [force.getBondParameters(i)[:3] for i in range(force.getNumBonds())]
    ends = np.array([(i, j) for i, j, length in bonds if bare(length) < box.diagonal().min() / 4], int).reshape(-1, 2)
    cells = positions @ np.linalg.inv(box)
    if not np.round(cells[ends[:, 0]] - cells[ends[:, 1]]).any():
        return positions
    neighbours, images, placed = collections.defaultdict(list), np.zeros_like(cells), set()
    for i, j in ends.tolist():
        neighbours[i].append(j)
        neighbours[j].append(i)
    for first in (atom for atom in neighbours if atom not in placed):
        molecule = [first]
        placed.add(first)
        for atom in molecule:
            for other in (other for other in neighbours[atom] if other not in placed):
                images[other] = images[atom] + np.round(cells[atom] - cells[other])
                placed.add(other)
                molecule.append(other)
    return positions + images @ box


@dataclass(frozen=True)
class Files:
    """The XML of a `system`, a `structure` to start from, and a `topology` whose names replace the structure's.

    Call it as a sweep calls its `build`. `selection` is what will be selected from the names.
    """

    system: Path
    structure: Path
    topology: Path | None = None
    selection: str | None = None

    def paths(self) -> dict[str, str]:
        return {name: str(path) for name, path in vars(self).items() if isinstance(path, Path)}

    def __call__(self, density: float = 0, seed: int = 0) -> Loaded:
        system = read_system(self.system)
        start = self._read(self.structure, system)
        if not np.isfinite(start.positions).all():
            raise ValueError(f"{self.structure} has positions that are not finite")
        names = start.topology if self.topology is None else self._read(self.topology, system).topology
        if self.topology is not None and names is None:
            raise ValueError(
                f"{self.topology} is a State, which has no names. A topology is a PDB, mmCIF or .gro file."
            )
        topology = bead_topology(system.getNumParticles()) if names is None else names
        periodic = system.usesPeriodicBoundaryConditions()
        if periodic:
            system.setDefaultPeriodicBoxVectors(*self._box(system, start))
        topology.setPeriodicBoxVectors(system.getDefaultPeriodicBoxVectors() if periodic else None)
        cut = periodic and start.topology is not None  # A State is as a Context had it.
        positions = unit.Quantity(_made_whole(start.positions, system) if cut else start.positions, unit.nanometer)
        return Loaded(system, topology, positions, start.velocities, start.parameters, names is not None)

    def _read(self, path: Path, system: openmm.System) -> Structure:
        found, count = read_structure(path, system, self.selection), system.getNumParticles()
        if len(found.positions) != count:
            raise ValueError(
                f"{path} has {len(found.positions)} atoms, but the System in {self.system} has {count}. "
                "It may be cut short, or lack the solvent or the virtual sites."
            )
        return found

    def _box(self, system: openmm.System, start: Structure) -> Array:
        own = np.array([bare(vector) for vector in system.getDefaultPeriodicBoxVectors()])
        # All but a State round the box, so the System's stays if that is all the difference.
        rounding = 0 if start.topology is None else 2e-4
        box = own if start.box is None or np.allclose(start.box, own, rtol=rounding, atol=rounding) else start.box
        if not (box.diagonal() > 0).all():
            raise ValueError(f"The box in {self.structure} has an edge of no length, and the System is periodic")
        if np.array_equal(box, _UNSET) and (start.box is None or (start.topology is None and box is not own)):
            source = self.system if box is own else self.structure
            warnings.warn(
                f"The box is the cube of 2 nm in {source}, which is also what OpenMM writes if it was never given one. "
                "If that is not meant, give a structure that has the box.",
                RuntimeWarning,
                stacklevel=1,
            )
        return box
