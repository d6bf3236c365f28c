"""An active glass that ages: its response against its mean square displacement, for several waiting times.

A mixture of small and large swimming discs is quenched from a hot liquid. Each replica is one unperturbed run, and
gives every waiting time. Run it again to carry on.
"""

import sys

import numpy as np
import openmm
from matplotlib import pyplot
from openmm import app

import openmm_mws as mws

QUICK = "--quick" in sys.argv
COUNT, DT, HOT, COLD = 200 if QUICK else 1000, 0.004, 2.0, 0.12
WAITS, LAG, REPLICAS = ([1, 4], 8, 4) if QUICK else ([1, 4, 16, 64], 64, 96)
QUENCH = 1000


class Quench:
    """A reporter that cools the bath at one step."""

    def describeNextReport(self, simulation):
        left = QUENCH - simulation.currentStep
        if left == 0:
            simulation.integrator.setTemperature(mws.reducedTemperature(COLD))
        return {"steps": left if left > 0 else 10**9, "periodic": False, "include": []}

    def report(self, simulation, state):
        pass


def build(seed):
    radii, system = np.resize([0.5, 0.7], COUNT), openmm.System()
    side = np.sqrt(np.pi * np.sum(radii**2) / 0.95)
    system.setDefaultPeriodicBoxVectors(*(side * np.eye(3)))
    overlap = openmm.CustomNonbondedForce("50*max(0, 1 - r/(radius1 + radius2))^2")
    overlap.addPerParticleParameter("radius")
    overlap.setNonbondedMethod(overlap.CutoffPeriodic)
    overlap.setCutoffDistance(1.4)
    for radius in radii:
        system.addParticle(1)
        overlap.addParticle([radius])
    system.addForce(overlap)
    swim = mws.ActiveBrownian(speed=0.6, rotationalDiffusion=2)
    integrator = mws.MalliavinIntegrator(
        mws.reducedTemperature(HOT), 1, DT, mws.WhiteNoise(), dimensions=2, activity=swim
    )
    integrator.setRandomNumberSeed(seed)
    simulation = app.Simulation(app.Topology(), system, integrator, openmm.Platform.getPlatformByName("CPU"))
    simulation.context.setPositions(np.random.default_rng(seed).uniform(0, side, (COUNT, 3)) * [1, 1, 0])
    mws.accelerate(simulation)
    reporter = mws.MobilityReporter(None, 100, LAG, minLag=10 * DT, waitingTimes=WAITS, startStep=QUENCH)
    simulation.reporters += [Quench(), reporter]
    return simulation


steps = QUENCH + round((WAITS[-1] + LAG) / DT)
result = mws.scan(build, [{}], "ageing_glass", steps=steps, replicas=REPLICAS)[0].result
figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
result.plot(right)
for wait, line in zip(result.waitingTimes, right.lines, strict=False):
    aged = result.at(wait)
    left.loglog(aged.time, aged.msd.value, color=line.get_color())
    print(f"t_w = {wait:g}: MSD = {aged.msd[-1]}, χ = {aged.chi[-1]} at the longest lag")
left.set(xlabel="lag $t - t_w$", ylabel="MSD")
figure.savefig("ageing_glass.png")
