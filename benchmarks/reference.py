"""Compare results for the 1372-particle fluid with an independent simulation.

    python benchmarks/reference.py paper/results/ou_*.npz white/mobility.npz

reference.csv is from an independent C program, not included here: the same fluid and cutoff, started from a melt,
with one standard error from 16 blocks and a step-size bias under about 1%. The exit status is 1 if any value is further
off than three standard errors plus 1.5%.
"""

import sys
from pathlib import Path

import numpy as np
from scipy import interpolate

import openmm_mws as mws

if __name__ == "__main__":
    table = np.genfromtxt(Path(__file__).with_name("reference.csv"), delimiter=",", names=True, dtype=None)
    agreed = []
    for path in sys.argv[1:]:
        result = mws.load(path)
        settings = result.provenance[0]["notes"]["settings"]
        rows = table[(table["noise"] == settings["noise"]) & (table["tau_p"] == settings["persistenceTime"])]
        for row in rows[(rows["time"] >= result.time[0] * 0.999) & (rows["time"] <= result.time[-1] * 1.001)]:
            line = f"{row['noise']:<6}{row['tau_p']:<7g}t = {row['time']:<4g}"
            for name, curve in (("chi", result.chi), ("msd", result.msd)):
                value = interpolate.CubicSpline(result.time, curve.value)(row["time"])
                error = np.hypot(np.interp(row["time"], result.time, curve.error), row[f"{name}_error"])
                agreed.append(abs(value - row[name]) <= 3 * error + 0.015 * row[name])
                line += f"  {name} {value / row[name] - 1:+.1%} ± {error / row[name]:.1%}{'' if agreed[-1] else ' OFF'}"
            print(line)
    print(f"{sum(agreed)} of {len(agreed)} values agree")
    sys.exit(0 if agreed and all(agreed) else 1)
