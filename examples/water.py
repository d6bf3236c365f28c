"""An ordinary OpenMM script for a box of water. Only the marked lines differ from a Langevin run.

White noise is a heat bath, so kTχ must lie on MSD/6.
"""

import sys

import openmm
from openmm import app
from openmm.unit import femtosecond, kelvin, nanometer, picosecond

import openmm_mws as mws  # new

steps, lag = (600, 0.2) if "--quick" in sys.argv else (30_000, 2)

forcefield = app.ForceField("tip3p.xml")
modeller = app.Modeller(app.Topology(), [])
modeller.addSolvent(forcefield, boxSize=openmm.Vec3(1.7, 1.7, 1.7) * nanometer)
system = forcefield.createSystem(modeller.topology, nonbondedMethod=app.PME, nonbondedCutoff=0.8 * nanometer)
integrator = mws.InertialMalliavinIntegrator(
    300 * kelvin, 10 / picosecond, 2 * femtosecond, mws.WhiteNoise()
)  # changed
integrator.setRandomNumberSeed(1)
platform = openmm.Platform.getPlatformByName("CPU")  # On a GPU, also pass {"Precision": "mixed"}.
simulation = app.Simulation(modeller.topology, system, integrator, platform)
simulation.context.setPositions(modeller.positions)
simulation.minimizeEnergy(maxIterations=100)
simulation.step(steps // 10)

simulation.reporters.append(app.StateDataReporter(sys.stdout, steps // 10, step=True, temperature=True))
reporter = mws.MobilityReporter("water.csv", 25, maxLag=lag * picosecond, atomSubset="name O")  # new
simulation.reporters.append(reporter)  # new
simulation.step(steps)

print(reporter.result())  # new
reporter.result().plot().figure.savefig("water.png")  # new
