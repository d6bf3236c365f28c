"""A second executor for the same integrator: its program and its forces, compiled for the CPU with Numba."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator
from typing import Any

from .._arguments import whole
from .._limits import THREADS
from ..contexts import validity
from ..contexts.reading import context_of
from .summary import Acceleration

_ONE_THREAD = contextvars.ContextVar("one thread", default=False)


def accelerate(simulation_or_context: Any, *, threads: int | None = None) -> Acceleration:
    """From here on, take the steps of a Simulation or a Context in compiled code, on the CPU.

    The code is generated from the integrator's program and from the System's own expressions, and is cached on disk.
    Whoever uses the Context or the integrator finds them up to date, and what they set takes effect, so everything else
    works as before. The noise then comes from a generator of this Context's own: it differs from OpenMM's, and a run
    that is split by checkpoints equals an unbroken one bit for bit.

    Pair forces without PME, bonds, angles, torsions, compound bonds and external forces are compiled. Any other is
    asked of OpenMM at each step, and a ``RuntimeWarning`` names it once, with the reason. The `Acceleration` that is
    returned prints both lists. Constraints, virtual sites, barostats and thermostats raise ``ValueError``, and leave
    the Context as it was. So does the lack of the "fast" extra, with ``ImportError``.

    Parameters
    ----------
    threads
        How many threads share the steps: 1 at first, and else as before. The trajectory is the same for any number, bit
        for bit. Give each a core and a thousand particles or more, since they wait for one another without sleeping.
        In a run of a `scan` or a `sweep` it is always 1, as the other cores have runs of their own.
    """
    binding = validity.binding_of(context_of(simulation_or_context))
    if threads is not None:
        THREADS.check(threads := whole(threads, "threads"), "accelerate")
    threads = 1 if _ONE_THREAD.get() else threads
    require()
    from .executor import Executor

    if binding.executor is None:
        binding.executor = Executor(binding, threads or 1)
    assert isinstance(binding.executor, Executor)
    binding.executor.use_threads(threads or binding.executor.team.threads)
    return binding.executor.summary()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Let `accelerate` use one thread, whatever it is asked for."""
    token = _ONE_THREAD.set(True)
    try:
        yield
    finally:
        _ONE_THREAD.reset(token)


def accelerate_if_possible(simulation_or_context: Any, threads: int | None = None) -> None:
    """Like `accelerate`, with a warning in place of a refusal."""
    try:
        accelerate(simulation_or_context, threads=threads)
    except (ValueError, ImportError) as error:
        warnings.warn(f"OpenMM takes the steps, which is slower. {error}", RuntimeWarning, stacklevel=2)


def require() -> None:
    """Raise ``ImportError`` unless code can be compiled here."""
    try:
        import numba
    except Exception as error:  # A Numba that does not suit this NumPy or LLVM fails in many ways.
        raise ImportError(f"Compiled steps need Numba, which the 'fast' extra installs: {error}") from error
    if numba.config.DISABLE_JIT:
        raise ImportError("Compiled steps need Numba, and NUMBA_DISABLE_JIT has switched it off")
