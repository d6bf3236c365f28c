import functools
import os

import pytest
from hypothesis import settings

# The tests already run one to a core. These are read as NumPy and OpenMM are imported.
for variable in ("OPENMM_CPU_THREADS", "OPENBLAS_NUM_THREADS", "POCL_MAX_PTHREAD_COUNT"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

TIERS = ("slow", "long")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@functools.cache
def _has_opencl():
    from openmm_mws._platforms import installed

    return "OpenCL" in installed()


def pytest_configure(config):
    os.environ.setdefault("OPENMM_MWS_CACHE", str(config.rootpath / ".pytest_cache" / "compiled"))
    config.addinivalue_line("markers", "opencl: needs an OpenCL device, such as PoCL")
    config.addinivalue_line("markers", "slow: left out unless pytest is given -m slow")
    config.addinivalue_line("markers", "long: slow, and left out of CI too")
    config.addinivalue_line("markers", "everyday: not slow merely for being on OpenCL")
    config.addinivalue_line("markers", "search: Hypothesis goes on for longer under make search")
    for tier in TIERS:
        config.addinivalue_line("markers", f"{tier}_for(*texts): {tier} in the cases whose id has one of the texts")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for tier in TIERS:
            if any(text in item.callspec.id for mark in item.iter_markers(f"{tier}_for") for text in mark.args):
                item.add_marker(tier)
        marks = {mark.name for mark in item.iter_markers()}
        # PoCL takes seconds to compile each new program, so the quick tests put only a few on OpenCL.
        if "long" in marks or ("opencl" in marks and "everyday" not in marks):
            item.add_marker("slow")


def pytest_runtest_setup(item):
    if item.get_closest_marker("opencl") and not _has_opencl():
        if os.environ.get("MWS_REQUIRE_OPENCL"):
            pytest.fail("MWS_REQUIRE_OPENCL is set, but there is no OpenCL device")
        pytest.skip("no OpenCL device; on Debian, install pocl-opencl-icd")
