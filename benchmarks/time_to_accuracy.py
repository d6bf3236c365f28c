"""Core-seconds to get the mobility of the paper's fluid to 1%, against two rivals.

    python benchmarks/time_to_accuracy.py

A is the paper's recipe on OpenMM: Euler steps, displacement × whole weight, and the slope of χ. B is real forces in
LAMMPS, which needs the "benchmark" extra. A time is cost of a step × steps per unit time × variance × run time / 1%²,
extrapolated from a short run. An estimator's variance hardly depends on the step, so A's and ours are measured on one
trajectory, from the scatter among its 4116 coordinates, whose weights are independent.
"""

import sys

import numpy as np
import openmm
from openmm import app
from rivals import YUKAWA, Lammps, core_seconds

import openmm_mws as mws
from openmm_mws.contexts import reading, validity
from openmm_mws.contexts.weights import WeightReader
from openmm_mws.dynamics.variables import recipe_of
from openmm_mws.studies.run import make_simulation
from openmm_mws.studies.settings import Settings

#: Each case's noise and persistence time; the longest lag; and the longest Euler step with a bias under 1%. The slope
#: of χ is taken over the second half of the lags, the earliest that are within about 1% of its plateau.
CASES = {
    "white": ("white", 0, 1, 3e-5),
    "ou": ("ou", 0.1, 1, 5e-4),
    "psd2": ("psd2", 0.1, 1, 5e-4),
    "slow-ou": ("ou", 1, 8, 5e-4),
}
#: The length of the run, in longest lags.
LAGS = 20
#: The largest force with a bias under 1%. docs/choosing.md has the figures.
FORCE = 0.5


def record(simulation: app.Simulation, interval: int, count: int) -> list[np.ndarray]:
    """Return each frame's path with its derivatives, the same for free particles, and the weights p_kk."""
    binding, integrator, frames = validity.binding_of(simulation.context), simulation.integrator, []
    reader = WeightReader(integrator, binding.record, recipe_of(integrator))
    for _ in range(count):
        simulation.step(interval - reader.history_length)
        history = []
        for _ in range(reader.history_length):
            simulation.step(1)
            history.append(reading.positions(simulation.context))
        variables = binding.variables_of(integrator)
        weights = np.tensordot(reader.channels[:, :, 0, 0], reader.wiener(variables), 1)
        frames.append((reader.differences(np.array(history)), reader.free_paths(variables)[0], weights))
    return [np.array(series).reshape(len(frames), len(series[0]), -1) for series in zip(*frames, strict=True)]


def response(path: np.ndarray, weights: np.ndarray, lag: int, width: int) -> np.ndarray:
    """Pair the path after `lag` frames with the first `width` frames of the weight, for each coordinate."""
    moved = path[lag:].copy()
    moved[:, 0] -= path[:-lag, 0]
    return (moved * (weights[width:] - weights[:-width])[: len(moved)]).sum(axis=1).mean(axis=0)


def estimators(
    path: np.ndarray, free: np.ndarray, weights: np.ndarray, last: int, window: float
) -> dict[str, np.ndarray]:
    """Return each coordinate's mobility, by three estimators. The longest lag is `last` frames."""
    first = last // 2
    whole = response(path, weights, last, last) - response(path, weights, first, first)
    real, control = (sum(response(p, weights, lag, 1) for lag in range(first + 1, last + 1)) for p in (path, free))
    controlled = real - np.polyfit(control, real, 1)[0] * (control - window)
    return {"whole weight": whole / window, "first slice": real / window, "with control variate": controlled / window}


def euler(settings: Settings, dt: float, positions: np.ndarray) -> app.Simulation:
    fluid, temperature = mws.YukawaFluid(seed=1), mws.reducedTemperature(1)
    integrator = mws.MalliavinIntegrator(temperature, 1, dt, settings.make_noise(), scheme="euler")
    platform = openmm.Platform.getPlatformByName("CPU")
    simulation = app.Simulation(fluid.topology, fluid.system, integrator, platform, {"Threads": "1"})
    simulation.context.setPositions(positions)
    return simulation


def real_forces(rival: Lammps, dt: float, window: float) -> float:
    """Return the variance of LAMMPS's μ times the run time."""
    engine, count = rival.engine, rival.count
    signs = np.random.default_rng(1).choice([-1.0, 1.0], (count, 3))
    for axis, name in enumerate("xyz"):
        engine.numpy.extract_atom(f"d_p{name}")[:count] = FORCE * signs[rival.order, axis]
    engine.commands_list(
        [f"variable p{name} atom d_p{name}" for name in "xyz"] + ["fix push all addforce v_px v_py v_pz"]
    )

    def advance(duration: float) -> np.ndarray:
        engine.command(f"run {round(duration / dt)}")
        unwrapped = np.empty((count, 3))
        unwrapped[rival.order] = engine.numpy.extract_compute("unwrapped", 1, 2)[:count]
        return unwrapped

    # A long run's variance comes from the growth of the scatter, and not from the rattling in the cage.
    start, middle, end = advance(0), advance(window), advance(window)
    drift = (end - middle) * signs / FORCE / window
    print(f"  real forces in LAMMPS: μ = {mws.Estimate(drift.mean(), drift.std() / np.sqrt(drift.size))}")
    growth = (np.var((end - start) * signs) - np.var((middle - start) * signs)) / window
    return growth / FORCE**2 / signs.size


def report(name: str, step_cost: float, dt: float, variance: float, mobility: float) -> float:
    run_time = variance / (0.01 * mobility) ** 2
    total = step_cost * run_time / dt
    print(f"  {name:<5} {1000 * step_cost:.3f} ms a step × {run_time:.1f} / {dt:g} steps = {total:.1f} core-seconds")
    return total


def compare(case: str) -> None:
    print(case)
    noise, tau, lag, euler_step = CASES[case]
    settings = Settings(noise, tau, maxLag=lag, platform="compiled", seed=list(CASES).index(case) + 1)
    simulation = make_simulation(settings)
    simulation.step(settings.steps(2 * lag))
    last = settings.steps(lag) // settings.interval  # The variance is that of the reports that are charged for.
    samples = estimators(*record(simulation, settings.interval, LAGS * last), last, (last - last // 2) * lag / last)
    mobility, origins = samples["with control variate"].mean(), lag * (LAGS - 0.75)
    variance = {name: values.var() / values.size * origins for name, values in samples.items()}
    gains = ", ".join(f"{name} {variance['whole weight'] / value:.2f}" for name, value in variance.items())
    print(f"  μ = {mobility:.4f}; variance falls by: {gains}")

    positions = reading.positions(simulation.context)
    simulation.reporters.append(mws.MobilityReporter(None, settings.interval, lag))
    simulation.step(settings.steps(lag))
    bare = make_simulation(settings)
    bare.step(settings.steps(2 * lag))
    runners = {"ours": simulation.step, "bare": bare.step, "A": euler(settings, euler_step, positions).step}
    if noise == "white":  # The bare step is what is charged. Eight groups with constant forces would not slow it.
        rival = Lammps(positions, (len(positions) / 0.51) ** (1 / 3), YUKAWA, euler_step)
        runners["B"] = rival.step
    costs = core_seconds(runners, steps=1200, rounds=4)
    print(f"  reports take {1 - costs['bare'] / costs['ours']:.0%} of our time")
    best = report("ours", costs["ours"], settings.stepSize, variance["with control variate"], mobility)
    print(
        f"  A takes {report('A', costs['A'], euler_step, variance['whole weight'], mobility) / best:.0f} times as long"
    )
    if noise == "white":
        scatter = real_forces(rival, euler_step, lag / 2)
        print(f"  B takes {report('B', costs['B'], euler_step, scatter, mobility) / best:.0f} times as long")


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        compare(name)
