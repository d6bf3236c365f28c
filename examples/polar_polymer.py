"""The mobility of each bead of a chain that propels itself along its bonds, with and without excluded volume."""

import sys

import numpy as np
import openmm
from matplotlib import pyplot
from openmm import app

import openmm_mws as mws

QUICK = "--quick" in sys.argv
BEADS, SPRING, MOTOR, DT = 6, 4, 1.5, 0.004
CHAINS, LAG, STEPS = (4, 2, 10_000) if QUICK else (100, 15, 700_000)


def build(seed, repulsion):
    system, springs = openmm.System(), openmm.HarmonicBondForce()
    motors, soft = mws.ActiveBondForce(f"{MOTOR}*r/2", f"{MOTOR}*r/2"), openmm.CustomBondForce("a*max(0, 1.5 - r)^3")
    soft.addGlobalParameter("a", repulsion)
    for bead in range(CHAINS * BEADS):
        system.addParticle(1)
        if bead % BEADS:
            springs.addBond(bead - 1, bead, 0, SPRING)
            motors.addBond(bead - 1, bead)
        for other in range(bead - bead % BEADS, bead):  # Each chain is alone, so only its own beads repel.
            soft.addBond(other, bead)
    for force in (springs, motors, soft):
        system.addForce(force)
    integrator = mws.MalliavinIntegrator(mws.reducedTemperature(1), 1, DT, mws.WhiteNoise())
    integrator.setRandomNumberSeed(seed)
    simulation = app.Simulation(app.Topology(), system, integrator, openmm.Platform.getPlatformByName("CPU"))
    simulation.context.setPositions(np.random.default_rng(seed).normal(size=(CHAINS * BEADS, 3)))
    mws.accelerate(simulation)
    for bead in range(BEADS):
        chosen, interval = range(bead, CHAINS * BEADS, BEADS), round(LAG / DT / 12)
        simulation.reporters.append(mws.MobilityReporter(None, interval, LAG, atomSubset=chosen, startStep=STEPS // 50))
    return simulation


shares = ((SPRING + MOTOR / 2) / (SPRING - MOTOR / 2)) ** np.arange(BEADS)
figure, ax = pyplot.subplots(figsize=(5.5, 3.6), layout="constrained")
ax.plot(range(BEADS), shares / shares.sum(), "k--", label="Rouse chain, exact")
for point in mws.scan(build, {"repulsion": [0, 1.5]}, "polar_polymer", steps=STEPS):
    found = [result.mobility for result in point.results.values()]
    print(point.parameters, *found, *point.flags, sep="\n  ")
    label = "with excluded volume" if point.parameters["repulsion"] else "Rouse chain"
    ax.errorbar(range(BEADS), [each.value for each in found], [each.error for each in found], fmt="o", label=label)
ax.set(xlabel="bead, from tail to head", ylabel="μ ξ")
ax.legend()
figure.savefig("polar_polymer.png")
