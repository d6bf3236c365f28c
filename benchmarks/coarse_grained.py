"""What a step of a coarse-grained model costs, with weights and the reporter, beside BrownianIntegrator's bare step.

    python benchmarks/coarse_grained.py [model ...]

Both start from the same relaxed positions, with the same step. Times are the least of interleaved rounds, on one core.
"""

import sys
import warnings

import numpy as np
import openmm
from coarse_models import MODELS, Model
from openmm import app
from rivals import core_seconds

import openmm_mws as mws
from openmm_mws.contexts.reading import positions

INTERVAL, ROUNDS = 100, 5


def simulate(model: Model, integrator: openmm.Integrator, start: np.ndarray) -> app.Simulation:
    platform = openmm.Platform.getPlatformByName("CPU")
    simulation = app.Simulation(app.Topology(), model.system, integrator, platform, {"Threads": "1"})
    simulation.context.setPositions(start)
    return simulation


def compare(name: str, model: Model) -> None:
    brownian = simulate(model, openmm.BrownianIntegrator(300, 1, model.dt), model.positions)
    brownian.minimizeEnergy(maxIterations=100)
    noises, ours = {"white": mws.WhiteNoise(), "OU": mws.OUNoise(persistenceTime=100 * model.dt)}, {}
    for noise, made in noises.items():
        ours[noise] = simulate(model, mws.MalliavinIntegrator(300, 1, model.dt, made), positions(brownian.context))
        mws.accelerate(ours[noise])
        ours[noise].step(2000)
        ours[noise].reporters.append(mws.MobilityReporter(None, INTERVAL, 16 * INTERVAL * model.dt))
        ours[noise].step(16 * INTERVAL)  # Until every lag has its origins.
    brownian.context.setPositions(positions(ours["white"].context))
    runners = {"Brownian": brownian.step} | {noise: simulation.step for noise, simulation in ours.items()}
    times = core_seconds(runners, 3 * INTERVAL, ROUNDS)
    costs = (f"{noise} {1000 * times[noise]:.3f} ms ({times[noise] / times['Brownian']:.2f})" for noise in noises)
    print(f"{name:<18}Brownian {1000 * times['Brownian']:.2f} ms,", ", ".join(costs), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mws.ReliabilityWarning)  # Only the runs' speed is used.
    warnings.filterwarnings("error", ".* is left to OpenMM")
    for chosen in sys.argv[1:] or MODELS:
        compare(chosen, MODELS[chosen]())
