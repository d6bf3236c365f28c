"""Dynamics with inertia."""

from ..dynamics.steps import add_steps
from .base import WeightedIntegrator


class InertialMalliavinIntegrator(WeightedIntegrator):
    """Integrates ``m dv/dt = -ξ v + F + f``, with the arguments of `MalliavinIntegrator`.

    A step is ``v ← v + (1 - exp(-γ dt)) ((F + f̄)/ξ - v)`` and ``x ← x + v dt``, then constraints. Velocities are half a
    step behind positions. With `WhiteNoise` this is Langevin dynamics, and the default scheme samples positions as
    accurately as ``LangevinMiddleIntegrator``; the kinetic temperature then reads low by the fraction γ dt/2.
    """

    _inertial = True

    def _add_motion(self, mobile: str, definitions: str) -> None:
        kick = f"{mobile}(v + (1 - exp(-mws_gamma*dt))*(mws_move/dt - v)){definitions}"
        add_steps(self, [("v", kick), ("x", "x + dt*v"), ("mws_unconstrained", "x")])
        self.addConstrainPositions()
        add_steps(self, [("v", "v + (x - mws_unconstrained)/dt")])
