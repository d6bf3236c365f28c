"""What a step costs on the paper's fluid, side by side with OpenMM's BrownianIntegrator.

    python benchmarks/step_cost.py [--platform CUDA] [--scaling]

Run it on an idle machine. Times are wall-clock, and the least of several interleaved rounds.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import openmm
from openmm import app

import openmm_mws as mws
from openmm_mws.studies.run import make_simulation
from openmm_mws.studies.settings import NOISES, Settings


class TimedReporter(mws.MobilityReporter):
    seconds = 0.0

    def describeNextReport(self, simulation: app.Simulation) -> dict:
        began = time.perf_counter()
        description = super().describeNextReport(simulation)
        self.seconds += time.perf_counter() - began
        return description

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        began = time.perf_counter()
        super().report(simulation, state)
        self.seconds += time.perf_counter() - began


def brownian(platform: str, threads: int | None = None) -> app.Simulation:
    fluid = mws.YukawaFluid(seed=1)
    properties = {"Precision": "mixed"} if platform in ("CUDA", "HIP", "OpenCL") else {}
    properties |= {"Threads": str(threads)} if threads else {}
    integrator = openmm.BrownianIntegrator(mws.reducedTemperature(1), 1, 3e-5)
    simulation = app.Simulation(
        fluid.topology, fluid.system, integrator, openmm.Platform.getPlatformByName(platform), properties
    )
    simulation.context.setPositions(fluid.positions)
    return simulation


def ours(
    noise: str, platform: str, directory: Path, particles: int = 1372, threads: int | None = None
) -> app.Simulation:
    """Return the simulation that the command would run, with its reporter."""
    settings = Settings(noise, 0.1, particles=particles, platform=platform)
    simulation = make_simulation(settings, threads=threads)
    simulation.reporters.append(TimedReporter(directory / f"{noise}.csv", settings.interval, settings.maxLag))
    return simulation


def milliseconds(simulations: dict[str, app.Simulation], steps: int, rounds: int = 3) -> dict[str, float]:
    times: dict[str, list[float]] = {name: [] for name in simulations}
    for simulation in simulations.values():
        simulation.step(max(steps, 410) if simulation.system.getNumParticles() < 2000 else 5)
    for _ in range(rounds):
        for name, simulation in simulations.items():
            began = time.perf_counter()
            simulation.step(steps)
            simulation.context.getState(positions=True)  # Waits for a GPU.
            times[name].append(1000 * (time.perf_counter() - began) / steps)
    return {name: min(values) for name, values in times.items()}


def empty_pass() -> float:
    """Return the cost of one per-DOF step that computes nothing, on the engine of Reference and CPU."""
    fluid, integrator = mws.YukawaFluid(seed=1), openmm.CustomIntegrator(1)
    fluid.system.removeForce(0)
    integrator.addComputePerDof("v", "v")
    simulation = app.Simulation(
        fluid.topology, fluid.system, integrator, openmm.Platform.getPlatformByName("Reference")
    )
    simulation.context.setPositions(fluid.positions)
    return milliseconds({"": simulation}, 400)[""]


def compare(platform: str, directory: Path) -> None:
    simulations = {f"Brownian, {platform}": brownian(platform)}
    simulations |= {f"{noise}, {platform}": ours(noise, platform, directory) for noise in NOISES}
    if platform == "CPU":
        simulations["Brownian, CPU, one thread"] = brownian(platform, 1)
        simulations["ou, CPU, one thread"] = ours("ou", platform, directory, threads=1)
        simulations |= {f"{noise}, compiled": ours(noise, "compiled", directory) for noise in NOISES}
    times = milliseconds(simulations, 600)
    for name, value in times.items():
        print(f"{name:<28}{value:7.3f} ms a step, {value / times[f'Brownian, {platform}']:5.2f} × Brownian")
    if platform == "CPU":
        print(f"An empty per-DOF pass: {empty_pass():.3f} ms")

    simulation = simulations["ou, compiled" if platform == "CPU" else f"ou, {platform}"]
    simulation.step(2000)  # Until every lag has its origins.
    simulation.reporters[0].seconds, began = 0.0, time.perf_counter()
    for _ in range(4):
        simulation.step(800)  # The command pauses about once a second.
    print(f"The reporter's share: {simulation.reporters[0].seconds / (time.perf_counter() - began):.1%}")


def scaling(platform: str, directory: Path) -> None:
    for factor, steps in ((1, 1000), (10, 200), (70, 200)):
        value = milliseconds({"": ours("ou", platform, directory, 1372 * factor)}, steps, rounds=1)[""]
        print(f"{1372 * factor:>6} particles, {platform}: {1e6 * value / (1372 * factor):.0f} ns per particle and step")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--platform", default="CPU")
    parser.add_argument("--scaling", action="store_true", help="time 1, 10 and 70 times the particles instead")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mws.ReliabilityWarning)  # The runs share a seed, and only their speed is used.
    with tempfile.TemporaryDirectory() as scratch:
        (scaling if arguments.scaling else compare)(arguments.platform, Path(scratch))
