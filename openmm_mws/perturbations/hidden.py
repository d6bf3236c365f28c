"""A Force that is in the System, but is switched on only while the integrator reads it."""

from dataclasses import dataclass

import openmm

#: Begins the name of each such Force, which is also the name of the global parameter that multiplies it.
SWITCH = "mws_switch"
#: Begins the names of those that sum over a swimmer's neighbours.
SENSOR = f"{SWITCH}_sensor"


@dataclass(frozen=True)
class HiddenForce:
    """The name of its `switch`, and its force `group`."""

    switch: str
    group: int

    def add_to(self, system: openmm.System, force: openmm.Force) -> None:
        """Add `force`, whose energy must be zero while the switch is, to a System that does not have it yet."""
        if all(other.getName() != self.switch for other in system.getForces()):
            force.addGlobalParameter(self.switch, 0)
            force.setForceGroup(self.group)
            force.setName(self.switch)
            system.addForce(force)

    def compute(self, integrator: openmm.CustomIntegrator, target: str) -> None:
        """Add the steps that put its force in `target`. The difference removes whatever else is in the group."""
        integrator.addComputeGlobal(self.switch, "1")
        integrator.addComputePerDof(target, f"f{self.group}")
        integrator.addComputeGlobal(self.switch, "0")
        integrator.addComputePerDof(target, f"{target} - f{self.group}")


def switch_on(context: openmm.Context) -> bool:
    """Let every hidden Force act, and tell whether there is any."""
    switches = [name for name in context.getParameters() if name.startswith(SWITCH)]
    for name in switches:
        context.setParameter(name, 1)
    return bool(switches)
