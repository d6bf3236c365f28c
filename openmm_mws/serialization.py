"""Give back the class that ``XmlSerializer`` drops."""

from typing import Any

import openmm

from .dynamics.recipe import Recipe
from .forces import active_kind
from .integrators import InertialMalliavinIntegrator, MalliavinIntegrator
from .systems.yukawa import YukawaForce, is_yukawa


def restore(item: Any) -> Any:
    """Turn a deserialized integrator, `YukawaForce` or active force back into its class, in place, and return it.

    ``XmlSerializer.deserialize`` and ``System.getForce`` return OpenMM's base classes, with all the state but without
    our getters and setters. An integrator is also restored when a Context is made with it.

    >>> from openmm_mws import WhiteNoise
    >>> xml = openmm.XmlSerializer.serialize(MalliavinIntegrator(300, 2, 1e-3, WhiteNoise()))
    >>> print(restore(openmm.XmlSerializer.deserialize(xml)).getFriction())
    2.0 /ps
    """
    recipe = Recipe.of(item)
    kind: type
    if recipe is not None:
        kind = InertialMalliavinIntegrator if recipe.inertial else MalliavinIntegrator
    elif isinstance(item, openmm.CustomNonbondedForce) and is_yukawa(item):
        kind = YukawaForce
    elif (kind := active_kind(item)) is None:
        raise TypeError(f"This {type(item).__name__} was not made by openmm_mws, so there is no class to restore")
    if not isinstance(item, kind):
        item.__class__ = kind
    return item
