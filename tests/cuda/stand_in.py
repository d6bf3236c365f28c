"""Load OpenMM's real CUDA plugin and NVIDIA's real compiler over a driver that runs nothing.

`make test-slow` unpacks both into the environment's cuda/ directory. They are not installed as packages, or OpenMM
would try the plugin in every process.
"""

import ctypes
import os
import re
import subprocess
import sys
from pathlib import Path

PACKAGES = Path(sys.prefix) / "cuda"
#: Entry points that share an implementation in driver.c. Any other that the plugin needs just succeeds.
_SHARED = {
    "stand_in_handle": r"cu(EventCreate|StreamCreate|ModuleGetFunction)",
    "stand_in_allocate": r"cuMem(Alloc_v2|HostAlloc)",
    "stand_in_release": r"cuMemFree.*",
    "stand_in_copy": r"cuMemcpy.*",
}


def plugin():
    return next(PACKAGES.rglob("libOpenMMCUDA.so"), None)


def build(directory):
    """Compile libcuda and libcufft with just the symbols that the plugin asks for."""
    listing = subprocess.run(["nm", "-D", "--undefined-only", plugin()], check=True, capture_output=True, text=True)
    needed = re.findall(r" (cu\w+)", listing.stdout)
    driver, transforms = Path(__file__).with_name("driver.c").read_text(), ""
    for name in needed:
        shared = next((target for target, pattern in _SHARED.items() if re.fullmatch(pattern, name)), None)
        line = f'int {name}() __attribute__((alias("{shared}")));\n' if shared else f"int {name}() {{ return 0; }}\n"
        if name.startswith("cufft"):
            transforms += line
        elif f"int {name}(" not in driver:
            driver += line
    for library, source, flags in (("libcuda.so.1", driver, ""), ("libcufft.so.12", transforms, ",--default-symver")):
        command = [
            "cc",
            "-w",
            "-shared",
            "-fPIC",
            f"-Wl,-soname,{library}{flags}",
            "-xc",
            "-",
            "-o",
            directory / library,
        ]
        subprocess.run(command, input=source, text=True, check=True)


def load(directory):
    """Make the CUDA platform available in this process. Compiled code is cached in `directory` alone."""
    import openmm

    os.environ["OPENMM_CACHE_DIR"] = str(directory)
    compiler = sorted(PACKAGES.rglob("libnvrtc*.so*"))
    for library in (Path(directory) / "libcuda.so.1", Path(directory) / "libcufft.so.12", *compiler):
        ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
    openmm.Platform.loadPluginLibrary(str(plugin()))
    return openmm.Platform.getPlatformByName("CUDA")
