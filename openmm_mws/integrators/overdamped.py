"""Overdamped dynamics."""

import numpy as np
from openmm import unit

from ..dynamics import chebyshev, variables
from ..dynamics.steps import add_steps
from .base import WeightedIntegrator


class MalliavinIntegrator(WeightedIntegrator):
    """Integrates ``ξ dx/dt = F + f`` for a colored noise f, and carries the Malliavin weights.

    A step is ``x ← x + (F(x) + f̄) dt/ξ``, then constraints. The noise starts from its stationary law. Velocities are
    not used, and the kinetic energy is zero.

    Parameters
    ----------
    temperature
        T, such that the noise has power 2ξkT at zero frequency. One value, or one for each particle.
    frictionCoeff
        γ, with ξ = mass × γ as in ``BrownianIntegrator``. One value, or one for each particle.
    stepSize
        dt. It may exceed the correlation time of the noise.
    noise
        The shape of the spectrum.
    perturbations
        Maps names to further perturbations. The weights for a constant force are always there.
    dimensions
        With 2, z never changes.
    scheme
        "averaged" takes f̄ as 0.55 of this step's noise plus 0.45 of the last, wherever the noise changes noticeably in
        a step. That removes 99% of Euler's first-order error for white noise. "euler" is the paper's f̄ = f.
    stages
        With s above 1, a step is s damped Chebyshev stages, each with a force evaluation and constraints, and is stable
        up to about 0.85 s² times as long. The noise and F̂ are held fixed over it, so it suits a noise that is slow
        against the step, and warns of any other. `recommendStep` finds a value.
    activity
        A drive such as `ActiveBrownian`, or a list of them, which are added to the bath that `temperature` and `noise`
        describe.

    Examples
    --------
    >>> from openmm_mws import OUNoise
    >>> integrator = MalliavinIntegrator(300, 1, 2e-4, OUNoise(persistenceTime=0.1))
    >>> print(integrator.getTemperature(), integrator.getNoise())
    300.0 K OUNoise(persistenceTime=0.1)
    """

    _inertial = False

    def _add_motion(self, mobile: str, definitions: str) -> None:
        stages = chebyshev.stages(self.getStages())
        for j, (momentum, push) in enumerate(stages):
            move = f"{push!r}*mws_move" if len(stages) > 1 else "mws_move"
            # Two variables take turns at holding the stage before the last, which a stage needs as it stores its own.
            carried = f" + {momentum!r}*(x - mws_stage{(j - 1) % 2})" if j else ""
            kept = [(f"mws_stage{j % 2}", "x")] if j + 1 < len(stages) else []
            add_steps(self, [*kept, ("x", f"x + {mobile}{move}{carried}{definitions}")])
            self.addConstrainPositions()  # GPU platforms also place virtual sites here.
        self.setKineticEnergyExpression("0")

    def computeSystemTemperature(self) -> unit.Quantity:
        """Return the temperature of the bath at this instant. ``StateDataReporter`` prints it as the temperature.

        It is T f²/⟨f²⟩, averaged over the degrees of freedom that move, so it scatters about T by √(2/their number).
        It leaves out any drives, and is not the effective temperature D/μ.
        """
        program = variables.blank_forcing(variables.recipe_of(self), variables.step_size(self)).bath
        force = sum(weight * self._per_dof(name)[:, : self.getDimensions()] for name, weight in program.outputs.items())
        temperature = np.broadcast_to(np.reshape(variables.get_setting(self, "temperature"), (-1, 1)), np.shape(force))
        moving = np.not_equal(force, 0)  # OpenMM never touches the variables of a massless particle.
        if not moving.any():
            return float(temperature.mean()) * unit.kelvin
        return float((temperature * np.square(force))[moving].mean() / program.noise.variance) * unit.kelvin
