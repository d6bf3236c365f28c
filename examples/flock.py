"""The susceptibility of a small flock to a field that steers all its swimmers, across its transition.

The rotational noise carries the weight, so the swimmers need no bath. Run it again to carry on.
"""

import sys

import numpy as np
import openmm
from matplotlib import pyplot
from openmm import app

import openmm_mws as mws

QUICK = "--quick" in sys.argv
COUNT, SIDE, DT, LAG = 36, 6, 0.015, 6 if QUICK else 240
RATES, STEPS = ([0.2, 1], 10_000) if QUICK else ([0, 0.2, 0.4, 0.55, 0.7, 0.85, 1.1], 2_000_000)


def polarisation(positions, directions):
    """Return the mean direction along x, and the square of its length."""
    mean = directions.mean(axis=0)
    return mean[0], mean @ mean


def build(seed, rate):
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*(SIDE * np.eye(3)))
    for _ in range(COUNT):
        system.addParticle(1)
    swim = mws.ActiveBrownian(4, 1, steering=mws.NeighborAlignment(rate, cutoff=1, periodic=True))
    field = {"h": mws.SteeringPerturbation("1", "0", "0")}
    integrator = mws.MalliavinIntegrator(0, 1, DT, mws.WhiteNoise(), dimensions=2, activity=swim, perturbations=field)
    integrator.setRandomNumberSeed(seed)
    simulation = app.Simulation(app.Topology(), system, integrator, openmm.Platform.getPlatformByName("CPU"))
    simulation.context.setPositions(np.random.default_rng(seed).uniform(0, SIDE, (COUNT, 3)) * [1, 1, 0])
    mws.accelerate(simulation)
    lag = LAG if QUICK else LAG * (0.04 + 0.96 * min(rate, 1) ** 3)  # An ordered flock turns slowly.
    interval = round(lag / DT / 20)
    reporter = mws.ResponseReporter(None, interval, lag, polarisation, "h", orientations=True, startStep=40 * interval)
    simulation.reporters.append(reporter)
    return simulation


study = mws.scan(build, {"rate": RATES}, "flock", steps=STEPS)
for point in study:
    print(point.parameters, "χ =", point.estimates["limit_0"], "⟨m²⟩ =", point.estimates["mean_1"], *point.flags)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
study.plot("rate", "mean_1", left).set(xlabel="alignment rate / D$_r$", ylabel="⟨m²⟩")
study.plot("rate", "limit_0", right).set(xlabel="alignment rate / D$_r$", ylabel="χ D$_r$ = d⟨m$_x$⟩/dh", yscale="log")
right.plot(
    RATES, [COUNT * point.estimates["mean_1"].value / 2 for point in study], "k--", label="N⟨m²⟩/2, as in equilibrium"
)
right.legend()
figure.savefig("flock.png")
