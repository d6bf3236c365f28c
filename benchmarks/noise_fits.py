"""How often fitNoise's 95% interval holds the true power, on synthetic correlations and spectra.

python benchmarks/noise_fits.py [FITS [SEED]]

Each force is a Gaussian series with an exact spectrum, of 100 to 100,000 of its longest times. It counts as well
measured from 3,000. One kind is no noise of the package's. Half of the fits are given errors.
"""

import collections
import sys
import time
import warnings

import numpy as np
from scipy import signal

import openmm_mws as mws

STEP, POWER, SERIES = 0.05, 4.5, 10
#: Each spectrum, and the longest time in it.
KINDS = {
    "OU": (mws.OUNoise(persistenceTime=0.5).spectrum, 0.5),
    "PSD1": (mws.PSD1Noise(persistenceTime=0.3).spectrum, 0.75),
    "PSD2": (mws.PSD2Noise(persistenceTime=0.5).spectrum, 0.5),
    "swinging": (mws.LorentzianNoise([(1, 1.5, 3)]).spectrum, 0.67),
    "two times": (mws.LorentzianNoise([(1, 1, 0), (1, 6, 0)]).spectrum, 1.0),
    "three halves": (lambda omega: (1 + (0.5 * omega) ** 2) ** -1.5, 0.5),
}
WAYS = ("correlation", "Welch", "periodogram", "noisy correlation", "noisy spectrum")


def measured(kind: str, way: str, length: float, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Return the arguments of fitNoise for a force that was followed for `length` times its longest time."""
    spectrum, longest = KINDS[kind]
    count = 2 * int(max(length / SERIES, 40) * longest / STEP / 2)
    series = max(2, round(length * longest / STEP / count))
    omega, lags = 2 * np.pi * np.fft.rfftfreq(count, STEP), int(random.uniform(4, 12) * longest / STEP)
    coarse = np.append(0, np.geomspace(omega[1], omega[-1], 600))
    sampled = np.interp(omega, coarse, POWER * sum(spectrum(coarse + 2 * np.pi * n / STEP) for n in range(-20, 21)))
    if way == "noisy spectrum":
        omega, share = np.geomspace(0.1, 30, 60) / longest, 4 / np.sqrt(length + 200)
        exact = POWER * spectrum(omega)
        return {"omega": omega, "spectrum": exact * (1 + share * random.normal(size=60)), "errors": share * exact}
    if way == "noisy correlation":
        exact = np.fft.irfft(sampled / STEP)[:lags]
        error = exact[0] / np.sqrt(length)
        return {"time": STEP * np.arange(lags), "correlation": random.normal(exact, error), "errors": np.array(error)}
    force = np.fft.irfft(np.fft.rfft(random.normal(size=(series, count))) * np.sqrt(sampled / STEP))
    if way == "correlation":
        each = np.fft.irfft(np.abs(np.fft.rfft(force, 2 * count)) ** 2)[:, :lags] / (count - np.arange(lags))
        return {
            "time": STEP * np.arange(lags),
            "correlation": each.mean(0),
            "errors": each.std(0) / np.sqrt(series - 1),
        }
    options = {"nperseg": int(40 * longest / STEP)} if way == "Welch" else {"nperseg": count, "window": "boxcar"}
    frequency, each = signal.welch(force, 1 / STEP, detrend=False, **options)
    kept = slice(1, len(frequency) // 4)
    power, error = each[:, kept].mean(0) / 2, each[:, kept].std(0) / np.sqrt(series - 1) / 2
    return {"omega": 2 * np.pi * frequency[kept], "spectrum": power, "errors": error}


def fits(count: int, seed: int) -> list[dict]:
    random, rows = np.random.default_rng(seed), []
    for i in range(count):
        kind, way, length = list(KINDS)[i % len(KINDS)], WAYS[i % len(WAYS)], 10 ** random.uniform(2, 5)
        data = measured(kind, way, length, random)
        if random.random() < 0.5:
            del data["errors"]
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            fit = mws.fitNoise(**data)
        sigmas = (fit.power - POWER) / fit.powerError
        rows.append({"kind": kind, "way": way, "well": length > 3000, "warned": bool(heard), "sigmas": sigmas})
    return rows


def summary(rows: list[dict]) -> str:
    good = np.mean([row["warned"] or abs(row["sigmas"]) < 1.96 for row in rows])
    quiet, well = [row["sigmas"] for row in rows if not row["warned"]], [row["warned"] for row in rows if row["well"]]
    return (
        f"{len(rows):>4} fits: {good:.1%} covered or warned; {np.mean(np.abs(quiet) < 1.96):.1%} of the {len(quiet)} "
        f"unwarned covered, rms {np.sqrt(np.mean(np.square(quiet))):.2f} errors; "
        f"{sum(well)} of {len(well)} well measured warned"
    )


if __name__ == "__main__":
    found = fits(*(int(word) for word in [*sys.argv[1:], *("200", "1")[len(sys.argv) - 1 :]]))
    parts = collections.defaultdict(list)
    for row in found:
        for name in (row["kind"], row["way"]):
            parts[name].append(row)
    for name in (*KINDS, *WAYS):
        print(f"{name:<18}{summary(parts[name])}")
    print(f"{'all':<18}{summary(found)}")
    points, random = np.linspace(0, 20, 1_000_000), np.random.default_rng(0)
    for data in (
        {"time": points, "correlation": random.normal(np.exp(-points), 0.01)},
        {"omega": points, "spectrum": random.exponential(2 / (1 + points**2))},
    ):
        began = time.process_time()
        print(mws.fitNoise(**data), f"from a million points in {time.process_time() - began:.1f} s")
