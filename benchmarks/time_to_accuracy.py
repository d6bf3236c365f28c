"""Core-seconds to get the mobility of the paper's fluid to 1%, against two rivals.

    python benchmarks/time_to_accuracy.py

A is the paper's recipe on OpenMM: Euler steps, displacement × whole weight, and the slope of χ. B is real forces in
LAMMPS, which needs the "benchmark" extra. A time is cost of a step × steps per unit time × variance × run time / 1%²,
extrapolated from a short run. An estimator's variance does not depend on the step, so A's and ours are measured on one
trajectory, from the scatter among its 4116 coordinates, whose weights are independent.
"""

import ctypes
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import openmm
from openmm import app
from openmm_mws.integrators.weights import WeightReader

import openmm_mws as mws
from openmm_mws.studies.run import make_simulation
from openmm_mws.studies.settings import Settings

#: The slope of χ is taken between these lags: the earliest that are within about 1% of its plateau.
FIRST, LAST, FRAME = 0.5, 1.0, 0.05
DURATION = 8.0
#: The longest Euler steps and the largest force with a bias under 1%; docs/choosing.md has the figures.
EULER_STEP = {"white": 3e-5, "ou": 5e-4, "psd2": 5e-4}
FORCE = 0.5


def core_seconds(*runners: Callable[[int], object], steps: int = 600) -> list[float]:
    """Return the processor time of one step of each runner: the least of rounds in which they take turns."""
    times = np.empty((8, len(runners)))
    for round_, i in np.ndindex(times.shape):
        began = time.process_time()
        runners[i](steps)
        times[round_, i] = (time.process_time() - began) / steps
    return times.min(axis=0).tolist()


def record(simulation: app.Simulation) -> list[np.ndarray]:
    """Return each frame's path with its derivatives, the same for free particles, and the weights p_kk."""
    reader, frames = WeightReader(simulation.context), []
    for _ in range(round(DURATION / FRAME)):
        simulation.step(round(FRAME / reader.dt) - reader.history_length)
        history = []
        for _ in range(reader.history_length):
            simulation.step(1)
            history.append(simulation.context.getState(positions=True).getPositions(asNumpy=True)._value)
        variables = reader.read()
        weights = np.tensordot(reader.noise.channels, reader.wiener(variables), 1)
        frames.append((reader.differences(np.array(history)), reader.free_path(variables), weights))
    return [np.array(series).reshape(len(frames), len(series[0]), -1) for series in zip(*frames, strict=True)]


def response(path: np.ndarray, weights: np.ndarray, lag: int, width: int) -> np.ndarray:
    """Pair the path after `lag` frames with the first `width` frames of the weight, for each coordinate."""
    moved = path[lag:].copy()
    moved[:, 0] -= path[:-lag, 0]
    return (moved * (weights[width:] - weights[:-width])[: len(moved)]).sum(axis=1).mean(axis=0)


def estimators(path: np.ndarray, free: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    first, last = round(FIRST / FRAME), round(LAST / FRAME)
    whole = response(path, weights, last, last) - response(path, weights, first, first)
    real, control = (sum(response(p, weights, lag, 1) for lag in range(first + 1, last + 1)) for p in (path, free))
    controlled = real - np.polyfit(control, real, 1)[0] * (control - (LAST - FIRST))
    return {"whole weight": whole, "first slice": real, "with control variate": controlled}


def euler(noise: str, positions: np.ndarray) -> app.Simulation:
    fluid, temperature = mws.YukawaFluid(seed=1), mws.reducedTemperature(1)
    spectrum = Settings(noise, 0.1).make_noise()
    integrator = mws.MalliavinIntegrator(temperature, 1, EULER_STEP[noise], spectrum, scheme="euler")
    platform = openmm.Platform.getPlatformByName("CPU")
    simulation = app.Simulation(fluid.topology, fluid.system, integrator, platform, {"Threads": "1"})
    simulation.context.setPositions(positions)
    return simulation


def real_forces(positions: np.ndarray) -> tuple[float, float]:
    """Return LAMMPS's core-seconds a step, and the variance of its μ times the run time."""
    for library in Path(sys.prefix).glob("lib/libmpi.so.*"):  # Where the mpich wheel puts it.
        ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
    from lammps import lammps

    count, length = len(positions), (len(positions) / 0.51) ** (1 / 3)
    engine = lammps(cmdargs=["-log", "none", "-screen", "none"])
    engine.commands_string(
        f"units lj\natom_modify map yes\nregion box block 0 {length} 0 {length} 0 {length}\n"
        "create_box 1 box\nmass 1 1\nfix signs all property/atom d_px d_py d_pz"
    )
    engine.create_atoms(count, list(range(1, count + 1)), [1] * count, (positions % length).ravel().tolist())
    signs = np.random.default_rng(1).choice([-1.0, 1.0], (count, 3))
    order = engine.numpy.extract_atom("id")[:count] - 1
    for axis, name in enumerate("xyz"):
        engine.numpy.extract_atom(f"d_p{name}")[:count] = FORCE * signs[order, axis]
    engine.commands_string(
        f"""
        pair_style yukawa 24 1.7
        pair_coeff 1 1 {475 * np.exp(24)}
        neighbor 0.35 bin
        neigh_modify every 1 delay 0 check yes
        timestep {EULER_STEP["white"]}
        fix move all brownian 1 12345 gamma_t 1 rng gaussian
        compute unwrapped all property/atom xu yu zu
        run 0
        """
    )
    # The bare step is what is charged. Atom-style variables slow it, and eight groups with constant forces would not.
    (cost,) = core_seconds(lambda steps: engine.command(f"run {steps}"))
    engine.commands_list(
        [f"variable p{name} atom d_p{name}" for name in "xyz"] + ["fix push all addforce v_px v_py v_pz"]
    )

    def advance(duration: float) -> np.ndarray:
        engine.command(f"run {round(duration / EULER_STEP['white'])}")
        unwrapped = np.empty((count, 3))
        unwrapped[engine.numpy.extract_atom("id")[:count] - 1] = engine.numpy.extract_compute("unwrapped", 1, 2)[:count]
        return unwrapped

    # A long run's variance comes from the growth of the scatter, and not from the rattling in the cage.
    start, middle, end = advance(0), advance(FIRST), advance(LAST - FIRST)
    drift = (end - middle) * signs / FORCE / (LAST - FIRST)
    print(f"  real forces in LAMMPS: μ = {mws.Estimate(drift.mean(), drift.std() / np.sqrt(drift.size))}")
    growth = (np.var((end - start) * signs) - np.var((middle - start) * signs)) / (LAST - FIRST)
    return cost, growth / FORCE**2 / signs.size


def report(name: str, step_cost: float, dt: float, variance: float, mobility: float) -> float:
    run_time = variance / (0.01 * mobility) ** 2
    total = step_cost * run_time / dt
    print(f"  {name:<5} {1000 * step_cost:.2f} ms a step × {run_time:.1f} / {dt:g} steps = {total:.0f} core-seconds")
    return total


def compare(noise: str) -> None:
    print(noise)
    settings = Settings(noise, 0.1, maxLag=LAST, platform="compiled", seed=list(EULER_STEP).index(noise) + 1)
    simulation = make_simulation(settings)
    simulation.step(settings.steps(1))
    samples = estimators(*record(simulation))
    mobility = samples["with control variate"].mean() / (LAST - FIRST)
    origins = DURATION - (FIRST + LAST) / 2
    variance = {name: values.var() / values.size / (LAST - FIRST) ** 2 * origins for name, values in samples.items()}
    gains = ", ".join(f"{name} {variance['whole weight'] / value:.2f}" for name, value in variance.items())
    print(f"  μ = {mobility:.4f}; variance falls by: {gains}")

    positions = simulation.context.getState(positions=True).getPositions(asNumpy=True)._value
    rival = euler(noise, positions)
    simulation.reporters.append(mws.MobilityReporter(None, settings.interval, LAST))
    simulation.step(settings.steps(LAST))
    our_cost, rival_cost = core_seconds(simulation.step, rival.step)
    best = report("ours", our_cost, settings.stepSize, variance["with control variate"], mobility)
    paper = report("A", rival_cost, EULER_STEP[noise], variance["whole weight"], mobility)
    print(f"  A takes {paper / best:.1f} times as long")
    if noise == "white":
        cost, scatter = real_forces(positions)
        print(f"  B takes {report('B', cost, EULER_STEP[noise], scatter, mobility) / best:.1f} times as long")


if __name__ == "__main__":
    for name in sys.argv[1:] or EULER_STEP:
        compare(name)
