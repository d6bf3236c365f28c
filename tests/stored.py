"""The scripts behind the v1_* files in tests/data, which release 0.1 wrote. They use only its API."""

import numpy as np
import openmm
from openmm import app

import openmm_mws as mws

STUDY = {"noises": ["ou"], "persistenceTimes": [0.1], "particles": 21, "maxLag": 0.01, "equilibration": 0.005}


def square(x):
    return np.mean(x * x)


def make(seed, inertial=False, **split):
    """Three particles of their own temperatures in a well, under a mixed noise, with each kind of perturbation."""
    system, well, pull = (
        openmm.System(),
        openmm.CustomExternalForce("k*(x^2+y^2+z^2)/2"),
        openmm.CustomExternalForce("x^2"),
    )
    well.addGlobalParameter("k", 3)
    for _ in range(3):
        well.addParticle(system.addParticle(2))
    pull.addParticle(1)
    system.addForce(well)
    perturbations = {
        "field": mws.FieldPerturbation("sin(y)", "1/(1+x^2)", "0"),
        "force": mws.ForcePerturbation(system, pull),
        "k": mws.ParameterPerturbation(system, "k"),
    }
    noise = mws.MixedNoise([(1, mws.WhiteNoise()), (2, mws.OUNoise(persistenceTime=0.3))], **split)
    kind = mws.InertialMalliavinIntegrator if inertial else mws.MalliavinIntegrator
    integrator = kind([100, 200, 300], 0.75, 0.01, noise, perturbations=perturbations)
    integrator.setRandomNumberSeed(seed)
    return system, integrator


def simulate(system, integrator, platform="Reference"):
    simulation = app.Simulation(app.Topology(), system, integrator, openmm.Platform.getPlatformByName(platform))
    simulation.context.setPositions(np.eye(3))
    return simulation


def reporter(**options):
    return mws.ResponseReporter(None, 5, 0.15, square, "force", **options)
