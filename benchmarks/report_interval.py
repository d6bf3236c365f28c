"""What the report interval changes, for independent particles whose answers are known exactly.

    python benchmarks/report_interval.py [slopes] [frequencies] [waiting] [pull]

All is in reduced units. The rows of a table share their seeds, and so their trajectories.
"""

import sys
import time
import warnings

import numpy as np
import openmm
from openmm import app
from scipy import special

import openmm_mws as mws

BATH, DT = mws.reducedTemperature(1), 0.01
WAVES, TRAP = "cos(x) + cos(y) + cos(z)", "(x^2 + y^2 + z^2)/2"


def simulate(energy, noise, seed=1, count=300):
    """Return a Simulation in its steady state."""
    system, field = openmm.System(), openmm.CustomExternalForce(energy)
    for _ in range(count):
        field.addParticle(system.addParticle(1))
    system.addForce(field)
    integrator = mws.MalliavinIntegrator(BATH, 1, DT, noise)
    integrator.setRandomNumberSeed(seed)
    simulation = app.Simulation(app.Topology(), system, integrator, openmm.Platform.getPlatformByName("Reference"))
    simulation.context.setPositions(np.zeros((count, 3)))
    mws.accelerate(simulation)
    simulation.step(1600)
    return simulation


def measure(simulation, steps, interval, maxLag, **options):
    """Return a result, and the processor's seconds for its steps."""
    simulation.reporters.append(reporter := mws.MobilityReporter(None, interval, maxLag, **options))
    began = time.process_time()
    simulation.step(steps)
    seconds = time.process_time() - began
    return reporter.result(), seconds


def slopes():
    print(f"White noise in {WAVES}, where μ = D = {special.i0(1) ** -2:.4f} (Lifson and Jackson)")
    bare = simulate(WAVES, mws.WhiteNoise())
    began = time.process_time()
    bare.step(128_000)
    alone = time.process_time() - began
    for interval in (640, 160, 80, 40, 20, 5):
        result, seconds = measure(simulate(WAVES, mws.WhiteNoise()), 128_000, interval, 6.4)
        print(
            f"  {640 // interval} reports of {interval} steps: μ = {result.mobility}, D = {result.diffusion},",
            f"{seconds / alone:.2f} times the bare steps' time, plateau {result.checks['plateau'].passed}",
        )
    for interval in (32, 16, 8, 2):
        result, _ = measure(simulate(WAVES, mws.WhiteNoise()), 6400, interval, 0.64)
        print(f"  A tenth of that maxLag, {64 // interval} reports: μ = {result.mobility},", result.checks["plateau"])


def frequencies():
    noise = mws.OUNoise(persistenceTime=0.25)
    well = mws.HarmonicWell(BATH, 1, noise, stiffness=1)
    print("OU noise with τp = 0.25 in a trap, with maxLag = 8. Each value is over the exact one.")
    for interval, minLag in ((50, None), (25, None), (10, None), (50, 0.05)):
        result, seconds = measure(simulate(TRAP, noise), 80_000, interval, 8, minLag=minLag)
        chi, msd = well.forceResponse(result.time).response, 3 * well.msd(result.time)
        print(f"  {interval} steps, minLag {minLag}, {seconds:.1f} s")
        print(f"    at the first lag: χ {result.chi[0] / chi[0]}, MSD {result.msd[0] / msd[0]}")
        for omega in (1, 2, 5):
            try:
                found = result.atFrequency(omega)
            except ValueError:
                print(f"    ω = {omega}: refused")
                continue
            ratio = found.effectiveTemperature / float(BATH.value_in_unit(BATH.unit) * noise.spectrum(omega))
            print(f"    ω = {omega}: T_eff {ratio}, resolution {found.checks['resolution'].passed}")


def pull():
    print("Free particles under a pull of 50, which outruns the noise fiftyfold in 200 steps")
    for interval in (100, 400):
        try:
            result, _ = measure(simulate("-50*x", mws.WhiteNoise()), 16_000, interval, 8, removeDrift=True)
            print(f"  {interval} steps: D = {result.diffusion}")
        except mws.BlowUpError as error:
            print(f"  {interval} steps: {error}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (slopes, frequencies, pull):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
