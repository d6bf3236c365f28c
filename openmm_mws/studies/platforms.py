"""Choose where a study runs."""

import importlib.util
import re

import openmm

#: OpenCL implementations that run on the processor, where OpenMM's own CPU platform is the better choice.
_EMULATED = re.compile(
    r"portable computing language|pocl|pthread|llvmpipe|\bcpu\b|xeon|core\(tm\)|epyc|processor", re.I
)
_MIXED = {"Precision": "mixed"}


def _installed() -> list[str]:
    return [openmm.Platform.getPlatform(i).getName() for i in range(openmm.Platform.getNumPlatforms())]


def _gpu(name: str) -> dict[str, str] | None:
    """Return the properties that select a real GPU in mixed precision on a platform, if it has one."""
    if name not in _installed():
        return None
    try:
        devices = [dict(device) for device in openmm.Platform.getPlatformByName(name).getDevices(_MIXED)]
    except openmm.OpenMMException:  # The plugin is there, but no driver.
        return None
    for device in devices:
        if not _EMULATED.search(" ".join(device.values())):
            return {key: value for key, value in device.items() if key.endswith("Index")} | _MIXED
    return None


def choose(request: str, *, fluid: bool, threads: int | None = None) -> tuple[str, dict[str, str]]:
    """Return a platform's name, or "compiled" for the fluid's Numba kernel on Reference, and its properties."""
    if request == "auto":
        for name in ("CUDA", "HIP", "OpenCL"):
            properties = _gpu(name)
            if properties is not None:
                return name, properties
        request = "compiled" if fluid and importlib.util.find_spec("numba") else "CPU"
    if request == "compiled":
        if not fluid:
            raise ValueError("The platform 'compiled' runs only the built-in Yukawa fluid")
        return request, {}
    if request not in _installed():
        raise ValueError(f"The platform {request} is not available here. These are: {', '.join(_installed())}.")
    if request == "CPU":
        return request, {"Threads": str(threads)} if threads else {}
    return request, {} if request == "Reference" else dict(_MIXED)
