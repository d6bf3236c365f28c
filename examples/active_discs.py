"""A whole study: μ, D and T_eff of active Brownian discs against their speed, at two densities.

A few points are verified, at half the step and with real forces. Run it again to carry on.
"""

import sys

import openmm
from matplotlib import pyplot
from openmm import app

import openmm_mws as mws

QUICK = "--quick" in sys.argv
COUNT, STEPS, INTERVAL = (30, 20_000, 100) if QUICK else (400, 1_200_000, 2000)
SPEEDS, DT, BATH = [8, 16] if QUICK else [0, 4, 8, 12, 16], 1e-4, mws.reducedTemperature(1)


def build(seed, speed, density):
    discs = mws.WCADiscs(COUNT, density, seed=seed)
    swim = mws.ActiveBrownian(speed, rotationalDiffusion=3)
    integrator = mws.MalliavinIntegrator(BATH, 1, DT, mws.WhiteNoise(), dimensions=2, activity=swim)
    integrator.setRandomNumberSeed(seed)
    simulation = app.Simulation(discs.topology, discs.system, integrator, openmm.Platform.getPlatformByName("CPU"))
    simulation.context.setPositions(discs.positions)
    mws.accelerate(simulation)
    simulation.reporters.append(mws.MobilityReporter(None, INTERVAL, 16 * INTERVAL * DT, startStep=STEPS // 20))
    return simulation


# Both scans share their runs, so the first only adds its tests to two of the second's points.
checks = mws.scan(build, {"density": [0.25, 0.5], "speed": 16}, "active_discs", steps=STEPS, verify=True)
study = mws.scan(build, {"density": [0.25, 0.5], "speed": SPEEDS}, "active_discs", steps=STEPS)
print(study)

figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
for ax, name in zip(axes, ("mobility", "diffusion", "effectiveTemperature"), strict=True):
    study.plot("speed", name, ax)
for point in checks:
    print(point.parameters, point.verifications["mobility"])
    real = point.estimates["mobility_realForce"]
    axes[0].errorbar(
        point.parameters["speed"] + 0.4, real.value, real.error, color="black", marker="D", fillstyle="none"
    )
axes[0].set(ylabel="μ ξ (diamonds: real forces)")
axes[1].set(ylabel="D ξ/kT")
axes[2].set(ylabel=r"$T_\mathrm{eff}$ (K)")
scale = (lambda kelvin: kelvin / BATH._value, lambda ratio: ratio * BATH._value)
axes[2].secondary_yaxis("right", scale).set_ylabel(r"$T_\mathrm{eff}/T$")
figure.savefig("active_discs.png")
