"""A force field given as expressions."""

import numbers
import re
from collections.abc import Iterable

import numpy as np
import openmm
from openmm import unit

from .._arguments import whole
from .._types import Array, Json
from .base import Perturbation

_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*")


class FieldPerturbation(Perturbation):
    """F̂ as three OpenMM expressions in a particle's ``x``, ``y`` and ``z`` (nm). It need not be a gradient.

    It acts on every particle, or only on the indices in `particles`. GPU platforms move particles back into a
    periodic box as they run, so there the field must have the period of the box.

    >>> shear = FieldPerturbation("y", "0", "0")
    """

    def __init__(self, fx: str, fy: str, fz: str, *, particles: Iterable[int] | None = None) -> None:
        self._components = [_checked(text, name) for text, name in ((fx, "fx"), (fy, "fy"), (fz, "fz"))]
        self._particles = None if particles is None else sorted({whole(i, "particle index", 0) for i in particles})
        if self._particles == []:
            raise ValueError("particles is empty; leave it out to act on every particle")

    def addComputation(self, integrator: openmm.CustomIntegrator, target: str) -> None:
        components = [
            _NAME.sub(lambda name: f"_{name[0]}(x)" if name[0] in ("x", "y", "z") else name[0], text)
            for text in self._components
        ]
        integrator.addComputePerDof(target, f"vector({', '.join(components)})")

    def describe(self) -> Json:
        return {"components": self._components, "particles": self._particles}

    @staticmethod
    def check(description: Json, context: openmm.Context) -> None:
        if context.getPlatform().getName() in ("Reference", "CPU"):
            return
        if not context.getSystem().usesPeriodicBoundaryConditions():
            return
        box = context.getState().getPeriodicBoxVectors(asNumpy=True).value_in_unit(unit.nanometer)
        points = np.random.default_rng(0).random((32, 3)) @ box
        for text in description["components"]:
            here, *images = _evaluate(text, np.vstack([points, *(points + vector for vector in box)])).reshape(4, -1)
            if np.abs(np.array(images) - here).max() > 1e-3 * np.abs(here).max():
                raise ValueError(
                    f"The field {text!r} does not have the period of the box, and the "
                    f"{context.getPlatform().getName()} platform wraps the positions that it sees. "
                    "Use a periodic field, a System without periodic forces, or the CPU platform."
                )


def _checked(text: str, name: str) -> str:
    """Return `text` if it is one whole expression in x, y and z, so that it cannot reach the rest of the program."""
    if isinstance(text, numbers.Real) and np.isfinite(float(text)):
        return repr(float(text))
    if not isinstance(text, str):
        raise TypeError(f"{name} must be an expression in x, y and z, such as 'sin(x)', not {text!r}")
    text = " ".join(text.split())
    try:
        stray = re.search(r"[^\w .+\-*/^(),]|\*\*|periodicdistance", text, re.ASCII)
        if stray:
            raise ValueError(f"{stray[0]!r} is not allowed (a power is written x^2)")
        _evaluate(text, np.ones((1, 3)))
    except (ValueError, openmm.OpenMMException) as error:
        raise ValueError(f"{name}={text!r} is not a valid expression in x, y and z: {error}") from None
    return text


def _evaluate(text: str, points: Array) -> Array:
    """Evaluate with OpenMM's own parser. A Verlet Context leaves the process's random generator alone."""
    system, force = openmm.System(), openmm.CustomExternalForce(text)
    force.addParticle(system.addParticle(1))
    system.addForce(force)
    context = openmm.Context(system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference"))
    values = []
    for point in points:
        context.setPositions([point])
        values.append(context.getState(energy=True).getPotentialEnergy().value_in_unit(unit.kilojoule_per_mole))
    return np.array(values)
