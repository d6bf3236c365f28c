"""What a step costs, with weights and the reporter, beside LAMMPS's and BrownianIntegrator's bare steps.

    python benchmarks/step_cost.py [--platform CUDA | --scaling | --short]

Run it on an idle machine. Times are the least of several interleaved rounds, on one core.
"""

import argparse
import functools
import resource
import tempfile
import time
import warnings
from pathlib import Path

import openmm
from openmm import app
from rivals import LENNARD_JONES, YUKAWA, Lammps, core_seconds

import openmm_mws as mws
from openmm_mws.contexts.reading import positions
from openmm_mws.studies.run import make_simulation
from openmm_mws.studies.settings import NOISES, Settings

EULER_STEP, LIQUID_STEP = 3e-5, 1e-4


def simulate(model: mws.YukawaFluid, integrator: openmm.Integrator, platform: str) -> app.Simulation:
    properties = {"CPU": {"Threads": "1"}, "Reference": {}}.get(platform, {"Precision": "mixed"})
    chosen = openmm.Platform.getPlatformByName(platform)
    simulation = app.Simulation(model.topology, model.system, integrator, chosen, properties)
    simulation.context.setPositions(model.positions)
    return simulation


def brownian(platform: str) -> app.Simulation:
    return simulate(
        mws.YukawaFluid(seed=1), openmm.BrownianIntegrator(mws.reducedTemperature(1), 1, EULER_STEP), platform
    )


def ours(noise: str, platform: str, directory: Path, particles: int = 1372, stages: int = 1) -> app.Simulation:
    """Return the simulation that the command would run, with its reporter."""
    settings = Settings(noise, 0.1, particles=particles, platform=platform, stages=stages)
    simulation = make_simulation(settings, threads=1)
    table = directory / f"{noise}{platform}{particles}{stages}.csv"
    simulation.reporters.append(mws.MobilityReporter(table, settings.interval, settings.maxLag))
    return simulation


def liquid(directory: Path) -> app.Simulation:
    """A Lennard-Jones liquid as a user would write it."""
    model = mws.YukawaFluid(density=0.7, seed=1)
    force = openmm.CustomNonbondedForce(
        "4*epsilon*((sigma/r)^12 - (sigma/r)^6); sigma = (sigma1 + sigma2)/2; epsilon = sqrt(epsilon1*epsilon2)"
    )
    force.addPerParticleParameter("sigma")
    force.addPerParticleParameter("epsilon")
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(2)
    for _ in range(1372):
        force.addParticle([1, 1])
    model.system.removeForce(0)
    model.system.addForce(force)
    simulation = simulate(
        model, mws.MalliavinIntegrator(mws.reducedTemperature(1), 1, LIQUID_STEP, mws.WhiteNoise()), "CPU"
    )
    mws.accelerate(simulation)
    simulation.reporters.append(mws.MobilityReporter(directory / "liquid.csv", 200, 1))
    return simulation


def show(times: dict[str, float], *against: str) -> None:
    for name, seconds in times.items():
        ratios = ", ".join(f"{seconds / times[rival]:5.2f} × {rival}" for rival in against)
        print(f"{name:<28}{1000 * seconds:7.3f} ms a step: {ratios}", flush=True)


def on_one_core(directory: Path) -> None:
    compiled = {f"{noise}, compiled": ours(noise, "compiled", directory) for noise in NOISES}
    compiled["ou, 3 stages, compiled"] = ours("ou", "compiled", directory, stages=3)
    own = liquid(directory)
    for simulation in (*compiled.values(), own):
        simulation.step(8000)  # Until every lag has its origins.
    rivals = {}
    for name, simulation, density, pair, dt in (
        ("LAMMPS", compiled["white, compiled"], 0.51, YUKAWA, EULER_STEP),
        ("LAMMPS, Lennard-Jones", own, 0.7, LENNARD_JONES, LIQUID_STEP),
    ):
        rivals[name] = rival = Lammps(positions(simulation.context), (1372 / density) ** (1 / 3), pair, dt)
        print(f"{name} is fastest with a skin of {rival.skin}, checked every {rival.every} step(s)")
    slow = {"Brownian": brownian("CPU"), "ou, CPU platform": ours("ou", "CPU", directory)}
    runners = {name: each.step for name, each in ({"LAMMPS": rivals["LAMMPS"]} | compiled).items()}
    times = core_seconds(runners, 4000, 5) | core_seconds({name: each.step for name, each in slow.items()}, 600, 3)
    show(times, "LAMMPS", "Brownian")
    runners = {"LAMMPS": rivals["LAMMPS, Lennard-Jones"].step, "Lennard-Jones, compiled": own.step}
    show(core_seconds(runners, 4000, 5), "LAMMPS")
    short_calls(directory)


def short_calls(directory: Path) -> None:
    """Compare calls of ten steps, each followed by getState, with long calls."""

    def in_tens(simulation: app.Simulation, steps: int) -> None:
        for _ in range(steps // 10):
            simulation.step(10)
            simulation.context.getState(positions=True)

    for case in ("no reporter", "a reporter", "its file too"):
        simulation = ours("ou", "compiled", directory)
        if case != "its file too":
            settings = Settings("ou", 0.1, stages=1)
            reporters = [mws.MobilityReporter(None, settings.interval, settings.maxLag)]
            simulation.reporters = reporters * (case == "a reporter")
        simulation.step(8000)
        short = f"tens, {case}"
        runners = {"long calls": simulation.step, short: functools.partial(in_tens, simulation)}
        show(core_seconds(runners, 2000, 9), "long calls")


def on_a_platform(platform: str, directory: Path) -> None:
    times = {}
    for name, simulation in (
        {"Brownian": brownian(platform)} | {n: ours(n, platform, directory) for n in NOISES}
    ).items():
        simulation.step(600)
        began = time.perf_counter()
        simulation.step(3000)
        simulation.context.getState(positions=True)  # Waits for a GPU.
        times[name] = (time.perf_counter() - began) / 3000
    show(times, "Brownian")


def scaling(directory: Path) -> None:
    small = ours("ou", "compiled", directory)
    small.step(4000)
    for factor in (10, 70):
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        large = ours("ou", "compiled", directory, 1372 * factor)
        large.step(4000)
        times = core_seconds({1: small.step, factor: large.step}, 4000, 1 if factor > 10 else 3)
        grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3
        each = {n: 1e9 * seconds / (1372 * n) for n, seconds in times.items()}
        print(
            f"{1372 * factor} particles: {each[factor]:.0f} ns for each particle and step, "
            f"{each[factor] / each[1]:.2f} × the {each[1]:.0f} of 1372; the peak memory grew by {grown:.0f} MB"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--platform", help="time one of OpenMM's platforms instead, by the wall clock")
    parser.add_argument("--scaling", action="store_true", help="time 10 and 70 times the particles instead")
    parser.add_argument("--short", action="store_true", help="time only short calls of step against long ones")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mws.ReliabilityWarning)  # The runs share a seed, and only their speed is used.
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.platform:
            on_a_platform(arguments.platform, Path(scratch))
        else:
            (scaling if arguments.scaling else short_calls if arguments.short else on_one_core)(Path(scratch))
