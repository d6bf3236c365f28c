"""The bias of μ and D at the step that recommendStep advises, for particles in periodic potentials.

python benchmarks/recommended_steps.py [MODEL ...]

Each model is run at the advised step and at a third of it.
"""

import sys
import warnings
from typing import Any

import numpy as np
import openmm
from openmm import app

import openmm_mws as mws

COUNT, WHITE = 500, mws.WhiteNoise()
#: The height of U = height (cos x + cos y), kT, the friction coefficient, maxLag, the noise and further arguments.
MODELS: dict[str, tuple[float, float, float, float, mws.Noise, dict[str, Any]]] = {
    "passive": (1, 0.7, 0.5, 16, WHITE, {}),
    "swimmer": (1, 0.5, 0.5, 16, WHITE, {"activity": mws.ActiveBrownian(2**0.5, 1)}),
    "steep": (1.5, 0.35, 0.5, 16, WHITE, {"activity": mws.ActiveBrownian(2, 0.8)}),
    "fast": (2, 0.5, 0.5, 8, WHITE, {"activity": mws.RunAndTumble(6, 1)}),
    "colored": (1, 1.5, 0.5, 16, mws.OUNoise(persistenceTime=1), {}),
    "inertial": (1, 0.9, 0.5, 32, WHITE, {}),
    "damped": (1, 0.7, 5, 160, WHITE, {}),
}


def simulation(name: str, dt: float, stages: int = 1) -> app.Simulation:
    height, kT, friction, lag, noise, options = MODELS[name]
    system, potential = openmm.System(), openmm.CustomExternalForce(f"{height}*(cos(x) + cos(y))")
    for _ in range(COUNT):
        potential.addParticle(system.addParticle(2))
    system.addForce(potential)
    kind = mws.InertialMalliavinIntegrator if name in ("inertial", "damped") else mws.MalliavinIntegrator
    integrator = kind(mws.reducedTemperature(kT), friction, dt, noise, dimensions=2, stages=stages, **options)
    integrator.setRandomNumberSeed(1)
    made = app.Simulation(app.Topology(), system, integrator, openmm.Platform.getPlatformByName("Reference"))
    made.context.setPositions(np.random.default_rng(0).uniform(0, 2 * np.pi, (COUNT, 3)) * [1, 1, 0])
    mws.accelerate(made)
    made.step(round(3 * lag / dt))
    return made


def measured(name: str, dt: float, stages: int) -> mws.MobilityResult:
    made, lag = simulation(name, dt, stages), MODELS[name][3]
    made.reporters.append(reporter := mws.MobilityReporter(None, round(lag / 8 / dt), lag * 1.1))
    made.step(round(200 * lag / dt))
    return reporter.result()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or MODELS:
        advice = mws.recommendStep(simulation(name, MODELS[name][3] / 1000))
        step = advice.stepSize.value_in_unit(openmm.unit.picosecond)
        coarse, fine = measured(name, step, advice.stages), measured(name, step / 3, 1)
        print(f"{name:<10}dt {step:<6g}× {advice.stages}", end="")
        for field in ("mobility", "diffusion"):
            a, b = getattr(coarse, field), getattr(fine, field)
            print(f"  {field} {a.value / b.value - 1:+.1%} ± {np.hypot(a.error, b.error) / b.value:.1%}", end="")
        print(flush=True)
