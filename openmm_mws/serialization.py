"""Give back the class that ``XmlSerializer`` drops."""

from typing import Any

import openmm

from .integrators import InertialMalliavinIntegrator, MalliavinIntegrator
from .integrators.base import read_record
from .systems.yukawa import YukawaForce


def restore(item: Any) -> Any:
    """Turn a deserialized integrator or `YukawaForce` back into its class, in place, and return it.

    ``XmlSerializer.deserialize`` and ``System.getForce`` return OpenMM's base classes, with all the state but without
    our getters and setters. Reporters restore their Simulation's integrator themselves.

    >>> from openmm_mws import WhiteNoise
    >>> xml = openmm.XmlSerializer.serialize(MalliavinIntegrator(300, 2, 1e-3, WhiteNoise()))
    >>> print(restore(openmm.XmlSerializer.deserialize(xml)).getFriction())
    2.0 /ps
    """
    record = read_record(item)
    kind: type
    if record is not None:
        kind = InertialMalliavinIntegrator if record["inertial"] else MalliavinIntegrator
    elif isinstance(item, openmm.CustomNonbondedForce) and YukawaForce._recognises(item):
        kind = YukawaForce
    else:
        raise TypeError(f"This {type(item).__name__} was not made by openmm_mws, so there is no class to restore")
    if not isinstance(item, kind):
        item.__class__ = kind
    return item
