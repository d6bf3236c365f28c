"""A potential that is a wave of the box."""

import copy
import warnings

import numpy as np
import openmm
from openmm import unit

from .._arguments import bare, brief, finite_array
from .._limits import WAVES
from .._platforms import is_periodic
from .._types import Array, Json, Value
from .base import Perturbation

#: A wavenumber this far below the box's lowest is taken for a mistake. One further off than the second is warned of.
_TOO_LONG, _NEAR = 0.8, 0.02


class WavePerturbation(Perturbation):
    """The potentials -cos q·x and -sin q·x, for a `DensityReporter`. A `ResponseReporter` gets the first.

    `q`, in 1/nm, is a wave vector of the System's default box, whether or not a force is periodic, or else a
    wavenumber. That takes the nearest length that the box has, with a warning if it is over 2% away, and up to three
    vectors of that length. In two dimensions they are in the plane. Each costs as much as two `FieldPerturbation`s.

    >>> system = openmm.System()
    >>> system.setDefaultPeriodicBoxVectors(*(2 * np.pi * np.diag([1, 1, 1.5])))
    >>> WavePerturbation(system, 1).getWaveVectors().tolist()
    [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0]]
    """

    def __init__(self, system: openmm.System, q: Value) -> None:
        if not isinstance(system, openmm.System):
            raise TypeError(f"WavePerturbation needs a System and a wavenumber or vector, not {brief(system)}")
        self._box = np.array([bare(vector) for vector in system.getDefaultPeriodicBoxVectors()])
        self._q = finite_array(q, unit.nanometer**-1, "q")
        if self._q.shape not in ((), (2,), (3,)):
            raise ValueError(f"q must be a wavenumber or one wave vector, not an array of shape {self._q.shape}")
        self._vectors = self.getWaveVectors()

    def getWaveVectors(self, dimensions: int = 3) -> Array:
        """Return, as rows in 1/nm, the vectors that an integrator of so many `dimensions` takes."""
        if self._q.ndim:
            return _commensurate(np.append(self._q, [0] * (3 - len(self._q))), self._box, dimensions)[None]
        return _nearest(float(self._q), self._box, dimensions)

    def _fitted(self, dimensions: int) -> Perturbation:
        fitted = copy.copy(self)
        fitted._vectors = self.getWaveVectors(dimensions)
        return fitted

    def _parts(self) -> list[Perturbation]:
        length = np.linalg.norm(self._vectors[0])
        if self._q.ndim == 0 and abs(length / self._q - 1) > _NEAR:
            warnings.warn(f"The box has no wave of q = {self._q:g} /nm. The nearest is taken: {self}.", stacklevel=6)
        return [_Wave(vector, shape) for vector in self._vectors for shape in ("-sin", "cos")]

    def addComputation(self, integrator: openmm.CustomIntegrator, target: str) -> None:
        _Wave(self._vectors[0], "-sin").addComputation(integrator, target)

    def describe(self) -> Json:
        return {"waveVectors": self._vectors.tolist()}

    def __repr__(self) -> str:
        return (
            f"WavePerturbation(|q|={np.linalg.norm(self._vectors[0]):.6g}, vectors={self._vectors.round(6).tolist()})"
        )

    @staticmethod
    def check(description: Json, context: openmm.Context) -> None:
        box = bare(context.getState().getPeriodicBoxVectors(asNumpy=True))
        turns = np.array(description["waveVectors"]) @ box.T / (2 * np.pi)
        if is_periodic(context) and np.abs(turns - np.rint(turns)).max() > 1e-4:
            raise ValueError(
                "The Context's box is not the one that the WavePerturbation was made for, and cannot hold its waves. "
                "Give the System that box, with setDefaultPeriodicBoxVectors, before making the perturbation."
            )


class _Wave(Perturbation):
    """``F̂ = q shape(q·x)``."""

    def __init__(self, vector: Array, shape: str) -> None:
        self._text = f"{shape}(dot(mws_q, x))*mws_q; mws_q = vector({', '.join(map(repr, vector.tolist()))})"

    def addComputation(self, integrator: openmm.CustomIntegrator, target: str) -> None:
        integrator.addComputePerDof(target, self._text)

    def describe(self) -> Json:
        return {}


def _basis(box: Array, dimensions: int) -> Array:
    """Return the rows of which each wave vector is a whole combination."""
    if dimensions == 2 and box[2, :2].any():
        raise ValueError("In two dimensions the third box vector must be along z")
    return 2 * np.pi * np.linalg.inv(box).T[:dimensions] + 0.0


def _commensurate(q: Array, box: Array, dimensions: int) -> Array:
    turns = np.rint(box @ q / (2 * np.pi))[:dimensions]
    WAVES.check(np.abs(turns).max(), "Along one side of the box, the wave")
    nearest = turns @ _basis(box, dimensions) + 0.0
    if not turns.any() or np.linalg.norm(nearest - q) > 2e-3 * np.linalg.norm(nearest):
        raise ValueError(
            f"The System's default box cannot hold the wave vector {q.tolist()} /nm in {dimensions} dimensions. It "
            f"holds the whole combinations of {_basis(box, dimensions).round(6).tolist()}, other than zero."
        )
    return nearest


def _nearest(q: float, box: Array, dimensions: int) -> Array:
    basis = _basis(box, dimensions)
    lowest = np.linalg.norm(basis, axis=1).min()
    reach = (max(q, lowest) + lowest) * np.linalg.norm(box[:dimensions], axis=1) / (2 * np.pi)
    WAVES.check(q * np.linalg.norm(box[:dimensions], axis=1).max() / (2 * np.pi), "Along one side of the box, the wave")
    # For each choice of all but the last count, try the counts that lie nearest to the sphere and to its centre.
    grids = np.meshgrid(*(np.arange(-int(n) - 1, int(n) + 2) for n in reach[:-1]), indexing="ij")
    partial, last = np.stack([grid.ravel() for grid in grids], axis=1) @ basis[:-1], basis[-1]
    centre = -partial @ last / (last @ last)
    half = np.sqrt(np.maximum(centre**2 + (q * q - np.vecdot(partial, partial)) / (last @ last), 0))
    counts = np.array([way(centre + side * half) for way in (np.floor, np.ceil) for side in (-1, 1)])
    vectors = (partial + counts[:, :, None] * last).reshape(-1, 3)
    vectors = np.vstack([vectors[np.abs(vectors).max(axis=1) > 1e-9 * lowest], basis])
    lengths = np.linalg.norm(vectors, axis=1)
    length = lengths[np.abs(lengths - q).argmin()]
    if q < _TOO_LONG * min(lowest, length):
        raise ValueError(
            f"The System's default box cannot hold a wave of q = {q:g} /nm: its longest has q = {length:.6g} /nm"
        )
    # Of each two opposite vectors keep one, and choose those that are the furthest from being parallel.
    equal = vectors[np.abs(lengths / length - 1) < 1e-9]
    equal *= np.sign(equal @ np.sqrt([1e6 + 1, 1e3 + 1, 2]))[:, None]
    left = equal[np.unique((equal / length).round(9) + 0.0, axis=0, return_index=True)[1][::-1]]
    chosen: list[Array] = []
    while len(left) and len(chosen) < 3:
        best = int(sum((left @ vector / length**2) ** 2 for vector in [0 * last, *chosen]).round(9).argmin())  # type: ignore[union-attr]
        chosen.append(left[best])
        left = np.delete(left, best, axis=0)
    return np.array(chosen) + 0.0
