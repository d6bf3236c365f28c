"""How OpenMM's platforms differ."""

import openmm

#: The attribute in which a Context that runs one of our integrators keeps all that is known of it.
BINDING = "mws_binding"


def is_gpu(context: openmm.Context) -> bool:
    """Tell whether a Context is on CUDA, HIP, OpenCL or the like, whatever the device."""
    return context.getPlatform().getName() not in ("Reference", "CPU")


def precision(context: openmm.Context) -> str:
    platform = context.getPlatform()
    return platform.getPropertyValue(context, "Precision") if "Precision" in platform.getPropertyNames() else "double"


def properties_of(context: openmm.Context) -> dict[str, str]:
    """Return the platform's properties with which another Context runs as this one does."""
    platform = context.getPlatform()
    kept = {"Threads", "Precision", "DeviceIndex", "OpenCLPlatformIndex", "DeterministicForces"}
    return {name: platform.getPropertyValue(context, name) for name in kept & set(platform.getPropertyNames())}


def is_periodic(context: openmm.Context) -> bool:
    return vars(context)[BINDING].record.periodic


def wraps_positions(context: openmm.Context) -> bool:
    """Tell whether forces and integrator steps see molecules jump back into the box as the run goes."""
    return is_gpu(context) and any(f.has_cutoff and f.periodic for f in vars(context)[BINDING].record.forces)


def installed() -> list[str]:
    return [openmm.Platform.getPlatform(i).getName() for i in range(openmm.Platform.getNumPlatforms())]
