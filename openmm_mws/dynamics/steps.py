"""Add steps to a CustomIntegrator."""

from collections.abc import Iterable

import openmm

from .._limits import INTEGRATOR_VARIABLES
from ..noise.program import Step, Sum

#: GPU platforms fuse adjacent steps into a kernel that stores every variable after every step, and compilers choke on
#: that. With more variables than the first number, a kernel is ended after as many steps as the second.
_CROWDED, _STEPS_PER_KERNEL = 16, 16


def add_steps(integrator: openmm.CustomIntegrator, steps: Iterable[Step]) -> None:
    """Add steps, declaring the per-DOF variables that they write."""
    declared = {"x", "v", *(integrator.getPerDofVariableName(i) for i in range(integrator.getNumPerDofVariables()))}
    for step in steps:
        variable, expression = step
        if isinstance(step, Sum):
            integrator.addComputeSum(variable, expression)
            continue
        if variable not in declared:
            declared.add(variable)
            INTEGRATOR_VARIABLES.check(len(declared), "The integrator, with this noise and these perturbations,")
            integrator.addPerDofVariable(variable, 0)
        if len(declared) > _CROWDED and _ends_in_a_full_kernel(integrator):
            integrator.beginIfBlock("0 > 1")
            integrator.endBlock()
        integrator.addComputePerDof(variable, expression)


def _ends_in_a_full_kernel(integrator: openmm.CustomIntegrator) -> bool:
    count = integrator.getNumComputations()
    last = range(max(count - _STEPS_PER_KERNEL, 0), count)
    return all(integrator.getComputationStep(i)[0] == integrator.ComputePerDof for i in last)
