"""What ten waiting times add to an accelerated run of the paper's fluid, and what real forces cost for the same errors.

python benchmarks/waiting_times.py

Each run relaxes from the fluid's random start. Real forces branch off an unperturbed run at each waiting time, which
is the cheapest way, and are ±0.5 on every coordinate, which biases χ by about 1%.
"""

import time
import warnings

import numpy as np
import openmm
from openmm import app

import openmm_mws as mws

WAITS, LAG, FORCE, REPLICAS = np.linspace(0, 1.8, 10), 1.0, 0.5, 8
#: The noise, the step and the steps between reports. Those give 20 lags, about what the manual advises.
MODELS = {"white": (mws.WhiteNoise(), 2e-4, 250), "OU": (mws.OUNoise(persistenceTime=0.1), 5e-4, 100)}


def start(noise: mws.Noise, dt: float, seed: int, signs: np.ndarray | None = None) -> app.Simulation:
    fluid = mws.YukawaFluid(seed=seed, compiled=True)
    if signs is not None:
        field = openmm.CustomExternalForce("-push*(sx*x + sy*y + sz*z)")
        field.addGlobalParameter("push", 0)
        for name in ("sx", "sy", "sz"):
            field.addPerParticleParameter(name)
        for i, row in enumerate(signs):
            field.addParticle(i, row)
        fluid.system.addForce(field)
    integrator = mws.MalliavinIntegrator(mws.reducedTemperature(1), 1, dt, noise)
    integrator.setRandomNumberSeed(seed)
    simulation = app.Simulation(fluid.topology, fluid.system, integrator, openmm.Platform.getPlatformByName("CPU"))
    simulation.context.setPositions(fluid.positions)
    simulation.step(1)  # This compiles.
    return simulation


def positions(simulation: app.Simulation) -> np.ndarray:
    return simulation.context.getState(positions=True).getPositions(asNumpy=True) / openmm.unit.nanometer


def timed(simulation: app.Simulation, steps: int) -> float:
    began = time.process_time()
    simulation.step(steps)
    return time.process_time() - began


def real_forces(noise: mws.Noise, dt: float, lags: np.ndarray) -> np.ndarray:
    """Return one run's χ and its variance, (2, waiting times, lags). The signs make the coordinates independent."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (1372, 3))
    simulation, found = start(noise, dt, 99, signs), []
    for wait in WAITS:
        simulation.step(1 + round(wait / dt) - simulation.currentStep)
        trunk, origin, samples = simulation.context.createCheckpoint(), positions(simulation), []
        simulation.context.setParameter("push", FORCE)
        for steps in np.diff(np.rint(lags / dt).astype(int), prepend=0):
            simulation.step(int(steps))
            samples.append((signs * (positions(simulation) - origin)).ravel() / FORCE)
        found.append([np.mean(samples, axis=1), np.var(samples, axis=1) / signs.size])
        simulation.context.loadCheckpoint(trunk)
    return np.swapaxes(found, 0, 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mws.ReliabilityWarning)
    for name, (noise, dt, interval) in MODELS.items():
        steps, results, bare, measured = round((WAITS[-1] + LAG) / dt), [], [], []
        for seed in range(1, REPLICAS + 1):
            bare.append(timed(start(noise, dt, seed), steps))
            simulation = start(noise, dt, seed)
            simulation.reporters.append(mws.MobilityReporter(None, interval, LAG, waitingTimes=WAITS, startStep=1))
            measured.append(timed(simulation, steps))
            results.append(simulation.reporters[0].result())
        added = np.median(np.divide(measured, bare)) - 1
        print(f"{name}: {np.median(bare):.2f} s for {steps} bare steps, and ten waiting times add {added:.1%}")
        result = mws.merge(results)
        chosen = [int(np.abs(result.time - lag).argmin()) for lag in (0.1, LAG)]
        value, variance = real_forces(noise, dt, result.time[chosen])
        for k, lag in enumerate(chosen):
            own = np.var([each.chi.value[:, lag] for each in results], axis=0, ddof=1).mean()
            # Real forces are charged for bare steps alone, and only up to this lag.
            theirs = variance[:, k].mean() * (WAITS[-1] + len(WAITS) * result.time[lag])
            ours = own * (WAITS[-1] + result.time[lag]) * (1 + added)
            print(
                f"  lag {result.time[lag]:g}: mean χ {result.chi.value[:, lag].mean():.4f} against "
                f"{value[:, k].mean():.4f}; one run's error {np.sqrt(own):.4f} against "
                f"{np.sqrt(variance[:, k].mean()):.4f}; real forces cost {theirs / ours:.3g} times"
            )
