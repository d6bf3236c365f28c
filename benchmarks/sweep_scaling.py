"""How much faster two processes finish a sweep than one.

python benchmarks/sweep_scaling.py
"""

import tempfile
import time

import openmm_mws as mws

if __name__ == "__main__":
    study = mws.Study(["ou"], [0.1], replicas=2, time=100, maxLag=2, equilibration=1)
    seconds = []
    for workers in (1, 2):
        with tempfile.TemporaryDirectory() as scratch:
            began = time.perf_counter()
            mws.sweep(study, scratch, workers=workers)
            seconds.append(time.perf_counter() - began)
    print(f"One process: {seconds[0]:.1f} s. Two: {seconds[1]:.1f} s, or {seconds[0] / seconds[1]:.2f} times as fast.")
