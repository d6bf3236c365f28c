"""The paper's fluid under PSD2 noise: its mobility, diffusion and effective temperature from one run."""

import sys

from openmm import app, unit

import openmm_mws as mws

particles, steps = (40, 3000) if "--quick" in sys.argv else (1372, 60_000)

fluid = mws.YukawaFluid(particles)
temperature = mws.reducedTemperature(1)
noise = mws.PSD2Noise(persistenceTime=0.1 * unit.picosecond)
integrator = mws.MalliavinIntegrator(temperature, 1 / unit.picosecond, 0.5 * unit.femtosecond, noise)
simulation = app.Simulation(fluid.topology, fluid.system, integrator)
simulation.context.setPositions(fluid.positions)
simulation.step(steps // 10)

reporter = mws.MobilityReporter("paper_fluid.csv", 100, maxLag=1.5 * unit.picosecond)
simulation.reporters.append(reporter)
simulation.step(steps)

result = reporter.result()
print(f"μ = {result.mobility}, D = {result.diffusion}, T_eff = {result.effectiveTemperature} K at T = {temperature}")
result.plot().figure.savefig("paper_fluid.png")
