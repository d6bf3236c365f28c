"""The peak memory that a measurement adds, at ten times the run and at ten times the particles.

python benchmarks/memory.py
"""

import multiprocessing
import resource

import numpy as np
import openmm
from openmm import app

import openmm_mws as mws


def peak(particles: int, reports: int) -> float:
    """Return the growth of the process's peak resident memory, in MB."""
    system = openmm.System()
    for _ in range(particles):
        system.addParticle(1)
    integrator = mws.MalliavinIntegrator(300, 1, 1e-3, mws.OUNoise(persistenceTime=0.1))
    simulation = app.Simulation(app.Topology(), system, integrator, openmm.Platform.getPlatformByName("Reference"))
    simulation.context.setPositions(np.zeros((particles, 3)))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    simulation.reporters.append(mws.MobilityReporter(None, 2, 0.256))
    simulation.step(2 * reports)
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1000


if __name__ == "__main__":
    for case in ((1372, 200), (1372, 2000), (13720, 200)):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(f"{case[0]:>6} particles, {case[1]:>5} reports: {pool.apply(peak, case):.1f} MB")
