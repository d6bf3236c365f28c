"""What sensing and active forces add to a step of WCA discs, and how time and memory grow with their number.

    python benchmarks/sensing.py [--brief]

The discs are at density 0.5, with speed 12 and D_r = 3. Whatever reaches beyond contact has about ten neighbours.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import openmm
from openmm import app
from rivals import core_seconds

import openmm_mws as mws

REACH, WCA = 2.6, "24*(2*r^-13 - r^-7)"
SENSES = {
    "alignment": {"steering": mws.NeighborAlignment(0.3, REACH)},
    "nematic": {"steering": mws.NeighborAlignment(0.3, REACH, nematic=True)},
    "quorum": {"speedFactor": "1/(1 + density)", "sensing": mws.LocalDensity(REACH)},
    "quorum with kernel": {"speedFactor": "1/(1 + density)", "sensing": mws.LocalDensity(REACH, f"{REACH} - r")},
    "self-alignment": {"steering": mws.SelfAlignment(0.1)},
}
#: Each model, and the one that it is compared with.
MODELS = dict.fromkeys(["plain", *SENSES, "active WCA", "soft pairs"], "plain") | {"active soft pairs": "soft pairs"}


def add_pairs(system: openmm.System, force: openmm.Force, cutoff: float) -> None:
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(cutoff)
    force.addPerParticleParameter("k")
    for i in range(system.getNumParticles()):
        force.addParticle([1 + i % 2])
    system.addForce(force)


def discs(model: str, count: int, platform: str = "compiled") -> app.Simulation:
    system, side = mws.WCADiscs(16, 0.5).system, round(count**0.5)
    for _ in range(16, side**2):
        system.addParticle(1)
        system.getForce(0).addParticle()
    system.setDefaultPeriodicBoxVectors(*(side * 2**0.5 * np.eye(3)))
    if model == "active WCA":
        system.removeForce(0)
        add_pairs(system, mws.ActivePairForce(WCA), 2 ** (1 / 6))
    if model == "soft pairs":
        add_pairs(system, openmm.CustomNonbondedForce(f"0.1*k1*k2*({REACH} - r)^3/3"), REACH)
    if model == "active soft pairs":
        add_pairs(system, mws.ActivePairForce(f"0.1*k1*k2*({REACH} - r)^2"), REACH)
    swim = mws.ActiveBrownian(12, 3, **SENSES.get(model, {}))
    integrator = mws.MalliavinIntegrator(
        mws.reducedTemperature(1), 1, 1e-4, mws.WhiteNoise(), dimensions=2, activity=swim
    )
    properties = {"Precision": "mixed"} if platform == "OpenCL" else {"Threads": "1"}
    chosen = openmm.Platform.getPlatformByName("CPU" if platform == "compiled" else platform)
    simulation = app.Simulation(app.Topology(), system, integrator, chosen, properties)
    simulation.context.setPositions(np.indices((side, side, 1)).reshape(3, -1).T * 2**0.5)
    if platform == "compiled":
        mws.accelerate(simulation)
    return simulation


def compare(platform: str, settle: int, steps: int) -> None:
    simulations = {model: discs(model, 1600, platform) for model in MODELS}
    for simulation in simulations.values():
        simulation.step(settle)
    costs = core_seconds({model: each.step for model, each in simulations.items()}, steps, 7)
    for model, other in MODELS.items():
        print(f"{platform:<9} {model:<19} {1e6 * costs[model]:8.1f} µs  {costs[model] / costs[other]:.2f} × {other}")


def kilobytes() -> int:
    """Return the memory that this process holds, on Linux."""
    return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0])


def alone(model: str, count: int) -> None:
    """Print the time and the memory for each particle, beyond that of a small system which has run before it."""
    discs(model, 100).step(10)
    before, simulation = kilobytes(), discs(model, count)
    simulation.step(1500)
    cost = core_seconds({0: simulation.step}, max(300, 4_000_000 // count), 3)[0]
    memory = (kilobytes() - before) / count
    print(f"{model:<19} {count:>7} discs: {1e9 * cost / count:5.1f} ns a step and {memory:.1f} kB for each", flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 2:
        alone(sys.argv[1], int(sys.argv[2]))
    else:
        compare("compiled", 10_000, 4000)
    if len(sys.argv) == 1:
        compare("CPU", 10, 20)
        for model in ("plain", "alignment", "quorum", "active soft pairs"):
            for count in (1600, 10_000, 99_856):
                subprocess.run([sys.executable, __file__, model, str(count)], check=True)
