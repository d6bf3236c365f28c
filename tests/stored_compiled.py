"""The scripts behind tests/data/v2_compiled, which release 0.3 wrote under `accelerate`."""

import numpy as np
import openmm
from openmm import app

import openmm_mws as mws

#: The step at which the files were written, and how many more lead to the expected positions.
SAVED, LATER = 150, 30


def integrator(seed, temperature=200):
    swim = mws.ActiveBrownian(2, 3)
    made = mws.MalliavinIntegrator(temperature, 0.75, 2e-4, mws.OUNoise(persistenceTime=0.3), activity=swim)
    made.setRandomNumberSeed(seed)
    return made


def build(stepper, edit=None):
    """A small fluid with a bond. `edit` is "updated" for a change that reaches the Context, or "renamed"."""
    fluid, bond = mws.YukawaFluid(24, seed=1), openmm.HarmonicBondForce()
    bond.addBond(0, 1, 1.5, 2)
    fluid.system.addForce(bond)
    platform = openmm.Platform.getPlatformByName("Reference")
    simulation = app.Simulation(fluid.topology, fluid.system, stepper, platform)
    simulation.context.setPositions(fluid.positions)
    if edit == "updated":
        bond.setBondParameters(0, 0, 1, 1.5, 5)
        bond.updateParametersInContext(simulation.context)
    if edit == "renamed":
        bond.setName("tether")
    mws.accelerate(simulation)
    return simulation


def two_baths(seed):
    both = openmm.CompoundIntegrator()
    for temperature in (200, 400):
        both.addIntegrator(integrator(seed, temperature))
    return both


def reporter():
    return mws.MobilityReporter(None, 10, 0.01)


def positions(simulation):
    return np.array(simulation.context.getState(positions=True).getPositions(asNumpy=True)._value)
