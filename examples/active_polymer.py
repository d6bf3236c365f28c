"""How an active bead-spring chain shrinks when its springs stiffen, with MDTraj's radius of gyration."""

import sys

import mdtraj
import numpy as np
import openmm
from openmm import app

import openmm_mws as mws

beads, steps = 6, 3000 if "--quick" in sys.argv else 600_000

system, springs = openmm.System(), openmm.CustomBondForce("k*(r - 1)^2/2")
springs.addGlobalParameter("k", 5)
topology = app.Topology()
residue = topology.addResidue("POL", topology.addChain())
for i in range(beads):
    system.addParticle(1)
    topology.addAtom(f"C{i}", app.element.carbon, residue)
    if i:
        springs.addBond(i - 1, i)
system.addForce(springs)

noise = mws.MixedNoise([(1, mws.WhiteNoise()), (2, mws.OUNoise(persistenceTime=0.2))])
perturbations = {"stiffen": mws.ParameterPerturbation(system, "k")}
integrator = mws.MalliavinIntegrator(mws.reducedTemperature(1), 1, 0.02, noise, perturbations=perturbations)
integrator.setRandomNumberSeed(1)
simulation = app.Simulation(topology, system, integrator, openmm.Platform.getPlatformByName("Reference"))
simulation.context.setPositions(np.outer(range(beads), [1, 0, 0]))
simulation.step(1000)

radius = mws.MDTrajObservable(mdtraj.compute_rg, topology)
reporter = mws.ResponseReporter("active_polymer.csv", 15, maxLag=6, observable=radius, perturbation="stiffen")
simulation.reporters.append(reporter)
simulation.step(steps)

result = reporter.result()
print(f"R_g = {result.mean} nm, and dR_g/dk = {result.limit}")
result.plot().figure.savefig("active_polymer.png")
