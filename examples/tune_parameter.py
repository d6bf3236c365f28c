"""Tune a force field by gradient descent until a steady-state average hits a target.

Active particles sit in a quartic trap c r⁴. Each round is one unperturbed run, which gives both ⟨r²⟩ and d⟨r²⟩/dc.
"""

import sys

import numpy as np
import openmm
from matplotlib import pyplot
from openmm import app

import openmm_mws as mws

particles, rounds, steps = (100, 5, 2000) if "--quick" in sys.argv else (200, 10, 10_000)
target, c = 0.6, 0.3

system, trap = openmm.System(), openmm.CustomExternalForce("c*(x^2 + y^2 + z^2)^2")
trap.addGlobalParameter("c", c)
for _ in range(particles):
    trap.addParticle(system.addParticle(1))
system.addForce(trap)

noise, perturbations = mws.OUNoise(persistenceTime=0.2), {"c": mws.ParameterPerturbation(system, "c")}
integrator = mws.MalliavinIntegrator(mws.reducedTemperature(1), 1, 0.01, noise, perturbations=perturbations)
integrator.setRandomNumberSeed(1)
simulation = app.Simulation(app.Topology(), system, integrator, openmm.Platform.getPlatformByName("Reference"))
simulation.context.setPositions(np.zeros((particles, 3)))
mws.accelerate(simulation)

means = []
for _ in range(rounds):
    simulation.reporters.clear()  # A reporter measures one steady state, so each round gets its own.
    simulation.context.setParameter("c", c)
    simulation.step(300)
    reporter = mws.ResponseReporter(None, 10, 1.2, lambda x: np.sum(x * x, axis=1), "c", perParticle=True)
    simulation.reporters.append(reporter)
    simulation.step(steps)
    result = reporter.result()
    means.append(result.mean)
    print(f"c = {c:.3f}: ⟨r²⟩ = {result.mean}, d⟨r²⟩/dc = {result.limit}")
    # Descend (⟨r²⟩ - target)²/2 in log c, which keeps c positive.
    c *= np.exp(-6 * (result.mean.value - target) * c * result.limit.value)

figure, ax = pyplot.subplots(layout="constrained")
ax.errorbar(range(1, rounds + 1), [mean.value for mean in means], [mean.error for mean in means], marker="o")
ax.axhline(target, color="black", linestyle="--", label="target")
ax.set(xlabel="round", ylabel="⟨r²⟩ (nm²)")
ax.legend()
figure.savefig("tune_parameter.png")
