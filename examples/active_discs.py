"""A whole study: μ, D and T_eff of active Brownian discs against their speed, at two densities.

A second scan checks a few points by pulling half of the discs one way and half the other. Run it again to carry on.
"""

import sys

import numpy as np
import openmm
from matplotlib import pyplot
from openmm import app

import openmm_mws as mws

QUICK = "--quick" in sys.argv
COUNT, STEPS, INTERVAL = (30, 20_000, 100) if QUICK else (400, 1_200_000, 2000)
SPEEDS, DT, BATH = [8, 16] if QUICK else [0, 4, 8, 12, 16], 1e-4, mws.reducedTemperature(1)


def build(seed, speed, density, force=0):
    discs = mws.WCADiscs(COUNT, density, seed=seed)
    if force:
        pull = openmm.CustomExternalForce("-push * (x + y)")
        pull.addPerParticleParameter("push")
        for i in range(COUNT):
            pull.addParticle(i, [force * (-1) ** i])
        discs.system.addForce(pull)
    swim = mws.ActiveBrownian(speed, rotationalDiffusion=3)
    integrator = mws.MalliavinIntegrator(BATH, 1, DT, mws.WhiteNoise(), dimensions=2, activity=swim)
    integrator.setRandomNumberSeed(seed)
    simulation = app.Simulation(discs.topology, discs.system, integrator, openmm.Platform.getPlatformByName("CPU"))
    simulation.context.setPositions(discs.positions)
    mws.accelerate(simulation)
    halves = [{"atomSubset": range(first, COUNT, 2), "removeDrift": True, "tensor": True} for first in (0, 1)]
    for options in halves if force else [{}]:
        reporter = mws.MobilityReporter(None, INTERVAL, 16 * INTERVAL * DT, startStep=STEPS // 20, **options)
        simulation.reporters.append(reporter)
    return simulation


study = mws.scan(build, {"density": [0.25, 0.5], "speed": SPEEDS}, "active_discs", steps=STEPS)
points = [{"density": 0.25, "speed": 16}, {"density": 0.5, "speed": 16}, {"density": 0.5, "speed": SPEEDS[-2]}]
pulls = [point | {"force": point["speed"] / 8} for point in points]  # Small beside the force of swimming.
checks = mws.scan(build, pulls, "active_discs_pulled", steps=STEPS)
print(study)

figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
for ax, name in zip(axes, ("mobility", "diffusion", "effectiveTemperature"), strict=True):
    study.plot("speed", name, ax)
for point, check in zip(points, checks, strict=True):
    # Both halves wander with their common centre. That cancels in the difference, so this error is on the safe side.
    forth, back = (result.driftVelocity / check.parameters["force"] for result in check.results.values())
    real = mws.Estimate(np.mean(forth.value - back.value) / 2, np.linalg.norm([forth.error, back.error]) / 4)
    print(f"{point}: μ = {study.at(**point).result.mobility} from the weights, and {real} from real forces")
    axes[0].errorbar(point["speed"] + 0.4, real.value, real.error, color="black", marker="D", fillstyle="none")
axes[0].set(ylabel="μ ξ (diamonds: real forces)")
axes[1].set(ylabel="D ξ/kT")
axes[2].set(ylabel=r"$T_\mathrm{eff}$ (K)")
scale = (lambda kelvin: kelvin / BATH._value, lambda ratio: ratio * BATH._value)
axes[2].secondary_yaxis("right", scale).set_ylabel(r"$T_\mathrm{eff}/T$")
figure.savefig("active_discs.png")
