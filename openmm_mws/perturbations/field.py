"""A force field given as expressions."""

import zlib
from collections.abc import Iterable, Sequence

import numpy as np
import openmm

from .._arguments import bare, brief, indices
from .._platforms import wraps_positions
from .._types import Array, Json
from ..expressions import evaluate, parse, portable
from ..expressions.given import AXES, checked, per_dof
from ..forces.frozen import frozen
from .base import Perturbation
from .hidden import SWITCH, HiddenForce


class FieldPerturbation(Perturbation):
    """F̂ as three OpenMM expressions in a particle's ``x``, ``y`` and ``z`` (nm). It need not be a gradient.

    It acts on every particle that has a mass, or only on `particles`, which are indices or a boolean mask. On a virtual
    site among them it is taken at the site and passed to the site's parents, as any force is; for that, a hidden Force
    joins the System when the Context is made. GPU platforms move particles back into a periodic box as they run, so
    there the field must have the period of the box.

    >>> shear = FieldPerturbation("y", "0", "0")
    """

    def __init__(self, fx: str, fy: str, fz: str, *, particles: Iterable[int] | None = None) -> None:
        self._components = [checked(text, name) for text, name in ((fx, "fx"), (fy, "fy"), (fz, "fz"))]
        self._particles = None if particles is None else sorted(set(indices(particles, "particles")))
        if self._particles == []:
            raise ValueError("particles is empty; leave it out to act on every particle")

    def addComputation(self, integrator: openmm.CustomIntegrator, target: str) -> None:
        integrator.addComputePerDof(target, f"vector({', '.join(map(per_dof, self._components))})")

    def describe(self) -> Json:
        return {"components": self._components, "particles": self._particles}

    @staticmethod
    def _prepare(description: Json, system: openmm.System) -> HiddenForce | None:
        count = system.getNumParticles()
        sites = [i for i in description["particles"] or () if i < count and system.isVirtualSite(i)]
        if not sites:
            return None
        label = zlib.crc32(repr((description["components"], sites)).encode())
        hidden = HiddenForce(f"{SWITCH}_sites{label}", 31)
        force = openmm.CustomExternalForce(f"select({hidden.switch}, {_potential(description['components'])}, 0)")
        for site in sites:
            force.addParticle(site)
        hidden.add_to(system, force)
        return hidden

    @staticmethod
    def check(description: Json, context: openmm.Context) -> None:
        refuse_aperiodic(description["components"], context)


def images_of(box: Array) -> Array:
    """Return no shift, and then shifts by box vectors: both ways, since a wall has one side, and near and far."""
    return np.vstack([np.zeros(3), *(count * box for count in (1, -1, 7, -7))])


def points_in(box: Array, shape: tuple[int, ...]) -> Array:
    """Return places at which to try a field. Half crowd towards the origin, about which a small feature is written."""
    random = np.random.default_rng(0)
    return random.random((*shape, 3)) * np.minimum(10 ** random.uniform(-4, 4, (*shape, 1)), 1) @ box


def refuse_aperiodic(texts: Sequence[str], context: openmm.Context) -> None:
    """Raise ``ValueError`` if the platform wraps positions and an expression changes with that, at any density."""
    if not texts or not wraps_positions(context):
        return
    box = bare(context.getState().getPeriodicBoxVectors(asNumpy=True))
    points = points_in(box, (8192,)) + images_of(box)[:, None]
    given = dict(zip(AXES, np.moveaxis(points, 2, 0), strict=True)) | {
        "density": np.geomspace(1e-3, 1e3, 16).repeat(512)
    }
    for text in texts:
        values = np.broadcast_to(evaluate(parse(text), given), points.shape[:2]).reshape(len(points), 16, -1)
        # Each row of points has one density, and is held to its own scale.
        finite = np.isfinite(values)
        here, *images = np.where(finite, values, 0)
        differs = np.abs(np.array(images) - here) > 1e-3 * np.abs(here).max(axis=1, keepdims=True)
        # A field with a step may differ at a point or two that lie on it.
        if np.sum(differs | (finite[1:] != finite[0])) > 2:
            raise ValueError(
                f"The field {brief(text)} does not have the period of the box, and the "
                f"{context.getPlatform().getName()} platform wraps the positions that it sees. "
                "Use a periodic field, a System without periodic forces, or the CPU platform."
            )


def _potential(components: Sequence[str]) -> str:
    """Return an energy whose force is the field, gradient or not."""
    # Stored results know this Force by its text, which thus keeps its 40 places.
    fixed = {axis: f"({frozen(axis, 40)})" for axis in AXES}
    terms = (
        f"{axis}*{portable(parse(text), fixed, one='step(x*x)')}" for axis, text in zip(AXES, components, strict=True)
    )
    return f"-({' + '.join(terms)})"
