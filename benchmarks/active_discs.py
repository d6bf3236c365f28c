"""Active Brownian discs against LAMMPS: the MSD, μ from real forces, the cost of a step, and that of μ to 1%.

    python benchmarks/active_discs.py [TIME] [--cold]

There are 400 WCA discs at density 0.5, with speed 12 and D_r = 3. Both programs take the same step. LAMMPS needs the
"benchmark" extra. The time to 1% is extrapolated from each estimate's error after TIME, which is 300 by default.
With --cold the bath is at 0 K, so there is no weight, and a Probe has the force that LAMMPS applies.
"""

import sys
import warnings

import numpy as np
from rivals import Swimmers, core_seconds

import openmm_mws as mws
from openmm_mws.contexts.reading import positions
from openmm_mws.studies.run import make_simulation
from openmm_mws.studies.settings import Settings

SPEED, ROTATION, STEP, FORCE = 12, 3, 1e-4, 1.5
LAGS = (0.2, 1, 4)
#: The forces get new signs after so long, and the first of that time is left out, as the weights leave out short lags.
PULL, SETTLING = 15, 0.5


def msd_of(rival: Swimmers, time: float) -> mws.Estimate:
    frames = []
    for _ in range(round(time / LAGS[0])):
        rival.engine.command(f"run {round(LAGS[0] / STEP)}")
        frames.append(rival.unwrapped())
    path, shifts = np.array(frames), [round(lag / LAGS[0]) for lag in LAGS]
    squares = [np.sum((path[n:] - path[:-n]) ** 2, axis=2).mean(axis=1) for n in shifts]
    blocks = np.array([[block.mean() for block in np.array_split(series, 12)] for series in squares])
    return mws.Estimate(blocks.mean(axis=1), blocks.std(axis=1, ddof=1) / np.sqrt(12))


def pulled_mobility(rival: Swimmers, time: float) -> dict[str, mws.Estimate]:
    """Return μ from the drift alone, and with the part of it taken off that the known swim path explains.

    The signs are independent, and so are the drifts that are multiplied by them.
    """
    generator, drifts, swims = np.random.default_rng(1), [], []
    for _ in range(round(time / PULL)):
        forces = generator.choice([-FORCE, FORCE], (rival.count, 2))
        rival.pull(forces)
        rival.engine.command(f"run {round(SETTLING / STEP)}")
        start = rival.unwrapped()
        swims.append(SPEED * rival.mean_direction(round((PULL - SETTLING) / STEP)) / forces)
        drifts.append((rival.unwrapped() - start)[:, :2] / forces / (PULL - SETTLING))
    drift, swim = np.ravel(drifts), np.ravel(swims)
    samples = {"plain": drift, "with the swim path": drift - np.polyfit(swim, drift, 1)[0] * swim}
    return {name: mws.Estimate(each.mean(), each.std() / np.sqrt(each.size)) for name, each in samples.items()}


def compare(time: float) -> None:
    drive = {"drive": "brownian", "speed": SPEED, "rotationalDiffusion": ROTATION}
    simulation = make_simulation(Settings(model="discs", stepSize=STEP, platform="compiled", **drive))
    simulation.step(round(5 / STEP))
    rival = Swimmers(positions(simulation.context), 800**0.5, SPEED, ROTATION, STEP)
    rival.step(round(5 / STEP))
    short, long = mws.MobilityReporter(None, 1250, 1), mws.MobilityReporter(None, 2000, 4)
    simulation.reporters.append(short)
    simulation.step(round(1 / STEP))
    cost = core_seconds({"ours": simulation.step, "LAMMPS": rival.step}, 20_000, 9)
    print(f"A step, with weights and a reporter: {1e6 * cost['ours']:.1f} µs; LAMMPS's {1e6 * cost['LAMMPS']:.1f} µs")
    print(f"That is {cost['ours'] / cost['LAMMPS']:.2f} × LAMMPS", flush=True)

    simulation.reporters.append(long)
    simulation.step(round(time / STEP))
    ours, longer, msd = short.result(), long.result(), msd_of(rival, time / 3)
    for i, lag in enumerate(LAGS):
        print(f"MSD({lag}) = {longer.msd[np.abs(longer.time - lag).argmin()]}; LAMMPS's {msd[i]}")
    print(f"μ = {ours.mobility} from lags up to 1, and {longer.mobility} up to 4; D = {longer.diffusion}", flush=True)
    best = seconds_to_one_percent("The weights", ours.mobility, ours.duration, cost["ours"])
    for name, real in pulled_mobility(rival, time / 3).items():
        seconds = seconds_to_one_percent(f"Real forces, {name}", real, PULL * round(time / 3 / PULL), cost["LAMMPS"])
        print(f"  The weights take {best / seconds:.2f} × that")


def compare_cold(time: float) -> None:
    drive = {"drive": "brownian", "speed": SPEED, "rotationalDiffusion": ROTATION, "probe": FORCE, "probeTime": PULL}
    results = []
    for seed in range(1, 5):  # One run's error bar is too uncertain to be squared.
        settings = Settings(model="discs", stepSize=STEP, platform="compiled", temperature=0, seed=seed, **drive)
        simulation = make_simulation(settings)
        simulation.step(round(5 / STEP))
        simulation.reporters.append(reporter := mws.MobilityReporter(None, 2500, 2 * SETTLING))
        simulation.step(round(time / STEP))
        results.append(reporter.result())
    rival = Swimmers(positions(simulation.context), 800**0.5, SPEED, ROTATION, STEP, kT=0)
    rival.step(round(5 / STEP))
    ours, theirs = mws.merge(results), pulled_mobility(rival, time)
    rival.engine.command("run 0")  # It is timed with its forces on, but without following the swim path.
    cost = core_seconds({"ours": simulation.step, "LAMMPS": rival.step}, 20_000, 9)
    print(f"A step, with a Probe and a reporter: {1e6 * cost['ours']:.1f} µs; LAMMPS's {1e6 * cost['LAMMPS']:.1f} µs")
    best = seconds_to_one_percent("The Probe", ours.mobility, ours.duration, cost["ours"])
    for name, real in theirs.items():
        seconds = seconds_to_one_percent(f"LAMMPS, {name}", real, PULL * round(time / PULL), cost["LAMMPS"])
        print(f"  The Probe takes {best / seconds:.2f} × that")


def seconds_to_one_percent(name: str, mobility: mws.Estimate, duration: float, step_cost: float) -> float:
    needed = duration * (mobility.error / mobility.value / 0.01) ** 2
    print(f"{name}: μ = {mobility}; 1% takes {needed:.0f} time units, {needed / STEP * step_cost:.1f} core-seconds")
    return needed / STEP * step_cost


if __name__ == "__main__":
    warnings.filterwarnings(
        "ignore", "The system is driven|.*(the slope of the MSD|miss the D)"
    )  # D is not read from lag 1.
    times = [float(word) for word in sys.argv[1:] if word != "--cold"]
    (compare_cold if "--cold" in sys.argv else compare)(times[0] if times else 300)
