import functools
import os

import pytest
from hypothesis import settings

# The tests already run one to a core. These are read as NumPy and OpenMM are imported.
for variable in ("OPENMM_CPU_THREADS", "OPENBLAS_NUM_THREADS", "POCL_MAX_PTHREAD_COUNT"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@functools.cache
def _has_opencl():
    from openmm_mws._platforms import installed

    return "OpenCL" in installed()


def pytest_configure(config):
    os.environ.setdefault("OPENMM_MWS_CACHE", str(config.rootpath / ".pytest_cache" / "compiled"))


def pytest_runtest_setup(item):
    if item.get_closest_marker("opencl") and not _has_opencl():
        if os.environ.get("MWS_REQUIRE_OPENCL"):
            pytest.fail("MWS_REQUIRE_OPENCL is set, but there is no OpenCL device")
        pytest.skip("no OpenCL device; on Debian, install pocl-opencl-icd")
