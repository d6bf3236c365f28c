"""A second Context that carries on from where the user's is, with noise of its own."""

import openmm

from .._platforms import properties_of
from ..compiled import accelerate
from ..contexts import groups, identity, reading, validity
from ..contexts.binding import Binding
from ..contexts.streams import seed_from


def copy_of(binding: Binding, purpose: str, integrator: openmm.CustomIntegrator | None = None) -> openmm.Context:
    """Return a Context with a copy of the integrator that is at work, or with a changed copy.

    Its seed follows from the present state and from the `purpose`, so a seeded script gives the same again.
    """
    context, own = binding.context, validity.active_integrator(binding)
    integrator, system = integrator or openmm.XmlSerializer.clone(own), identity.system_of(binding)
    for force in () if binding.record.unseen else system.getForces():
        if "Barostat" in type(force).__name__:  # It is off, or there would be no measurement. Its copy may not know.
            force.setFrequency(0)
    place = repr((purpose, binding.generator.seed, context.getStepCount())).encode()
    integrator.setRandomNumberSeed(seed_from(place + reading.positions(context).tobytes()))
    integrator.setIntegrationForceGroups(reading.mask(groups.integrated(binding, own)))
    copied = openmm.Context(system, integrator, context.getPlatform(), properties_of(context))
    reading.copy_state(context, copied)
    if binding.executor is not None:
        accelerate(copied, threads=accelerate(context).threads)
    return copied
