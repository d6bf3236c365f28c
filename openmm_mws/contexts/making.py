"""Fit an integrator to the finished System, just before their Context is made."""

import openmm

from ..dynamics import variables
from ..dynamics.program import force_variable, tags, with_further_weights
from .sensing import Senses


def prepare(integrator: openmm.CustomIntegrator, system: openmm.System, *, bound: bool = False) -> None:
    """A `bound` integrator, whose Context is being made again, can no longer be changed."""
    recipe = variables.recipe_of(integrator)
    if not bound:
        variables.fit_to(integrator, system.getNumParticles())
    Senses.of(integrator).add_to(system, integrator, bound=bound)
    for index, perturbation in enumerate(recipe.perturbations):
        on_sites, (_, tag) = perturbation.prepare(system), tags(index)
        # A CompoundIntegrator owns its members, which therefore cannot be exchanged.
        if (
            on_sites
            and not bound
            and integrator.thisown
            and force_variable(tag) not in variables.per_dof_names(integrator)
        ):
            forcing = variables.blank_forcing(recipe, variables.step_size(integrator))
            extended = with_further_weights(integrator, forcing, tag, on_sites.compute)
            extended.setIntegrationForceGroups(integrator.getIntegrationForceGroups())
            integrator.this = extended.this
