"""Compile once for all processes, or else just for this one.

Numba's own cache stamps a function by its own file alone, lies beside the source, and has an index that two processes
can overwrite. Here each compiled function is one file, named by all that went into it and put in place whole.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize

from ..._files import replacing
from ..._version import __version__

#: Settings of Numba's that change the code, besides those that name the processor.
_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT", "USING_SVML", "ENABLE_AVX")
#: The sources are read as they are imported, since an upgrade may replace them while this process runs.
_EDITION = (
    [hashlib.sha256(path.read_bytes()).hexdigest() for path in sorted(Path(__file__).parent.glob("*.py"))],
    [__version__, numba.__version__, llvmlite.__version__, np.__version__, sys.version, sys.platform],
    [str(getattr(numba.config, name, None)) for name in _SETTINGS],
)


def directory() -> Path:
    """Return where machine code is kept. Anything in it may be deleted."""
    for variable, below in (("OPENMM_MWS_CACHE", ""), ("XDG_CACHE_HOME", "openmm_mws"), ("LOCALAPPDATA", "openmm_mws")):
        if os.environ.get(variable):
            return Path(os.environ[variable], below)
    return Path(os.path.expanduser("~"), ".cache", "openmm_mws")


class _Cache(caching.NullCache):
    """A file that is damaged, or a folder that is full or read-only, costs a compilation and never a run."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _path(self, signature: Any, target: Any) -> Path:
        key = repr((_EDITION, self._name, str(signature), target.codegen().magic_tuple()))
        return directory() / f"{hashlib.sha256(key.encode()).hexdigest()[:40]}.code"

    def load_overload(self, signature: Any, target: Any) -> Any:
        with contextlib.suppress(Exception):
            target.refresh()
            path = self._path(signature, target)
            stored = path.read_bytes()
            if stored[:32] == _seal(path, stored[32:]):
                compiled = compiler.CompileResult._rebuild(target, *pickle.loads(stored[32:]))
                caching._cache_log("[cache] data loaded from %r", str(path))
                return compiled
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            if not compiled.library.has_dynamic_globals:  # Those are addresses in this process.
                path, code = self._path(signature, compiled.target_context), serialize.dumps(compiled._reduce())
                path.parent.mkdir(parents=True, exist_ok=True)
                # Another process may have compiled the same meanwhile, and a scan would keep its file as a user's.
                stored = path.read_bytes() if path.exists() else b""
                if stored[:32] != _seal(path, stored[32:]):
                    with replacing(path) as stream:
                        stream.write(_seal(path, code) + code)


def _seal(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def jit(function: Callable[..., Any], **options: bool) -> Any:
    """Compile without reordering any arithmetic, so that vector and scalar instructions give the same bits."""
    compiled = numba.njit(error_model="numpy", **options)(function)
    if function.__module__.startswith(__package__):  # The key covers no other source.
        compiled._cache = _Cache(f"{function.__module__}.{function.__qualname__}")
    return compiled


def unlocked(function: Callable[..., Any]) -> Any:
    """Like `jit`, and other threads may run Python meanwhile. A worker must, to get from its sleep to compiled code."""
    return jit(function, nogil=True)


def job(function: Callable[..., Any]) -> Any:
    """For a function that only `team.each` calls. It is cached as a part of its caller."""
    return numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def inline(function: Callable[..., Any]) -> Any:
    """For small functions in vector loops, which a call would break up."""
    return numba.njit(error_model="numpy", forceinline=True)(function)


@functools.lru_cache(maxsize=256)
def load(source: str) -> Any:
    """Return the function ``kernel`` of some generated source, which holds no text of a user's."""
    name = f"{__package__}.generated_{hashlib.sha256(source.encode()).hexdigest()[:32]}"
    module = sys.modules[name] = types.ModuleType(name)
    exec(compile(source, f"<{name}>", "exec"), vars(module))
    return module.kernel
