"""What the package raises and warns of, besides ``ValueError`` and ``TypeError`` for bad arguments."""


class BlowUpError(RuntimeError):
    """The integration became unstable. The samples taken before that are kept."""


def blown_up(dt: float, evidence: str) -> BlowUpError:
    return BlowUpError(f"The simulation blew up: {evidence}. Try a step size of {dt / 2:g} ps instead of {dt:g} ps.")


class ConditionsChangedError(RuntimeError):
    """The simulation changed in mid-measurement. The samples taken before that are kept."""


class ReliabilityWarning(UserWarning):
    """A number or its error bar may not mean what it seems to."""
