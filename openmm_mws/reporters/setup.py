"""Decide whether the response formula holds for a Simulation, and record what is being simulated."""

import hashlib
import re
import warnings
from typing import Any

import numpy as np
import openmm
from openmm import app, unit

from .._arguments import whole
from .._types import Array, Json
from ..errors import ReliabilityWarning
from ..integrators.base import read_record
from ..integrators.weights import WeightReader
from ..perturbations import Perturbation
from ..perturbations.parameter import RESERVED
from ..serialization import restore


def open_weights(simulation: app.Simulation) -> WeightReader:
    """Return a reader of the weights, or raise ``ValueError`` with the reason why they would give a wrong answer."""
    context = simulation.context
    integrator = context.getIntegrator()
    record = read_record(integrator)
    if record is None:
        raise ValueError(
            f"The Simulation's integrator is a {type(integrator).__name__}, which carries no weights. "
            "Use MalliavinIntegrator or InertialMalliavinIntegrator."
        )
    restore(integrator)
    refuse_forces(context.getSystem(), record["inertial"])
    for name in context.getParameters():
        if RESERVED.fullmatch(name):
            raise ValueError(f"The global parameter {name!r} would hide the integrator's own {name!r}; rename it")
    reader = WeightReader(context)
    if not record["inertial"]:
        _refuse_uneven_constraints(context.getSystem(), reader.friction)
    if precision(context) == "single":
        warnings.warn(
            "Single precision rounds away small steps and the time differences that the response needs, more so the "
            "longer the run. Give the Simulation platformProperties={'Precision': 'mixed'}.",
            ReliabilityWarning,
            stacklevel=2,
        )
    return reader


def check_perturbation(context: openmm.Context, name: str) -> None:
    description = context.getIntegrator()._record()["perturbations"].get(name)
    if description and description["type"] in Perturbation._kinds:
        Perturbation._kinds[description["type"]].check(description, context)


def refuse_forces(system: openmm.System, inertial: bool) -> None:
    for force in system.getForces():
        name = type(force).__name__
        if "Barostat" in name and force.getFrequency() > 0:
            raise ValueError(
                f"The System has a {name}, a barostat whose moves the weights know nothing of. "
                "Equilibrate with it, then measure at constant volume without it."
            )
        if isinstance(force, openmm.AndersenThermostat):
            raise ValueError(
                "The System has an AndersenThermostat, a second heat bath that the weights know nothing of. Remove it; "
                "the integrator's noise sets the temperature."
            )
        if inertial and isinstance(force, openmm.CMMotionRemover) and force.getFrequency() != 1:
            raise ValueError(
                f"The CMMotionRemover acts every {force.getFrequency()} steps, but the formula needs all steps to be "
                "alike. Set its frequency to 1, or remove it."
            )


def _refuse_uneven_constraints(system: openmm.System, friction: Array) -> None:
    if friction.min() == friction.max():
        return
    for index in range(system.getNumConstraints()):
        i, j, _ = system.getConstraintParameters(index)
        if friction[i] != friction[j]:
            raise ValueError(
                f"Constrained particles {i} and {j} have different frictionCoeff. OpenMM shares a constraint's "
                "correction by mass, which without inertia is right only if they have the same. Vary the masses."
            )


def precision(context: openmm.Context) -> str:
    platform = context.getPlatform()
    return platform.getPropertyValue(context, "Precision") if "Precision" in platform.getPropertyNames() else "double"


def checked_subset(atomSubset: Any) -> str | list[int] | None:
    """Check what can be checked of `atomSubset` before there is a topology."""
    if atomSubset is None or isinstance(atomSubset, str):
        return atomSubset
    if not np.iterable(atomSubset):
        raise TypeError(f"atomSubset must be a list of indices or an MDTraj selection, not {atomSubset!r}")
    indices = [whole(index, "An index in atomSubset", 0) for index in atomSubset]
    if not indices or len(set(indices)) < len(indices):
        raise ValueError("atomSubset must have at least one index, and none twice")
    return indices


def select(subset: str | list[int], simulation: app.Simulation) -> list[int]:
    if isinstance(subset, str):
        import mdtraj

        try:
            indices = mdtraj.Topology.from_openmm(simulation.topology).select(subset).tolist()
        except (ValueError, SyntaxError, TypeError) as error:
            raise ValueError(f"atomSubset={subset!r} is not a valid MDTraj selection: {str(error)[-200:]}") from None
        if not indices:
            raise ValueError(f"atomSubset={subset!r} selects no atoms")
        return indices
    count = simulation.system.getNumParticles()
    if max(subset) >= count:
        raise ValueError(f"atomSubset has index {max(subset)}, but there are {count} particles")
    return subset


def describe(context: openmm.Context, reader: WeightReader) -> Json:
    """Return the settings that must be the same for samples to be pooled."""

    def compact(values: Array) -> float | list[float]:
        # Single precision holds seven digits of an array, and a description must not depend on the platform.
        rounded = values.astype(np.float32).astype(float)
        return float(values[0]) if values.min() == values.max() else rounded.tolist()

    system = context.getSystem()
    xml = re.sub(r'openmmVersion="[^"]*"', "", openmm.XmlSerializer.serialize(system)) if _serializable(system) else ""
    box = context.getState().getPeriodicBoxVectors(asNumpy=True).value_in_unit(unit.nanometer)
    return {
        **context.getIntegrator()._record(),
        "numParticles": len(reader.masses),
        "stepSize": reader.dt,
        "temperature": compact(reader.temperature),
        "frictionCoeff": compact(reader.friction),
        "masses": compact(reader.masses),
        "contextParameters": dict(context.getParameters()),
        "box": box.astype(np.float32).tolist() if system.usesPeriodicBoundaryConditions() else None,
        "systemDigest": {"sha256": hashlib.sha256(xml.encode()).hexdigest(), "openmm": openmm.__version__},
    }


def _serializable(system: openmm.System) -> bool:
    """A PythonForce whose function cannot be pickled cannot be written as XML."""
    return all(force.getPickledFunction() for force in system.getForces() if isinstance(force, openmm.PythonForce))
