"""Builders and jobs for sweeps, in a module that other processes can import."""

import os
import types

import numpy as np
import support as s

import openmm_mws as mws


def free(density, seed):
    """Free particles whose mass is the density. The densities 3 and 4 fail, the second by taking its process down."""
    if density == 3:
        raise RuntimeError("=no such model")
    if density == 4:
        os._exit(9)
    system = s.particles(20, density)
    return types.SimpleNamespace(system=system, topology=s.bead_topology(20), positions=np.zeros((20, 3)))


def work_in_shifts(path, shifts):
    """Get a little further each time, and die as under a walltime until the last."""
    with open(path, "a") as stream:
        stream.write("x")
    if len(path.read_text()) < shifts:
        os._exit(9)


def square(x):
    return np.mean(x * x, axis=1)


def well(seed, k, tau, count=150):
    """Wells whose response to a stiffer spring is known. A negative k fails, and k = 0 takes its process down."""
    if k < 0:
        raise RuntimeError("=no such well")
    if k == 0:
        os._exit(9)
    system, noise = s.wells(count, k=k), mws.OUNoise(persistenceTime=tau)
    stiffer = {"stiffer": mws.ParameterPerturbation(system, "k")}
    stepper = mws.MalliavinIntegrator(s.TEMPERATURE, s.GAMMA, 0.01, noise, perturbations=stiffer)
    sim = s.simulation(system, s.seeded(stepper, seed))
    sim.reporters.append(mws.ResponseReporter(None, 20, 3, square, "stiffer", perParticle=True, startStep=200))
    return sim


def rigid_pair(seed, friction):
    system = s.particles(2)
    system.addConstraint(0, 1, 1)
    stepper = s.seeded(s.integrator(inertial=True, friction=[1, friction]), seed)
    sim = s.simulation(system, stepper, positions=np.eye(3)[:2] / np.sqrt(2))
    sim.reporters.append(mws.MobilityReporter(None, 10, 0.2))
    return sim


class Protocol:
    """Calls ``apply(simulation, step)`` every so many steps: in its report, or `early`, before the steps."""

    def __init__(self, apply, every, early):
        self.apply, self.every, self.early = apply, every, early

    def describeNextReport(self, simulation):
        step = simulation.currentStep
        if self.early:
            self.apply(simulation, step - step % self.every)
        return {"steps": self.every - step % self.every, "periodic": False, "include": []}

    def report(self, simulation, state):
        if not self.early:
            self.apply(simulation, simulation.currentStep)


def thickened(seed, k):
    held = types.SimpleNamespace(k=k)

    def thicken(simulation, step):
        if simulation.context.getTime()._value > 0.045:
            simulation.integrator.setFriction(3)
            simulation.context.setParameter("k", held.k)

    simulation = s.simulation(s.wells(3), s.seeded(mws.MalliavinIntegrator(200, 2, 0.01, mws.WhiteNoise()), seed))
    simulation.reporters += [
        Protocol(thicken, 5, True),
        mws.MobilityReporter(None, 5, 0.2, waitingTimes=[0.1], startStep=5),
    ]
    return simulation


def quenched(seed, cooled):
    def cool(simulation, step):
        if step == 15:
            simulation.integrator.setTemperature(cooled * s.TEMPERATURE)
            simulation.context.setParameter("k", 2 * s.K)

    sim = s.simulation(s.wells(20), mws.MalliavinIntegrator(s.TEMPERATURE, s.GAMMA, 0.01, mws.WhiteNoise()))
    sim.reporters += [mws.MobilityReporter(None, 5, 0.2, waitingTimes=[0, 0.1], startStep=10), Protocol(cool, 5, False)]
    return sim


def threaded(seed):
    sim = quenched(seed, 1)
    sim.reporters[0].notes["threads"] = mws.accelerate(sim, threads=4).threads
    return sim
