"""What the package raises and warns of, besides ``ValueError`` and ``TypeError`` for bad arguments."""

import inspect


class BlowUpError(RuntimeError):
    """The integration became unstable. The samples taken before that are kept."""


def blown_up(dt: float, evidence: str) -> BlowUpError:
    return BlowUpError(f"The simulation blew up: {evidence}. Try a step size of {dt / 2:g} ps instead of {dt:g} ps.")


class ConditionsChangedError(RuntimeError):
    """The simulation changed in mid-measurement. The samples taken before that are kept."""


class ReliabilityWarning(UserWarning):
    """A number or its error bar may not mean what it seems to."""


def script_level() -> int:
    """Return the ``stacklevel`` at which the caller's warning points to the script, and not into this or OpenMM."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("openmm_mws", "openmm"):
        frame, level = frame.f_back, level + 1
    return level
