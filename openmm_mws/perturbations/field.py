"""A force field given as expressions."""

import numbers
import zlib
from collections.abc import Iterable, Sequence

import numpy as np
import openmm

from .._arguments import bare, brief, indices
from .._limits import CHARACTERS
from .._platforms import wraps_positions
from .._types import Json
from ..expressions import evaluate, parse, portable
from .base import Perturbation
from .hidden import SWITCH, HiddenForce

_AXES = ("x", "y", "z")


class FieldPerturbation(Perturbation):
    """F̂ as three OpenMM expressions in a particle's ``x``, ``y`` and ``z`` (nm). It need not be a gradient.

    It acts on every particle that has a mass, or only on `particles`, which are indices or a boolean mask. On a virtual
    site among them it is taken at the site and passed to the site's parents, as any force is; for that, a hidden Force
    joins the System when the Context is made. GPU platforms move particles back into a periodic box as they run, so
    there the field must have the period of the box.

    >>> shear = FieldPerturbation("y", "0", "0")
    """

    def __init__(self, fx: str, fy: str, fz: str, *, particles: Iterable[int] | None = None) -> None:
        self._components = [_checked(text, name) for text, name in ((fx, "fx"), (fy, "fy"), (fz, "fz"))]
        self._particles = None if particles is None else sorted(set(indices(particles, "particles")))
        if self._particles == []:
            raise ValueError("particles is empty; leave it out to act on every particle")

    def addComputation(self, integrator: openmm.CustomIntegrator, target: str) -> None:
        integrator.addComputePerDof(target, f"vector({', '.join(map(_per_dof, self._components))})")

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
        if not wraps_positions(context):
            return
        box = bare(context.getState().getPeriodicBoxVectors(asNumpy=True))
        points = np.random.default_rng(0).random((4096, 3)) @ box + np.vstack([np.zeros(3), box])[:, None]
        for text in description["components"]:
            values = evaluate(parse(text), dict(zip(_AXES, np.moveaxis(points, 2, 0), strict=True)))
            here, *images = np.broadcast_to(values, points.shape[:2])
            # A field with a step may differ at a point or two that lie on it.
            if np.sum(~(np.abs(np.array(images) - here) <= 1e-3 * np.abs(here).max())) > 2:
                raise ValueError(
                    f"The field {brief(text)} does not have the period of the box, and the "
                    f"{context.getPlatform().getName()} platform wraps the positions that it sees. "
                    "Use a periodic field, a System without periodic forces, or the CPU platform."
                )


def _per_dof(text: str) -> str:
    return portable(parse(text), {axis: f"_{axis}(x)" for axis in _AXES}, one="step(m)")


def _potential(components: Sequence[str]) -> str:
    """Return an energy whose force is the field, gradient or not: OpenMM takes the derivative of floor() as zero."""
    frozen = {axis: f"(floor({axis}*2^40)/2^40)" for axis in _AXES}
    terms = (
        f"{axis}*{portable(parse(text), frozen, one='step(x*x)')}" for axis, text in zip(_AXES, components, strict=True)
    )
    return f"-({' + '.join(terms)})"


def _checked(text: str, name: str) -> str:
    """Return `text` if it is one whole expression in x, y and z."""
    if isinstance(text, numbers.Real) and abs(text) < 1e308:
        return repr(float(text))
    if not isinstance(text, str):
        raise TypeError(f"{name} must be an expression in x, y and z, such as 'sin(x)', not {brief(text)}")
    CHARACTERS.check(len(text), name)
    text = " ".join(text.split())
    try:
        for stray in (";", "**"):
            if stray in text:
                raise ValueError(f"{stray!r} is not allowed (a power is written x^2)")
        for variable in sorted(parse(text).names() - set(_AXES)):
            raise ValueError(f"there is no variable {brief(variable)}")
        _per_dof(text)
    except ValueError as error:
        raise ValueError(f"{name}={brief(text)} is not a valid expression in x, y and z: {error}") from None
    return text
