"""How OpenMM's platforms differ."""

import openmm


def is_gpu(context: openmm.Context) -> bool:
    """Tell whether a Context is on CUDA, HIP, OpenCL or the like, whatever the device."""
    return context.getPlatform().getName() not in ("Reference", "CPU")


def precision(context: openmm.Context) -> str:
    platform = context.getPlatform()
    return platform.getPropertyValue(context, "Precision") if "Precision" in platform.getPropertyNames() else "double"


def wraps_positions(context: openmm.Context) -> bool:
    """Tell whether forces and integrator steps see molecules jump back into the box as the run goes."""
    forces = context.getSystem().getForces()
    return is_gpu(context) and any(
        hasattr(f, "getCutoffDistance") and f.usesPeriodicBoundaryConditions() for f in forces
    )


def installed() -> list[str]:
    return [openmm.Platform.getPlatform(i).getName() for i in range(openmm.Platform.getNumPlatforms())]
