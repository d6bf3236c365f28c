"""What the package raises and warns of, besides ``ValueError`` and ``TypeError`` for bad arguments."""


class BlowUpError(RuntimeError):
    """The integration became unstable. The samples taken before that are kept."""


class ConditionsChangedError(RuntimeError):
    """The simulation changed in mid-measurement. The samples taken before that are kept."""


class ReliabilityWarning(UserWarning):
    """A number or its error bar may not mean what it seems to."""
