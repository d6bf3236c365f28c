"""The paper's fluid under PSD2 noise: its mobility, diffusion and effective temperature from one run."""

import sys

from openmm import app, unit

import openmm_mws as mws

particles, steps = (40, 3000) if "--quick" in sys.argv else (1372, 20_000)

fluid = mws.YukawaFluid(particles, seed=1)
temperature = mws.reducedTemperature(1)
noise = mws.PSD2Noise(persistenceTime=0.1 * unit.picosecond)
integrator = mws.MalliavinIntegrator(temperature, 1 / unit.picosecond, 2.5 * unit.femtosecond, noise, stages=3)
integrator.setRandomNumberSeed(1)
simulation = app.Simulation(fluid.topology, fluid.system, integrator)
simulation.context.setPositions(fluid.positions)
mws.accelerate(simulation)  # Leave this out on a GPU.
simulation.step(steps // 10)

reporter = mws.MobilityReporter("paper_fluid.csv", 30, maxLag=1.5 * unit.picosecond)
simulation.reporters.append(reporter)
simulation.step(steps)

result = reporter.result()
print(result)
result.plot().figure.savefig("paper_fluid.png")
