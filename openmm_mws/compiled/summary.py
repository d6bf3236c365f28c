"""What `accelerate` returns."""

from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class Acceleration:
    """The forces that `accelerate` has `compiled`, and those that it has `left` to OpenMM, with the reason for each.

    A force is named by its class, by its own name if it has one, and by its index in the System. One force that is left
    can take most of a step's time. Call `accelerate` again to learn what holds after the Context has been changed.
    `threads` is the number that share the compiled steps.
    """

    compiled: tuple[str, ...]
    left: dict[str, str]
    threads: int

    def __repr__(self) -> str:
        lines = [
            f"Compiled, for {self.threads} thread{'s' * (self.threads > 1)}:",
            "  the integrator",
            *(f"  {name}" for name in self.compiled),
        ]
        lines.append("Left to OpenMM, which is slower:" if self.left else "No force is left to OpenMM.")
        return "\n".join([*lines, *(f"  {name}: {reason}" for name, reason in self.left.items())])
