"""T_eff(ω) of the paper's fluid, for its three spectra. The dotted lines are T × spectrum(ω), as in a harmonic trap."""

import sys

import numpy as np
import openmm
from matplotlib import pyplot
from openmm import app

import openmm_mws as mws

particles, steps = (256, 40_000) if "--quick" in sys.argv else (1372, 130_000)
temperature = mws.reducedTemperature(1)
noises = {"OU": mws.OUNoise, "PSD1": mws.PSD1Noise, "PSD2": mws.PSD2Noise}


def build(seed, spectrum):
    fluid = mws.YukawaFluid(particles, seed=seed)
    integrator = mws.MalliavinIntegrator(temperature, 1, 5e-4, noises[spectrum](persistenceTime=0.1))
    integrator.setRandomNumberSeed(seed)
    simulation = app.Simulation(fluid.topology, fluid.system, integrator, openmm.Platform.getPlatformByName("CPU"))
    simulation.context.setPositions(fluid.positions)
    mws.accelerate(simulation)
    simulation.reporters.append(mws.MobilityReporter(None, 50, maxLag=2, minLag=0.005, startStep=steps // 15))
    return simulation


ax = pyplot.subplots(figsize=(6, 4), layout="constrained")[1]
for point in mws.scan(build, {"spectrum": list(noises)}, "temperature_spectrum", steps=steps):
    name, result = point.parameters["spectrum"], point.result
    omega = np.geomspace(2 * np.pi / result.time[-1], 60, 14)
    ratio = result.atFrequency(omega).effectiveTemperature / temperature._value
    color = ax.errorbar(omega, ratio.value, ratio.error, marker="o", markersize=4, label=name)[0].get_color()
    ax.plot(omega, noises[name](persistenceTime=0.1).spectrum(omega), ":", color=color)
    print(name, result.effectiveTemperature / temperature._value, ratio[0], ratio[7], point.flags)
ax.set(xscale="log", yscale="log", xlabel=r"$\omega$ ($kT/\xi\sigma^2$)", ylabel=r"$T_\mathrm{eff}(\omega)/T$")
ax.set_xticks([3, 10, 30, 60], ["3", "10", "30", "60"])
ax.tick_params(which="minor", labelbottom=False)
ax.legend(title=r"$\tau_p$ = 0.1")
ax.figure.savefig("temperature_spectrum.png")
