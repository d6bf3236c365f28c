"""The largest sizes, orders and nestings that are accepted from a user or a file. docs/limits.md lists them.

Each is far above real use, and below where OpenMM or Python would crash, hang or run out of memory.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limit:
    """At `most` so many of `what`."""

    most: int
    what: str

    def check(self, amount: float, subject: str) -> None:
        """Raise ``ValueError`` if `subject` has more than the limit."""
        if not amount <= self.most:
            shown = f"{amount:,.0f}" if amount < 1e21 else "more than 1e21"
            raise ValueError(f"{subject} has {shown} {self.what}, and the limit is {self.most:,}")


CHARACTERS = Limit(20_000, "characters")
NESTING = Limit(32, "levels of nesting")
OPERATIONS = Limit(5_000, "operations once its powers and definitions are written out")
NOISE_ORDER = Limit(24, "derivatives in its filter")
NOISE_VARIABLES = Limit(128, "variables for each coordinate")
STAGES = Limit(64, "stages")
DRIVES = Limit(16, "drives")
STEERINGS = Limit(8, "kinds of steering")
SENSORS = Limit(8, "sums over neighbours")
MODES = Limit(64, "modes")
WAVES = Limit(400, "periods")
PERTURBATIONS = Limit(256, "perturbations")
INTEGRATOR_VARIABLES = Limit(4_096, "variables for each coordinate")
PARTICLES = Limit(100_000_000, "particles")
STEPS = Limit(10**15, "steps")
RUNS = Limit(10_000, "runs")
WORKERS = Limit(1_024, "processes")
THREADS = Limit(256, "threads")
STUDY_BYTES = Limit(1_000_000, "bytes")
#: Our archives are not compressed. One that was compressed since may unpack to this many times its size, plus 256 MB.
INFLATION = 100
