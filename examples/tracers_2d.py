"""Passive tracers, stirred by active discs in a plane.

A tracer needs some noise of its own to have a weight, so it gets a tenth of the temperature. The discs heat it
far above that.
"""

import sys

import numpy as np
import openmm
from matplotlib import pyplot
from openmm import app

import openmm_mws as mws

side, steps = (6, 2000) if "--quick" in sys.argv else (16, 100_000)
spacing, count = 1.5, side**2

system, force = openmm.System(), mws.YukawaForce(amplitude=5, kappa=4, sigma=1, cutoff=3)
topology = app.Topology()
chain = topology.addChain()
is_tracer = np.arange(count) % 5 == 0
for tracer in is_tracer:
    system.addParticle(1)
    force.addParticle()
    topology.addAtom("TRACER" if tracer else "ACTIVE", None, topology.addResidue("DSC", chain))
system.addForce(force)
system.setDefaultPeriodicBoxVectors(*np.diag([side * spacing, side * spacing, 7]))

temperatures = mws.reducedTemperature(np.where(is_tracer, 0.1, 1))
integrator = mws.MalliavinIntegrator(temperatures, 1, 0.002, mws.OUNoise(persistenceTime=0.2), dimensions=2)
integrator.setRandomNumberSeed(1)
simulation = app.Simulation(topology, system, integrator, openmm.Platform.getPlatformByName("CPU"))
simulation.context.setPositions(spacing * np.indices((side, side, 1)).reshape(3, -1).T)
mws.accelerate(simulation)
simulation.step(steps // 10)

reporters = {name: mws.MobilityReporter(None, 50, maxLag=3, atomSubset=f"name {name}") for name in ("ACTIVE", "TRACER")}
simulation.reporters += reporters.values()
simulation.step(steps)

figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ax, (name, reporter) in zip(axes, reporters.items(), strict=True):
    result = reporter.result()
    result.plot(ax).set_title(f"{name.lower()}: T_eff = {result.effectiveTemperature} K")
figure.savefig("tracers_2d.png")
